"""The eigendecomposition of a Hermitian matrix, and which eigenvalues count as zero."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._dense import jacobi, kernels

# A negative eigenvalue has no other reading than zero, so it is given more room.
_NEGATIVE_ROOM = 8


def decompose(a: Array) -> tuple[Array, Array]:
    """Eigenvalues as a column, in no promised order, and eigenvectors. NaN for a non-finite matrix."""
    # A sum is the cheapest pass that finds a NaN or an infinity. The weight keeps it from overflowing.
    finite = jnp.isfinite(kernels.total(jnp.abs(a) * (0.25 / a.shape[-1] ** 2)))
    tame = jnp.where(finite, a, 0)
    if kernels.is_many_tiny(a.shape, jacobi.LARGEST):
        values, vectors = jacobi.jacobi(tame)
    else:
        # The adjoint is the same matrix, already in LAPACK's column order.
        vectors, values = lax.linalg.eigh(kernels.adjoint(tame), symmetrize_input=False)
        values = values[..., None]
    return values * kernels.nan_unless(finite, a.dtype), vectors


def decompose_and_test(a: Array) -> tuple[Array, Array, Array]:
    """`decompose`, and whether A is nonsingular beyond doubt."""
    values, vectors = decompose(a)
    small = jnp.abs(values) <= rounding_level(values)

    def is_resolved() -> Array:
        # A tiny eigenvalue still stands if neither rounding the entries nor the solver's error can
        # move it to zero, as in a diagonal or graded matrix.
        def quadratic_forms(matrix: Array, columns: Array) -> Array:
            return jnp.sum(columns.conj() * kernels.matmul(matrix, columns), axis=-2)[..., None].real

        rounding = 2 * jnp.finfo(a.dtype).eps * quadratic_forms(jnp.abs(a), jnp.abs(vectors))
        doubt = rounding + 8 * jnp.abs(quadratic_forms(a, vectors) - values)
        return kernels.everywhere(~small | (jnp.abs(values) > doubt))

    return values, vectors, lax.cond(jnp.any(small), is_resolved, lambda: jnp.ones((*a.shape[:-2], 1, 1), bool))


def rounding_level(values: Array) -> Array:
    """How far rounding in A and in the solver moves an eigenvalue."""
    return (4 + math.sqrt(values.shape[-2])) * float(jnp.finfo(values.dtype).eps) * kernels.largest(jnp.abs(values))


def is_null(values: Array) -> Array:
    level = rounding_level(values)
    return (values <= level) & (values >= -_NEGATIVE_ROOM * level)
