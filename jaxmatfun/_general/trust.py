"""One way to judge a result: a fast method, a cheap test of it, a safe method, and NaN if that fails too.

The tests read the base alone. Each branch is taken for the whole batch, so ordinary input never pays for one.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from jaxmatfun._dense import kernels
from jaxmatfun._rows.row import Row

Rows = TypeVar("Rows")

# The fast methods lose about this factor at most, beyond the problem's own condition.
TOLERATED_LOSS = 100
# The result is evaluated again if a rough estimate of the relative error is above this.
DOUBTFUL = 2.0**-12
# That starts from entries that are moved by about this many roundings, and may differ by this share.
_NUDGE = 3
_AGREEMENT = 0.1


def safeguarded(fast: Rows, trusted: Array, safe: Callable[[], Rows]) -> Rows:
    """The fast result where it is trusted, and elsewhere the safe one."""

    def redo() -> Rows:
        with jax.default_matmul_precision("highest"):
            redone = safe()
        return jax.tree.map(lambda kept, new: jnp.where(trusted, kept, new), fast, redone)

    fast = jax.tree.map(lambda block: jnp.broadcast_to(block, jnp.broadcast_shapes(block.shape, trusted.shape)), fast)
    return lax.cond(jnp.all(trusted), lambda: fast, redo)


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


def nudged(a: Array, sign: Array, *, absolute: bool) -> Array:
    """A as other roundings might have left it, in a fixed pattern. Zeros stay, and so does a triangular form.

    The whole diagonal moves one way, since a result that has underflowed or saturated shows nothing else.
    For a function with an `absolute` scale it moves by the size of its row, which would ruin a graded logarithm.
    """
    rows, columns = (index.astype(a.real.dtype) for index in kernels.index_grid(a.shape[-1]))
    # Sines of large, unrelated angles pass for random numbers, and need no table of n² constants.
    pattern = jnp.sin((rows + 1) * (columns + 2) * 12.9898 + rows * 4.1414)
    shift = jnp.sqrt(jnp.sum(jnp.abs(a * a.mT), axis=-1, keepdims=True)) if absolute else jnp.abs(a)
    return a + jnp.where(rows == columns, shift, a * pattern) * (sign * (_NUDGE * kernels.product_roundoff(a.dtype)))


def agree(y: Array, other: Array, floor: Array | float = 0) -> Array:
    """Whether two evaluations share their first digit. `floor` is the size below which Y counts as zero."""
    info = jnp.finfo(y.dtype)
    size = jnp.maximum(kernels.largest(jnp.abs(y)), floor)
    return kernels.largest(jnp.abs(y - other)) <= _AGREEMENT * size + info.tiny / info.eps


def confirmed(
    evaluate: Callable[[Array, Array], tuple[Rows, Array, Array]], a: Array, floor: float = 0, *, absolute: bool = False
) -> Rows:
    """A result, or NaN if it is in doubt and two more evaluations, with other roundings, do not share its first digit.

    evaluate(A, whether it is a repeat) gives the result, its value and the doubt. All run the same compiled code.
    """
    traced, shapes = jax.make_jaxpr(evaluate, return_shape=True)(a, False)

    def one_pass(state: Any, sign: Any) -> tuple[Any, None]:
        def run() -> Any:
            leaves = jaxpr_as_fun(traced)(jnp.where(is_repeat, nudged(a, sign, absolute=absolute), a), is_repeat)
            result, value, doubt = jax.tree.unflatten(jax.tree.structure(shapes), leaves)
            found = result, lax.stop_gradient(value), doubt
            failed = state[3] | (is_repeat & state[2] & ~agree(state[1], found[1], floor))
            return *jax.tree.map(lambda old, new: jnp.where(is_repeat, old, new), state[:3], found), failed

        is_repeat = sign != 0
        return lax.cond(~is_repeat | jnp.any(state[2] & ~state[3]), run, lambda: state), None

    start = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
    # Not a `while_loop`, through which the gradient in a parameter could not be transposed.
    (result, _, _, failed), _ = lax.scan(one_pass, (*start, start[2]), np.array([0, 1, -1], a.real.dtype))
    return jax.tree.map(lambda block: block * kernels.nan_unless(~failed, block.dtype), result)


def in_every_block(flags: Row, shape: tuple[int, ...]) -> Array:
    """Whether a row of flags holds in all blocks that belong to each base of this shape."""
    every = functools.reduce(operator.and_, jax.tree.leaves(flags))
    every = jnp.all(every, range(every.ndim - len(shape)))
    return jnp.all(every, [i for i, size in enumerate(shape) if size == 1], keepdims=True)
