"""Cauchy's integral on a block row, as a weighted sum of resolvents."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmatfun._algorithms.scalar import validity
from jaxmatfun._core import loops
from jaxmatfun._core.block_rows.block_row import BlockRow


class Integral(NamedTuple):
    """The integrals, and the magnitudes from which their errors are estimated.

    A spread is the root of the sum of the terms' squares, as roundings add up.
    """

    results: list[BlockRow]
    spread: BlockRow  # of the last block row
    spread_of_one: BlockRow
    miss_of_one: BlockRow  # The constant function must give I, which tests the quadrature on the resolvent itself.


class Node(NamedTuple):
    resolvent: BlockRow
    weights: list[Array]  # one for each block row, and last the constant function's


def integral(node_at: Callable[[Any], Node], places: Any) -> Integral:
    """The sum over places that run along their first axis. Only one node is held at a time."""
    node_at, blank = loops.traced_once(node_at, jax.tree.map(lambda x: jnp.asarray(x)[0], places))

    # A gradient in the weights would otherwise keep every resolvent.
    @jax.checkpoint
    def add_node(state: tuple[list[BlockRow], list[BlockRow]], place: Any) -> tuple[object, None]:
        resolvent, weights = node_at(place)
        size = validity.magnitudes(resolvent)
        sums = [total + resolvent * w for total, w in zip(state[0], weights, strict=True)]
        spreads = [total.map(jnp.hypot, size * jnp.abs(w)) for total, w in zip(state[1], weights[-2:], strict=True)]
        return (sums, spreads), None

    zeros = [blank.resolvent * w for w in blank.weights]
    ((*results, one), spreads), _ = loops.scan(
        add_node, (zeros, [validity.magnitudes(result) for result in zeros[-2:]]), places
    )
    return Integral(results, spreads[0], spreads[1], validity.magnitudes(one.shift(-1)))
