"""How often to halve A before a Taylor polynomial of order 21 is exact to rounding, derivatives included."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._dense import cpu, kernels
from jaxmatfun._dense.balancing import balance
from jaxmatfun._general import trust
from jaxmatfun._general.rescaling import Rescaling
from jaxmatfun._rows.balancing import rebalance, unbalance
from jaxmatfun._rows.row import Row

# Orders up to this one share a scaling, so that XLA merges the products that a value, a gradient and
# a Hessian-vector product have in common.
SHARED_ORDER = 2
# Bound on ||A^3||^(1/3) at the shared orders, by the bits of the real dtype. A term of the second
# derivative has three runs of A, so up to six factors outside any cube: the tail is at most
# 21 r^14 8!/22! times the term of degree 8 with those factors.
CUBE_BOUND = {64: 0.87, 32: 1.3}
# Bound on ||A|| at order 3, where the tail is r^19/19!. Each further order counts as one more unit of
# norm. In single precision cancellation sets both bounds, not the tail.
NORM_BOUND = {64: 1.15, 32: 1.3}
NORM_ORDER = 3
# From this size on, the Frobenius norm is so far above the 2-norm that estimating pays.
_ESTIMATE_FROM = 128


class Scaled(NamedTuple):
    """The first three powers of a balanced X / 2^halvings, and what is needed to undo that."""

    x: Row
    square: Row
    cube: Row
    halvings: Array
    balancing: Array
    triangular: Array
    directions: Rescaling
    size: Array  # the mean absolute row sum of the original

    def is_doubtful(self, cancellation: Array) -> Array:
        """Whether rounding may have left no digit after doubling steps that cancelled by this factor.

        That is so for a huge matrix, and for one far from normal. A triangular one has exact eigenvalues.
        """
        u = kernels.product_roundoff(self.x.dtype)
        doubt = (u * self.size > trust.DOUBTFUL) | (cancellation > u**-0.25)
        return doubt & ~self.triangular & jnp.isfinite(self.size)


def scale_down(x: Row) -> Scaled:
    """Scale by the base alone: a direction's size must not enter, or derivatives stop being linear."""
    info = jnp.finfo(x.dtype)
    rows, columns = kernels.index_grid(x.n)
    sizes = kernels.magnitude(x.base)
    parts = (jnp.where(part, sizes, 0) for part in (rows > columns, rows == columns, rows < columns))
    below, on, above = kernels.totals(*parts)
    triangular = (below == 0) | (above == 0)

    # Beyond this size the norm of the cube could overflow, so some halving has to come first.
    # That would flush the small entries of a badly scaled matrix, unless it is balanced.
    safe_bits = info.maxexp // 6 - 1
    huge = below + on + above > 2.0**safe_bits
    balancing, peak = balance(x.base, huge)
    early = (kernels.exponent(peak) + (1 + x.n.bit_length() - safe_bits)).clip(0)
    h = cpu.materialise(kernels.power_of_two(-early, x.dtype))
    x = rebalance(x, balancing)
    directions = Rescaling.of(x, 0, early)
    x = directions.apply(x) * h
    square = x @ x
    cube = square @ x

    # An entry at the end of a chain of q off-diagonal entries behaves like a derivative of order q.
    # Undoing a balancing can make such an entry the largest.
    chained = (triangular & (below + above > 0)) | huge
    order = max(x.order, SHARED_ORDER)
    extra = jnp.where(chained, (order + 1) * x.n - 1 - NORM_ORDER, order - NORM_ORDER).clip(0).astype(info.dtype)
    margin = extra * h / NORM_BOUND[info.bits]
    if order == SHARED_ORDER:
        # 4 (a^3 + b^3) bounds (a + b)^3, and spares a cube root.
        excess = _norm(cube.base) / CUBE_BOUND[info.bits] ** 3
        excess = jnp.where(margin > 0, 4 * (excess + margin**3), excess)
        late = lax.div(kernels.exponent(excess) + 3, np.int32(3))
    else:
        excess = _norm(x.base) / NORM_BOUND[info.bits] + margin
        late = kernels.exponent(excess) + 1
    finite = jnp.isfinite(excess)
    late = jnp.where(finite, late.clip(0), 0)
    h = cpu.materialise(kernels.power_of_two(-late, x.dtype) * kernels.nan_unless(finite, x.dtype))
    halvings = jnp.where(finite, early + late, 0).astype(info.dtype)
    powers = x * h, square * (h * h), cube * (h * h * h)
    return Scaled(*powers, halvings, balancing, triangular & finite, directions, (below + on + above) / x.n)


def restore(result: Row, original: Row, scaled: Scaled, f: Callable[[Array], Array] | None) -> Row:
    """Undo the scalings, and take the diagonal of a triangular matrix from the scalar function."""
    result = scaled.directions.undo(unbalance(result, scaled.balancing))
    if f is None:
        return result
    exact = scaled.triangular & kernels.on_diagonal(result.n)
    return result.replace(base=jnp.where(exact, f(kernels.diagonal(original.base)), result.base))


def _norm(a: Array) -> Array:
    """The Frobenius norm of a small matrix, and an estimate of the 2-norm of a large one."""
    n = a.shape[-1]
    frobenius = kernels.frobenius_norm(a)
    if n < _ESTIMATE_FROM:
        return frobenius
    # Six steps of the power method from a fixed generic block. The margin covers its shortfall.
    unit = a / frobenius
    block = jnp.asarray(np.random.default_rng(0).standard_normal((n, 2)), a.dtype)
    for _ in range(3):
        half = kernels.matmul(unit, block)
        block = kernels.adjoint(kernels.matmul(kernels.adjoint(half), unit))
    gain = kernels.frobenius_norm(block) / kernels.frobenius_norm(half)
    return frobenius * jnp.fmin(1.15 * gain, 1)
