"""One way to judge a result: a fast way, a cheap test of it, a safe way, and NaN if that fails too.

All is judged once, from A alone, while the plan is made. A derivative follows the choice.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from jaxmatfun._binding.algorithm import Plan
from jaxmatfun._dense import kernels, rare
from jaxmatfun._rows.row import Row, where

# The fast methods lose about this factor at most, beyond the problem's own condition.
TOLERATED_LOSS = 100
# The result is evaluated again if a rough estimate of the relative error is above this.
DOUBTFUL = 2.0**-12
# That starts from entries that are moved by about this many roundings, and may differ by this share.
_NUDGE = 3
_AGREEMENT = 0.1


class Attempt(NamedTuple):
    """What a fast way makes of A."""

    value: Array
    decisions: Any
    trusted: Array


class Choice(NamedTuple):
    """Whether each member takes the fast way, and each way's decisions."""

    trusted: Array
    fast: Any
    safe: Any


def decide(attempt: Attempt, safe: Callable[[], Plan], blank: Any) -> tuple[Array, Choice]:
    """The fast value where it is trusted, and elsewhere the safe one. `blank` stands in for an unneeded plan."""

    def redo() -> tuple[Array, Any]:
        with jax.default_matmul_precision("highest"):
            value, decisions = safe()
        return jnp.where(attempt.trusted, attempt.value, value), _shaped_like(blank, decisions)

    value, decisions = rare.branch(~attempt.trusted, redo, (attempt.value, blank))
    return value, Choice(attempt.trusted, attempt.decisions, decisions)


def fast_or_nan(attempt: Attempt) -> tuple[Array, Choice]:
    spoilt = attempt.value * kernels.nan_unless(attempt.trusted, attempt.value.dtype)
    return spoilt, Choice(attempt.trusted, attempt.decisions, None)


def follow(choice: Choice, fast: list[Row], safe: Callable[[], list[Row]]) -> list[Row]:
    """Each member's rows from the way that was chosen for it."""
    fast = [(row * jnp.ones(choice.trusted.shape, row.base.real.dtype)).filled() for row in fast]

    def redo() -> list[Row]:
        with jax.default_matmul_precision("highest"):
            return [where(choice.trusted, kept, new).shaped_like(kept) for kept, new in zip(fast, safe(), strict=True)]

    return rare.branch(~choice.trusted, redo, fast)


def _shaped_like(blank: Any, found: Any) -> Any:
    return jax.tree.map(lambda like, x: jnp.broadcast_to(x, like.shape).astype(like.dtype), blank, found)


def departure(y: Array) -> Array:
    """The mean over i of the sum over j of |y_ij y_ji|.

    For a normal or a triangular matrix it is at most the mean of the eigenvalues' squared moduli. What it has
    beyond that cancels in Y². No diagonal scaling changes it, as none changes the rounding errors of a product.
    """
    return kernels.total(jnp.abs(y * y.mT)) / y.shape[-1]


def is_doubtful(size: Array, y: Array) -> Array:
    """Whether rounding A may leave no digit of Y = f(A). `size` is that of A, over the length on which f varies.

    Far from normal, the products in Y² cancel by some factor c. The problem's condition is then about size √c.
    """
    pairs = y * y.mT
    absolute, signed = kernels.totals(jnp.abs(pairs), pairs)
    error = kernels.unit_roundoff(y.dtype) / DOUBTFUL * size
    return (error > 1) | ~(error * error * absolute <= jnp.abs(signed))


def generic(m: int, n: int, dtype: Any) -> Array:
    """Sines of large, unrelated angles pass for random numbers, and need no table of constants."""
    rows, columns = kernels.index_grid(m)[0].astype(dtype), kernels.index_grid(n)[1].astype(dtype)
    return jnp.sin((rows + 1) * (columns + 2) * 12.9898 + rows * 4.1414)


def nudged(a: Array, sign: Array | np.ndarray, *, absolute: bool) -> Array:
    """A as other roundings might have left it, in a fixed pattern. Zeros stay, and so does a triangular form.

    The whole diagonal moves one way, since a result that has underflowed or saturated shows nothing else.
    For a function with an `absolute` scale it moves by the size of its row, which would ruin a graded logarithm.
    """
    pattern = generic(a.shape[-2], a.shape[-1], a.real.dtype)
    shift = jnp.sqrt(jnp.sum(jnp.abs(a * a.mT), axis=-1, keepdims=True)) if absolute else jnp.abs(a)
    return a + jnp.where(kernels.on_diagonal(a.shape[-1]), shift, a * pattern) * (
        sign * (_NUDGE * kernels.product_roundoff(a.dtype))
    )


def agree(y: Array, other: Array, floor: Array | float = 0, share: float = _AGREEMENT) -> Array:
    """Whether two evaluations share their first digit. `floor` is the size below which Y counts as zero."""
    info = jnp.finfo(y.dtype)
    size = jnp.maximum(kernels.largest(jnp.abs(y)), floor)
    return kernels.largest(jnp.abs(y - other)) <= share * size + info.tiny / info.eps


class Evaluation(NamedTuple):
    plan: Plan
    sample: Array  # what is compared between evaluations
    doubt: Array


class _Confirmation(NamedTuple):
    first: Evaluation
    failed: Array
    count: Any


def confirmed(evaluate: Callable[[Any], Evaluation], a: Any, floor: float = 0, *, absolute: bool = False) -> Plan:
    """A plan whose value is NaN if it is in doubt, and two evaluations with other roundings differ in the first digit.

    All three run the same compiled code. A may be a pytree of matrices.
    """
    traced, shapes = jax.make_jaxpr(evaluate, return_shape=True)(a)
    matrices, real = jax.tree.leaves(a), jnp.finfo(shapes.sample.dtype).dtype

    def evaluate_once(state: _Confirmation) -> _Confirmation:
        is_repeat, sign = state.count > 0, jnp.asarray(3 - 2 * state.count, real)
        leaves = jaxpr_as_fun(traced)(*(jnp.where(is_repeat, nudged(x, sign, absolute=absolute), x) for x in matrices))
        found = jax.tree.unflatten(jax.tree.structure(shapes), leaves)
        differs = is_repeat & state.first.doubt & ~agree(state.first.sample, found.sample, floor)
        first = jax.tree.map(lambda old, new: jnp.where(is_repeat, old, new), state.first, found)
        return _Confirmation(first, state.failed | differs, state.count + 1)

    def is_open(state: _Confirmation) -> Array:
        return (state.count == 0) | (jnp.any(state.first.doubt & ~state.failed) & (state.count < 3))

    blank = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
    first, failed, _ = lax.while_loop(is_open, evaluate_once, _Confirmation(blank, blank.doubt, 0))
    return first.plan._replace(value=first.plan.value * kernels.nan_unless(~failed, real))
