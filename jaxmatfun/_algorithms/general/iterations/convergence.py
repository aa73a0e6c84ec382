"""What the quadratically convergent iterations share: when to change steps, and when every block has converged."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._algorithms.general.verdict import TOLERATED_LOSS
from jaxmatfun._core import dense, loops
from jaxmatfun._core.block_rows.block_row import BlockRow, where

# Below this residual, steps that need no inverse converge, and safely so.
HANDOVER = 0.5
# The most polishing steps. From the handover, seven reach double precision. The rest are for a matrix far from normal.
_MOST_POLISHES = 12
# A step that leaves more than this share of the residual has met the rounding errors. Others leave under a half.
_STALLED = 0.7
# The steps that an accelerator takes untested: what single precision needs for eigenvalues that span a factor of ten.
_USUAL_NEWTON_STEPS, _USUAL_POLISHES = 2, 4

Polish = Callable[[BlockRow], tuple[BlockRow, Array]]


class StepCounts(NamedTuple):
    """How many steps of each kind the value took."""

    newton: Array
    polish: Array

    def for_order(self, order: int) -> "StepCounts":
        """These counts, with the further polishing steps that derivatives of this order need."""
        return self._replace(polish=jnp.where(self.polish > 0, self.polish + (_steps_once_settled(order) - 1), 0))


class Limits(NamedTuple):
    """When each kind of step ends. `native/root.cc` takes them in this order."""

    handover: float
    most_newton_steps: int
    most_excess: float
    most_polishes: int
    settled_below: float
    stalled: float

    @staticmethod
    def of(x: BlockRow, order: int) -> "Limits":
        """For steps on this block row that must be stable for derivatives up to `order`."""
        return Limits(
            handover=HANDOVER,
            # An eigenvalue at angle δ from the excluded axis takes log2(1/δ) steps. Past about half of the
            # precision's bits, it may be rounding that chooses the side.
            most_newton_steps=int(jnp.finfo(x.dtype).nmant) // 2 + 2,
            # Each order grows by the excess again. One of up to n comes from eigenvalues near the imaginary axis.
            most_excess=min(TOLERATED_LOSS, x.n + TOLERATED_LOSS ** (1 / max(order, 1))),
            most_polishes=_MOST_POLISHES + _steps_once_settled(x.order),
            settled_below=dense.product_roundoff(x.dtype) ** 0.5,
            stalled=_STALLED,
        )


class Iteration(NamedTuple):
    """Newton steps until some product M of the iterate is near I, and then polishing steps.

    A Newton step gives the new iterate, its M, and the trace of the old M's inverse. A polishing step gives the new
    iterate, and the norm of the residual that it started from.
    """

    newton: Callable[[BlockRow], tuple[BlockRow, Array, Array]]
    polish: Polish

    def converge(self, start: Array, active: Array, order: int = 0) -> tuple[Array, StepCounts, Array]:
        """The limit, its steps, and whether it was reached. If not, it is NaN and has no steps.

        The steps must be stable for derivatives up to `order`.
        """
        x, newton, arrived = _approach(BlockRow.of(start), self.newton, active, order)
        x, polished, converged = polish(x, self.polish, arrived)
        steps = StepCounts(jnp.where(converged, newton, 0), jnp.where(converged, polished, 0))
        return x.base * dense.nan_unless(converged, x.dtype), steps, converged

    def retrace(self, start: BlockRow, steps: StepCounts) -> BlockRow:
        """The same steps on a filled block row, and as many more as its order needs."""
        x = loops.repeat(
            lambda x, left: where(left > 0, self.newton(x)[0], x), start, steps.newton, _USUAL_NEWTON_STEPS
        )
        counts = steps.for_order(start.order).polish
        return loops.repeat(lambda x, left: where(left > 0, self.polish(x)[0], x), x, counts, _USUAL_POLISHES)


class _Approach(NamedTuple):
    x: BlockRow
    residual: Array
    taken: Array


def _approach(
    start: BlockRow, step: Callable[[BlockRow], tuple[BlockRow, Array, Array]], active: Array, order: int
) -> tuple[BlockRow, Array, Array]:
    """The last iterate, the number of steps, and whether it arrived.

    With the spectrum far from the excluded axis, one step puts every eigenvalue of M at one or above, and the trace of
    its inverse is at most n. Its excess over n is the factor by which rounding errors grow, so a large one ends it.
    """
    limits = Limits.of(start, order)

    def is_running(state: _Approach) -> Array:
        return (state.residual > limits.handover) & (state.taken < limits.most_newton_steps)

    def advance(state: _Approach) -> _Approach:
        running, (new, m, trace) = is_running(state), step(state.x)
        stable = dense.nan_unless((state.taken == 0) | (jnp.abs(trace) - new.n < limits.most_excess), new.dtype)
        residual = dense.frobenius_norm(m - dense.on_diagonal(new.n)) * stable
        return _Approach(
            where(running, new, state.x), jnp.where(running, residual, state.residual), state.taken + running
        )

    first = _Approach(start, dense.nan_unless(active, start.dtype), jnp.zeros(active.shape, np.int32))
    pace = loops.usually(_USUAL_NEWTON_STEPS, start)
    x, residual, taken = loops.while_loop(lambda state: jnp.any(is_running(state)), advance, first, pace)
    return x, taken, residual <= limits.handover


class _Polishing(NamedTuple):
    x: BlockRow
    left: Array  # counts down once the base has settled
    residual: Array
    taken: Any


def polish(start: BlockRow, step: Polish, active: Array) -> tuple[BlockRow, Array, Array]:
    """The last iterate, the number of steps, and whether every block has converged."""
    needed, limits = _steps_once_settled(start.order), Limits.of(start, start.order)

    def is_running(state: _Polishing) -> Array:
        return (state.left > 0) & (state.taken < limits.most_polishes)

    def advance(state: _Polishing) -> _Polishing:
        running, (new, residual) = is_running(state), step(state.x)
        settled = (
            (state.left < needed) | (residual <= limits.settled_below) | (residual > limits.stalled * state.residual)
        )
        return _Polishing(
            where(running, new, state.x), state.left - (running & settled), residual, state.taken + running
        )

    left = jnp.where(active, np.int32(needed), 0)
    first = _Polishing(start, left, jnp.full(active.shape, jnp.inf, start.base.real.dtype), jnp.zeros_like(left))
    pace = loops.usually(_USUAL_POLISHES, start)
    x, left, _, taken = loops.while_loop(lambda state: jnp.any(is_running(state)), advance, first, pace)
    return x, taken, active & (left <= 0)


def _steps_once_settled(order: int) -> int:
    """The polishing steps to take once the value has settled. Derivatives converge later than the value does.

    Once the base's residual is down to √u, j more steps raise the block row's to the power 2^j, whose blocks of order k
    keep 2^j - k factors of the base's. Counting so, and not measuring the blocks, keeps derivatives linear in
    directions.
    """
    return (order + 1).bit_length()
