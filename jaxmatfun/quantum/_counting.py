"""The search for the shift of μ at which the levels hold a count. It is constant to every derivative."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._core import dense, loops
from jaxmatfun.quantum._levels import Spectrum
from jaxmatfun.quantum._smearing import Gaussian, Smearing

# Roots are looked for in steps of this share of the smearing's width. Two that are nearer than that are both passed
# over.
_STEP = 1 / 32
# Steps to each side in one pass. More would waste a CPU's work, and fewer an accelerator's time.
_POINTS = 4
# The search ends this many widths from its start, where exp(-z²) is below the smallest count.
_FURTHEST = 32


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

    def holds_too_many(self, smearing: Smearing, shift: Array) -> Array:
        """Whole levels and tails are summed apart, which tells the sign even where the count is flat to rounding."""
        total, z = self.spectrum.system.total, self.energies - shift
        # The tails are taken over that of the level nearest to μ.
        depth = self.spectrum.system.smallest(jnp.where(self.counted, jnp.abs(z), jnp.inf))
        tails = jnp.where(self.counted, jnp.exp(-smearing.fall(depth, jnp.abs(z))) * smearing.scaled_tail(z), 0)
        fall = smearing.fall(0, depth)
        crossed = jnp.where(self.counted, (self.energies < shift).astype(fall.dtype) - self.is_low, 0)
        return total(tails) > (self.rest - total(crossed)) * jnp.exp(jnp.minimum(fall, _largest_exponent(fall)))


def find_shift(
    smearing: Smearing, spectrum: Spectrum, beta: Array, anchor: Array, count: Array
) -> tuple[Smearing, Array]:
    """The smearing, and the shift at which it holds the count.

    Of several such shifts, it is the nearest to the plain Gaussian's. Deep in a gap, the Gaussian smearing takes the
    place of the given one.
    """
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
    z = levels.energies - root + smearing.offset
    tails = jnp.where(levels.counted, jnp.exp(-z * z), 0)  # at most
    slack = 16 * dense.unit_roundoff(root.dtype) * spectrum.capacity
    in_a_gap = (levels.rest == 0) & (system.total(tails) <= slack)
    chosen = dataclasses.replace(smearing, cold_offset=jnp.where(in_a_gap, 0, smearing.offset))
    return chosen, _nearest_root(levels, chosen, root - chosen.offset)


def _nearest_root(levels: _Levels, smearing: Smearing, centre: Array) -> Array:
    """Step outwards on both sides until the count crosses the wanted one, and go on in finer steps from just before."""
    sides = np.array([-1, 1], centre.dtype).reshape(2, *(1,) * centre.ndim)
    places = np.arange(_POINTS + 1, dtype=centre.dtype).reshape(-1, *(1,) * sides.ndim)
    finest = dense.unit_roundoff(centre.dtype) / 2

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        is_open, reached, step, at_centre = state
        too_many = levels.holds_too_many(smearing, centre + sides * (reached + places * step))
        at_centre = jnp.where(reached == 0, too_many[0], at_centre)
        first = jnp.min(jnp.where((too_many != at_centre) & (places > 0), places, _POINTS + 1), axis=0)
        reached = jnp.where(is_open, reached + (first - 1) * step, reached)
        step = jnp.where(is_open & ((first <= _POINTS) | (step < _STEP)), step / _POINTS, step)
        nearest_crossing = jnp.min(jnp.where(step < _STEP, reached + _POINTS * step, _FURTHEST), axis=0)
        return is_open & (step > finest) & (reached <= nearest_crossing), reached, step, at_centre

    zeros = jnp.stack([0 * centre] * 2)
    start: tuple[Array, ...] = zeros == 0, zeros, zeros + _STEP, zeros > 0
    _, reached, step, _ = loops.while_loop(lambda state: jnp.any(state[0]), advance, start)
    below, above = jnp.where(step <= finest, reached, jnp.inf)
    nearest = centre + jnp.where(below < above, -below, above)
    return nearest * dense.nan_unless(jnp.isfinite(nearest), nearest.dtype)


def _bisect(is_above_root: Callable[[Array], Array], middle: Array, width: Array) -> Array:
    def search(bits: int) -> Array:
        sections = (np.arange(1, 2**bits) / 2**bits * 2 - 1).astype(width.dtype).reshape(-1, *(1,) * middle.ndim)

        def narrow(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            middle, width = state
            votes = jnp.where(is_above_root(middle + width * sections), -1, 1).astype(width.dtype)
            return middle + width * jnp.sum(votes, axis=0) / 2**bits, width / 2**bits

        # The width is below 2^10, so this ends within a rounding of the root or of one.
        rounds = -(-(jnp.finfo(width.dtype).nmant + 9) // bits)
        return loops.fori_loop(0, rounds, narrow, (middle, width))[0]

    return loops.in_sections(search)


def _largest_exponent(like: Array) -> float:
    return (jnp.finfo(like.dtype).maxexp - 1) * float(np.log(2))
