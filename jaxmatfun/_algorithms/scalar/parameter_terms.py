"""One block row for each term of f's Taylor series in the parameters that it closes over."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmatfun._core.block_rows.block_row import BlockRow


def joined(*groups: Array) -> Array:
    """Groups of tables as one, broadcast in all but the first axis."""
    shape = jnp.broadcast_shapes(*(group.shape[1:] for group in groups))
    return jnp.concatenate([jnp.broadcast_to(group, (len(group), *shape)) for group in groups])


def for_each(evaluate: Callable[[Array], BlockRow], tables: Array) -> list[BlockRow]:
    """Block rows for tables stacked along the first axis. What does not depend on the table is done once."""
    if len(tables) == 1:
        return [evaluate(tables[0])]
    results = jax.vmap(lambda table: evaluate(table).filled())(tables)
    return [jax.tree.map(lambda block, i=i: block[i], results) for i in range(len(tables))]
