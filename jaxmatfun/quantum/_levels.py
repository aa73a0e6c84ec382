"""Zero temperature, from one eigendecomposition."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._binding import primitive
from jaxmatfun._dense import kernels
from jaxmatfun._dense.eigh import decompose, rounding_level
from jaxmatfun._hermitian.eigenbasis import InEigenbasis
from jaxmatfun._hermitian.projector import projector
from jaxmatfun._rows.row import Row
from jaxmatfun._settings import under_own_settings


class Spectrum(NamedTuple):
    """Constant to every derivative."""

    values: Array
    vectors: Array

    @staticmethod
    def of(h: Array) -> "Spectrum":
        return Spectrum(*primitive.freeze(decompose, h))

    def level(self, number: Array) -> Array:
        """The eigenvalue at this place, counted from one: -inf before the first and inf after the last."""
        n = self.values.shape[-2]
        places = kernels.index_grid(n)[0] + 1
        found = kernels.total(jnp.where(places == number, jnp.sort(self.values, axis=-2), 0))
        return jnp.where(number < 1, -jnp.inf, jnp.where(number > n, jnp.inf, found))


def occupied_projector(h: Array, mu: Array | None, count: Array | None) -> Array:
    """NaN without a gap at the Fermi level."""
    spectrum = Spectrum.of(h)
    values, rounding = spectrum.values, rounding_level(spectrum.values)
    if count is None:
        assert mu is not None
        offsets = values - lax.stop_gradient(mu)
        return _project(h, spectrum, offsets < 0, kernels.everywhere(jnp.abs(offsets) > rounding))
    count = lax.stop_gradient(count)
    highest, lowest = spectrum.level(count), spectrum.level(count + 1)
    inside = values <= highest
    return _project(h, spectrum, inside, (lowest - highest > 2 * rounding) & (kernels.total(inside) == count))


def shell(h: Array, spectrum: Spectrum, number: Array) -> tuple[Array, Array, Array]:
    """The levels that equal this one to rounding: their mean energy, their projector and their number."""
    inside = jnp.abs(spectrum.values - spectrum.level(number)) <= 2 * rounding_level(spectrum.values)
    size = kernels.total(inside.astype(spectrum.values.dtype))
    p = _project(h, spectrum, inside, size > 0)
    return kernels.total((p * h.mT).real) / size, p, size


def mid_gap(h: Array, count: Array) -> Array:
    """With no level or all of them filled, it is the outermost level."""
    spectrum, n = Spectrum.of(h), h.shape[-1]
    count = lax.stop_gradient(count)
    below, above = (shell(h, spectrum, number.clip(1, n))[0] for number in (count, count + 1))
    valid = (count >= 0) & (count <= n) & (count == jnp.round(count))
    return (below + above) / 2 * kernels.nan_unless(valid, h.dtype)


def lowest_pair(h: Array) -> tuple[Array, Array]:
    energy, p, size = shell(h, Spectrum.of(h), jnp.ones((1,) * h.ndim, h.real.dtype))
    weights = kernels.diagonal(p).real
    # Among components that tie, as by symmetry, rounding must not choose.
    frozen = lax.stop_gradient(weights)
    leading = frozen >= (1 - kernels.unit_roundoff(h.dtype) ** 0.5) * kernels.largest(frozen)
    places = kernels.index_grid(h.shape[-1])[0]
    chosen = places == kernels.smallest(jnp.where(leading, places, h.shape[-1]))
    column = jnp.sum(jnp.where(chosen.mT, p, 0), axis=-1, keepdims=True)
    poison = kernels.nan_unless(size == 1, h.dtype)
    return _scale_derivatives(energy, poison), column * (
        poison / jnp.sqrt(kernels.total(jnp.where(chosen, weights, 0)))
    )


@jax.custom_jvp
def _scale_derivatives(x: Array, factor: Array) -> Array:
    return x


@_scale_derivatives.defjvp
@under_own_settings
def _scale_derivatives_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _scale_derivatives(*primals), tangents[0] * primals[1]


def _project(h: Array, spectrum: Spectrum, inside: Array, valid: Array) -> Array:
    return primitive.symmetrise(primitive.apply(InEigenbasis(_checked_projector), h, [*spectrum, inside, valid]))


def _checked_projector(u: Row, inside: Array, valid: Array) -> Row:
    p = projector(u, inside) * kernels.nan_unless(valid, u.dtype)
    # XLA turns a product with a converted boolean into a choice, in which zero times NaN is zero.
    return p.replace(base=jnp.where(valid, p.base, jnp.nan))
