"""The eigendecomposition of a Hermitian matrix, and how far rounding moves its eigenvalues."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._algorithms.linalg import device_solvers, jacobi
from jaxmatfun._algorithms.linalg.inversion import SINGULAR_SHARE
from jaxmatfun._core import dense, rare
from jaxmatfun._core.backend import cpu, native

# A semidefinite matrix can have a negative eigenvalue only by rounding. So on that side of zero, the tolerance is this
# many times wider.
NEGATIVE_TOLERANCE = 8
# Rows are graded if their sizes span this factor. Below that, treating them as graded would gain at most this much
# accuracy.
GRADING = 256


@jacobi.with_one_wait
def decompose(a: Array, *, in_order: bool = False) -> tuple[Array, Array]:
    """Eigenvalues as a column, rising if `in_order`, and eigenvectors. NaN for a non-finite matrix."""
    is_merged = native.is_lone_and_tiny(a.shape) and not in_order
    if not is_merged and (found := native.eigh(a)):
        return cpu.flushed(found[0]), found[1]
    is_tiny = is_merged or jacobi.takes(a)
    tame, scale = dense.tamed(a, near_one=is_tiny)
    if is_tiny:
        values, vectors = jacobi.eigh(tame)
        values, vectors = ordered(values, values, vectors) if in_order else (values, vectors)
    else:
        # The adjoint is the same matrix, already in LAPACK's column order.
        values, vectors = device_solvers.eigh(dense.adjoint(tame))
    return cpu.flushed(values * scale), vectors


def places(keys: Array) -> Array:
    """Where each of a column's keys comes in rising order. Counting needs no library, as a sort does."""
    rows, columns = dense.index_grid(keys.shape[-2])
    return jnp.sum((keys.mT < keys) | ((keys.mT == keys) & (columns < rows)), axis=-1, keepdims=True, dtype=np.int32)


def ordered(keys: Array, values: Array, *bases: Array) -> list[Array]:
    """A short column and the columns of some bases, by rising keys."""
    permutation = places(keys) == dense.index_grid(keys.shape[-2])[1]
    moved = [jnp.sum(jnp.where(permutation[..., None, :, :], x[..., None], 0), axis=-2) for x in (values.mT, *bases)]
    return [moved[0].mT, *moved[1:]]


def whitener(s: Array) -> Array:
    """A triangular W with W S Wᴴ = I. NaN unless S is positive definite beyond rounding."""
    factor = lax.linalg.cholesky(s, symmetrize_input=False)
    identity = jnp.zeros_like(s) + jnp.eye(s.shape[-1], dtype=s.dtype)
    w = lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
    return w * dense.nan_unless(growth(w, s) * jnp.finfo(s.dtype).eps < SINGULAR_SHARE, s.dtype)


def growth(w: Array, s: Array) -> Array:
    """By how much that change of basis magnifies rounding: the trace of S⁻¹, with S scaled to a unit diagonal."""
    return lax.stop_gradient(dense.total(dense.squared_modulus(w) * dense.diagonal(s).real.mT))


def uncertainties(a: Array, values: Array, left: Array, right: Array) -> Array:
    """How far rounding may have moved each eigenvalue or singular value, given those and their vectors.

    That is the rounding level, unless A has rows far smaller than its largest. diag(1, 2, 1e6) then keeps 1 and 2 apart
    in single precision: neither rounding its entries nor the solver's error comes near their gap.
    """
    level, sizes = rounding_level(values) + jnp.zeros_like(values), dense.magnitude(a)
    least_row, least_column = (dense.smallest(dense.largest(sizes, (axis,))) for axis in (-1, -2))
    is_uneven = jnp.minimum(least_row, least_column) * GRADING < dense.largest(sizes)

    def measured() -> Array:
        of_entries = jnp.sum(jnp.abs(left) * dense.matmul(dense.magnitude(a), jnp.abs(right)), axis=-2)[..., None]
        couplings = jnp.abs(dense.sandwich(dense.adjoint(left), a, right) - dense.diagonal_matrix(values))
        # A coupling to a distant value acts only at second order.
        couplings = (couplings + couplings.mT) * jnp.fmin(2 * level / jnp.abs(values - values.mT), 1)
        found = rounding_share(values.shape[-2], a.dtype) * of_entries + 4 * jnp.sum(couplings, axis=-1, keepdims=True)
        return jnp.where(is_uneven, jnp.minimum(found, level), level)

    # A subnormal gap is none, as on the CPU.
    return jnp.maximum(rare.branch(is_uneven, measured, level), jnp.finfo(values.dtype).tiny)


def rounding_level(values: Array) -> Array:
    """How far rounding in A and in the solver moves an eigenvalue."""
    return rounding_share(values.shape[-2], values.dtype) * dense.largest(jnp.abs(values))


def rounding_share(n: int, dtype: Any) -> float:
    """`rounding_level` as a share of the largest eigenvalue."""
    return (4 + math.sqrt(n)) * float(jnp.finfo(dtype).eps)
