"""How often to halve A before a Taylor polynomial of order 21 is exact to rounding, derivatives included."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._algorithms.general import verdict
from jaxmatfun._algorithms.general.balancing import balance, rebalance, unbalance
from jaxmatfun._algorithms.general.directions import Directions
from jaxmatfun._core import dense, rare
from jaxmatfun._core.backend import cpu
from jaxmatfun._core.binding.algorithm import Plan
from jaxmatfun._core.block_rows.block_row import BlockRow

# The order of the five-product polynomial, which the bounds below are for.
DEGREE = 21
# Up to this order the norm of A's cube is enough, which is far below the cube of its norm.
CUBE_ORDER = 2
# Bound on ||A^3||^(1/3) at those orders, by the bits of the real dtype. A term of the second
# derivative has three runs of A, so up to six factors outside any cube: the tail is at most
# 21 r^14 8!/22! times the term of degree 8 with those factors.
CUBE_BOUND = {64: 0.87, 32: 1.3}
# Bound on ||A|| at order 3, where the tail is r^19/19!. Each further order counts as one more unit of
# norm. In single precision cancellation sets both bounds, not the tail.
NORM_BOUND = {64: 1.15, 32: 1.3}
NORM_ORDER = 3
# From this size on, the Frobenius norm is so far above the 2-norm that estimating pays.
_ESTIMATE_FROM = 128


class Scaling(NamedTuple):
    """A is balanced, halved `early` times before its powers are formed, and multiplied by the factor after."""

    balancing: Array
    early: Array
    factor: Array
    halvings: Array  # in all


class Scaled(NamedTuple):
    """The first three powers of a block row that is scaled so."""

    x: BlockRow
    square: BlockRow
    cube: BlockRow
    scaling: Scaling
    directions: Directions

    @property
    def halvings(self) -> Array:
        return self.scaling.halvings

    def restore(self, y: BlockRow) -> BlockRow:
        """Undo all but the halvings."""
        return self.directions.undo(unbalance(y, self.scaling.balancing))


class Shape(NamedTuple):
    size: Array  # A's mean absolute row sum
    is_triangular: Array
    is_diagonal: Array

    @staticmethod
    def of(a: Array) -> "Shape":
        (rows, columns), sizes = dense.index_grid(a.shape[-1]), dense.magnitude(a)
        parts = (jnp.where(part, sizes, 0) for part in (rows > columns, rows == columns, rows < columns))
        below, on, above = dense.totals(*parts)
        size = (below + on + above) / a.shape[-1]
        return Shape(size, ((below == 0) | (above == 0)), below + above == 0)

    def is_doubtful(self, cancellation: Array) -> Array:
        """Whether rounding may have left no digit after doubling steps that cancelled by this factor.

        That is so for a huge matrix, and for one far from normal. A triangular one has exact eigenvalues.
        """
        doubt = (self.size > doubtful_size(self.size.dtype)) | self.cancels(cancellation)
        return doubt & ~self.is_triangular & jnp.isfinite(self.size)

    def cancels(self, cancellation: Array) -> Array:
        return cancellation > doubtful_cancellation(self.size.dtype)


def doubtful_size(dtype: Any) -> float:
    """The size of A from which an exponential is checked by the judge.

    With TF32 products every matrix would be above DOUBTFUL / u, so the limit is never below 1 / √u.
    """
    u = dense.product_roundoff(dtype)
    return max(verdict.DOUBTFUL, math.sqrt(u)) / u


def doubtful_cancellation(dtype: Any) -> float:
    """The cancellation c from which an exponential is checked. An error grows by about c² twice, so c⁴ u is one."""
    return dense.product_roundoff(dtype) ** -0.25


def safe_bits(dtype: Any) -> int:
    """log2 of the largest sum of entries for which the norm of A's cube cannot overflow."""
    return int(jnp.finfo(dtype).maxexp) // 6 - 1


def faint_share(dtype: Any) -> float:
    """The size below which an entry of the exponential loses digits to the polynomial's error, at a norm of one.

    That error is about 1 / 21!, which is ten roundings of this size.
    """
    return 1 / (math.factorial(DEGREE) * 10 * dense.unit_roundoff(dtype))


class Measured(NamedTuple):
    a: Array
    scaled: Scaled
    shape: Shape
    pieces: Array  # the factors that the order and any chain of entries call for, however small A is

    def plan(self, y: BlockRow, f: Callable[[Array], Array] | None = None) -> Plan:
        """The plan, from the result of the doubling steps. A triangular matrix takes its diagonal from the scalar f."""
        value = self.scaled.restore(y).base
        if f is not None:
            value = jnp.where(self.shape.is_triangular & dense.on_diagonal(y.n), f(dense.diagonal(self.a)), value)
        return Plan(value, self.scaled.scaling)


def measure(a: Array, order: int) -> Measured:
    """The scaling that covers derivatives up to this order. A's powers are NaN if it is not finite."""
    info, n = jnp.finfo(a.dtype), a.shape[-1]
    shape = Shape.of(a)

    # A huge matrix needs some halving before its powers are formed. That would flush the small entries of a badly
    # scaled one, unless it is balanced.
    huge = shape.size > 2.0 ** safe_bits(a.dtype) / n
    ones = jnp.ones_like(a.real[..., :1])
    balancing, rows = rare.branch(huge, lambda: balance(a, huge), (ones, 0 * ones))
    early = (dense.exponent(dense.largest(rows)) + (1 + n.bit_length() - safe_bits(a.dtype))).clip(0)
    early = early.astype(info.dtype)
    x, square, cube, directions = _powers(BlockRow.of(a), balancing, early)

    # An entry at the end of a chain of q off-diagonal entries behaves like a derivative of order q.
    # Undoing a balancing can make such an entry the largest.
    chained = (
        (shape.is_triangular & ~shape.is_diagonal)
        | huge
        | _has_distant_states(x.base, square.base, cube.base, shape.size)
    )
    order = max(order, CUBE_ORDER)
    extra = jnp.where(chained, (order + 1) * n - 1 - NORM_ORDER, order - NORM_ORDER).clip(0).astype(info.dtype)
    margin = extra * dense.power_of_two(-early.astype(np.int32), a.dtype) / NORM_BOUND[info.bits]
    if order == CUBE_ORDER:
        # 4 (a^3 + b^3) bounds (a + b)^3, and spares a cube root.
        excess = _norm(cube.base) / CUBE_BOUND[info.bits] ** 3
        excess = jnp.where(margin > 0, 4 * (excess + margin**3), excess)
        late = lax.div(dense.exponent(excess) + 3, np.int32(3))
    else:
        excess = _norm(x.base) / NORM_BOUND[info.bits] + margin
        late = dense.exponent(excess) + 1
    finite = jnp.isfinite(excess)
    late = jnp.where(finite, late.clip(0), 0)
    h = cpu.materialise(dense.power_of_two(-late, a.dtype) * dense.nan_unless(finite, a.dtype))
    scaling = Scaling(balancing, early, h, jnp.where(finite, early + late.astype(info.dtype), 0))
    return Measured(
        a,
        _halved(x, square, cube, directions, scaling),
        shape._replace(is_triangular=shape.is_triangular & finite),
        extra / NORM_BOUND[info.bits],
    )


def _has_distant_states(a: Array, square: Array, cube: Array, size: Array) -> Array:
    """Whether no entry off the diagonal is negative, and one of the exponential's hangs on a long chain of them.

    Nothing then cancels, so each entry can have its relative accuracy. It has without further halving if three factors
    make it far larger than the polynomial's own error, or if no further factor reaches it.
    """
    if a.shape[-1] <= NORM_ORDER + 1:
        return jnp.zeros((), bool)
    one, two, three = map(dense.magnitude, (a, square, cube))
    # The halved matrix has a norm of about one at most.
    norm = jnp.maximum(size, dense.largest(one))
    least = jnp.minimum(2 * norm, 1) ** DEGREE * faint_share(a.dtype)
    unit = 1 / jnp.maximum(norm, 1)
    reach = unit * (one + unit * (two + unit * three))
    flags = (a.real < 0) | (a.imag != 0), (reach > 0) & (reach < least), reach == 0, (one + two == 0) & (reach > 0)
    beside = ~dense.on_diagonal(a.shape[-1])
    negative, faint, unreached, growing = dense.totals(*((flag & beside).astype(np.int32) for flag in flags))
    return (negative == 0) & ((faint > 0) | ((unreached > 0) & (growing > 0)))


def scale_down(x: BlockRow, scaling: Scaling) -> Scaled:
    return _halved(*_powers(x, scaling.balancing, scaling.early), scaling)


def _powers(x: BlockRow, balancing: Array, early: Array) -> tuple[BlockRow, BlockRow, BlockRow, Directions]:
    x, early = rebalance(x, balancing), early.astype(np.int32)
    directions = Directions.of(x, 0, early)
    x = directions.apply(x) * cpu.materialise(dense.power_of_two(-early, x.dtype))
    square = x @ x
    return x, square, square @ x, directions


def _halved(x: BlockRow, square: BlockRow, cube: BlockRow, directions: Directions, scaling: Scaling) -> Scaled:
    h = scaling.factor
    return Scaled(x * h, square * (h * h), cube * (h * h * h), scaling, directions)


def _norm(a: Array) -> Array:
    """The Frobenius norm of a small matrix, and an estimate of the 2-norm of a large one."""
    n = a.shape[-1]
    frobenius = dense.frobenius_norm(a)
    if n < _ESTIMATE_FROM:
        return frobenius
    # Six steps of the power method from a fixed generic block. The margin covers its shortfall.
    unit = a / frobenius
    block = jnp.asarray(np.random.default_rng(0).standard_normal((n, 2)), a.dtype)
    for _ in range(3):
        half = dense.matmul(unit, block)
        block = dense.adjoint(dense.matmul(dense.adjoint(half), unit))
    gain = dense.frobenius_norm(block) / dense.frobenius_norm(half)
    return frobenius * jnp.fmin(1.15 * gain, 1)
