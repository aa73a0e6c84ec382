"""A power of a matrix near the identity, with the identity held apart.

Adding it would round away the slow modes of a stiff matrix, an error that each squaring doubles. Held apart, a
needless squaring costs only time.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._core import dense, loops
from jaxmatfun._core.block_rows.block_row import BlockRow, where

# A diagonal entry is held as 1 + y. Once y falls below minus this, the entry is held whole instead, which keeps its
# relative accuracy as it decays. At y = -0.3, one more squaring gives 0.49, and 1 + y would start to cancel.
DECAYED = 0.3


class Iterate(NamedTuple):
    """The matrix is Y + diag(ones)."""

    y: BlockRow
    ones: Array  # a column of ones and zeros
    hump: Array  # the most that each diagonal entry would have grown to, had it been squared alone

    @staticmethod
    def above_identity(y: BlockRow) -> "Iterate":
        ones = jnp.ones_like(y.base.real[..., :1])
        return Iterate(y, ones, 0 * ones)

    @staticmethod
    def of(x: BlockRow) -> "Iterate":
        ones = (dense.diagonal(x.base).real > 1 - DECAYED).astype(x.base.real.dtype)
        return Iterate(x.shift(-ones), ones, 0 * ones)

    def whole(self) -> BlockRow:
        return self.y.shift(self.ones)

    def squared(self, is_wanted: Array | bool = True) -> "Iterate":
        y, ones, hump = self
        size = jnp.abs(lax.stop_gradient(dense.diagonal(y.base).real + ones))
        square = where(is_wanted, y.times(y, stored=True) + y * (ones + ones.mT), y)
        return self._with(square, jnp.where(is_wanted, jnp.maximum(hump, size) ** 2, hump))

    def times(self, other: "Iterate") -> "Iterate":
        """The product with another power of the same matrix. It has no hump of its own."""
        y, ones = self.y @ other.whole() + other.y * self.ones, self.ones * other.ones
        return Iterate(y, ones, self.hump)._with(y, self.hump)

    def squared_repeatedly(self, counts: Array, *, peeled: bool = False, usual: int = 0) -> "Iterate":
        """Squares `counts` times. If the last squaring is `peeled` off the loop, XLA drops the unwanted blocks."""
        last = loops.repeat(
            lambda iterate, left: iterate.squared(left > 0), self, counts - 1 if peeled else counts, usual
        )
        return last.squared(counts > 0) if peeled else last

    def cancellation(self) -> Array:
        return cancellation(self.hump, self.whole().base)

    def _with(self, y: BlockRow, hump: Array) -> "Iterate":
        kept = jnp.where(dense.diagonal(self.y.base).real < -DECAYED, 0, self.ones)
        return Iterate(y.shift(self.ones - kept), kept, hump)


def cancellation(hump: Array, y: Array) -> Array:
    """The factor by which the squarings have cancelled: the hump over the result's norm. It is below one for a normal
    matrix.
    """
    return dense.largest(hump) / (y.shape[-1] * dense.size_of(y))
