"""Block rows in the Schur basis of their base, and their block-diagonalisation."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._algorithms.linalg import triangular
from jaxmatfun._core import dense
from jaxmatfun._core.block_rows.block_row import Block, BlockRow, product


@dataclasses.dataclass(frozen=True)
class Separation:
    """Q^H X Q = V D V^-1, where the block row D joins no two clusters. These need not be contiguous."""

    rotated: BlockRow  # Q^H X Q, but for its base
    d: BlockRow
    v: BlockRow
    v_inverse: BlockRow

    def conjugate(self, y: BlockRow) -> BlockRow:
        return self.v @ y @ self.v_inverse


class Clusters(NamedTuple):
    """A = Q V D V^-1 Q^H, where together[i, j] tells whether eigenvalues i and j share a cluster, as D joins them."""

    q: Array
    v: Array
    d: Array
    together: Array

    @staticmethod
    def of(t: Array, q: Array, together: Array) -> "Clusters":
        t = jnp.broadcast_to(t, together.shape)
        identity = jnp.broadcast_to(dense.on_diagonal(t.shape[-1]), t.shape).astype(t.dtype)
        v, d = lax.cond(jnp.all(together), lambda: (identity, t), lambda: triangular.decouple(t, together))
        return Clusters(q, v, d, together)

    @staticmethod
    def blank(like: Array) -> "Clusters":
        zeros = jnp.zeros_like(dense.to_complex(like))
        return Clusters(zeros, zeros, zeros, jnp.zeros(like.shape, bool))

    def separate(self, x: BlockRow) -> Separation:
        """Block-diagonalise a block row whose base is A."""
        _, v, d, together = self
        v_inverse = triangular.inverse(v)
        rotated = x.sandwich_upper(dense.adjoint(self.q), self.q).replace(base=d)

        # In X W = W D, block S of W lives outside the clusters and that of D inside, so one array holds both.
        def term(x_left: Block, left: Array, _x_right: Block, right: Array) -> Array:
            inner = dense.matmul(jnp.where(together, 0, left), jnp.where(together, right, 0))
            return product(x_left, jnp.where(together, 0, right)) - inner

        def finish(x: Block, terms: Block) -> Array:
            return jnp.where(together, x + terms, triangular.sylvester(d, -d, -(x + terms), together))

        both = rotated.sandwich_upper(v_inverse, v).recur(d, term, finish)
        w = both.map_upper(lambda block: dense.matmul(v, jnp.where(together, 0, block))).replace(base=v)
        inside = both.map_upper(lambda block: jnp.where(together, block, 0))
        return Separation(rotated, inside, w, w.inverse(v_inverse))


def inverse(u: BlockRow) -> BlockRow:
    return u.inverse(triangular.inverse(u.base))


def rotate_out(y: BlockRow, q: Array, like: BlockRow) -> BlockRow:
    """Back from the Schur basis, real if `like` is."""
    rotated = y.map(lambda block: dense.sandwich(q, block, dense.adjoint(q)))
    return rotated if dense.is_complex(like) else rotated.map(jnp.real)
