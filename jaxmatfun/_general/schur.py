"""Substitutions on rows with a triangular base."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._dense import kernels
from jaxmatfun._rows.row import Block, Row, product


def rounding_level(t: Array) -> Array:
    """The size of the change in A that rounding and the Schur form amount to."""
    peak = kernels.largest(jnp.abs(t))
    return 16 * kernels.unit_roundoff(t.dtype) * peak * kernels.frobenius_norm(t / jnp.where(peak > 0, peak, 1))


def could_be_eigenvalue(t: Array, points: Array, asked: Array) -> Array:
    """Which of the asked points, a column, rounding could make an eigenvalue. A defective one moves far."""
    n = t.shape[-1]
    rows, _ = kernels.index_grid(n)
    level = rounding_level(t)
    phases = jnp.asarray(np.exp(2j * np.pi * np.random.default_rng(0).random((n, 1))), t.dtype)

    def test_one(state: tuple[Array, Array]) -> tuple[Array, Array]:
        found, waiting = state
        current = waiting & (rows == kernels.smallest(jnp.where(waiting, rows, n)))
        shifted = t - kernels.diagonal_matrix(
            jnp.broadcast_to(kernels.total(jnp.where(current, points, 0)), points.shape)
        )
        gain = kernels.largest(jnp.abs(_solve(shifted, phases * level)))
        return found | (current & ~(gain < 1)), waiting & ~current

    plain = asked & (jnp.abs(points - kernels.diagonal(t)) <= level)
    return lax.while_loop(lambda state: jnp.any(state[1]), test_one, (plain, asked & ~plain))[0]


def sweep(n: int, column: Callable[[Array, Array], tuple[Array, Array]], like: Array) -> Array:
    """Build X by columns. column(j, X so far) gives the triangular system for column j."""

    def solve_column(j: Array, x: Array) -> Array:
        return _with_column(x, _solve(*column(j, x)), j)

    return lax.fori_loop(0, n, solve_column, jnp.zeros_like(like))


def column_of(a: Array, j: Array) -> Array:
    return lax.dynamic_slice_in_dim(a, j, 1, axis=-1)


def sylvester(t: Array, sign: int, c: Array, skipped: Array | None = None) -> Array:
    """X with T X + sign X T = C. Skipped entries, whole blocks of a block diagonal T, are zero."""
    n = t.shape[-1]
    eigenvalues = kernels.diagonal(t)

    def column(j: Array, x: Array) -> tuple[Array, Array]:
        pivots = eigenvalues + sign * column_of(eigenvalues.mT, j)
        right_side = column_of(c, j) - sign * kernels.matmul(x, column_of(t, j))
        if skipped is not None:
            skip = column_of(skipped, j)
            pivots, right_side = jnp.where(skip, 1, pivots), jnp.where(skip, 0, right_side)
        return jnp.where(kernels.on_diagonal(n), pivots, t), right_side

    return sweep(n, column, c)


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
    v, d = _separate_base(u.base, together)
    v_inverse = triangular_inverse(v)
    moved = u.sandwich_upper(v_inverse, v)

    # In X W = W D, block S of W lives outside the clusters and that of D inside, so one array holds both.
    def term(x_left: Block, left: Array, _x_right: Block, right: Array) -> Array:
        inner = kernels.matmul(jnp.where(together, 0, left), jnp.where(together, right, 0))
        return product(x_left, jnp.where(together, 0, right)) - inner

    def finish(x: Block, terms: Block) -> Array:
        return jnp.where(together, x + terms, sylvester(d, -1, -(x + terms), together))

    both = moved.recur(d, term, finish)
    w = both.map_upper(lambda block: kernels.matmul(v, jnp.where(together, 0, block))).replace(base=v)
    return Separation(both.map_upper(lambda block: jnp.where(together, block, 0)), w, w.inverse(v_inverse))


def _separate_base(t: Array, together: Array) -> tuple[Array, Array]:
    """Unit triangular V and block diagonal D with T V = V D."""
    n = t.shape[-1]
    rows, columns = kernels.index_grid(n)
    eigenvalues = kernels.diagonal(t)

    def solve_column(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # The unknown in place k is minus D's entry if k is in j's cluster, and V's otherwise.
        v, d = state
        of_d = column_of(together, j) | (rows >= j)
        pivots = jnp.where(of_d, 1, eigenvalues - column_of(eigenvalues.mT, j))
        system = jnp.where(rows == columns, pivots, jnp.where(of_d.mT, v, t))
        found = _solve(system, jnp.where(rows < j, -column_of(t, j), 0))
        new = jnp.where(of_d, rows == j, found), jnp.where(rows == j, eigenvalues, jnp.where(of_d, -found, 0))
        return _with_column(v, new[0], j), _with_column(d, new[1], j)

    start = jnp.broadcast_to(rows == columns, t.shape).astype(t.dtype), t
    return lax.fori_loop(0, jnp.where(jnp.all(together), 0, n), solve_column, start)


def _with_column(a: Array, column: Array, j: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(a, column, j, axis=-1)


def triangular_inverse(t: Array) -> Array:
    return _solve(t, jnp.eye(t.shape[-1], dtype=t.dtype))


def rotate_in(x: Row, t: Array, q: Array) -> Row:
    return x.sandwich_upper(kernels.adjoint(q), q).replace(base=t)


def rotate_out(y: Row, q: Array, like: Row) -> Row:
    """Back from the Schur basis, real if `like` is."""
    rotated = y.map(lambda block: kernels.sandwich(q, block, kernels.adjoint(q)))
    return rotated if kernels.is_complex(like) else rotated.map(jnp.real)


def _solve(t: Array, b: Array) -> Array:
    batch = jnp.broadcast_shapes(t.shape[:-2], b.shape[:-2])
    t, b = jnp.broadcast_to(t, batch + t.shape[-2:]), jnp.broadcast_to(b, batch + b.shape[-2:])
    # LAPACK reads by columns, so the transpose of a row-major array needs no copy.
    return lax.linalg.triangular_solve(t.mT, b, left_side=True, lower=True, transpose_a=True)
