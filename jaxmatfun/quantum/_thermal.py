"""Finite temperature, from one eigendecomposition.

The occupation is 1 / (1 + exp(z)) with z = beta (x - anchor) - shift, so mu = anchor + shift / beta. The
anchor is constant to derivatives. This keeps the digits of mu when cold, and stays finite when hot.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxmatfun._binding import primitive
from jaxmatfun._dense import kernels
from jaxmatfun._hermitian.daleckii_krein import DaleckiiKrein
from jaxmatfun._scalar.function import ScalarFunction
from jaxmatfun._settings import under_own_settings
from jaxmatfun.quantum._levels import Spectrum

# (h, beta, anchor, shift, frozen) -> weights D / tr D, for D = f (1 - f), and 1 / tr D.
Weights = Callable[..., tuple[Array, Array]]


def fermi_dirac(h: Array, spectrum: Spectrum, beta: Array, anchor: Array, shift: Array) -> Array:
    return _spectral(_occupation, h, spectrum, beta, anchor, shift)


def fill(h: Array, spectrum: Spectrum, beta: Array, count: Array) -> tuple[Array, Array]:
    """The anchor and shift at which the trace is `count`, which lies strictly between 0 and n."""
    frozen_count = lax.stop_gradient(count)
    anchor = spectrum.level(jnp.ceil(frozen_count)) / 2 + spectrum.level(jnp.floor(frozen_count) + 1) / 2
    (root,) = primitive.freeze(_find_shift, spectrum.values, beta, anchor, count)
    return anchor, respond(_weights, h, beta, count, anchor, root, spectrum)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def respond(weights: Weights, h: Array, beta: Array, count: Array, anchor: Array, root: Array, frozen: Any) -> Array:
    """The shift, whose value is `root`, with the derivatives that keep the trace at `count`."""
    return root


@functools.partial(respond.defjvp, symbolic_zeros=True)
@under_own_settings
def _respond_jvp(weights: Weights, primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Array, Array]:
    # The trace changes by -tr(D dz), so the shift moves with the mean of the rest of dz, weighted by D.
    h, beta, _, anchor, _, frozen = primals
    shift = respond(weights, *primals)
    w, compressibility = weights(h, beta, anchor, shift, frozen)
    slopes = (
        lambda dh: beta * kernels.total((w * dh.mT).real),
        lambda dbeta: dbeta * kernels.total((w * (h - anchor * kernels.on_diagonal(h.shape[-1])).mT).real),
        lambda dcount: dcount * compressibility,
    )
    changes = [slope(t) for slope, t in zip(slopes, tangents, strict=False) if not isinstance(t, SymbolicZero)]
    return shift, sum(changes, jnp.zeros_like(shift))


def _weights(h: Array, beta: Array, anchor: Array, shift: Array, spectrum: Spectrum) -> tuple[Array, Array]:
    # D is scaled up by exp(depth), as it underflows in a cold gap. There the holes below and the particles
    # above weigh exactly the same, and normalising each side alone keeps the rounding of mu out.
    z = lax.stop_gradient(beta * (spectrum.values - anchor) - shift)
    depth = kernels.smallest(jnp.abs(z))
    two_sided = (kernels.smallest(z) < 0) & (kernels.largest(z) > 0)
    deep = two_sided & (depth > 4 - jnp.log(kernels.unit_roundoff(h.dtype)))
    sides = jnp.stack([deep, deep]) * jnp.array([-1, 1], depth.dtype).reshape(2, *(1,) * deep.ndim)
    lifted = jax.tree.map(lambda x: x[None], (h, spectrum, beta, anchor, shift, depth))
    d = _spectral(_scaled_variance, *lifted, sides)
    traces = kernels.trace(d.real)
    return jnp.mean(d / traces, axis=0), jnp.exp(depth) / jnp.mean(traces, axis=0)


def _occupation(z: Array) -> Array:
    return jax.nn.sigmoid(-z)


def _scaled_variance(depth: Array, side: Array, z: Array) -> Array:
    distance = jnp.where(z < 0, -z, z)
    return jnp.where(side * z >= 0, jnp.exp(depth - distance) * jax.nn.sigmoid(distance) ** 2, 0)


def _spectral(
    f: Callable[..., Array], h: Array, spectrum: Spectrum, beta: Array, anchor: Array, shift: Array, *fixed: Array
) -> Array:
    """f(*fixed, Z). Z has H's eigenvectors and carries all derivatives, so that f's series has one variable."""
    scalar = ScalarFunction.of(f, *[jnp.zeros((), h.real.dtype)] * (len(fixed) + 1))
    frozen = lax.stop_gradient(beta * (spectrum.values - anchor) - shift), spectrum.vectors
    z = exponent(h, beta, anchor, shift)
    return primitive.symmetrise(primitive.apply(DaleckiiKrein(scalar), z, frozen, [x[..., 0, 0] for x in fixed]))


def exponent(h: Array, beta: Array, anchor: Array, shift: Array) -> Array:
    diagonal = kernels.on_diagonal(h.shape[-1])
    return beta * (h - anchor * diagonal) - shift * diagonal


def _find_shift(values: Array, beta: Array, anchor: Array, count: Array) -> tuple[Array]:
    """Bisect on log(particles) - log(holes), which has a slope even where the trace is flat to rounding."""
    n, whole = values.shape[-2], jnp.round(count)
    energies = beta * (jnp.sort(values, axis=-2) - anchor)
    is_low = kernels.index_grid(n)[0] < whole

    def log_total(z: Array, chosen: Array, extra: Array) -> Array:
        logs = jnp.where(chosen, jax.nn.log_sigmoid(z), -jnp.inf)
        return jnp.logaddexp(jax.nn.logsumexp(logs, axis=-2, keepdims=True), jnp.log(extra.clip(0)))

    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        shift, width = state
        too_many = log_total(shift - energies, ~is_low, whole - count) > log_total(
            energies - shift, is_low, count - whole
        )
        return jnp.where(too_many, shift - width, shift + width), width / 2

    # At this distance from the anchor, all n levels together cannot make up the count's fraction.
    bound = 2 + jnp.log(n / jnp.where(count == whole, 1, jnp.abs(count - whole)))
    start = 0 * kernels.total(energies + bound), bound / 2
    return (lax.fori_loop(0, jnp.finfo(values.dtype).nmant + 10, halve, start)[0],)
