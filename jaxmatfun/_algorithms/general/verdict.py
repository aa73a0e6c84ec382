"""The choice of a way: a fast one, a cheap test of it, and a safe one. `judge.py` takes over where doubt is left.

All is decided once, from A alone, while the plan is made. A derivative follows the choice.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmatfun._core import dense, rare
from jaxmatfun._core.binding.algorithm import Plan
from jaxmatfun._core.block_rows.block_row import BlockRow, where

# The fast methods lose about this factor at most, beyond the problem's own condition.
TOLERATED_LOSS = 100
# The result is evaluated again if a rough estimate of the relative error is above this.
DOUBTFUL = 2.0**-12


class Attempt(NamedTuple):
    """What a fast way makes of A."""

    value: Array
    decisions: Any
    trusted: Array
    is_scale_free: Array | bool = False  # whether no diagonal scaling changes its rounding errors


class Recheck(NamedTuple):
    """A second test of an attempt, which few members need."""

    needed: Array
    passes: Callable[[], Array]


class Choice(NamedTuple):
    """Whether each member takes the fast way, and each way's decisions."""

    trusted: Array
    fast: Any
    safe: Any


def decide(
    attempt: Attempt, safe: Callable[[], Plan] | None, blank: Any = None, recheck: Recheck | None = None
) -> tuple[Array, Choice]:
    """The fast value where it is trusted, and elsewhere the safe one, or NaN if there is no safe way.

    `blank` stands in for the decisions of an unneeded plan. A recheck shares the safe way's branch, and so its wait.
    """

    def with_the_safe_way(trusted: Array) -> tuple[Array, Array, Any]:
        if safe is None:
            return attempt.value * dense.nan_unless(trusted, attempt.value.dtype), trusted, blank

        def redo() -> tuple[Array, Any]:
            with jax.default_matmul_precision("highest"):
                value, decisions = safe()
            return jnp.where(trusted, attempt.value, value), _shaped_like(blank, decisions)

        value, decisions = rare.branch(~trusted, redo, (attempt.value, blank))
        return value, trusted, decisions

    if recheck is None:
        value, trusted, decisions = with_the_safe_way(attempt.trusted)
    else:
        value, trusted, decisions = rare.branch(
            ~attempt.trusted | recheck.needed,
            lambda: with_the_safe_way(attempt.trusted & (~recheck.needed | recheck.passes())),
            (attempt.value, attempt.trusted, blank),
        )
    return value, Choice(trusted, attempt.decisions, decisions)


def follow(choice: Choice, fast: list[BlockRow], safe: Callable[[], list[BlockRow]]) -> list[BlockRow]:
    """Each member's block rows from the way that was chosen for it."""
    fast = [(result * jnp.ones(choice.trusted.shape, result.base.real.dtype)).filled() for result in fast]

    def redo() -> list[BlockRow]:
        with jax.default_matmul_precision("highest"):
            return [where(choice.trusted, kept, new).shaped_like(kept) for kept, new in zip(fast, safe(), strict=True)]

    return rare.branch(~choice.trusted, redo, fast)


def _shaped_like(blank: Any, found: Any) -> Any:
    return jax.tree.map(lambda like, x: jnp.broadcast_to(x, like.shape).astype(like.dtype), blank, found)


def departure(y: Array) -> Array:
    """A measure of how far Y is from normal: the mean over i of the sum over j of |y_ij y_ji|.

    For a normal or a triangular matrix it is at most the mean of the eigenvalues' squared moduli. What it has
    beyond that cancels in Y². No diagonal scaling changes it, as none changes the rounding errors of a product.
    """
    return dense.total(jnp.abs(y * y.mT)) / y.shape[-1]


def is_doubtful(size: Array, y: Array) -> Array:
    """Whether rounding A may leave no digit of Y = f(A). `size` is that of A, over the length on which f varies.

    Far from normal, the products in Y² cancel by some factor c. The problem's condition is then about size √c.
    """
    pairs = y * y.mT
    absolute, signed = dense.totals(jnp.abs(pairs), pairs)
    error = dense.unit_roundoff(y.dtype) / DOUBTFUL * size
    return (error > 1) | ~(error * error * absolute <= jnp.abs(signed))


def generic(m: int, n: int, dtype: Any) -> Array:
    """An m × n matrix that looks random. Sines of large, unrelated angles need no table of constants."""
    rows, columns = dense.index_grid(m)[0].astype(dtype), dense.index_grid(n)[1].astype(dtype)
    return jnp.sin((rows + 1) * (columns + 2) * 12.9898 + rows * 4.1414)
