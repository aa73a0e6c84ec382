"""A solution that is known already, with the derivatives that its equation implies.

If F(x, p) = 0, then ∂F/∂x dx = -∂F/∂p dp. JAX differentiates that linear solve in turn, by differentiating F and
solving with the same inverse, which is thus needed at the point alone. `lax.custom_root` does the same in a
`custom_jvp` rule, which a loop's reverse pass can lose. With a frozen solution the derivative would then be zero.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmatfun._binding import placement, primitive
from jaxmatfun._binding.two_way import restrict
from jaxmatfun._settings import Settings

implicit_p = Primitive("implicit_solution")


@dataclasses.dataclass(frozen=True)
class ImplicitCall:
    """The operands are the leaves of the solution, of the given arrays and of the frozen ones."""

    equation: Callable[..., Any]
    inverse: Callable[..., Any]
    tree: Any
    settings: Settings

    @property
    def count(self) -> int:
        return self.tree.children()[0].num_leaves

    def residual(self, *operands: Array) -> list[Array]:
        with self.settings.restored():
            return jax.tree.leaves(self.equation(*self.tree.unflatten(operands)))

    def solve(self, operands: Sequence[Array], residuals: Sequence[Array]) -> list[Array]:
        residual, _, frozen = self.tree.unflatten([*residuals, *operands[self.count :]])
        with self.settings.restored():
            return jax.tree.leaves(self.inverse(residual, frozen))


def solution(equation: Callable[..., Any], inverse: Callable[..., Any], found: Any, given: Any, frozen: Any) -> Any:
    """`found`, as the function of `given` that keeps equation(found, given, frozen) constant.

    That has the form of `found`, and inverse(change, frozen) undoes its derivative in `found`. All arrays have as many
    batch axes, and those in `found` have every one of them in full, and as many columns.
    """
    operands, tree = jax.tree.flatten((found, given, frozen))
    results = implicit_p.bind(
        *placement.agree(operands), call=ImplicitCall(equation, inverse, tree, Settings.current())
    )
    return jax.tree.unflatten(jax.tree.structure(found), results)


def _jvp(operands: Sequence[Array], tangents: Sequence[Any], *, call: ImplicitCall) -> tuple[list[Array], list[Any]]:
    found = implicit_p.bind(*operands, call=call)
    last_given = call.count + call.tree.children()[1].num_leaves
    if not (moving := [i for i in range(call.count, last_given) if not isinstance(tangents[i], ad.Zero)]):
        return found, [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in found]
    point = [*found, *operands[call.count :]]

    def change(places: Sequence[int], directions: Sequence[Array]) -> list[Array]:
        return jax.jvp(restrict(call.residual, point, places), [point[i] for i in places], list(directions))[1]

    # JAX cannot transpose a solve of several arrays if one of them is zero, so they are stacked.
    ends = list(itertools.accumulate(x.shape[-2] for x in found[:-1]))

    def on_stack(linear: Callable[[list[Array]], list[Array]]) -> Callable[..., Array]:
        return lambda *stacks: jnp.concatenate(linear(jnp.split(stacks[-1], ends, axis=-2)), axis=-2)

    solve = on_stack(functools.partial(call.solve, operands))
    with call.settings.restored():
        changes = lax.custom_linear_solve(
            on_stack(functools.partial(change, range(call.count))),
            -jnp.concatenate(change(moving, [tangents[i] for i in moving]), axis=-2),
            solve,
            lambda _, cotangent: jax.linear_transpose(solve, cotangent)(cotangent)[0],
        )
    return found, jnp.split(changes, ends, axis=-2)


implicit_p.multiple_results = True
implicit_p.def_impl(lambda *operands, call: operands[: call.count])
implicit_p.def_abstract_eval(lambda *avals, call: avals[: call.count])
ad.primitive_jvps[implicit_p] = _jvp
batching.primitive_batchers[implicit_p] = functools.partial(primitive.batch, implicit_p)
mlir.register_lowering(implicit_p, lambda _context, *operands, call: operands[: call.count])
