"""The fast way: Smith's doubling, which sums X = C + E C F + E² C F² + ... with products alone.

A continuous equation takes that form with E = (I - A)^-1 (I + A). Squaring E is then a Newton step for the sign of A.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._algorithms.equations.factors import Equation, Side, typical_size
from jaxmatfun._algorithms.general.balancing import spread
from jaxmatfun._algorithms.general.squaring.iterate import Iterate
from jaxmatfun._algorithms.general.verdict import TOLERATED_LOSS
from jaxmatfun._core import dense, loops
from jaxmatfun._core.block_rows.block_row import BlockRow

# Doubling is trusted if one solve leaves at most this share of the error. Refinement then converges, and A is stable by
# more than rounding.
_MOST_LEFT = 1 / 16


class _Trial(NamedTuple):
    iterates: list[Iterate]
    steps: Array
    hump: Array  # the most that a term has grown by
    is_running: Array
    has_ended: Array


def count_steps(equation: Equation) -> tuple[Array, Array, Array]:
    """The doublings after which the rest of the sum is rounding, their hump, and whether they can be trusted."""
    u, sides = dense.product_roundoff(equation.left.matrix.dtype), (equation.left, equation.right)
    # Undoing the balancing can raise a term by this much.
    spreads = [spread(side.balancing) for side in sides]
    negligible = u / spreads[0] / spreads[1] / max(side.matrix.shape[-1] for side in sides)

    def advance(trial: _Trial) -> _Trial:
        powers = [typical_size(iterate.whole().base) for iterate in trial.iterates]
        rest = powers[0] * powers[-1]
        hump = jnp.where(trial.is_running, jnp.maximum(trial.hump, rest), trial.hump)
        # An error in a power is doubled by each squaring, and is magnified by the hump as it is made and later.
        is_sound = u * dense.power_of_two(trial.steps, hump.dtype) * hump**2 < _MOST_LEFT
        is_sound &= hump < TOLERATED_LOSS
        has_ended = trial.has_ended | (trial.is_running & is_sound & (rest <= negligible))
        is_running = trial.is_running & is_sound & ~has_ended
        squares = [iterate.squared() for iterate in trial.iterates]
        return _Trial(squares, trial.steps + is_running, hump, is_running, has_ended)

    ones = jnp.ones_like(negligible)
    first = _Trial(_first_iterates(equation), jnp.zeros(ones.shape, np.int32), ones, ones > 0, ones < 0)
    last = loops.while_loop(lambda trial: jnp.any(trial.is_running), advance, first)
    return jnp.where(last.has_ended, last.steps, 0), last.hump, last.has_ended


def solve(equation: Equation, steps: Array, c: Array, *, is_hermitian: bool = False) -> Array:
    """X, from this many doublings.

    A coefficient that `is_hermitian` is never transposed, since a sharded matrix and its transpose are split
    differently.
    """

    def double(state: tuple[Array, list[Iterate]], left: Array) -> tuple[Array, list[Iterate]]:
        x, iterates = state
        if is_hermitian:
            # With the identity apart, these products need the same pieces of a sharded Y as its square does.
            y, ones = iterates[0].y.base, iterates[0].ones
            half = dense.matmul(y, x) + ones * x
            term = dense.matmul(half, y) + half * ones.mT
        else:
            e, *other = (iterate.whole().base for iterate in iterates)
            term = dense.sandwich(e, x, other[0] if other else dense.Adjoint(e))
        return jnp.where(left > 0, x + term, x), [iterate.squared() for iterate in iterates]

    right = equation.left if is_hermitian else equation.right
    if (before := equation.left.resolvent) is not None and (after := right.resolvent) is not None:
        c = -2 * dense.sandwich(before, c, after)
    return loops.repeat(double, (c, _first_iterates(equation)), steps)[0]


def _first_iterates(equation: Equation) -> list[Iterate]:
    return [_first_iterate(side) for side in equation if side is not None]


def _first_iterate(side: Side) -> Iterate:
    if side.resolvent is None:
        return Iterate.of(BlockRow.of(side.matrix))
    return Iterate.above_identity(BlockRow.of(2 * dense.matmul(side.resolvent, side.matrix)))
