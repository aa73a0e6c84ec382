"""The search for the shift of μ at which the levels hold a count. It is constant to every derivative."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._dense import flow, kernels, waits
from jaxmatfun.quantum._levels import Spectrum
from jaxmatfun.quantum._smearing import Gaussian, Smearing

# Roots are looked for in steps of this share of the smearing's width. Two that are nearer than that are both passed
# over.
_STEP = 1 / 32
# Steps to each side in one pass. In a metal the first pass is enough.
_STEPS_AT_ONCE = 16
# They reach 32 widths, where exp(-z²) is below the smallest count.
_MOST_PASSES = 64


class _Levels(NamedTuple):
    spectrum: Spectrum
    energies: Array  # z at a shift of zero
    counted: Array  # present, and in a member that has weight
    is_low: Array  # these fill no more than the count
    rest: Array  # of the count. It is exact, and zero in a gap

    @staticmethod
    def of(spectrum: Spectrum, beta: Array, anchor: Array, count: Array) -> "_Levels":
        energies, is_low, at_anchor = (
            beta * (spectrum.values - anchor),
            spectrum.values < anchor,
            spectrum.values == anchor,
        )
        is_low |= at_anchor & (2 * (count - spectrum.held(is_low)) > spectrum.held(at_anchor))
        rest = count - spectrum.held(is_low)
        rest = jnp.where((jnp.abs(rest) <= spectrum.slack) & (spectrum.held(is_low) > 0), 0, rest)
        return _Levels(
            spectrum, energies, spectrum.present & (spectrum.system.weights_like(energies) > 0), is_low, rest
        )

    def tails(self, smearing: Smearing, shift: Array) -> tuple[Array, Array]:
        """Each level's tail over that of the level nearest to μ, and the fall from μ to that one."""
        z = self.energies - shift
        depth = self.spectrum.system.smallest(jnp.where(self.counted, jnp.abs(z), jnp.inf))
        scaled = jnp.exp(-smearing.fall(depth, jnp.abs(z))) * smearing.scaled_tail(z)
        return jnp.where(self.counted, scaled, 0), smearing.fall(0, depth)

    def holds_too_many(self, smearing: Smearing, shift: Array) -> Array:
        """Whole levels and tails are summed apart, which tells the sign even where the count is flat to rounding."""
        total, (tails, fall) = self.spectrum.system.total, self.tails(smearing, shift)
        crossed = jnp.where(self.counted, (self.energies < shift).astype(fall.dtype) - self.is_low, 0)
        return total(tails) > (self.rest - total(crossed)) * jnp.exp(jnp.minimum(fall, _largest_exponent(fall)))


def find_shift(
    smearing: Smearing, spectrum: Spectrum, beta: Array, anchor: Array, count: Array
) -> tuple[Smearing, Array]:
    """Of several roots it is the nearest to the plain Gaussian's. The smearing may have become that one."""
    levels, system = _Levels.of(spectrum, beta, anchor, count), spectrum.system
    # At this distance from the anchor, all levels together cannot make up the smallest share that matters.
    lightest = system.smallest(jnp.where(levels.counted, system.weights_like(levels.energies), jnp.inf))
    least = jnp.where(levels.rest == 0, lightest, jnp.minimum(jnp.abs(levels.rest), lightest))
    bound = 2 + jnp.log(spectrum.capacity / least)
    monotonic = Gaussian() if isinstance(smearing, Gaussian) else smearing
    root = _bisect(lambda x: levels.holds_too_many(monotonic, x), 0 * system.largest(levels.energies + bound), bound)
    if not isinstance(smearing, Gaussian) or smearing.is_monotonic:
        return smearing, root
    if smearing.cold_offset is None:
        return smearing, _nearest_root(levels, smearing, root)
    # Cold smearing overfills on both sides of a gap, so its exact roots lie at the band's edge. But where all its tails
    # are below rounding, the Gaussian's root holds the count too, and the two smearings fill alike.
    tails, fall = levels.tails(smearing, root - smearing.offset)
    slack = 16 * kernels.unit_roundoff(root.dtype) * spectrum.capacity
    in_a_gap = (levels.rest == 0) & (system.total(jnp.abs(tails)) * jnp.exp(-fall) <= slack)
    chosen = dataclasses.replace(smearing, cold_offset=jnp.where(in_a_gap, 0, smearing.offset))
    return chosen, _nearest_root(levels, chosen, root - chosen.offset)


def _nearest_root(levels: _Levels, smearing: Smearing, centre: Array) -> Array:
    """Step outwards on both sides until the count crosses the wanted one."""
    sides = np.array([-_STEP, _STEP], centre.dtype).reshape(2, *(1,) * centre.ndim)
    steps = np.arange(1, _STEPS_AT_ONCE + 1, dtype=centre.dtype).reshape(-1, *(1,) * sides.ndim)
    at_centre = levels.holds_too_many(smearing, centre)

    def is_waiting(crossings: Array) -> Array:
        return jnp.all(crossings == jnp.inf, axis=0) & jnp.isfinite(centre)

    def look_further(state: tuple[Array, Array]) -> tuple[Array, Array]:
        crossings, taken = state
        has_crossed = levels.holds_too_many(smearing, centre + sides * (taken + steps)) != at_centre
        found = jnp.min(jnp.where(has_crossed, taken + steps, jnp.inf), axis=0)
        return jnp.where(is_waiting(crossings), found, crossings), taken + _STEPS_AT_ONCE

    start = jnp.stack([jnp.full_like(centre, jnp.inf)] * 2), jnp.zeros((), centre.dtype)
    crossings, _ = flow.while_loop(
        lambda s: jnp.any(is_waiting(s[0])) & (s[1] < _STEPS_AT_ONCE * _MOST_PASSES), look_further, start
    )

    def is_above_root(shift: Array) -> Array:
        return (levels.holds_too_many(smearing, shift) != at_centre) == (sides > 0)

    below, above = _bisect(is_above_root, centre + sides * (crossings - 0.5), jnp.full_like(crossings, _STEP / 2))
    nearest = jnp.where(centre - below < above - centre, below, above)
    return nearest * kernels.nan_unless(jnp.isfinite(nearest), nearest.dtype)


def _bisect(is_above_root: Callable[[Array], Array], middle: Array, width: Array) -> Array:
    def search(bits: int) -> Array:
        sections = (np.arange(1, 2**bits) / 2**bits * 2 - 1).astype(width.dtype).reshape(-1, *(1,) * middle.ndim)

        def narrow(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            middle, width = state
            votes = jnp.where(is_above_root(middle + width * sections), -1, 1).astype(width.dtype)
            return middle + width * jnp.sum(votes, axis=0) / 2**bits, width / 2**bits

        # The width is below 2^10, so this ends within a rounding of the root or of one.
        rounds = -(-(jnp.finfo(width.dtype).nmant + 9) // bits)
        return flow.fori_loop(0, rounds, narrow, (middle, width))[0]

    return waits.in_sections(search)


def _largest_exponent(like: Array) -> float:
    return (jnp.finfo(like.dtype).maxexp - 1) * float(np.log(2))
