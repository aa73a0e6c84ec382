"""What the quadratically convergent iterations share: when to change steps, and when every block has converged."""

import math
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

Newton = Callable[[BlockRow], tuple[BlockRow, Array, tuple[Array, Array]]]
Polish = Callable[[BlockRow], tuple[BlockRow, Array]]


class StepCounts(NamedTuple):
    """How many steps of each kind the value took."""

    newton: Array
    polish: Array

    def for_order(self, order: int) -> "StepCounts":
        """These counts, with the further steps that derivatives of this order need.

        Order k feels the function as near to its singularity as 1 / k of the distance. Polishing steps diverge there,
        and their blocks cancel, unless Newton steps have gone further first. So all but one are of that kind.
        """
        further, has_converged = _steps_once_settled(order) - 1, self.polish > 0
        newton = self.newton if further < 2 else jnp.where(has_converged, self.newton + (further - 1), 0)
        return StepCounts(newton, jnp.where(has_converged, self.polish + min(further, 1), 0))


class Limits(NamedTuple):
    """When each kind of step ends. These are attributes of `native/root.cc` too."""

    handover: float
    most_newton_steps: int
    most_excess: float
    growth_squarings: int  # none if the growth cannot matter, and is not followed
    most_growth: float
    most_polishes: int
    settled_below: float
    stalled: float

    @staticmethod
    def of(x: BlockRow, order: int) -> "Limits":
        """For steps on this block row that must be stable for derivatives up to `order`."""
        # A real matrix has its eigenvalues on both sides of the axis, so its own condition explains one order's growth.
        losing_orders = max(order - (not dense.is_complex(x)), 0)
        # The growth holds the slopes squared. Its squarings raise them to at least as high a power as the order does.
        squarings = max(math.ceil(math.log2(losing_orders)) - 1, 1) if losing_orders else 0
        return Limits(
            handover=HANDOVER,
            # An eigenvalue at angle δ from the excluded axis takes log2(1/δ) steps. Past about half of the
            # precision's bits, it may be rounding that chooses the side.
            most_newton_steps=int(jnp.finfo(x.dtype).nmant) // 2 + 2,
            # Each order grows by the excess again. One of up to n comes from eigenvalues near the imaginary axis.
            most_excess=min(float(TOLERATED_LOSS), x.n + TOLERATED_LOSS ** (1 / max(order, 1))),
            growth_squarings=squarings,
            most_growth=x.n + TOLERATED_LOSS ** (2 ** (squarings + 1) / max(losing_orders, 1)),
            most_polishes=_MOST_POLISHES + _steps_once_settled(x.order),
            settled_below=dense.product_roundoff(x.dtype) ** 0.5,
            stalled=_STALLED,
        )


class Iteration(NamedTuple):
    """Newton steps until some product M of the iterate is near I, and then polishing steps.

    A Newton step gives the new iterate, its M, and two factors of the old M's inverse. A polishing step gives the new
    iterate, and the norm of the residual that it started from.
    """

    newton: Newton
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
        newton, polishes = steps.for_order(start.order)
        x = loops.repeat(lambda x, left: where(left > 0, self.newton(x)[0], x), start, newton, _USUAL_NEWTON_STEPS)
        return loops.repeat(lambda x, left: where(left > 0, self.polish(x)[0], x), x, polishes, _USUAL_POLISHES)


class _Approach(NamedTuple):
    x: BlockRow
    residual: Array
    taken: Array
    growth: Array | None


def _approach(start: BlockRow, step: Newton, active: Array, order: int) -> tuple[BlockRow, Array, Array]:
    """The last iterate, the number of steps, and whether it arrived.

    With the spectrum far from the excluded axis, one step puts every eigenvalue of M at one or above, and the trace of
    its inverse is at most n. Its excess over n is the factor by which rounding errors grow, so a large one ends it.

    An eigenvalue at angle δ from that axis wanders before it converges, and the iterate's slope there grows to 2 / δ.
    A derivative of order k cancels by that slope to the power k, though the value does not. The squared slopes are
    the eigenvalues of the growth, the product of all I - M⁻¹. None passes one for a spectrum in the right half-plane.
    """
    limits = Limits.of(start, order)

    def is_running(state: _Approach) -> Array:
        return (state.residual > limits.handover) & (state.taken < limits.most_newton_steps)

    def advance(state: _Approach) -> _Approach:
        running, (new, m, (left, right)), growth = is_running(state), step(state.x), state.growth
        is_first, is_stable = state.taken == 0, jnp.abs(dense.total(left * right.mT)) - new.n < limits.most_excess
        if growth is not None:
            growth = jnp.where(is_first, growth, growth - dense.sandwich(growth, left, right))
            is_stable &= jnp.abs(_trace_after_squarings(growth, limits.growth_squarings)) < limits.most_growth
        residual = dense.frobenius_norm(m - identity) * dense.nan_unless(is_first | is_stable, new.dtype)
        return _Approach(
            where(running, new, state.x), jnp.where(running, residual, state.residual), state.taken + running, growth
        )

    identity, taken = dense.on_diagonal(start.n), jnp.zeros(active.shape, np.int32)
    growth = (taken + identity).astype(start.dtype) if limits.growth_squarings else None
    first = _Approach(start, dense.nan_unless(active, start.dtype), taken, growth)
    pace = loops.usually(_USUAL_NEWTON_STEPS, start)
    x, residual, taken, _ = loops.while_loop(lambda state: jnp.any(is_running(state)), advance, first, pace)
    return x, taken, residual <= limits.handover


def _trace_after_squarings(m: Array, squarings: int) -> Array:
    """A power as high as the order lets one large eigenvalue stand out from n moderate ones."""
    for _ in range(squarings - 1):
        m = dense.matmul(m, m)
    return dense.total(m * m.mT)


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
