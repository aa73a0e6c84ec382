"""Inverses of stacks of matrices."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._core import dense, loops, rare
from jaxmatfun._core.backend import cpu, native

# The largest size for elimination entry by entry. It takes n³ selections and two permuting products, so above this
# LAPACK is faster.
_TINY_INVERSE = 5
# A matrix counts as singular if rounding its entries can change its determinant by this share.
SINGULAR_SHARE = 1 / 16
# Up to this size, the sum over all entries passes every condition number to 10^4 in single precision.
_LARGEST_BY_SUM_ALONE = 128
# Independent roundings add up to under this many times their root mean square.
_TYPICAL_MARGIN = 4
# The same share for `is_barely_invertible`. At one the determinant can vanish, and the other half is for the error of
# the inverse that the share is computed from.
_BARELY = 1 / 2


def invert(a: Array) -> tuple[Array, Array]:
    """The inverse, non-finite where elimination breaks down, and log |det|."""
    if found := native.inverse(a):
        return found[0], found[1]
    if dense.is_many_tiny(a.shape, _TINY_INVERSE):
        return _gauss_jordan(a)
    lu, _, permutation = lax.linalg.lu(a)
    permuted = (permutation[..., None] == dense.index_grid(a.shape[-1])[1]).astype(a.dtype)
    half = lax.linalg.triangular_solve(lu, permuted, left_side=True, lower=True, unit_diagonal=True)
    inverse = lax.linalg.triangular_solve(lu, half, left_side=True, lower=False)
    return inverse, dense.total(jnp.log(jnp.abs(dense.diagonal(lu))))


def invert_by_products(a: Array) -> Array:
    """For eigenvalues from about 1 to 2, by Newton's steps. Each squares a residual that starts at 0.4 or less."""
    steps = math.ceil(math.log2(math.log(dense.unit_roundoff(a.dtype)) / math.log(0.4)))
    # The first step, from 2/3 I, takes no product.
    start = dense.on_diagonal(a.shape[-1]) * np.array(4 / 3, a.dtype) - 4 / 9 * a
    return loops.fori_loop(1, steps, lambda _, x: 2 * x - dense.sandwich(x, a, x), start)


def is_nonsingular(a: Array, a_inverse: Array) -> Array:
    """Whether rounding each entry cannot make A singular. A graded or triangular matrix passes at any scale."""
    sensitivity = dense.total(jnp.abs(a * a_inverse.mT))
    if a.shape[-1] > _LARGEST_BY_SUM_ALONE:
        # That sum adds up over all small eigenvalues, though only the smallest need reach zero. ‖A⁻¹‖ is its
        # reciprocal, and one step of the power method comes near that whenever it stands out or has many equals.
        tame, scale = dense.tamed(a, near_one=True)
        start = dense.matmul(a_inverse * scale, dense.scattered((a.shape[-1], 1), a.dtype, [1]))
        gain = dense.frobenius_norm(dense.matmul(dense.adjoint(start / dense.frobenius_norm(start)), a_inverse * scale))
        sensitivity = jnp.fmin(sensitivity, dense.frobenius_norm(tame) * gain)
    return dense.unit_roundoff(a.dtype) * sensitivity < SINGULAR_SHARE


def is_invertible(a: Array, a_inverse: Array) -> Array:
    """`is_nonsingular`, with a second look at what fails it.

    That test has all roundings push one way, which is too strict by a factor of up to n. It is enough that
    typical roundings do no harm, and that the inverse holds.
    """
    passed = is_nonsingular(a, a_inverse)
    if a.shape[-1] <= _TYPICAL_MARGIN:
        return passed

    def second_look() -> Array:
        typical = dense.unit_roundoff(a.dtype) * dense.frobenius_norm(a * a_inverse.mT)
        return passed | (_holds(a, a_inverse) & (_TYPICAL_MARGIN * typical < SINGULAR_SHARE))

    return rare.branch(~passed, second_look, passed)


def is_barely_invertible(a: Array, a_inverse: Array) -> Array:
    """Whether one rounding of each entry cannot make A singular, and its inverse holds.

    A singular matrix that has been through several roundings can pass this. So it serves only as a last resort, for a
    function that needs no digit of the smallest eigenvalue.
    """
    share = dense.unit_roundoff(a.dtype) * dense.total(jnp.abs(a * a_inverse.mT))
    return (share < _BARELY) & _holds(a, a_inverse)


def _holds(a: Array, a_inverse: Array) -> Array:
    """Whether X is an inverse of A. For a singular A and any X, I - A X has the eigenvalue one."""
    with jax.default_matmul_precision("highest"):
        residual = dense.matmul(a, a_inverse) - dense.on_diagonal(a.shape[-1])
    return dense.total(jnp.abs(residual * residual.mT)) < SINGULAR_SHARE


def _gauss_jordan(a: Array) -> tuple[Array, Array]:
    """Elimination in place with partial pivoting, elementwise across the batch. Rows are not moved until the end."""
    n = a.shape[-1]
    rows, columns = dense.index_grid(n)

    def choose(conditions: Array, options: Array) -> Array:
        """The row of options where a condition holds. A chain of choices fuses where a gather does not."""
        chosen = options[..., :1, :]
        for i in range(1, n):
            chosen = jnp.where(conditions[..., i : i + 1, :], options[..., i : i + 1, :], chosen)
        return chosen

    def eliminate(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        m, used_at, pivots = state
        column = lax.dynamic_slice_in_dim(m, k, 1, axis=-1)
        sizes = jnp.where(used_at < 0, jnp.abs(column), -1)
        best, peak = jnp.zeros_like(sizes[..., :1, :]), sizes[..., :1, :]
        for i in range(1, n):
            size = sizes[..., i : i + 1, :]
            best, peak = jnp.where(size > peak, i, best), jnp.maximum(size, peak)
        is_pivot = rows == cpu.materialise(best)
        pivot = choose(is_pivot, column)
        pivot_row = jnp.where(columns == k, 1, choose(is_pivot, m)) / pivot
        m = jnp.where(is_pivot, pivot_row, jnp.where(columns == k, 0, m) - column * pivot_row)
        return m, jnp.where(is_pivot, k, used_at), jnp.where(rows == k, jnp.abs(pivot), pivots)

    shape = (*a.shape[:-1], 1)
    start = a, jnp.full(shape, -1, np.int32), jnp.ones(shape, a.real.dtype)
    m, used_at, pivots = loops.fori_loop(np.int32(0), np.int32(n), eliminate, start)
    # With P the permutation that takes each row to the step that used it, the inverse is P M P.
    permutation = (rows == used_at.mT).astype(a.dtype)
    inverse = dense.matmul(permutation, dense.matmul(m, permutation))
    return inverse, dense.total(jnp.log(pivots))
