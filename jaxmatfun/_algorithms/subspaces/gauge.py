"""A basis of a subspace that is smooth also where levels repeat: the nearest to a reference."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._algorithms.linalg import svd
from jaxmatfun._algorithms.linalg.eigh import rounding_level
from jaxmatfun._algorithms.singular.polar import PartialIsometry
from jaxmatfun._core import dense, loops
from jaxmatfun._core.binding import primitive

# The first row that has this share of the largest weight is the pivot. Symmetry makes weights tie, or puts them in
# simple ratios, where rounding would choose. This is no such ratio. A smaller share would cost conditioning.
_PIVOT_SHARE = 0.7231
# Rows are weighted unevenly by up to this share, so that no symmetry makes two of them tie in an LU factorisation.
_UNEVENNESS = 0.1
# Up to this size pivots are picked in a loop, across the batch. A GPU's LU takes one tall matrix at a time, as its
# `eigh` does above this size.
_LARGEST_ONE_BY_ONE = 32


class Factored(NamedTuple):
    """The frozen singular value decomposition of a matrix of full rank."""

    u: Array
    values: Array
    v: Array

    @staticmethod
    def of(a: Array, size: Array | float = 1) -> "Factored":
        """NaN if A's rank is not full beside this size."""
        u, values, v = svd.decompose(a)
        is_full = dense.everywhere(values > rounding_level(jnp.maximum(values, size)))
        return Factored(u * dense.nan_unless(is_full, a.dtype), values, v)

    def isometry(self, a: Array) -> Array:
        """The polar factor of that matrix, with its derivatives."""
        return primitive.apply(PartialIsometry(), a, self)


def towards(target: Array, spare: Array, reference: Array, is_wanted: Array) -> Array:
    """A matrix whose polar factor is the target's, with the spare one standing in where the target has no rank.

    The target is a projection of the reference. Both matrices are zero outside the columns that are wanted.
    """
    found = primitive.apply(PartialIsometry(), target, primitive.freeze(_well_determined, target, reference))
    back = dense.adjoint(found)
    spare = spare - dense.matmul(found, dense.matmul(back, spare))
    spare = spare - dense.matmul(spare, dense.matmul(back, found))
    return found + jnp.where(is_wanted, spare, 0) / math.sqrt(reference.shape[-2])


def _well_determined(target: Array, reference: Array) -> tuple[Array, ...]:
    """A direction errs by a rounding over its singular value, and is left out where that is half of the digits."""
    u, values, v = svd.decompose(target)
    left_out = values <= math.sqrt(dense.unit_roundoff(values.dtype)) * dense.size_of(reference)
    return u, jnp.where(left_out, 0, values), v, left_out


def drift(basis: Array, image: Array, dual: Array) -> Array:
    """A matrix that is constant while a basis stays orthonormal and does not turn. `image` is metric × basis.

    To first order it changes as its product with the frozen dual basis does.
    """
    overlap = dense.matmul(dense.adjoint(dual), basis)
    return (dense.matmul(dense.adjoint(basis), image) + overlap - dense.adjoint(overlap)) / 2


class _Pivoting(NamedTuple):
    weights: Array  # the squared norm of each row, less its part along those that are chosen
    directions: Array  # an orthonormal basis of the chosen rows, as rows
    is_chosen: Array


def unit_columns(basis: Array, count: Array | int) -> Array:
    """Columns of the identity: the `count` that a pivoted factorisation of the projector picks, and then others.

    They depend on the span alone, are well conditioned in it, and stay the same nearby. Each group is in order.
    """
    n, k = basis.shape[-2:]
    is_chosen = (_pivots_one_by_one if n <= _LARGEST_ONE_BY_ONE else _pivots_of_lu)(basis, count)
    rows, columns = dense.index_grid(n)
    before = jnp.sum(is_chosen.mT & (columns < rows), axis=-1, keepdims=True, dtype=np.int32)
    return (jnp.where(is_chosen, before, count + rows - before) == dense.index_grid(k)[1]).astype(basis.dtype)


def _pivots_of_lu(basis: Array, count: Array | int) -> Array:
    """The rows that partial pivoting picks in a basis that depends on the span alone, as the given one does not.

    That basis is the projection of a fixed matrix, made orthonormal column by column.
    """
    (n, k), real = basis.shape[-2:], basis.real.dtype
    turn, _ = lax.linalg.qr(dense.matmul(dense.adjoint(basis), dense.scattered((n, k), basis.dtype, [2])))
    weighted = dense.matmul(basis, turn) * (1 + _UNEVENNESS * dense.scattered((n, 1), real, [3]))
    pivots = lax.linalg.lu(weighted)[2][..., None, :k]
    return jnp.any((pivots == dense.index_grid(n)[0]) & (dense.index_grid(k)[1] < count), axis=-1, keepdims=True)


def _pivots_one_by_one(basis: Array, count: Array | int) -> Array:
    (n, k), batch = basis.shape[-2:], basis.shape[:-2]

    def choose(step: Array, state: _Pivoting) -> _Pivoting:
        place = jnp.argmax(state.weights >= _PIVOT_SHARE * dense.largest(state.weights), axis=-2, keepdims=True)
        row = jnp.take_along_axis(basis, place, axis=-2, mode="clip")
        known = jnp.sum(state.directions.conj() * row, axis=-1, keepdims=True)
        row -= jnp.sum(known * state.directions, axis=-2, keepdims=True)
        row *= lax.rsqrt(dense.total(dense.squared_modulus(row)))
        is_new = (dense.index_grid(n)[0] == place) & (step < count)
        weights = state.weights - dense.squared_modulus(dense.matmul(basis, dense.adjoint(row)))
        directions = lax.dynamic_update_slice_in_dim(state.directions, row, step, axis=-2)
        return _Pivoting(jnp.where(is_new, -1, weights), directions, state.is_chosen | is_new)

    weights = jnp.sum(dense.squared_modulus(basis), axis=-1, keepdims=True)
    first = _Pivoting(weights, jnp.zeros((*batch, k, k), basis.dtype), jnp.zeros(weights.shape, bool))
    return loops.fori_loop(np.int32(0), np.int32(k), choose, first).is_chosen
