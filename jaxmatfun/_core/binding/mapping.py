"""How a primitive is given its rule for `vmap`."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive

from jaxmatfun._core import private


def register(primitive: Primitive, rule: Callable[..., Any]) -> None:
    """rule(axis, operands, dims, **params) gives the results and their mapped axes. Some operand is always mapped."""

    def batch(axis: Any, operands: Sequence[Array], dims: Sequence[int | None], **params: Any) -> Any:
        if any(dim is not None for dim in dims):
            return (
                _of_no_members(primitive, operands, dims, params)
                if axis.size == 0
                else rule(axis, operands, dims, **params)
            )
        results = primitive.bind(*operands, **params)
        return results, [None] * len(results) if primitive.multiple_results else None

    private.fancy_primitive_batchers[primitive] = batch


def _of_no_members(primitive: Primitive, operands: Sequence[Array], dims: Sequence[int | None], params: Any) -> Any:
    """The empty results of a map over an empty axis. No algorithm then has to take a maximum over nothing."""
    members = [x if dim is None else jnp.sum(x, dim, x.dtype) for x, dim in zip(operands, dims, strict=True)]
    types = jax.make_jaxpr(lambda *xs: primitive.bind(*xs, **params))(*members).out_avals
    results = [lax.broadcast(private.instantiate_zeros(private.Zero(aval)), (0,)) for aval in types]
    return (results, [0] * len(results)) if primitive.multiple_results else (results[0], 0)


def register_entrywise(primitive: Primitive) -> None:
    """Registers the rule of a primitive that has one operand, and leaves its axes as they are."""
    register(primitive, lambda _, operands, dims, **params: (primitive.bind(*operands, **params), dims[0]))


def vmap_along(axis: Any, function: Callable[..., Any], in_axes: Any) -> Callable[..., Any]:
    """`jax.vmap` with the names of the axis that a rule was given, which a user's collective operations may use."""
    return jax.vmap(function, in_axes, **private.names_of(axis))
