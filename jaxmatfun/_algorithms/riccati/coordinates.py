"""Coordinates in which a trial solution is diagonal.

A small R, or a state that is hard to reach, gives X eigenvalues of very different sizes. In other coordinates each
entry of X rounds the small ones away, though the gain and the closed loop depend on them. Here each has an entry of its
own, and products keep the digits of every entry, as they round alike under any diagonal scaling.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._core import dense, loops

# A semidefinite X has no multiplier above one. A far larger one would make the change of coordinates ill-conditioned.
_LARGEST_MULTIPLIER = 2


def diagonalising(x: Array, wanted: Array) -> tuple[Array, Array]:
    """T⁻¹ and T, by elimination with the largest diagonal entry as the pivot. Where it is not wanted, T is I.

    Tᴴ X T is diagonal for a definite X. Of any other, the entries that would need large multipliers stay.
    """
    n = x.shape[-1]
    rows, columns = dense.index_grid(n)

    def eliminate(_: Array, state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        rest, inverse, basis, is_open = state
        diagonal = dense.diagonal(rest).real.mT
        place = lax.argmax(jnp.where(is_open, jnp.abs(diagonal), -1), x.ndim - 1, np.int32)[..., None]
        is_open &= columns != place
        row = jnp.sum(jnp.where(rows == place, rest, 0), axis=-2, keepdims=True)
        pivot = jnp.sum(jnp.where(columns == place, diagonal, 0), axis=-1, keepdims=True)
        is_usable = wanted & is_open & (jnp.abs(row) < _LARGEST_MULTIPLIER * jnp.abs(pivot))
        multipliers = jnp.where(is_usable, row / pivot, 0)
        column = jnp.sum(jnp.where(columns == place, basis, 0), axis=-1, keepdims=True)
        rest -= dense.adjoint(multipliers) * row + dense.adjoint(row - pivot * multipliers) * multipliers
        return rest, inverse + jnp.where(rows == place, multipliers, 0), basis - column * multipliers, is_open

    identity = jnp.broadcast_to(dense.on_diagonal(n), x.shape).astype(x.dtype)
    start = x, identity, identity, jnp.ones((*x.shape[:-2], 1, n), bool)
    return loops.fori_loop(0, n - 1, eliminate, start)[1:3]
