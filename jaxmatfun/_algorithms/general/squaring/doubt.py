"""An exponential that is in doubt: other roundings show its error, and single steps can take the last squarings' place.

Far from normal, a squaring cancels, and the later ones magnify that error beyond the problem's condition. Multiplying
by one short step many times does not. All this has a small program of its own: in a loop around the main one, XLA could
no longer merge the products that a value and its derivatives share.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._algorithms.general import judge
from jaxmatfun._algorithms.general.squaring.iterate import Iterate
from jaxmatfun._algorithms.general.squaring.scaling import DEGREE, Scaled, Scaling, Shape, scale_down
from jaxmatfun._core import dense, loops, rare
from jaxmatfun._core.block_rows.block_row import BlockRow, where

# The last squarings, up to this many, may be replaced by 2^10 single steps. The earlier ones cover too short a time to
# cancel much.
MOST_REPLACED = 10


class _Round(NamedTuple):
    value: Array
    replaced: Array  # the squarings that it took as steps
    holds: Array
    is_open: Array


def closeness(dtype: Any) -> float:
    """The error above which squarings become steps: half of the digits, since steps cost a hundred times as much."""
    return dense.product_roundoff(dtype) ** 0.5


def judged(
    shape: Shape, value: Array, cancellation: Array, halved: Callable[[], Scaled], weights: Array | float = 1
) -> tuple[Array, Array]:
    """The value, which is NaN if other roundings give another first digit, and how many squarings became steps.

    The user will see its entries times `weights`.
    """
    doubt = shape.is_doubtful(cancellation)

    def advance(last: _Round) -> _Round:
        scaled = halved()
        halvings = scaled.halvings.astype(np.int32)
        counts = [jnp.where(last.is_open, count, 0) for count in (halvings, last.replaced)]

        def evaluate(trial: judge.Trial) -> judge.Evaluation:
            found = scaled.restore(_plainly(BlockRow.of(trial.nudged(scaled.x.base, absolute=True)), *counts)).base
            # Until it takes steps, the first evaluation is the value that is known already.
            found = jnp.where((trial.sign != 0) | (last.is_open & (last.replaced > 0)), found, last.value)
            return judge.Evaluation(found, found * weights, last.is_open)

        (own, *_), scatter = judge.scatter_of(evaluate, value.dtype)
        agrees, is_close = scatter <= judge.AGREEMENT, scatter <= closeness(value.dtype)
        holds = jnp.where(last.is_open, agrees, last.holds)
        is_open = last.is_open & (last.replaced == 0) & ~is_close & shape.cancels(cancellation)
        is_open &= halvings > 0
        return _Round(own, jnp.where(is_open, jnp.minimum(halvings, MOST_REPLACED), last.replaced), holds, is_open)

    def check() -> tuple[Array, Array]:
        last = loops.while_loop(lambda last: jnp.any(last.is_open), advance, _Round(value, none, ~doubt, doubt))
        return last.value * dense.nan_unless(last.holds, value.dtype), jnp.where(last.holds, last.replaced, 0)

    none = jnp.zeros(doubt.shape, np.int32)
    return rare.branch(doubt, check, (value, none))


def follow(x: BlockRow, scaling: Scaling, replaced: Array, squared: BlockRow) -> BlockRow:
    """The block row of exp(X): `squared`, but for the members that took steps."""

    def by_steps() -> BlockRow:
        scaled = scale_down(x, scaling)
        found = _plainly(scaled.x.filled(), jnp.where(replaced > 0, scaled.halvings, 0), replaced)
        return where(replaced > 0, scaled.restore(found), squared).shaped_like(squared)

    return rare.branch(replaced > 0, by_steps, squared)


def digits_left(y: BlockRow, scaled: Scaled, doubt: Array, again: Callable[..., Array], floor: float = 0) -> Array:
    """A factor that is NaN where Y is in doubt and other roundings give another first digit.

    again(exp) builds Y from exp(cs), which stacks exp(c A) for those c.
    """

    def evaluate(trial: judge.Trial) -> Array:
        def exp(multiples: tuple[complex, ...]) -> Array:
            a = scaled.x.base
            z = a * np.array(multiples).astype(jnp.result_type(a, *multiples)).reshape(-1, *(1,) * a.ndim)
            return _plainly(BlockRow.of(trial.nudged(z, absolute=True)), jnp.where(doubt, scaled.halvings, 0)).base

        return scaled.restore(BlockRow.of(again(exp))).base

    return judge.digits_left(scaled.restore(y).base, doubt, evaluate, floor)


def _plainly(x: BlockRow, halvings: Array, replaced: Array | None = None) -> BlockRow:
    """exp(2^halvings X) for a filled block row, by Horner's rule."""
    divisors = np.arange(DEGREE, 0, -1, dtype=x.base.real.dtype)
    small, _ = loops.scan(lambda y, k: ((x + x.times(y, stored=True)) * (1 / k), None), 0 * x, divisors)
    step = Iterate.above_identity(small).squared_repeatedly(halvings - (0 if replaced is None else replaced)).whole()
    return step if replaced is None else stepped(step, replaced)


def stepped(step: BlockRow, replaced: Array) -> BlockRow:
    """The step to the power 2^replaced, by single products."""
    return loops.repeat(lambda y, left: where(left > 0, step.times(y, stored=True), y), step, (1 << replaced) - 1)
