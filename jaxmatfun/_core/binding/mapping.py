"""How a primitive is given its rule for `vmap`."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive

from jaxmatfun._core import private


def register(primitive: Primitive, rule: Callable[..., Any]) -> None:
    """rule(axis, operands, dims, **params) gives the results and their mapped axes. Some operand is always mapped."""

    def batch(axis: Any, operands: Sequence[Array], dims: Sequence[int | None], **params: Any) -> Any:
        if any(dim is not None for dim in dims):
            return rule(axis, operands, dims, **params)
        results = primitive.bind(*operands, **params)
        return results, [None] * len(results) if primitive.multiple_results else None

    private.fancy_primitive_batchers[primitive] = batch


def register_entrywise(primitive: Primitive) -> None:
    """Registers the rule of a primitive that has one operand, and leaves its axes as they are."""
    register(primitive, lambda _, operands, dims, **params: (primitive.bind(*operands, **params), dims[0]))


def vmap_along(axis: Any, function: Callable[..., Any], in_axes: Any) -> Callable[..., Any]:
    """`jax.vmap` with the names of the axis that a rule was given, which a user's collective operations may use."""
    return jax.vmap(function, in_axes, **private.names_of(axis))
