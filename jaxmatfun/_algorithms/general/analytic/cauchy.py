"""Cauchy's integral on a row, as a weighted sum of resolvents."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmatfun._algorithms.scalar import shifts
from jaxmatfun._core import loops
from jaxmatfun._core.block_rows.block_row import Row


class Integral(NamedTuple):
    """All but the rows are magnitudes. A spread is the root of the sum of the terms' squares, as roundings add up."""

    rows: list[Row]
    spread: Row  # of the last row
    spread_of_one: Row
    miss_of_one: Row  # The constant function must give I, which tests the quadrature on the resolvent itself.


class Node(NamedTuple):
    resolvent: Row
    weights: list[Array]  # one for each row, and last the constant function's


def integral(node_at: Callable[[Any], Node], places: Any) -> Integral:
    """The sum over places that run along their first axis. Only one node is held at a time."""
    node_at, blank = loops.traced_once(node_at, jax.tree.map(lambda x: jnp.asarray(x)[0], places))

    # A gradient in the weights would otherwise keep every resolvent.
    @jax.checkpoint
    def add_node(state: tuple[list[Row], list[Row]], place: Any) -> tuple[object, None]:
        resolvent, weights = node_at(place)
        size = shifts.magnitudes(resolvent)
        sums = [total + resolvent * w for total, w in zip(state[0], weights, strict=True)]
        spreads = [total.map(jnp.hypot, size * jnp.abs(w)) for total, w in zip(state[1], weights[-2:], strict=True)]
        return (sums, spreads), None

    zeros = [blank.resolvent * w for w in blank.weights]
    ((*rows, one), spreads), _ = loops.scan(add_node, (zeros, [shifts.magnitudes(row) for row in zeros[-2:]]), places)
    return Integral(rows, spreads[0], spreads[1], shifts.magnitudes(one.shift(-1)))
