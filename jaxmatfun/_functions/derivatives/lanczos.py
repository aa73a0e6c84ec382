"""The top eigenvector of a linear map on matrices. Each member of a batch is its own problem."""

import jax.numpy as jnp
from jax import Array

from jaxmatfun._algorithms.linalg import device_solvers, krylov
from jaxmatfun._algorithms.linalg.krylov import empty_stack, inner, orthogonalise, reciprocal, with_entry
from jaxmatfun._core import dense, loops
from jaxmatfun._core.binding import primitive


def top_eigenvector(operator: krylov.Linear, start: Array) -> tuple[Array, Array]:
    """The top eigenvector of a positive semidefinite map by restarted Lanczos steps, and its relative residual."""
    u = dense.unit_roundoff(start.dtype)
    length = min(krylov.BASIS, 2 * start.shape[-1] ** 2)

    def extend(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
        basis, vector = state
        basis = with_entry(basis, j, vector)
        new, weights = orthogonalise(operator(vector), basis, inner)
        return (basis, new * reciprocal(dense.frobenius_norm(new))), weights[..., 0, 0]

    def restart(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        vector, _, count = state
        empty = empty_stack(vector, length)
        (basis, _), projection = loops.scan(extend, (empty, vector), jnp.arange(length))
        lower = jnp.nan_to_num(jnp.moveaxis(projection, (0, 1), (-2, -1)))
        ritz = primitive.freeze(_last_eigenvector, lower)[..., 0]
        best = jnp.sum(jnp.moveaxis(ritz, -1, 0)[..., None, None] * basis, axis=0)
        # Where the map is zero, every vector is an eigenvector.
        size = dense.frobenius_norm(best)
        vector = jnp.where(size > 0.5, best * reciprocal(size), vector)
        image = operator(vector)
        value = inner(vector, image)
        return vector, dense.frobenius_norm(image - value * vector) * reciprocal(value), count + 1

    size = dense.frobenius_norm(start)
    state = start / size, jnp.ones_like(size), 0
    return loops.while_loop(lambda s: jnp.any(s[1] > u**0.8) & (s[2] < 4 * krylov.MOST_RESTARTS), restart, state)[:2]


def _last_eigenvector(lower: Array) -> Array:
    return device_solvers.eigh(lower)[1][..., -1:]
