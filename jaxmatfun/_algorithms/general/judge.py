"""How many digits a result has in the user's own coordinates, found by evaluating it again with other roundings.

All evaluations run the same compiled code, in one loop. An ordinary result takes the first alone.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._algorithms.general.verdict import TOLERATED_LOSS, generic
from jaxmatfun._core import dense, loops, rare
from jaxmatfun._core.binding.algorithm import Plan

# Entries are moved by about this many roundings, which is enough to change every later rounding error.
NUDGE = 3
# Two evaluations that differ by this share of their size have their first digit in common.
AGREEMENT = 0.1
# A result's own error may be this many times what one nudge does to it, as that has a fixed pattern.
_BEYOND_A_NUDGE = 4


class _Stage(enum.IntEnum):
    """The evaluations in their order. The middle three are for a result that balancing may have harmed."""

    FIRST = 0
    UNBALANCED = 1
    UNBALANCED_AND_NUDGED = 2  # in norm, since the errors of a Schur form are
    IN_THE_BETTER_COORDINATES = 3
    NUDGED_UP = 4
    NUDGED_DOWN = 5


class Trial(NamedTuple):
    """How one evaluation is to differ from the first."""

    sign: Array  # of the nudge to each entry: 0, 1 or -1
    is_nudged_in_norm: Array | None = None
    is_balanced: Array | None = None  # for each member

    def nudged(self, a: Array, *, absolute: bool = False) -> Array:
        """A as other roundings might have left it, in a fixed pattern. Zeros stay, and so does a triangular form.

        The whole diagonal moves one way, since a result that has underflowed or saturated shows nothing else. For a
        function with an `absolute` scale it moves by the size of its row, which would ruin a graded logarithm.
        """
        pattern, is_nudged = generic(a.shape[-2], a.shape[-1], a.real.dtype), self.sign != 0
        of_diagonal = jnp.sqrt(jnp.sum(jnp.abs(a * a.mT), axis=-1, keepdims=True)) if absolute else jnp.abs(a)
        rows, columns = dense.index_grid(a.shape[-2])[0], dense.index_grid(a.shape[-1])[1]
        change = jnp.where(rows == columns, of_diagonal, a * pattern) * self.sign
        if self.is_nudged_in_norm is not None:
            change = jnp.where(self.is_nudged_in_norm, pattern * dense.size_of(a), change)
            is_nudged |= self.is_nudged_in_norm
        return jnp.where(is_nudged, a + change * (NUDGE * dense.product_roundoff(a.dtype)), a)


class Evaluation(NamedTuple):
    plan: Any  # what is kept of the first
    sample: Array  # what is compared
    doubt: Array  # whether to compare it
    # Where there is a choice of coordinates, two relative errors in the user's: one that is shown, and one to fear.
    residual: Array | None = None
    bound: Array | None = None


class _Coordinates(NamedTuple):
    """For each member: which to take, and the first sample in the user's own."""

    is_balanced: Array
    is_suspect: Array
    unbalanced: Array


class _Progress(NamedTuple):
    stage: Array
    kept: Evaluation
    scatter: Array
    coordinates: _Coordinates | None


def scatter_of(
    evaluate: Callable[[Trial], Evaluation],
    dtype: Any,
    floor: Array | float = 0,
    *,
    known: Evaluation | None = None,
    is_rescaled: Array | None = None,
) -> tuple[Evaluation, Array]:
    """The first evaluation, and the share of its size by which two with other roundings differ, if it is in doubt.

    A sample's size is at least `floor`. The first evaluation may be `known` already. A member that `is_rescaled` by
    balancing, and leaves a residual, is evaluated in the user's coordinates too, and the better of the two is kept.
    """
    real = jnp.finfo(dtype).dtype
    everywhere = None if is_rescaled is None else jnp.ones_like(is_rescaled)

    def trial_at(stage: Array, is_balanced: Array | None) -> Trial:
        sign = (stage == _Stage.NUDGED_UP).astype(real) - (stage == _Stage.NUDGED_DOWN).astype(real)
        if is_balanced is None:
            return Trial(sign)
        is_unbalanced = (stage == _Stage.UNBALANCED) | (stage == _Stage.UNBALANCED_AND_NUDGED)
        return Trial(sign, stage == _Stage.UNBALANCED_AND_NUDGED, is_balanced & ~is_unbalanced)

    first_stage = jnp.asarray(_Stage.FIRST if known is None else _Stage.NUDGED_UP, np.int32)
    evaluate, zeros = loops.traced_once(evaluate, trial_at(first_stage, everywhere))

    def advance(state: _Progress) -> _Progress:
        stage, kept, scatter, coordinates = state
        found = evaluate(trial_at(stage, coordinates and coordinates.is_balanced))
        is_nudged = (stage >= _Stage.NUDGED_UP) & kept.doubt
        scatter = jnp.where(is_nudged, jnp.maximum(scatter, distance(kept.sample, found.sample, floor)), scatter)
        skips = stage == _Stage.FIRST
        if coordinates is not None and is_rescaled is not None:
            coordinates = _chosen(stage, coordinates, is_rescaled, kept, found, floor)
            skips &= ~jnp.any(coordinates.is_suspect)
        if known is None:
            is_kept = (stage == _Stage.FIRST) | (stage == _Stage.IN_THE_BETTER_COORDINATES)
            kept = jax.tree.map(lambda old, new: jnp.where(is_kept, new, old), kept, found)
        return _Progress(jnp.where(skips, np.int32(_Stage.NUDGED_UP), stage + 1), kept, scatter, coordinates)

    def is_open(state: _Progress) -> Array:
        is_undecided = jnp.any(state.kept.doubt & (state.scatter <= AGREEMENT))
        return (state.stage < _Stage.NUDGED_UP) | (is_undecided & (state.stage <= _Stage.NUDGED_DOWN))

    blank = zeros if known is None else known
    coordinates = None if everywhere is None else _Coordinates(everywhere, ~everywhere, blank.sample)
    no_scatter = jnp.zeros((*blank.sample.shape[:-2], 1, 1), real)
    last = loops.while_loop(is_open, advance, _Progress(first_stage, blank, no_scatter, coordinates))
    if last.coordinates is None:
        return last.kept, last.scatter
    is_spoilt = last.coordinates.is_suspect & last.coordinates.is_balanced & _has_lost_half(last.kept)
    return last.kept, jnp.where(is_spoilt, jnp.inf, last.scatter)


def _has_lost_half(balanced: Any) -> Array:
    """Whether the balanced result has lost half of its digits in the user's coordinates.

    Every evaluation drops the same entries that balancing has made negligible, so only the residual shows that.
    """
    return balanced.residual > dense.unit_roundoff(balanced.sample.dtype) ** 0.5


def _chosen(
    stage: Array, known: _Coordinates, is_rescaled: Array, balanced: Evaluation, found: Evaluation, floor: Array | float
) -> _Coordinates:
    """Balancing stays only where it can gain: where a Schur form's errors cost digits in the user's coordinates.

    Even there, the balanced result must be as near to the other one as those errors allow.
    """

    def feared(evaluation: Any) -> Array:
        return jnp.maximum(evaluation.residual, evaluation.bound)

    rounding = TOLERATED_LOSS * found.sample.shape[-1] * dense.unit_roundoff(found.sample.dtype)
    error, gap = (distance(known.unbalanced, other.sample, floor) for other in (found, balanced))
    is_within = (jnp.maximum(gap, feared(balanced)) <= _BEYOND_A_NUDGE * error) & ~_has_lost_half(balanced)
    is_harmed = (error <= AGREEMENT) & ((error <= rounding) | ~is_within)
    is_suspect = is_rescaled & ~(feared(found) <= rounding)

    def of_matrix(flags: Array) -> Array:
        """Several exponents of one matrix share its coordinates."""
        return jnp.any(flags, [i for i, size in enumerate(is_rescaled.shape) if size == 1], keepdims=True)

    return _Coordinates(
        known.is_balanced & ~((stage == _Stage.UNBALANCED_AND_NUDGED) & known.is_suspect & of_matrix(is_harmed)),
        jnp.where(stage == _Stage.FIRST, of_matrix(is_suspect), known.is_suspect),
        jnp.where(stage == _Stage.UNBALANCED, found.sample, known.unbalanced),
    )


def distance(y: Array, other: Array, floor: Array | float = 0) -> Array:
    """The distance between two results, as a share of Y's size or of `floor`. Infinite if either is not finite."""
    info, gap = jnp.finfo(y.dtype), dense.largest(jnp.abs(y - other))
    # Numbers that are near underflow have fewer digits.
    share = jnp.where(gap <= info.tiny / info.eps, 0, gap / jnp.maximum(dense.largest(jnp.abs(y)), floor))
    return jnp.where(share == share, share, jnp.inf)


def confirmed(
    evaluate: Callable[[Trial], Evaluation], dtype: Any, floor: Array | float = 0, *, is_rescaled: Array | None = None
) -> Plan:
    """The evaluation's plan, whose value is NaN unless other roundings give the same first digit."""
    kept, scatter = scatter_of(evaluate, dtype, floor, is_rescaled=is_rescaled)
    return kept.plan._replace(value=kept.plan.value * dense.nan_unless(scatter <= AGREEMENT, dtype))


def digits_left(y: Array, doubt: Array, again: Callable[[Trial], Array], floor: Array | float = 0) -> Array:
    """A factor that is NaN unless other roundings give Y's first digit. A rare branch evaluates Y `again`."""

    def check() -> Array:
        known = Evaluation(None, y, doubt)
        _, scatter = scatter_of(lambda trial: known._replace(sample=again(trial)), y.dtype, floor, known=known)
        return dense.nan_unless(scatter <= AGREEMENT, y.dtype)

    return rare.branch(doubt, check, jnp.ones((*y.shape[:-2], 1, 1), y.real.dtype))
