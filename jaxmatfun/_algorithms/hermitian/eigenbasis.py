"""The change of a block row to the eigenbasis of its base, and back."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array

from jaxmatfun._core import dense
from jaxmatfun._core.block_rows.block_row import BlockRow


def rotate_in(x: BlockRow, values: Array, vectors: Array) -> BlockRow:
    """Q^H X Q, whose base is diagonal."""
    return x.sandwich_upper(dense.Adjoint(vectors), vectors).replace(
        base=values.astype(x.dtype), has_diagonal_base=True
    )


def rotate_out(y: BlockRow, vectors: Array) -> BlockRow:
    return y.sandwich_upper(vectors, dense.Adjoint(vectors)).replace(
        base=dense.from_spectrum(vectors, y.base, vectors), has_diagonal_base=False
    )


def is_symmetric(u: BlockRow) -> bool:
    """Real input and its result are both symmetrised, so every block is symmetric, cotangents too."""
    return not dense.is_complex(u)


@dataclasses.dataclass(frozen=True)
class InEigenbasis:
    """Makes an algorithm of one that works on block rows with a diagonal base."""

    diagonal: Callable[..., BlockRow]
    takes_few_products = True

    def __call__(self, x: BlockRow, values: Array, vectors: Array, *facts: Any) -> BlockRow:
        return rotate_out(self.diagonal(rotate_in(x, values, vectors), *facts), vectors)
