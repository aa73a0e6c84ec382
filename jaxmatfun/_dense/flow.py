"""JAX's loops, for code outside the primitives, which `vmap` may map over an Explicit axis.

That fails on a loop state that belongs to no mesh, as a constant number does.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun
from jax.sharding import PartitionSpec

State = TypeVar("State")


def while_loop(is_open: Callable[[State], Any], advance: Callable[[State], State], start: State) -> State:
    return lax.while_loop(is_open, lambda state: on_mesh(advance(state)), on_mesh(start))


def fori_loop(low: Any, high: Any, advance: Callable[[Array, State], State], start: State) -> State:
    return lax.fori_loop(on_mesh(low) if isinstance(high, jax.core.Tracer) else low, high, advance, on_mesh(start))


def scan(advance: Callable[[State, Any], tuple[State, Any]], start: State, *xs: Any, **options: Any) -> Any:
    return lax.scan(advance, on_mesh(start), *xs, **options)


def traced_once(function: Callable[..., State], *arguments: Any) -> tuple[Callable[..., State], State]:
    """The function for arguments like these, and zeros like its result, from which a loop that calls it can start."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)

    def call(*arguments: Any) -> State:
        result: State = jax.tree.unflatten(
            jax.tree.structure(shapes), jaxpr_as_fun(traced)(*jax.tree.leaves(arguments))
        )
        return result

    return call, jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)


def on_mesh(state: State) -> State:
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return state
    return jax.tree.map(
        lambda x: jax.sharding.reshard(x, PartitionSpec()) if jax.typeof(x).sharding.mesh.empty else x, state
    )
