"""Cauchy's integral on a row, as a weighted sum of resolvents."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmatfun._rows.row import Row
from jaxmatfun._scalar import shifts


class Integral(NamedTuple):
    """All but the rows are magnitudes. A spread is the root of the sum of the terms' squares, as roundings add up."""

    rows: list[Row]
    spread: Row  # of the last row
    spread_of_one: Row
    miss_of_one: Row  # The constant function must give I, which tests the quadrature on the resolvent itself.


def integral(
    resolvent: Callable[[Array], Row], nodes: ArrayLike, weights: Array, of_one: ArrayLike, like: Row
) -> Integral:
    """A row for each column of weights. `of_one` is the column for the constant function."""

    # A gradient in the weights would otherwise keep every resolvent.
    @jax.checkpoint
    def add_node(state: tuple[list[Row], list[Row]], node: tuple[Array, list[Array]]) -> tuple[object, None]:
        term, factors = resolvent(node[0]), node[1]
        size = shifts.magnitudes(term)
        sums = [total + term * w for total, w in zip(state[0], factors, strict=True)]
        spreads = [total.map(jnp.hypot, size * jnp.abs(w)) for total, w in zip(state[1], factors[-2:], strict=True)]
        return (sums, spreads), None

    columns = [*weights, jnp.asarray(of_one)]
    zeros = [like.map(jnp.zeros_like) * jnp.zeros_like(w[..., :1, :]) for w in columns]
    by_node = jax.tree.map(lambda column: jnp.moveaxis(column, -2, 0)[..., None], (nodes, columns))
    ((*rows, one), spreads), _ = lax.scan(add_node, (zeros, [shifts.magnitudes(row) for row in zeros[-2:]]), by_node)
    return Integral(rows, spreads[0], spreads[1], shifts.magnitudes(one.shift(-1)))
