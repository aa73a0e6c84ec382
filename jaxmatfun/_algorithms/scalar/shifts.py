"""Rows that are built on a scalar function's terms, one for each shift, and whether they can be trusted."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._core import dense
from jaxmatfun._core.block_rows.block_row import Row


def joined(*groups: Array) -> Array:
    """Groups of tables as one, broadcast in all but the first axis."""
    shape = jnp.broadcast_shapes(*(group.shape[1:] for group in groups))
    return jnp.concatenate([jnp.broadcast_to(group, (len(group), *shape)) for group in groups])


def for_each(evaluate: Callable[[Array], Row], tables: Array) -> list[Row]:
    """Rows for tables stacked along the first axis. What does not depend on the table is done once."""
    if len(tables) == 1:
        return [evaluate(tables[0])]
    rows = jax.vmap(lambda table: evaluate(table).filled())(tables)
    return [jax.tree.map(lambda block, i=i: block[i], rows) for i in range(len(tables))]


def rounding_errors(table: Array) -> Array:
    """A fixed pseudo-random likeness of the rounding errors in a table for one shift."""
    shape = (len(table), *(1,) * (table.ndim - 3), *table.shape[-2:])
    pattern = np.random.default_rng(1).standard_normal(shape) * dense.unit_roundoff(table.dtype)
    return table * pattern.astype(table.real.dtype)


def magnitudes(x: Row) -> Row:
    """The largest entry of each block, as a row of 1 x 1 matrices."""
    return x.filled().map(lambda block: dense.largest(jnp.abs(lax.stop_gradient(block))))


def natural_sizes(x: Row, height: Array, length: Array) -> Row:
    """What a derivative that vanishes is judged against: the blocks of height / (1 - |directions| / length)."""
    directions = magnitudes(x) * (-math.sqrt(x.n) / length)
    return directions.replace(has_diagonal_base=False).inverse(jnp.ones_like(directions.base)).filled() * height


def validity(error: Row, result: Row, natural: Row) -> Row:
    """A factor for each block: NaN where the error leaves under half of the digits, else one."""
    tolerance = math.sqrt(dense.product_roundoff(result.dtype))

    def judge(error: Array, size: Array, natural: Array) -> Array:
        return dense.nan_unless(error <= tolerance * jnp.maximum(size, natural), result.dtype)

    return error.map(judge, magnitudes(result), natural)
