"""Inverses of stacks of matrices and of rows."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._core import kernels
from jaxmatfun._core.row import Row

_TINY_INVERSE = 5
# Rounding of the entries that moves the determinant by this share of itself could have made it zero.
_SINGULAR_SHARE = 1 / 16


def invert(a: Array) -> tuple[Array, Array]:
    """The inverse, non-finite where elimination breaks down, and log |det|."""
    if kernels.is_many_tiny(a.shape, _TINY_INVERSE):
        return _gauss_jordan(a)
    lu, _, permutation = lax.linalg.lu(a)
    permuted = (permutation[..., None] == kernels.index_grid(a.shape[-1])[1]).astype(a.dtype)
    half = lax.linalg.triangular_solve(lu, permuted, left_side=True, lower=True, unit_diagonal=True)
    inverse = lax.linalg.triangular_solve(lu, half, left_side=True, lower=False)
    return inverse, kernels.total(jnp.log(jnp.abs(kernels.diagonal(lu))))


def inverse(x: Row) -> Row:
    return x.inverse(invert(x.base)[0])


def is_nonsingular(a: Array, a_inverse: Array) -> Array:
    """Whether rounding each entry cannot make A singular. A graded or triangular matrix passes at any scale."""
    return kernels.unit_roundoff(a.dtype) * kernels.total(jnp.abs(a * a_inverse.mT)) < _SINGULAR_SHARE


def checked_inverse(x: Row) -> Row:
    """NaN for a matrix that is singular to rounding."""
    base, _ = invert(x.base)
    return x.inverse(base * kernels.nan_unless(is_nonsingular(x.base, base), x.dtype))


def _gauss_jordan(a: Array) -> tuple[Array, Array]:
    """Elimination with partial pivoting, elementwise across the batch."""
    n = a.shape[-1]
    rows, columns = kernels.index_grid(n)

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        both, log_determinant = state
        column = lax.dynamic_slice_in_dim(both, k, 1, axis=-1)
        # The pivot's row is found by a chain of choices, which fuses where a reduction and a gather do not.
        pivot, pivot_row = column[..., :1, :], both[..., :1, :]
        best = jnp.zeros(pivot.shape, rows.dtype)
        for i in range(1, n):
            better = (i >= k) & ((i == k) | (jnp.abs(column[..., i : i + 1, :]) > jnp.abs(pivot)))
            best, pivot = jnp.where(better, i, best), jnp.where(better, column[..., i : i + 1, :], pivot)
            pivot_row = jnp.where(better, both[..., i : i + 1, :], pivot_row)
        pivot_row = pivot_row / pivot
        displaced = lax.dynamic_slice_in_dim(both, k, 1, axis=-2)
        multipliers = jnp.where(rows == best, lax.dynamic_slice_in_dim(column, k, 1, axis=-2), column)
        both = jnp.where(rows == k, pivot_row, jnp.where(rows == best, displaced, both) - multipliers * pivot_row)
        return both, log_determinant + jnp.log(jnp.abs(pivot))

    identity = jnp.broadcast_to(rows == columns, a.shape).astype(a.dtype)
    start = jnp.concatenate([a, identity], axis=-1), jnp.zeros((*a.shape[:-2], 1, 1), a.real.dtype)
    both, log_determinant = lax.fori_loop(0, n, eliminate, start)
    return both[..., n:], log_determinant
