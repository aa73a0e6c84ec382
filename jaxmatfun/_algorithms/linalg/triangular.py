"""Equations in upper triangular matrices: Sylvester's, Stein's, the square root, and the decoupling of clusters.

Each is solved tile by tile, so that most of its work is in matrix products, and within a tile column by column.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._core import dense, loops
from jaxmatfun._core.backend import native

State = TypeVar("State")
# The largest tile. Work within one goes column by column, which is slow in a larger tile. In a smaller one the products
# between tiles are inefficient.
_LARGEST_TILE = 64
# Up to this size the native kernel takes a whole root. It runs on one thread, but skips the zeros that products of
# tiles would multiply.
_LARGEST_NATIVE_ROOT = 1024


def solve(t: Array, b: Array) -> Array:
    """T^-1 B."""
    if native.takes(t, b):
        return native.triangular("solve", t, b)[0]
    t, b = _broadcast(t, b)
    # LAPACK reads by columns, so the transpose of a row-major array needs no copy.
    return lax.linalg.triangular_solve(t.mT, b, left_side=True, lower=True, transpose_a=True)


def divide(b: Array, t: Array) -> Array:
    """B T^-1."""
    if native.takes(t, b):
        return native.triangular("divide", t, b)[0]
    t, b = _broadcast(t, b)
    return lax.linalg.triangular_solve(t.mT, b.mT, left_side=True, lower=True).mT


def inverse(t: Array) -> Array:
    return divide(jnp.eye(t.shape[-1], dtype=t.dtype), t)


def sylvester(s: Array, t: Array, c: Array, skipped: Array | None = None) -> Array:
    """X with S X + X T = C. Skipped entries, whole blocks of block diagonal S and T, are zero."""
    down, across = _Tiles.of(s), _Tiles.of(t)
    s, t, c = down.pad(s, 1), across.pad(t, 2j), down.pad(c, columns=across)
    skipped = None if skipped is None else down.pad(skipped)

    def solve_tile(i: Any, j: Any, x: Array) -> Array:
        left, right = down.tile(s, i, i), across.tile(t, j, j)
        rest = down.tile(c, i, j, across) - down.product(s, x, i, j, across) - down.product(x, t, i, j, across)
        skip = None if skipped is None else down.tile(skipped, i, j)
        if _takes_tiles(rest):
            return _with_tile(x, native.triangular("sylvester", left, right, rest, flags=skip)[0], i, j)

        def solve_column(k: Array, z: Array) -> Array:
            pivots = dense.diagonal(left) + _column(dense.diagonal(right).mT, k)
            right_side = _column(rest, k) - _times_column(z, right, k)
            if skip is not None:
                pivots, right_side = jnp.where(_column(skip, k), 1, pivots), jnp.where(_column(skip, k), 0, right_side)
            return _with_column(z, solve(_with_diagonal(left, pivots), right_side), k)

        return _with_tile(x, loops.fori_loop(0, across.size, solve_column, jnp.zeros_like(rest)), i, j)

    c = jnp.broadcast_to(c, jnp.broadcast_shapes(*(x.shape[:-2] for x in (s, t, c))) + c.shape[-2:])
    return down.sweep(solve_tile, jnp.zeros_like(c), across)[..., : down.n, : across.n]


def stein(s: Array, t: Array, c: Array) -> Array:
    """X with X - S X T = C, for S and T of one size and a C with the batch axes of all."""
    tiles = _Tiles.of(c)
    s, t, c = map(tiles.pad, (s, t, c))

    def solve_tile(i: Any, j: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, sx = state
        left, right = tiles.tile(s, i, i), tiles.tile(t, j, j)
        from_below = tiles.product(s, x, i, j) + jnp.zeros_like(tiles.tile(c, i, j))
        rest = tiles.tile(c, i, j) + tiles.product(sx, t, i, j) + dense.matmul(from_below, right)

        def solve_column(k: Array, z: Array) -> Array:
            system = dense.on_diagonal(tiles.size) - left * _column(dense.diagonal(right).mT, k)
            return _with_column(
                z, solve(system, _column(rest, k) + _times_column(left, _times_column(z, right, k), 0)), k
            )

        if _takes_tiles(rest):
            (z,) = native.triangular("stein", left, right, rest)
        else:
            z = loops.fori_loop(0, tiles.size, solve_column, jnp.zeros_like(rest))
        return _with_tile(x, z, i, j), _with_tile(sx, from_below + dense.matmul(left, z), i, j)

    return tiles.crop(tiles.sweep(solve_tile, (jnp.zeros_like(c),) * 2, tiles)[0])


def root(t: Array, roots: Array) -> Array:
    """The Y with Y² = T that has this column on its diagonal."""
    if native.takes(t, largest=_LARGEST_NATIVE_ROOT):
        return native.triangular("root", t, dense.diagonal_matrix(roots))[0]
    tiles = _Tiles.of(t)
    t, rows = tiles.pad(t, 1), dense.index_grid(tiles.size)[0]

    def solve_tile(i: Any, j: Any, y: Array) -> Array:
        left, right = tiles.tile(y, i, i), tiles.tile(y, j, j)
        rest = tiles.tile(t, i, j) - tiles.product(y, y, i, j)

        def solve_column(k: Array, z: Array) -> Array:
            # On the diagonal the tile is its own left factor, of which the columns so far are enough.
            pivots = dense.diagonal(left) + _column(dense.diagonal(right).mT, k)
            right_side = _column(rest, k) - (0 if tiles.count == 1 else _times_column(z, right, k))
            system = _with_diagonal(jnp.where(i == j, z, left), pivots)
            return _with_column(z, solve(system, jnp.where((i < j) | (rows < k), right_side, 0)), k)

        found = loops.fori_loop(0, tiles.size, solve_column, jnp.zeros_like(rest))
        return _with_tile(y, tiles.tile(y, i, j) + found, i, j)

    return tiles.crop(tiles.sweep(solve_tile, tiles.pad(dense.diagonal_matrix(roots), 1), None))


def decouple(t: Array, together: Array) -> tuple[Array, Array]:
    """Unit triangular V, and D with T V = V D that joins only the indices that are together."""
    if _takes_tiles(t):
        v, d = native.triangular("decouple", t, flags=together)
        return v, d
    tiles = _Tiles.of(t)
    t, apart = tiles.pad(t), tiles.pad(~together)
    rows, columns = dense.index_grid(tiles.size)

    def solve_tile(i: Any, j: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        v, d = state
        left, right, left_v = tiles.tile(t, i, i), tiles.tile(d, j, j), tiles.tile(v, i, i)
        rest = jnp.where(i == j, -left, tiles.product(v, d, i, j) - tiles.product(t, v, i, j))
        of_v = tiles.tile(apart, i, j) & ((i < j) | (rows < columns))

        def solve_column(k: Array, z: Array) -> Array:
            # The unknown is V's entry where two clusters cross, and elsewhere minus D's.
            new_v, crosses = jnp.where(of_v, z, 0), _column(of_v, k)
            pivots = jnp.where(crosses, dense.diagonal(left) - _column(dense.diagonal(right).mT, k), 1)
            system = _with_diagonal(jnp.where(crosses.mT, left, jnp.where(i == j, new_v, left_v)), pivots)
            right_side = _column(rest, k) + (0 if tiles.count == 1 else _times_column(new_v, right, k))
            return _with_column(z, solve(system, jnp.where((i < j) | (rows < k), right_side, 0)), k)

        z = loops.fori_loop(0, tiles.size, solve_column, jnp.zeros_like(rest))
        v = _with_tile(v, tiles.tile(v, i, j) + jnp.where(of_v, z, 0), i, j)
        return v, _with_tile(d, tiles.tile(d, i, j) - jnp.where(of_v, 0, z), i, j)

    identity = jnp.broadcast_to(dense.on_diagonal(t.shape[-1]), t.shape)
    v, d = tiles.sweep(solve_tile, (identity.astype(t.dtype), jnp.where(identity, t, 0)), None)
    return tiles.crop(v), tiles.crop(d)


def _takes_tiles(a: Array) -> bool:
    return native.takes(a, largest=_LARGEST_TILE)


@dataclasses.dataclass(frozen=True)
class _Tiles:
    """A matrix of size n, padded to count × count tiles."""

    n: int
    count: int
    size: int

    @staticmethod
    def of(a: Array) -> "_Tiles":
        count = -(-a.shape[-1] // _LARGEST_TILE)
        return _Tiles(a.shape[-1], count, -(-a.shape[-1] // count))

    def pad(self, a: Array, diagonal: complex = 0, columns: "_Tiles | None" = None) -> Array:
        extra = [(0, tiles.count * tiles.size - tiles.n) for tiles in (self, columns or self)]
        padded = jnp.pad(a, [(0, 0)] * (a.ndim - 2) + extra) if any(map(any, extra)) else a
        rows, places = dense.index_grid(padded.shape[-1])
        return jnp.where((rows == places) & (rows >= self.n), diagonal, padded) if diagonal and extra[0][1] else padded

    def crop(self, a: Array) -> Array:
        return a[..., : self.n, : self.n]

    def sweep(self, solve_tile: Callable[[Any, Any, State], State], start: State, columns: "_Tiles | None") -> State:
        """Columns of tiles from the left, each from the bottom. Without `columns`, the upper triangle alone."""
        heights = [self.count] * columns.count if columns else range(1, self.count + 1)
        order = [(i, j) for j, height in enumerate(heights) for i in reversed(range(height))]
        if len(order) == 1:
            return solve_tile(0, 0, start)
        return loops.scan(lambda state, at: (solve_tile(at[0], at[1], state), None), start, np.array(order, np.int32))[
            0
        ]

    def tile(self, a: Array, i: Any, j: Any, columns: "_Tiles | None" = None) -> Array:
        return (columns or self)._strip(self._strip(a, i, -2), j, -1)

    def product(self, a: Array, b: Array, i: Any, j: Any, columns: "_Tiles | None" = None) -> Any:
        """Tile (i, j) of A B, for a tile that is not yet found. With one tile nothing else is known."""
        columns = columns or self
        return 0 if self.count == columns.count == 1 else dense.matmul(self._strip(a, i, -2), columns._strip(b, j, -1))

    def _strip(self, a: Array, i: Any, axis: int) -> Array:
        return a if self.count == 1 else lax.dynamic_slice_in_dim(a, i * self.size, self.size, axis)


def _with_tile(a: Array, tile: Array, i: Any, j: Any) -> Array:
    if a.shape[-2:] == tile.shape[-2:]:
        return tile
    return lax.dynamic_update_slice(a, tile, [np.int32(0)] * (a.ndim - 2) + [i * tile.shape[-2], j * tile.shape[-1]])


def _column(a: Array, k: Array) -> Array:
    return lax.dynamic_slice_in_dim(a, k, 1, axis=-1, allow_negative_indices=False)


def _times_column(a: Array, b: Array, k: Any) -> Array:
    return jnp.matmul(a, _column(b, k), precision="highest")


def _with_column(a: Array, column: Array, k: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(a, column, k, axis=-1, allow_negative_indices=False)


def _with_diagonal(a: Array, column: Array) -> Array:
    return jnp.where(dense.on_diagonal(a.shape[-1]), column, a)


def _broadcast(t: Array, b: Array) -> tuple[Array, Array]:
    batch = jnp.broadcast_shapes(t.shape[:-2], b.shape[:-2])
    return jnp.broadcast_to(t, batch + t.shape[-2:]), jnp.broadcast_to(b, batch + b.shape[-2:])
