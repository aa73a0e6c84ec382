"""Eigenvalues of a positive semidefinite matrix with a graded diagonal, each to its own relative accuracy.

`eigh` is accurate relative to the largest eigenvalue only. But a covariance of features in different units fixes
its small eigenvalues as well as its correlation matrix does, and the SVD of its Cholesky factor finds them.
"""

import functools
import math

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._dense import kernels

# A diagonal is graded if it spans this factor, which is then about the most that can be gained.
_GRADING = 256


def is_graded(a: Array) -> Array:
    diagonal = kernels.diagonal(a).real
    return kernels.smallest(jnp.where(diagonal == 0, jnp.inf, diagonal)) * _GRADING < kernels.largest(diagonal)


def decompose(a: Array) -> tuple[Array, Array, Array]:
    """Eigenvalues, eigenvectors, and whether A is semidefinite. The rank is that of A scaled to a unit diagonal."""
    n, u = a.shape[-1], kernels.unit_roundoff(a.dtype)
    rows, columns = kernels.index_grid(n)
    order = jnp.argsort(-kernels.diagonal(a).real, axis=-2)
    a = jnp.take_along_axis(jnp.take_along_axis(a, order, -2, mode="clip"), order.mT, -1, mode="clip")
    diagonal = kernels.diagonal(a).real
    level = 4 * (4 + math.sqrt(n)) * u

    def eliminate(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, factor, rank = state
        left = kernels.diagonal(rest).real
        share = jnp.where(diagonal > 0, left / diagonal, 0)
        # The largest pivot keeps the factor graded. One that has mostly cancelled waits, as it would spread its error.
        eligible = jnp.where((share > level) & (16 * share > kernels.largest(share)), left, 0)
        pivot, height = jnp.argmax(eligible, axis=-2, keepdims=True), kernels.largest(eligible)
        column = jnp.sum(jnp.where(columns == pivot, rest, 0), axis=-1, keepdims=True)
        column = column * jnp.where(height > 0, lax.rsqrt(height), 0)
        used = (height > 0) & ((rows == pivot) | (columns == pivot))
        rest = jnp.where(used, 0, rest - column * column.conj().mT)
        return rest, lax.dynamic_update_slice_in_dim(factor, column, k, axis=-1), rank + (height > 0)

    start = a, jnp.zeros_like(a), jnp.zeros((*a.shape[:-2], 1, 1), rows.dtype)
    rest, factor, rank = lax.fori_loop(0, n, eliminate, start)
    scale = jnp.sqrt(diagonal)
    semidefinite = kernels.everywhere(jnp.abs(rest) <= 8 * level * scale * scale.mT)
    svd = functools.partial(lax.linalg.svd, full_matrices=False)
    # Divide and conquer, the usual default, is accurate relative to the largest singular value only.
    by_qr = functools.partial(svd, algorithm=lax.linalg.SvdAlgorithm.QR)
    vectors, roots, _ = lax.platform_dependent(
        jnp.where(semidefinite, factor, 0), cpu=by_qr, cuda=by_qr, rocm=by_qr, default=svd
    )
    vectors = jnp.take_along_axis(vectors, jnp.argsort(order, axis=-2), -2, mode="clip")
    return jnp.where(rows < rank, roots[..., None] ** 2, 0), vectors, semidefinite
