"""Eigenvalues of a positive semidefinite matrix with a graded diagonal, each to its own relative accuracy.

`eigh` is accurate relative to the largest eigenvalue only. But a covariance of features in different units fixes
its small eigenvalues as well as its correlation matrix does, and Jacobi's SVD of its Cholesky factor finds them.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._core import dense, loops

# A diagonal is graded if its entries span this factor. Below that, treating it as graded would gain at most this much
# accuracy.
GRADING = 256
# Up to this many times the `tolerance`, an eigenvalue of A scaled to a unit diagonal may be rounding.
RANK_MARGIN = 4
# The most sweeps of Jacobi's method, past which the result is NaN. About ten are usual, and one more for each factor of
# 1 / u in the grading.
_MOST_SWEEPS = 40
# The bits left free below overflow when A is scaled up. An eigenvalue can be n times the largest entry.
_HEADROOM = 24


def is_graded(a: Array) -> Array:
    diagonal = dense.diagonal(a).real
    return dense.smallest(jnp.where(diagonal == 0, jnp.inf, diagonal)) * GRADING < dense.largest(diagonal)


def tolerance(a: Array) -> float:
    """What rounding leaves of an inner product of unit vectors, with room to spare."""
    return (4 + math.sqrt(a.shape[-1])) * dense.unit_roundoff(a.dtype)


def loudest_first(a: Array) -> tuple[Array, Array]:
    """A with a falling diagonal, and the order of its channels."""
    order = jnp.argsort(-dense.diagonal(a).real, axis=-2).astype(np.int32)
    return jnp.take_along_axis(jnp.take_along_axis(a, order, -2, mode="clip"), order.mT, -1, mode="clip"), order


def unsorted(vectors: Array, order: Array) -> Array:
    """Eigenvectors of the sorted matrix, as those of A."""
    return jnp.take_along_axis(vectors, jnp.argsort(order, axis=-2), -2, mode="clip")


def lifted(a: Array) -> tuple[Array, Array]:
    """A at the top of the range, where the products of its smallest rows do not underflow, and that power of two."""
    lift = jnp.finfo(a.dtype).maxexp - _HEADROOM - dense.exponent(dense.largest(dense.diagonal(a).real))
    return dense.times_power_of_two(a, lift), lift


def decompose(a: Array) -> tuple[Array, Array, Array]:
    """Eigenvalues, eigenvectors, and whether A is semidefinite. The rank is that of A scaled to a unit diagonal.

    A's diagonal must be falling.
    """
    n, level = a.shape[-1], RANK_MARGIN * tolerance(a)
    rows, columns = dense.index_grid(n)
    a, lift = lifted(a)
    diagonal = dense.diagonal(a).real

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, factor = state
        left = dense.diagonal(rest).real
        share = jnp.where(diagonal > 0, left / diagonal, 0)
        # The largest pivot keeps the factor graded. One that has mostly cancelled waits, as it would spread its error.
        eligible = jnp.where((share > level) & (16 * share > dense.largest(share)), left, 0)
        pivot, height = jnp.argmax(eligible, axis=-2, keepdims=True), dense.largest(eligible)
        column = jnp.sum(jnp.where(columns == pivot, rest, 0), axis=-1, keepdims=True)
        used = (height > 0) & ((rows == pivot) | (columns == pivot))
        # The update takes no square root, whose rounding the cancellation would magnify.
        rest = jnp.where(used, 0, rest - column * jnp.where(height > 0, column / height, 0).conj().mT)
        column = column * jnp.where(height > 0, lax.rsqrt(height), 0)
        return rest, lax.dynamic_update_slice_in_dim(factor, column, k, axis=-1)

    rest, factor = loops.fori_loop(0, n, eliminate, (a, jnp.zeros_like(a)))
    scale = jnp.sqrt(diagonal)
    semidefinite = dense.everywhere(jnp.abs(rest) <= 8 * level * scale * scale.mT)
    columns, converged = _orthogonalised(jnp.where(semidefinite, factor, 0).mT)
    values = jnp.sum(dense.squared_modulus(columns), axis=-1, keepdims=True)
    found = (columns * lax.rsqrt(jnp.where(values > 0, values, 1))).mT
    # The zero columns come last, so a QR factorisation completes the basis.
    vectors = jnp.where(values.mT > 0, found, jnp.linalg.qr(found)[0])
    return dense.times_power_of_two(values, -lift), vectors, semidefinite & converged


def _orthogonalised(a: Array) -> tuple[Array, Array]:
    """The rows, rotated in pairs until they are orthogonal, and whether that happened. Zero rows stay in place.

    This is one-sided Jacobi in round-robin order. LAPACK's SVD by QR is as accurate, but cannot be exported.
    """
    n = a.shape[-2]
    half, level = (n + 1) // 2, tolerance(a)
    a = jnp.concatenate([a, jnp.zeros_like(a[..., : 2 * half - n, :])], axis=-2)
    # Every row but the first moves on by one seat, so a sweep pairs each with each and ends in the first order.
    seats = np.r_[1:half, 2 * half - 1 : half - 1 : -1]
    moved = np.zeros(2 * half, np.int32)
    moved[seats] = np.roll(seats, 1)

    def rotate(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        a, busy = state
        x, y = a[..., :half, :], a[..., half:, :]
        xx, yy, xy = (jnp.sum(p.conj() * q, axis=-1, keepdims=True) for p, q in ((x, x), (y, y), (x, y)))
        # Beside the norms, a short row could keep a part of a long one that swamps its share of a graded direction.
        terms = jnp.sum(jnp.abs(x) * jnp.abs(y), axis=-1, keepdims=True)
        turns = jnp.abs(xy) > level * jnp.maximum(terms, jnp.minimum(xx.real, yy.real))
        # The sine may underflow where its product with a long row does not, so the row takes one of its two units.
        excess = (yy - xx).real / 2
        unit = jnp.where(turns, lax.rsqrt(jnp.abs(excess) + jnp.hypot(excess, jnp.abs(xy))), 0)
        tangent = jnp.abs(xy) * unit * unit
        # Each row gets a change, as in Rutishauser's form. A cosine near one as a factor would round its length anew.
        secant = jnp.sqrt(1 + tangent * tangent)
        sine, versine = xy * (jnp.copysign(unit, excess) / secant), tangent * tangent / (secant * (1 + secant))
        changes = -(sine.conj() * (y * unit) + versine * x), sine * (x * unit) - versine * y
        a = jnp.concatenate([x + changes[0], y + changes[1]], axis=-2)
        return jnp.take(a, moved, axis=-2, mode="clip"), busy | jnp.any(turns, axis=-2, keepdims=True)

    def sweep(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        a, busy = loops.fori_loop(0, 2 * half - 1, rotate, (state[0], jnp.zeros_like(state[1])))
        return a, busy, state[2] + 1

    start = a, jnp.ones((*a.shape[:-2], 1, 1), bool), 0
    a, busy, _ = loops.while_loop(lambda state: jnp.any(state[1]) & (state[2] < _MOST_SWEEPS), sweep, start)
    return a[..., :n, :], ~busy
