"""The device's own `eigh` and SVD. An accelerator's result is tested on a probe vector, and is NaN if it fails.

Releases of cuSOLVER and rocSOLVER have reported success on a batch whose vectors were not orthonormal, or belonged to
another member. Mending such a result would take a branch, for which a GPU's host would wait in every call.

On a TPU, JAX cuts a large matrix's spectrum at the median of its diagonal. If an eigenvalue lies there, as a bipartite
lattice's zero does, the two halves stay coupled. A TPU branches without its host, so that result is mended.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._core import dense
from jaxmatfun._core.backend import cpu

# Up to this size CUDA takes a whole batch in one routine, whose SVD always builds a full U.
_LARGEST_BATCHED = 32
# Up to this size a TPU takes Jacobi's method, and cuts no spectrum.
_LARGEST_UNCUT = 256
# A vector with m entries may err by this times (m + this) ε. CUDA's Jacobi methods are the least accurate of the sound
# ones, with published errors of up to 2.5 m ε. The reported faults were of 0.01 or more.
_MARGIN = 16


class Factorisation(NamedTuple):
    """A R = L diag(values), with orthonormal columns in L and in R, and the values as a column."""

    left: Array
    values: Array
    right: Array


def eigh(a: Array) -> tuple[Array, Array]:
    """Rising eigenvalues as a column, and eigenvectors. Only the lower triangle of the finite A is read."""
    vectors, values = lax.linalg.eigh(a, symmetrize_input=False)
    found = Factorisation(vectors, values[..., None], vectors)

    def tested() -> tuple[Array, Array]:
        rows, columns = dense.index_grid(a.shape[-1])
        whole = jnp.where(rows > columns, a, jnp.where(rows < columns, dense.adjoint(a), a.real))
        return _sound_or_nan(whole, found, is_svd=False)[1:]

    return cpu.or_elsewhere(lambda: found[1:], tested)


def svd(a: Array) -> Factorisation:
    """U, the falling singular values, and V, of a finite matrix that is tall or square."""

    def directly(a: Array) -> Factorisation:
        u, values, v_adjoint = lax.linalg.svd(a, full_matrices=False)
        return Factorisation(u, values[..., None], dense.adjoint(v_adjoint))

    def of_triangle() -> Factorisation:
        q, r = lax.linalg.qr(a, full_matrices=False)
        found = directly(r)
        return found._replace(left=_product(q, found.left))

    is_slender = a.shape[-1] <= _LARGEST_BATCHED < a.shape[-2]
    return cpu.or_elsewhere(
        lambda: directly(a), lambda: _sound_or_nan(a, of_triangle() if is_slender else directly(a), is_svd=True)
    )


def _sound_or_nan(a: Array, given: Factorisation, *, is_svd: bool) -> Factorisation:
    rounding = (a.shape[-2] + _MARGIN) * float(jnp.finfo(a.dtype).eps)

    def mended() -> Factorisation:
        is_coupled = ~_holds(a, given, rounding, is_svd=is_svd)
        return lax.cond(jnp.any(is_coupled), lambda: _decoupled(a, given, is_svd=is_svd), lambda: given)

    found = lax.platform_dependent(tpu=mended, default=lambda: given) if a.shape[-1] > _LARGEST_UNCUT else given
    factor = dense.nan_unless(_holds(a, found, _MARGIN * rounding, is_svd=is_svd), a.dtype)
    return Factorisation(*(part * factor for part in found))


def _decoupled(a: Array, found: Factorisation, *, is_svd: bool) -> Factorisation:
    """Lᴴ A R is Hermitian and nearly diagonal, so Jacobi's method soon finishes it."""
    coupled = _product(dense.adjoint(found.left), _product(a, found.right))
    turn, _ = lax.linalg.eigh(coupled, implementation=lax.linalg.EighImplementation.JACOBI)
    # Rounding in the many rotations changes the vectors' lengths, and the values with them, so both are found anew.
    left, right = (orthonormal(_product(basis, turn)) for basis in (found.left, found.right))
    values = lax.cummax(jnp.sum(left.conj() * _product(a, right), axis=-2).real, axis=a.ndim - 2)
    if is_svd:
        left, values, right = left[..., ::-1], jnp.maximum(values[..., ::-1], 0), right[..., ::-1]
    return Factorisation(left, values[..., None], right)


def orthonormal(basis: Array) -> Array:
    """One Newton-Schulz step, which squares the basis's distance from being orthonormal."""
    return 1.5 * basis - 0.5 * _product(basis, _product(dense.adjoint(basis), basis))


def _product(a: Array, b: Array) -> Array:
    """A product in full precision, whatever the user has asked for, as a coarser one would fail the probe."""
    return jnp.matmul(a, b, precision="highest")


def is_unitary(basis: Array, tolerance: float) -> Array:
    """Whether Bᴴ B z = z for the probe z."""
    return dense.everywhere(_round_trip_errors(basis, _probe(basis)) <= tolerance)


def _holds(a: Array, found: Factorisation, tolerance: float, *, is_svd: bool) -> Array:
    """Whether Lᴴ L z = z, Rᴴ R z = z and A R z = L diag(values) z for the probe z."""
    left, values, right = found
    probe, top = _probe(right), dense.largest(jnp.abs(values))
    residual = _times(a, _times(right, probe)) - _times(left, values * probe)
    holds = _round_trip_errors(right, probe) <= tolerance
    holds &= dense.magnitude(_coordinates(left, residual)) <= tolerance * top
    if is_svd:
        holds &= _round_trip_errors(left, probe) <= tolerance
    if a.shape[-2] > a.shape[-1]:
        # A tall matrix's residual also has a part outside L's range.
        holds &= dense.everywhere(dense.magnitude(residual) <= tolerance * top)
    return dense.everywhere(holds)


def _round_trip_errors(basis: Array, probe: Array) -> Array:
    return dense.magnitude(_coordinates(basis, _times(basis, probe)) - probe)


def _probe(basis: Array) -> Array:
    """Coordinates of which none is small, so that a fault in one vector shows at its full size."""
    noise = dense.scattered((basis.shape[-1], 1), jnp.finfo(basis.dtype).dtype, [1])
    return (noise + jnp.where(noise < 0, -1, 1)) / 2


def _times(matrix: Array, column: Array) -> Array:
    """Products with the probe are written as sums, which fuse into a few kernels."""
    return jnp.sum(matrix * column.mT, axis=-1, keepdims=True)


def _coordinates(basis: Array, column: Array) -> Array:
    return jnp.sum(basis.conj() * column, axis=-2)[..., None]
