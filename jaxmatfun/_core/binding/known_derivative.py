"""A value with a known derivative: the package's one way to give a rule to something that it has computed.

`jax.custom_jvp` will not do, nor `lax.custom_root`, which is built on it. On JAX 0.10, reverse mode through a loop
replaces such a call by its code. If that code is frozen work, the next derivative is silently zero. A primitive has no
code to be replaced by, so the rule here is a parameter of one.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive

from jaxmatfun._core import private
from jaxmatfun._core.binding import mapping, placement
from jaxmatfun._core.settings import Settings

Value = TypeVar("Value")
# rule(value, given, changes) -> the value's tangent. `changes` has the form of `given`, with None for each array that
# does not move. A rule closes over nothing traced. JAX differentiates it for the higher orders, and the value that it
# is handed carries the rule too.
Rule = Callable[[Any, Any, Any], Any]
Function = Callable[..., list[Array]]

known_derivative_p = Primitive("known_derivative")


def with_derivative(rule: Rule, value: Value, given: Any) -> Value:
    """`value`, as a function of `given` whose derivative is the rule's. Any derivative that it had before is dropped.

    Both are pytrees of arrays, and those of the value are inexact.
    """
    operands, tree = jax.tree.flatten((value, given))
    results = known_derivative_p.bind(*operands, call=RuleCall(rule, tree, Settings.current()))
    return jax.tree.unflatten(jax.tree.structure(value), results)


def constant(tree: Value) -> Value:
    """`lax.stop_gradient`, also where a user's function closes over references, which have no such operation."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if placement.holds_numbers(x) else x, tree)


def restrict(function: Function, operands: Sequence[Array], moving: Sequence[int]) -> Function:
    """The inexact results, as a function of the operands at these positions."""

    def restricted(*moved: Array) -> list[Array]:
        new = dict(zip(moving, moved, strict=True))
        return [y for y in function(*(new.get(i, x) for i, x in enumerate(operands))) if is_inexact(y)]

    return restricted


def change_of(function: Callable[[Any], Any], given: Any, changes: Any) -> list[Array]:
    """The tangents of function(given)'s arrays, for changes as a rule receives them."""
    leaves, tree = cast(tuple[list[Array], Any], jax.tree.flatten(given))
    moving = {i: change for i, change in enumerate(tree.flatten_up_to(changes)) if change is not None}
    restricted = restrict(lambda *xs: jax.tree.leaves(function(tree.unflatten(xs))), leaves, list(moving))
    return jax.jvp(restricted, [leaves[i] for i in moving], list(moving.values()))[1]


def as_arrays(values: Sequence[Any]) -> tuple[Any, ...]:
    """An eager derivative hands Python numbers to a rule as they are."""
    return tuple(jnp.asarray(x) if isinstance(x, int | float | complex) else x for x in values)


def is_inexact(x: Any) -> bool:
    return jnp.issubdtype(jax.typeof(x).dtype, jnp.inexact)


@dataclasses.dataclass(frozen=True)
class RuleCall:
    """The static side of a bind. The operands are the leaves of the value, and then those of what is given."""

    rule: Any
    tree: Any
    settings: Settings
    # For each `vmap` that the bind has passed through, innermost first: its axis, and which operands it maps.
    maps: tuple[tuple[Any, tuple[int | None, ...]], ...] = ()

    @property
    def count(self) -> int:
        """The number of the value's leaves."""
        return self.tree.children()[0].num_leaves

    def run(
        self, function: Callable[..., Any], operands: Sequence[Array], changes: Sequence[Array | None] = ()
    ) -> list[Array]:
        """function(value, given, changes), under the bind's maps. Each change is mapped as the operand in its place."""
        padded = (*changes, *[None] * (len(operands) - len(changes)))

        def unmapped(operands: Sequence[Array], changes: Sequence[Array | None]) -> list[Array]:
            return jax.tree.leaves(function(*self.tree.unflatten(operands), self.tree.unflatten(changes)))

        mapped: Callable[..., list[Array]] = unmapped
        for axis, dims in self.maps:
            mapped = mapping.vmap_along(axis, mapped, (dims, dims))
        with self.settings.restored():
            return mapped(as_arrays(operands), as_arrays(padded))


def _jvp(operands: Sequence[Array], tangents: Sequence[Any], *, call: RuleCall) -> tuple[list[Array], list[Any]]:
    value = known_derivative_p.bind(*operands, call=call)
    changes = [None if i < call.count or not _moves(t) else t for i, t in enumerate(tangents)]
    if all(change is None for change in changes):
        return value, [private.Zero(private.tangent_type(jax.typeof(x))) for x in value]
    point = [*value, *operands[call.count :]]
    return value, call.run(lambda value, given, changes: call.rule(value, given, changes[1]), point, changes)


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, private.Zero) and is_inexact(tangent)


def _batch(axis: Any, operands: Sequence[Array], dims: Sequence[int | None], *, call: RuleCall) -> Any:
    # The value is mapped whenever anything is, since its tangent will be.
    places = tuple(0 if i < call.count or dim is not None else None for i, dim in enumerate(dims))
    mapped = dataclasses.replace(call, maps=(*call.maps, (axis, places)))
    return known_derivative_p.bind(*placement.batched_first(operands, dims, places), call=mapped), [0] * call.count


known_derivative_p.multiple_results = True
known_derivative_p.def_impl(lambda *operands, call: operands[: call.count])
known_derivative_p.def_abstract_eval(lambda *avals, call: avals[: call.count])
private.primitive_jvps[known_derivative_p] = _jvp
mapping.register(known_derivative_p, _batch)
private.register_lowering(known_derivative_p, lambda _context, *operands, call: operands[: call.count])
