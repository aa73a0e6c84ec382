"""Rows in the Schur basis of their base, and their block-diagonalisation."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._dense import kernels, triangular
from jaxmatfun._rows.row import Block, Row, product


@dataclasses.dataclass(frozen=True)
class Separation:
    """Q^H X Q = V D V^-1, where the row D joins no two clusters. These need not be contiguous."""

    d: Row
    v: Row
    v_inverse: Row

    def conjugate(self, y: Row) -> Row:
        return self.v @ y @ self.v_inverse


def separate(u: Row, together: Array) -> Separation:
    """Block-diagonalise a row with a triangular base. together[i, j] tells whether i and j share a cluster."""
    identity = jnp.broadcast_to(kernels.on_diagonal(u.n), u.base.shape).astype(u.dtype)
    v, d = lax.cond(jnp.all(together), lambda: (identity, u.base), lambda: triangular.decouple(u.base, together))
    v_inverse = triangular.inverse(v)
    moved = u.sandwich_upper(v_inverse, v)

    # In X W = W D, block S of W lives outside the clusters and that of D inside, so one array holds both.
    def term(x_left: Block, left: Array, _x_right: Block, right: Array) -> Array:
        inner = kernels.matmul(jnp.where(together, 0, left), jnp.where(together, right, 0))
        return product(x_left, jnp.where(together, 0, right)) - inner

    def finish(x: Block, terms: Block) -> Array:
        return jnp.where(together, x + terms, triangular.sylvester(d, -d, -(x + terms), together))

    both = moved.recur(d, term, finish)
    w = both.map_upper(lambda block: kernels.matmul(v, jnp.where(together, 0, block))).replace(base=v)
    return Separation(both.map_upper(lambda block: jnp.where(together, block, 0)), w, w.inverse(v_inverse))


def inverse(u: Row) -> Row:
    return u.inverse(triangular.inverse(u.base))


def rotate_in(x: Row, t: Array, q: Array) -> Row:
    return x.sandwich_upper(kernels.adjoint(q), q).replace(base=t)


def rotate_out(y: Row, q: Array, like: Row) -> Row:
    """Back from the Schur basis, real if `like` is."""
    rotated = y.map(lambda block: kernels.sandwich(q, block, kernels.adjoint(q)))
    return rotated if kernels.is_complex(like) else rotated.map(jnp.real)
