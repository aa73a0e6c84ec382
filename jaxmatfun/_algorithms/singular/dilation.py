"""U f(Σ) V^H is a corner of the odd extension of f at [[0, A], [A^H, 0]], so the Daleckiĭ–Kreĭn formula serves.

That matrix has the eigenvalues ±σ, with the vectors (u, ±v) / √2. A tall A adds m - n zeros, which are never
formed: a path visits them only by way of the blocks' parts outside U.
"""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array

from jaxmatfun._algorithms.hermitian.daleckii_krein import with_diagonal_base
from jaxmatfun._algorithms.scalar.function import ScalarFunction
from jaxmatfun._algorithms.singular.bases import Parts, SingularAlgorithm, adjoint_times, rotate_in, rotate_out
from jaxmatfun._core import dense
from jaxmatfun._core.binding.algorithm import Parameters
from jaxmatfun._core.block_rows.block_row import Block, BlockRow, is_zero, plus, product
from jaxmatfun._core.block_rows.table import make_table


@dataclasses.dataclass(frozen=True)
class SingularFunction(SingularAlgorithm):
    """`f` is real, and extended as an odd function."""

    f: ScalarFunction

    def expand(self, x: BlockRow, parameters: Parameters, u: Array, values: Array, v: Array) -> list[BlockRow]:
        found = in_singular_bases(self.f, x, rotate_in(x, u, v), values, parameters)
        heights = self.f.taylor(values, values, 1, parameters)[:, 0]
        return [rotate_out(x, height, parts, u, v) for height, parts in zip(heights, found, strict=True)]


def in_singular_bases(
    f: ScalarFunction, x: BlockRow, parts: Parts, values: Array, parameters: Parameters
) -> list[Parts]:
    """The blocks above the base, for each parameter term."""
    if not x.order:
        return [parts] * len(parameters.wanted_terms)
    if x.order > 2 and not all(map(is_zero, parts.outside)):
        return _with_a_basis_outside(f, x, parts, values, parameters)
    results = _of_dilation(f, x, parts.inside, values, parameters)
    found = [Parts([_corner(block, values.shape[-2]) for block in result.upper], parts.outside) for result in results]
    if all(map(is_zero, parts.outside)):
        return found
    tables = _through_zero(f, values, parameters, x.order)
    return [_add_paths_through_zero(x, parts, own.inside, *table) for own, table in zip(found, tables, strict=True)]


def _of_dilation(
    f: ScalarFunction, x: BlockRow, blocks: list[Block], values: Array, parameters: Parameters
) -> list[BlockRow]:
    """Blocks with more rows than columns bring as many more zero eigenvalues, which come last."""
    n, extra = values.shape[-2], max(block.shape[-2] for block in blocks if not is_zero(block)) - values.shape[-2]

    def dilated(block: Array) -> Array:
        top, rest = block[..., :n, :], block[..., n:, :] * 0.5**0.5
        even, odd = (top + dense.adjoint(top)) / 2, dense.skew_part(top)
        if not extra:
            return jnp.block([[even, -odd], [odd, -even]])
        beside, zeros = dense.adjoint(rest), jnp.zeros((*rest.shape[:-1], extra), rest.dtype)
        return jnp.block([[even, -odd, beside], [odd, -even, -beside], [rest, -rest, zeros]])

    points = _signed(values, extra)
    upper = tuple(block if is_zero(block) else dilated(block) for block in blocks)
    return with_diagonal_base(f, BlockRow(points.astype(x.dtype), upper, x.table, True), points, parameters)


def _corner(block: Array, n: int) -> Array:
    return block[..., :n, :n] - block[..., :n, n : 2 * n]


def _signed(values: Array, zeros: int) -> Array:
    return jnp.concatenate([values, -values, jnp.zeros((*values.shape[:-2], zeros, 1), values.dtype)], axis=-2)


def _through_zero(f: ScalarFunction, values: Array, parameters: Parameters, order: int) -> list[tuple[Array, ...]]:
    """f[σ_i, 0], and at second order f[σ_i, 0, σ_j] and f[σ_i, 0, -σ_j]. They come from paths through one zero."""
    n, points = values.shape[-2], _signed(values, 1)
    rows, columns = dense.index_grid(2 * n + 1)
    star = jnp.broadcast_to((rows == 2 * n) != (columns == 2 * n), (*(1,) * (values.ndim - 2), 2 * n + 1, 2 * n + 1))
    line = BlockRow(points, (star.astype(values.dtype), 0)[:order], make_table([(1,)], [(order,)]), True)
    return [
        (y.upper[0][..., :n, 2 * n :], y.upper[-1][..., :n, :n], y.upper[-1][..., :n, n : 2 * n])
        for y in with_diagonal_base(f, line, points, parameters)
    ]


def _add_paths_through_zero(
    x: BlockRow, parts: Parts, inside: list[Block], slopes: Array, alike: Array, unlike: Array
) -> Parts:
    """Adds what the parts outside U give, to second order.

    With f(x) = x g(x²) the result is X g(X^H X), and the two tables give σ_i g[σ_i², σ_j²].
    """
    weights, outside = (alike + unlike) / 2, [block if is_zero(block) else block * slopes.mT for block in parts.outside]
    for s, splits in enumerate(x.table.splits):
        for i, j in splits:
            inside[s] = plus(inside[s], weights * adjoint_times(parts.outside[i], parts.outside[j]))
            if not is_zero(c := parts.inside[j]):
                outside[s] = plus(outside[s], product(parts.outside[i], weights * c + weights.mT * dense.adjoint(c)))
    return Parts(inside, outside)


def _with_a_basis_outside(
    f: ScalarFunction, x: BlockRow, parts: Parts, values: Array, parameters: Parameters
) -> list[Parts]:
    """The blocks at any order, in a basis for the parts outside U.

    Those span at most n dimensions for each block, which stand in for all m - n.
    """
    n, given = values.shape[-2], jnp.broadcast_arrays(*(block for block in parts.outside if not is_zero(block)))
    # Each is scaled first, so that a small one is not lost beside a large one.
    sizes = [dense.power_of_two(-dense.exponent(dense.largest(jnp.abs(block))), x.dtype) for block in given]
    basis = jnp.linalg.qr(jnp.concatenate([block * size for block, size in zip(given, sizes, strict=True)], axis=-1))[0]

    def extended(c: Array, d: Array) -> Array:
        rest = adjoint_times(basis, d)
        return jnp.concatenate([jnp.broadcast_to(c, rest.shape[:-2] + c.shape[-2:]), rest], axis=-2)

    blocks = [c if is_zero(c) else extended(c, d) for c, d in zip(*parts, strict=True)]
    lift = functools.partial(dense.matmul, basis * 2**0.5)
    return [
        Parts([_corner(block, n) for block in result.upper], [lift(block[..., 2 * n :, :n]) for block in result.upper])
        for result in _of_dilation(f, x, blocks, values, parameters)
    ]
