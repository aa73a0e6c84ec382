"""The members of a batch that a user's Fock matrix couples, and that therefore converge together."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._core import dense, loops


class Groups(NamedTuple):
    """For each batch axis, whether its members are coupled."""

    coupled: list[Array]

    def total(self, x: Array) -> Array:
        return self._over(jnp.sum, x)

    def largest(self, x: Array) -> Array:
        return self._over(jnp.max, x)

    def _over(self, reduce: Callable[..., Array], x: Array) -> Array:
        """For a number of shape (..., 1, 1) for each member, that of its group."""
        for axis, coupled in enumerate(self.coupled, start=-2 - len(self.coupled)):
            x = jnp.where(coupled, reduce(x, axis=axis, keepdims=True), x)
        return x


def find_groups(fock: Callable[[Array], Array], p: Array, shared: int) -> Groups:
    """An axis is coupled if its first member acts on another's Fock matrix. The last `shared` always are."""
    rank = p.ndim - 2
    tested = [axis for axis in range(rank - shared) if p.shape[axis] != 1]
    coupled = [jnp.asarray(axis >= rank - shared) for axis in range(rank)]
    if not tested:
        return Groups(coupled)
    rows, columns = (index.astype(p.real.dtype) for index in dense.index_grid(p.shape[-1]))
    nudge = jnp.cos((rows + 1) * (columns + 1)) / (8 * p.shape[-1])
    is_first = [lax.broadcasted_iota(np.int32, p.shape, axis) == 0 for axis in tested]
    # In a loop, so that the same code gives the same bits for the members that are not touched.
    plain, *moved = loops.for_each(fock, jnp.stack([p, *(p + first * nudge for first in is_first)]))
    for axis, first, other in zip(tested, is_first, moved, strict=True):
        coupled[axis] = jnp.any(~first & (jnp.abs(other - plain) > 0))
    return Groups(coupled)
