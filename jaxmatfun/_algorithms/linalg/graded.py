"""Eigenvalues of a positive semidefinite matrix with a graded diagonal, each to its own relative accuracy.

`eigh` is accurate relative to the largest eigenvalue only. But a covariance of features in different units fixes its
small eigenvalues as well as its correlation matrix does. So does a factor G with A = G Gᴴ, and it stays such a factor,
row by row to rounding, when any unitary matrix turns its columns. Once they are orthogonal, they are the eigenvectors.

One SVD often gets them there. But it only resolves the long columns, and with one channel at 10⁻¹⁴ neither `gesdd` nor
`gesvd` leaves that a digit in single precision. So a QR factorisation takes what is left of the long columns out of the
short ones, which are then turned among themselves, until none is left.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._algorithms.linalg import device_solvers, eigh
from jaxmatfun._core import dense, loops, rare
from jaxmatfun._core.backend import choice, native

# A round has finished the columns within this factor of its longest, whatever their test says. So every round advances.
_SURELY_FINISHED = 2
# A column may be this many times as long as one before it. The QR factorisation loses at most that factor.
_MOST_DISORDER = 4
# LAPACK's SVD passes within this many times `rounding_share`. It reaches 2 on ReLU features.
_SVD_TOLERANCE = 4


def is_graded(a: Array) -> Array:
    """Whether the diagonal is graded, apart from its zeros, and nowhere negative."""
    diagonal = dense.diagonal(a).real
    least, most = dense.smallest(jnp.where(diagonal == 0, jnp.inf, diagonal)), dense.largest(diagonal)
    return (least > 0) & (least * eigh.GRADING < most) & (most < jnp.inf)


def starts_with_an_svd(a: Array) -> bool:
    """LAPACK's takes less time than two rounds do, unless those have our kernel for `eigh`. A GPU's takes more."""
    return choice.is_cpu() and a.shape[-1] > native.SMALL and not native.pays("eigh", a)


def decompose(a: Array, wanted: Array) -> tuple[Array, Array, Array]:
    """Eigenvalues, eigenvectors, and the members that have them: those that are wanted and semidefinite.

    The rank is that of A scaled to a unit diagonal, and the eigenvalues beyond it are zero.
    """
    n, share = a.shape[-1], eigh.rounding_share(a.shape[-1], a.dtype)
    # Householder's reflections keep each row's digits if both the rows and the columns fall in size.
    (rows, columns), places = dense.index_grid(n), eigh.places(-dense.diagonal(a).real)
    order = jnp.sum(jnp.where(places.mT == rows, columns, 0), axis=-1, keepdims=True, dtype=np.int32)
    a = jnp.take_along_axis(jnp.take_along_axis(a, order, -2, mode="clip"), order.mT, -1, mode="clip")
    diagonal = jnp.where(wanted, dense.diagonal(a).real, 1)
    # Powers of two bring the diagonal near one without a rounding. A zero on it lets nothing else in its row pass.
    units = dense.power_of_two(-(dense.exponent(diagonal) >> 1), a.dtype)
    scaled = jnp.where(wanted, a * units * units.mT, rows == columns)
    # A factorisation is NaN unless its matrix is definite.
    lowered = jnp.stack([scaled, jnp.where(rows == columns, scaled * (1 - share), scaled)], axis=-3)
    triangle, witness = jnp.unstack(lax.linalg.cholesky(lowered, symmetrize_input=False), axis=-3)
    is_definite, triangle = jnp.isfinite(triangle[..., -1:, -1:] + witness[..., -1:, -1:]), triangle / units
    deviations = jnp.sqrt(diagonal)

    def by_eigh() -> tuple[Array, Array, Array]:
        rests = jnp.maximum(deviations * units, 1)
        negatives, vectors = eigh.decompose(-scaled / (rests * rests.mT), in_order=True)
        level = eigh.rounding_level(negatives)
        is_semidefinite = is_definite | (negatives[..., -1:, :] <= eigh.NEGATIVE_TOLERANCE * level)
        is_live = is_definite | (is_semidefinite & (-negatives > level))
        factor = jnp.where(is_live.mT, deviations * vectors * jnp.sqrt(-negatives).mT, 0)
        return jnp.where(is_definite, triangle, factor), is_live, is_semidefinite

    ordinary = triangle, jnp.ones(units.shape, bool), is_definite
    factor, is_live, is_semidefinite = rare.if_dear(a, ~is_definite, by_eigh, ordinary)
    lengths, basis = _left_singular_pairs(factor, deviations, is_live)
    vectors = jnp.take_along_axis(basis, places, -2, mode="clip")
    return jnp.where(is_live, lengths**2, 0), vectors, wanted & is_semidefinite


def _left_singular_pairs(factor: Array, deviations: Array, is_live: Array) -> tuple[Array, Array]:
    """The singular values and left vectors of a factor whose zero columns come last."""
    if not starts_with_an_svd(factor):
        return _in_rounds(factor, deviations, is_live)
    left, lengths, right = device_solvers.svd(factor)
    share = eigh.rounding_share(factor.shape[-1], factor.dtype)
    is_regular, tolerance = dense.everywhere(is_live), _SVD_TOLERANCE * share
    # These are the entries of A U - U Σ², over the sizes of their columns.
    shares = lengths / _sizes(left, lengths, deviations)
    misses = dense.magnitude(dense.matmul(factor, right) - left * lengths.mT) * shares.mT
    is_sound = dense.everywhere(misses <= tolerance * deviations)
    is_sound &= is_regular & (lengths[..., -1:, :] > share * lengths[..., :1, :])
    # LAPACK's vectors for a cluster of tiny values can be 10⁴ roundings from orthogonal.
    is_sound &= device_solvers.is_unitary(left, tolerance) & device_solvers.is_unitary(right, tolerance)

    def in_rounds() -> tuple[Array, Array]:
        turned = jnp.where(is_regular, dense.matmul(factor, device_solvers.orthonormal(right)), factor)
        return _in_rounds(turned, deviations, is_live)

    return rare.branch(~is_sound, in_rounds, (lengths, left))


def _sizes(basis: Array, lengths: Array, deviations: Array) -> Array:
    """Rounding A's entries moves each eigenvalue by a rounding of its size squared."""
    return jnp.maximum(jnp.sqrt(jnp.sum(dense.squared_modulus(basis * deviations), axis=-2))[..., None], lengths)


class _Round(NamedTuple):
    factor: Array
    basis: Array
    lengths: Array
    is_finished: Array  # for each column, as a column
    is_open: Array  # for each member
    number: Any


def _in_rounds(factor: Array, deviations: Array, is_live: Array) -> tuple[Array, Array]:
    """The lengths of the columns once they are orthogonal, and their directions, completed to a basis."""
    n, share = factor.shape[-1], eigh.rounding_share(factor.shape[-1], factor.dtype)
    rows, columns = dense.index_grid(n)

    def advance(last: _Round) -> _Round:
        basis, triangle = lax.linalg.qr(last.factor)
        lengths = jnp.abs(dense.diagonal(triangle))
        sizes = _sizes(basis, lengths, deviations)
        is_oblique = dense.magnitude(triangle) * (lengths / sizes).mT > share * sizes
        is_amiss = (rows < columns) & (is_oblique | (lengths.mT > _MOST_DISORDER * lengths)) & ~last.is_finished
        is_open = is_live & (rows >= dense.smallest(jnp.where(is_amiss, rows, n)))

        def turned() -> tuple[Array, Array]:
            turn, is_resolved = _turn(triangle, is_open, is_live)
            return dense.matmul(last.factor, turn), jnp.where(is_open, is_resolved, last.is_finished)

        following, is_finished = rare.if_dear(factor, is_open, turned, (last.factor, last.is_finished))
        return _Round(following, basis, lengths, is_finished, ~dense.everywhere(~is_open), last.number + 1)

    # A round finishes one column at least. Now and then it reopens some, so the bound is twice their number.
    start = _Round(factor, factor, deviations, ~is_live, jnp.ones_like(is_live[..., :1, :]), 0)
    last = loops.while_loop(lambda state: jnp.any(state.is_open) & (state.number <= 2 * n), advance, start)
    return last.lengths * dense.nan_unless(~last.is_open, factor.dtype), last.basis


def _turn(triangle: Array, is_open: Array, is_live: Array) -> tuple[Array, Array]:
    """The identity with the right singular vectors of the triangle's open block in it, and which are resolved."""
    n, is_inside = triangle.shape[-1], is_open & is_open.mT
    block = jnp.where(is_inside, triangle, 0)
    block /= jnp.maximum(dense.size_of(block), jnp.finfo(block.dtype).tiny)
    gram = dense.matmul(dense.Adjoint(block), block)
    # The other places get an eigenvalue beyond all of the block's, so their vectors come first.
    gram = jnp.where(dense.on_diagonal(n) & ~is_open, 0.5 + 1.5 * dense.frobenius_norm(gram), gram)
    values, vectors = eigh.decompose(-gram, in_order=True)
    sources = dense.index_grid(n)[1] + jnp.sum(~is_live, axis=-2, keepdims=True, dtype=np.int32)
    squares, vectors = (jnp.take_along_axis(x, sources, -1, mode="clip") for x in (-values.mT, vectors + 0 * values))
    is_resolved = ~(_SURELY_FINISHED**2 * squares.mT < dense.largest(jnp.where(is_open, squares.mT, 0)))
    return jnp.where(is_inside, vectors, dense.on_diagonal(n)), is_resolved
