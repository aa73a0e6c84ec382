"""Whether the blocks of f(X) keep half of their digits, from an estimate of their errors."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._core import dense
from jaxmatfun._core.block_rows.block_row import BlockRow

# Above this order, what each order loses in a series or by a gap can add up to a real loss, so that is estimated.
UNCHECKED_ORDER = 4
# Series and circles end well short of f's singularities. At such orders, a pole at their end would excuse any error, so
# the size of a derivative is taken from one this many times as far.
_BEYOND_THE_LENGTH = 4


def rounding_errors(table: Array) -> Array:
    """A fixed pseudo-random likeness of the rounding errors in a table for one parameter term."""
    shape = (len(table), *(1,) * (table.ndim - 3), *table.shape[-2:])
    pattern = np.random.default_rng(1).standard_normal(shape) * dense.unit_roundoff(table.dtype)
    return table * pattern.astype(table.real.dtype)


def magnitudes(x: BlockRow) -> BlockRow:
    """The largest entry of each block, as a block row of 1 x 1 matrices."""
    return x.filled().map(lambda block: dense.largest(jnp.abs(lax.stop_gradient(block))))


def natural_sizes(x: BlockRow, height: Array, length: Array) -> BlockRow:
    """What a derivative that vanishes is judged against: the blocks of height / (1 - |directions| / length)."""
    directions = magnitudes(x) * (-math.sqrt(x.n) / length)
    if x.order > UNCHECKED_ORDER:
        # The powers of a sparse direction grow by its row sums at most.
        row_sums = magnitudes(x.filled().map(lambda block: jnp.sum(jnp.abs(block), axis=-1, keepdims=True)))
        directions = directions.map(jnp.maximum, row_sums * (-1 / length)) * (1 / _BEYOND_THE_LENGTH)
    return directions.replace(has_diagonal_base=False).inverse(jnp.ones_like(directions.base)).filled() * height


def factors(error: BlockRow, result: BlockRow, natural: BlockRow) -> BlockRow:
    """A factor for each block: NaN where the error leaves under half of the digits, else one."""
    tolerance = math.sqrt(dense.product_roundoff(result.dtype))

    def judge(error: Array, size: Array, natural: Array) -> Array:
        return dense.nan_unless(error <= tolerance * jnp.maximum(size, natural), result.dtype)

    return error.map(judge, magnitudes(result), natural)
