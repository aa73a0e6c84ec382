"""The device's own `eigh` and SVD. An accelerator's result is tested on a probe vector, and is NaN if it fails.

Releases of cuSOLVER and rocSOLVER have reported success on a batch whose vectors were not orthonormal, or belonged to
another member. Mending such a result would take a branch, for which the host would wait in every call.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._core import dense
from jaxmatfun._core.backend import cpu

# Up to this size CUDA takes a whole batch in one routine, whose SVD always builds a full U.
_LARGEST_BATCHED = 32
# The error allowed in each vector is this times (m + this) ε, for m rows. CUDA's Jacobi methods are the least accurate
# of the sound ones, with published errors of up to 2.5 m ε. The reported faults were of 0.01 or more.
_MARGIN = 16


def eigh(a: Array) -> tuple[Array, Array]:
    """Rising eigenvalues as a column, and eigenvectors. Only the lower triangle of the finite A is read."""
    vectors, row = lax.linalg.eigh(a, symmetrize_input=False)
    values = row[..., None]

    def tested() -> tuple[Array, Array]:
        rows, columns = dense.index_grid(a.shape[-1])
        whole = jnp.where(rows > columns, a, jnp.where(rows < columns, dense.adjoint(a), a.real))
        factor = _nan_unless_sound(whole, vectors, values, vectors)
        return values * factor, vectors * factor

    return cpu.or_elsewhere(lambda: (values, vectors), tested)


def svd(a: Array) -> tuple[Array, Array, Array]:
    """U, the falling singular values as a column, and V, of a finite matrix that is tall or square."""

    def directly(a: Array) -> tuple[Array, Array, Array]:
        u, values, v_adjoint = lax.linalg.svd(a, full_matrices=False)
        return u, values[..., None], dense.adjoint(v_adjoint)

    def tested() -> tuple[Array, Array, Array]:
        if a.shape[-1] <= _LARGEST_BATCHED < a.shape[-2]:
            q, r = lax.linalg.qr(a, full_matrices=False)
            u, values, v = directly(r)
            # The user's precision is for their result. A product that rounds to it would fail the test.
            u = jnp.matmul(q, u, precision="highest")
        else:
            u, values, v = directly(a)
        factor = _nan_unless_sound(a, u, values, v)
        return u * factor, values * factor, v * factor

    return cpu.or_elsewhere(functools.partial(directly, a), tested)


def _nan_unless_sound(a: Array, left: Array, values: Array, right: Array) -> Array:
    """One if Lᴴ L z = z, Rᴴ R z = z and A R z = L diag(values) z for a probe z, and otherwise NaN.

    No entry of z is small, so a fault in one vector shows at its full size in that vector's entry of these.
    The products are written as sums, which no device rounds more coarsely than the dtype does.
    """
    noise = dense.scattered(values.shape[-2:], values.dtype, [1])
    probe, top = (noise + jnp.where(noise < 0, -1, 1)) / 2, dense.largest(jnp.abs(values))

    def times(matrix: Array, column: Array) -> Array:
        return jnp.sum(matrix * column.mT, axis=-1, keepdims=True)

    def coordinates(basis: Array, column: Array) -> Array:
        return jnp.sum(basis.conj() * column, axis=-2)[..., None]

    x = times(right, probe)
    residual = times(a, x) - times(left, values * probe)
    tolerance = _MARGIN * (a.shape[-2] + _MARGIN) * float(jnp.finfo(a.dtype).eps)
    holds = dense.magnitude(coordinates(right, x) - probe) <= tolerance
    holds &= dense.magnitude(coordinates(left, residual)) <= tolerance * top
    if left is not right:
        holds &= dense.magnitude(coordinates(left, times(left, probe)) - probe) <= tolerance
    is_sound = dense.everywhere(holds)
    if a.shape[-2] > a.shape[-1]:
        is_sound &= dense.everywhere(dense.magnitude(residual) <= tolerance * top)  # its part outside L's range
    return dense.nan_unless(is_sound, a.dtype)
