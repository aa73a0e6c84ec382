"""The levels of a system from one eigendecomposition, and their filling at zero temperature."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._algorithms.hermitian.eigenbasis import InEigenbasis
from jaxmatfun._algorithms.hermitian.projector import projector
from jaxmatfun._algorithms.linalg.eigh import decompose, rounding_level, uncertainties
from jaxmatfun._algorithms.subspaces.window import Window
from jaxmatfun._core import dense, loops
from jaxmatfun._core.binding import primitive
from jaxmatfun._core.block_rows.block_row import BlockRow
from jaxmatfun.quantum._basis import Basis
from jaxmatfun.quantum._problem import System

_LOWEST = Window(0, 1)


class FermiLevel(NamedTuple):
    highest: Array  # the highest level that is filled, in part or whole; -inf for none
    lowest: Array  # the lowest that is not filled whole; inf for none


class Spectrum(NamedTuple):
    """A system's levels, which are constant to every derivative. Only numbers pass between its members."""

    values: Array
    vectors: Array
    doubts: Array  # how far rounding may have moved each level
    present: Array  # false for the levels that a cutoff leaves out
    system: System

    @staticmethod
    def of(h: Array, system: System, basis: Basis) -> "Spectrum":
        values, vectors = primitive.freeze(decompose, h)
        if basis.w is None and not system.axes:
            doubts = primitive.freeze(uncertainties, h, values, vectors, vectors)
        else:
            # Entries may be small only by cancellation here: in the change of basis, or at a k-point where bands touch.
            doubts = system.largest(rounding_level(values))
        # What is left out lies at least twice as high as any level's modulus.
        present = (basis.size(h) == h.shape[-1]) | (values < 0.75 * dense.largest(values))
        return Spectrum(values, vectors, doubts, present, lax.stop_gradient(system))

    @property
    def capacity(self) -> Array:
        return self.held(self.present)

    @property
    def slack(self) -> Array | int:
        """How far rounding in the weights and their sum may move a count."""
        return 0 if self.system.weights is None else 16 * dense.unit_roundoff(self.values.dtype) * self.capacity

    def held(self, chosen: Array) -> Array:
        return self.system.total((chosen & self.present).astype(self.values.dtype))

    def doubt_at(self, level: Array) -> Array:
        """The largest doubt of any level that could be this one."""
        return self.system.largest(jnp.where(jnp.abs(self.values - level) <= self.doubts, self.doubts, 0))

    def fermi_level(self, count: Array) -> FermiLevel:
        count = lax.stop_gradient(count)
        highest, lowest = (
            self._first_to_hold(target, strict)
            for target, strict in ((count - self.slack, False), (count + self.slack, True))
        )
        return FermiLevel(jnp.where(count <= self.slack, -jnp.inf, highest), lowest)

    def _first_to_hold(self, count: Array, strictly_more: bool) -> Array:
        """The lowest level up to which the count is reached, or inf. Bisection on the bits finds it exactly."""
        integer = np.dtype(f"int{jnp.finfo(self.values.dtype).bits}")
        bits = lax.bitcast_convert_type(self.values, integer)
        keys = jnp.where(bits < 0, bits ^ np.iinfo(integer).max, bits)

        def holds(key: Array) -> Array:
            return self.held(keys <= key) > count if strictly_more else self.held(keys <= key) >= count

        def search(width: int) -> Array:
            low = jnp.zeros_like(count + self.capacity, integer) + np.iinfo(integer).min
            sections = np.arange(1, 2**width, dtype=integer).reshape(-1, *(1,) * low.ndim)

            def narrow(low: Array, place: Array) -> tuple[Array, None]:
                return low + (jnp.sum(~holds(low + (sections << place) - 1), axis=0, dtype=integer) << place), None

            return loops.scan(narrow, low, np.arange(0, 8 * integer.itemsize, width, dtype=integer)[::-1])[0]

        high = loops.in_sections(search)
        found = self.system.smallest(jnp.where((keys >= high) & self.present, self.values, jnp.inf))
        return found + 0 * self.system.largest(self.values)


def occupied_projector(h: Array, spectrum: Spectrum, mu: Array | None, count: Array | None) -> Array:
    """NaN without a gap at the Fermi level."""
    return _project(h, spectrum, *occupied(spectrum, mu, count))


def occupied(spectrum: Spectrum, mu: Array | None, count: Array | None) -> tuple[Array, Array]:
    """Which levels are filled, and whether a gap parts them from the others."""
    if count is None:
        assert mu is not None
        offsets = jnp.where(spectrum.present, spectrum.values - lax.stop_gradient(mu), jnp.inf)
        return offsets < 0, spectrum.system.smallest(jnp.abs(offsets) - spectrum.doubts) > 0
    highest, lowest = spectrum.fermi_level(count)
    inside = (spectrum.values <= highest) & spectrum.present
    # A member of no weight may have a level in the gap, and is then filled as the middle of the gap would have it.
    inside = jnp.where(
        jnp.isfinite(highest + lowest), (spectrum.values < highest / 2 + lowest / 2) & spectrum.present, inside
    )
    fits = jnp.abs(spectrum.held(inside) - lax.stop_gradient(count)) <= spectrum.slack
    return inside, (lowest - highest > spectrum.doubt_at(lowest) + spectrum.doubt_at(highest)) & fits


def aufbau(spectrum: Spectrum, count: Array) -> Array:
    """Occupations that hold the count also without a gap: equal levels are filled in the order that they come."""
    highest, _ = spectrum.fermi_level(count)
    below, ties = (spectrum.values < highest) & spectrum.present, (spectrum.values == highest) & spectrum.present
    shares = spectrum.system.weights_like(spectrum.values) * ties
    flat = shares.reshape(*shares.shape[: shares.ndim - 2 - spectrum.system.axes], -1)
    before = (jnp.cumsum(flat, axis=-1) - flat).reshape(shares.shape)
    rest = (lax.stop_gradient(count) - spectrum.held(below) - before) / jnp.where(shares > 0, shares, 1)
    return jnp.where(below, 1, jnp.where(ties, jnp.clip(rest, 0, 1), 0 * spectrum.values))


def shell(h: Array, spectrum: Spectrum, level: Array) -> tuple[Array, Array, Array]:
    """The levels that equal this one to rounding: their mean energy, their projector and their number."""
    inside = (jnp.abs(spectrum.values - level) <= spectrum.doubts + spectrum.doubt_at(level)) & spectrum.present
    size = spectrum.held(inside)
    p = _project(h, spectrum, inside, size > 0)
    return spectrum.system.total((p * h.mT).real) / size, p, size


def mid_gap(h: Array, spectrum: Spectrum, count: Array) -> Array:
    """The middle of the gap. With no level or all of them filled, it is the outermost level."""
    count = lax.stop_gradient(count)
    highest, lowest = spectrum.fermi_level(count)
    ends = jnp.where(highest == -jnp.inf, lowest, highest), jnp.where(lowest == jnp.inf, highest, lowest)
    below, above = (shell(h, spectrum, level)[0] for level in ends)
    whole = (count == jnp.round(count)) | (spectrum.system.weights is not None)
    return (below + above) / 2 * dense.nan_unless(is_in_range(count, spectrum) & whole, h.dtype)


def is_in_range(count: Array, spectrum: Spectrum) -> Array:
    return (count >= 0) & (count <= spectrum.capacity + spectrum.slack)


def lowest_pair(h: Array) -> tuple[Array, Array]:
    levels = primitive.freeze(_LOWEST.levels, h)
    vector, energy = _LOWEST.follow(levels, h)
    # Among components that tie, as by symmetry, rounding must not choose.
    weights = dense.squared_modulus(levels.dual)
    leading = weights >= (1 - dense.unit_roundoff(h.dtype) ** 0.5) * dense.largest(weights)
    places = dense.index_grid(h.shape[-1])[0]
    chosen = places == dense.smallest(jnp.where(leading, places, h.shape[-1]))
    component = dense.total(jnp.where(chosen, vector, 0))
    size = jnp.sqrt(dense.squared_modulus(component))
    return energy.real, jnp.where(chosen, size, vector * (component.conj() / size)) * levels.one_or_nan


def _project(h: Array, spectrum: Spectrum, inside: Array, valid: Array) -> Array:
    frozen = spectrum.values, spectrum.vectors, inside, valid
    return primitive.symmetrise(primitive.apply(InEigenbasis(_checked_projector), h, frozen))


def _checked_projector(u: BlockRow, inside: Array, valid: Array) -> BlockRow:
    p = projector(u, inside) * dense.nan_unless(valid, u.dtype)
    # XLA turns a product with a converted boolean into a choice, in which zero times NaN is zero.
    return p.replace(base=jnp.where(valid, p.base, jnp.nan))
