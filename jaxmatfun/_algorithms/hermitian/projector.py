"""Spectral projectors, whose derivatives divide only across the gap."""

import jax.numpy as jnp
from jax import Array

from jaxmatfun._algorithms.hermitian.eigenbasis import is_symmetric
from jaxmatfun._core import dense
from jaxmatfun._core.block_rows.block_row import Block, BlockRow, product


def reciprocal_gaps(points: Array, others: Array, crosses: Array) -> Array:
    """One over the gaps between two columns of eigenvalues, for the pairs that cross the cut. Elsewhere zero."""
    return jnp.where(crosses, 1 / jnp.where(crosses, points - others.mT, 1), 0)


def projector(u: BlockRow, inside: Array) -> BlockRow:
    """The projector onto the eigenvalues that a boolean column picks.

    [X, P] = 0 gives the entries that cross the gap, and P^2 = P gives the others.
    """
    points, p = u.base.real, inside.astype(u.base.real.dtype)
    across, same_side = reciprocal_gaps(points, points, inside != inside.mT), 1 - p - p.mT

    def term(x_left: Block, p_left: Array, x_right: Block, p_right: Array) -> Array:
        commutator = product(p_left, x_right) - product(x_left, p_right)
        return across * commutator + same_side * dense.matmul(p_left, p_right)

    return u.recur(p.astype(u.dtype), term, lambda x, terms: (p - p.mT) * across * x + terms, mirrored=is_symmetric(u))


def sign(u: BlockRow, nonsingular: Array, _null: Array) -> BlockRow:
    valid = nonsingular & dense.everywhere(jnp.isfinite(u.base))
    return (2 * projector(u, u.base.real > 0)).shift(-1) * dense.nan_unless(valid, u.dtype)
