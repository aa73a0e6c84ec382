"""The change of a rectangular block row to the singular vectors of its base, and back."""

from typing import NamedTuple

from jax import Array

from jaxmatfun._core import dense
from jaxmatfun._core.block_rows.block_row import Block, BlockRow, is_zero, plus, product


class Parts(NamedTuple):
    """Each block above the base is U C V^H + D V^H, with D orthogonal to U. A square matrix has no D."""

    inside: list[Block]  # C, of shape (..., n, n)
    outside: list[Block]  # D, of shape (..., m, n)


class SingularAlgorithm:
    """The base of the algorithms on an SVD, whose frozen arrays start with U, the singular values and V.

    U f(Σ) V^H is the gradient of the sum of F(σ), for F' = f, in the real inner product. So a transposition
    conjugates its blocks, where that of a matrix function transposes them.
    """

    takes_few_products = True

    @staticmethod
    def flip(block: Array) -> Array:
        return block.conj()


def rotate_in(x: BlockRow, u: Array, v: Array) -> Parts:
    turned = [product(block, v) for block in x.upper]
    inside = [product(dense.Adjoint(u), block) for block in turned]
    is_tall = u.shape[-2] > u.shape[-1]
    return Parts(inside, [block - product(u, c) if is_tall else 0 for block, c in zip(turned, inside, strict=True)])


def rotate_out(x: BlockRow, values: Array, parts: Parts, u: Array, v: Array) -> BlockRow:
    back = dense.Adjoint(v)
    upper = tuple(product(plus(product(u, c), d), back) for c, d in zip(*parts, strict=True))
    return x.replace(base=dense.from_spectrum(u, values, v), upper=upper)


def adjoint_times(left: Block, right: Block) -> Block:
    return 0 if is_zero(left) else product(dense.Adjoint(left), right)
