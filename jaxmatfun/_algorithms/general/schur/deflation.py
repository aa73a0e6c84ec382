"""The null space of a triangular block row, near which a root or a positive power is taken to be zero."""

import jax.numpy as jnp
from jax import Array

from jaxmatfun._algorithms.linalg import pseudospectrum, triangular
from jaxmatfun._core import dense, loops
from jaxmatfun._core.block_rows.block_row import Block, BlockRow, product
from jaxmatfun._core.settings import input_roundoff


def null_space(t: Array, null: Array, exact: Array) -> tuple[Array, Array, Array]:
    """A T nearby whose null eigenvalues are zero and in no Jordan block, which those are, and its null vectors.

    The vectors are in the null columns of a unit triangular matrix. T is NaN if no such one is near.
    """
    eigenvalues, level = dense.diagonal(t), pseudospectrum.norm_level(t)

    def attempt(state: tuple[Array, Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array, Array]:
        null, *_, count = state
        vectors = null_vectors(t, null)
        residual = jnp.where(null & null.mT, dense.matmul(t, vectors), 0)
        semisimple = dense.largest(jnp.abs(residual)) <= 16 * level * dense.largest(jnp.abs(vectors))
        # If they are coupled, some were small but true, as in a product of covariances. Only those
        # without a real root, or without a digit, must then go.
        fewer = null & (semisimple | (count > 0) | (eigenvalues.real <= level / 16))
        return fewer, vectors, residual, jnp.any(fewer != null), count + 1

    start = null, t, t, jnp.asarray(True), jnp.asarray(0)
    null, vectors, residual, _, _ = loops.while_loop(lambda state: state[3], attempt, start)
    # Dropping a coupling c changes a root by less than rounding would, which is c^(3/4) / level^(1/4).
    # Past c = level^(1/2) that leaves under two digits.
    u = dense.unit_roundoff(t.dtype)
    tolerance = jnp.where(exact & exact.mT, 16 * level, (u**-0.5 + input_roundoff.value / u) * level)
    sound = dense.everywhere(jnp.abs(residual) <= tolerance * dense.largest(jnp.abs(vectors)))
    return (t - residual) * dense.nan_unless(sound, t.dtype), null, vectors


def null_vectors(t: Array, null: Array) -> Array:
    identity = dense.on_diagonal(t.shape[-1])
    return triangular.solve(jnp.where(null, identity, t), (identity & null).astype(t.dtype))


def null_projector(t: Array, null: Array, vectors: Array) -> Array:
    """The projector onto the null space along the range of T, which T's other columns span."""
    return triangular.divide(vectors, jnp.where(null.mT, vectors, t))


def moved_to(level: Array, x: BlockRow, null: Array, p: Array) -> tuple[BlockRow, BlockRow]:
    """X with its null space at a harmless eigenvalue, and the block row of the projector P onto that space."""
    base = jnp.where(dense.on_diagonal(x.n) & null, level, x.base + level * p)
    if not x.order:
        return x.replace(base=base), x.replace(base=p)
    group_inverse = triangular.divide(dense.on_diagonal(x.n) - p, base)

    # [X, P] = 0 fixes the parts of a block that cross between the two spaces, and P² = P the others.
    def term(x_left: Block, p_left: Array, x_right: Block, p_right: Array) -> Array:
        commutator = product(p_left, x_right) - product(x_left, p_right)
        return jnp.stack(jnp.broadcast_arrays(commutator, dense.matmul(p_left, p_right)), axis=-3)

    def finish(block: Block, terms: Block) -> Array:
        crossing, inner = (0, 0) if isinstance(terms, int) else (terms[..., 0, :, :], terms[..., 1, :, :])
        right = product(product(group_inverse, crossing - block) - inner, p)
        return right - product(p, product(crossing + block, group_inverse) + inner) + inner

    projector = x.recur(p, term, finish)
    return (x - x.shift(-level) @ projector).replace(base=base), projector
