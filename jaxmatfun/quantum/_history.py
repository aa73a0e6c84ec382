"""The last steps of an iteration, and the combination of them whose error is least."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._algorithms.linalg import krylov
from jaxmatfun._algorithms.linalg.inversion import invert
from jaxmatfun._core import dense
from jaxmatfun._core.binding import primitive
from jaxmatfun.quantum._groups import Groups


class History(NamedTuple):
    """The changes from step to step. They stay as they are, so a step adds only one row to their Gram matrix.

    Each change is a row of n² entries, in a ring of them, and is scaled so that the change of the error has norm one.
    """

    last: Any  # a pytree of matrices
    last_error: Array
    changes: Any
    error_changes: Array
    gram: Array

    @staticmethod
    def empty(like: Any, error: Array, length: int) -> "History":
        def ring(x: Array) -> Array:
            return jnp.zeros_like(_as_row(x)) + jnp.zeros((length, 1), x.dtype)

        gram = jnp.zeros_like(error.real[..., :1, :1]) + jnp.zeros((length, length), error.real.dtype)
        return History(like, error, jax.tree.map(ring, like), ring(error), gram)

    def with_step(self, latest: Any, error: Array, step: Array, groups: Groups) -> "History":
        change, slot = error - self.last_error, step % self.gram.shape[-1]
        scale = krylov.reciprocal(jnp.sqrt(groups.total(krylov.inner(change, change))))

        def stored(ring: Array, new: Array, old: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(ring, _as_row((new - old) * scale), slot, -2)

        changes, error_changes = jax.tree.map(
            stored, (self.changes, self.error_changes), (latest, error), (self.last, self.last_error)
        )
        overlaps, (rows, columns) = (
            _overlaps(error_changes, change * scale, groups),
            dense.index_grid(self.gram.shape[-1]),
        )
        gram = jnp.where(columns == slot, overlaps, jnp.where(rows == slot, overlaps.mT, self.gram))
        return History(latest, error, changes, error_changes, gram)

    def best(self, remembered: Array, step: Array, groups: Groups) -> Any:
        """The combination of least error, of the last step and as many before it as are `remembered`."""
        length = self.gram.shape[-1]
        known = (step - dense.index_grid(length)[0]) % length < remembered
        # The ridge only keeps dependent changes harmless. It moves the path, not the fixed point.
        ridge = jnp.where(known, 1000 * dense.product_roundoff(self.gram.dtype), jnp.ones((), self.gram.dtype))
        inverse, _ = primitive.freeze(invert, jnp.where(known & known.mT, self.gram, 0) + dense.diagonal_matrix(ridge))
        overlaps = jnp.where(known, _overlaps(self.error_changes, self.last_error, groups), 0)
        weights = jnp.sum(inverse * overlaps, axis=-2, keepdims=True)
        return jax.tree.map(
            lambda x, ring: x - dense.matmul(weights, ring)[..., 0, :].reshape(x.shape), self.last, self.changes
        )


def _as_row(x: Array) -> Array:
    # In two steps, as JAX cannot place the result of one on a mesh with Explicit axes.
    return x.reshape(*x.shape[:-2], -1)[..., None, :]


def _overlaps(ring: Array, x: Array, groups: Groups) -> Array:
    return groups.total(dense.matmul(ring, dense.adjoint(_as_row(x))).real)
