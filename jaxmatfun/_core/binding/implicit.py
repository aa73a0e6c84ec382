"""A solution that is known already, with the derivatives that its equation implies.

If F(x, p) = 0, then ∂F/∂x dx = -∂F/∂p dp. JAX differentiates that linear solve in turn, by differentiating F and
solving in the same way, which thus has to work at the point alone.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._core.binding import placement
from jaxmatfun._core.binding.known_derivative import change_of, with_derivative

# solver(operator, right side, frozen) -> the x with operator(x) = right side, differentiable in the first two.
Solver = Callable[[Callable[[Any], Any], Any, Any], Any]


def solution(equation: Callable[..., Any], solver: Solver, found: Any, given: Any, frozen: Any) -> Any:
    """`found`, as the function of `given` that keeps equation(found, given, frozen) constant.

    The equation's result has the form of `found`.
    """
    # Inside `shard_map`, JAX makes all that a linear solve closes over vary alike, so the solver must expect that.
    everything = found, given, frozen
    found, frozen = jax.tree.map(lambda x: placement.varying_with(x, everything), (found, frozen))
    return with_derivative(Implicit(equation, solver), found, (given, frozen))


@dataclasses.dataclass(frozen=True)
class Implicit:
    equation: Callable[..., Any]
    solver: Solver

    def __call__(self, found: Any, known: tuple[Any, Any], changes: tuple[Any, Any]) -> Any:
        given, frozen = known
        if not jax.tree.leaves(changes[0]):
            return jax.tree.map(jnp.zeros_like, found)
        residuals = change_of(lambda given: self.equation(found, given, frozen), given, changes[0])
        return self.solve(found, known, jax.tree.unflatten(jax.tree.structure(found), [-x for x in residuals]))

    def solve(self, found: Any, known: tuple[Any, Any], residual: Any) -> Any:
        """The change in `found` that changes the equation by this much, to first order."""
        _, operator = jax.linearize(lambda x: self.equation(x, *known), found)
        return self.solver(operator, residual, known[1])


@dataclasses.dataclass(frozen=True)
class ByInverse:
    """A solver from inverse(change, frozen), which undoes the operator. All arrays of a change have as many columns."""

    inverse: Callable[[Any, Any], Any]

    def __call__(self, operator: Callable[[Any], Any], right_side: Any, frozen: Any) -> Any:
        # JAX cannot transpose a solve of several arrays if one of them is zero, so they are stacked.
        leaves, tree = jax.tree.flatten(right_side)
        ends = list(itertools.accumulate(x.shape[-2] for x in leaves[:-1]))

        def stacked(parts: Any) -> Array:
            return jnp.concatenate(jax.tree.leaves(parts), axis=-2)

        def parts(stack: Array) -> Any:
            return jax.tree.unflatten(tree, jnp.split(stack, ends, axis=-2))

        def undo(stack: Array) -> Array:
            return stacked(self.inverse(parts(stack), frozen))

        return parts(
            lax.custom_linear_solve(
                lambda stack: stacked(operator(parts(stack))),
                stacked(right_side),
                lambda _, stack: undo(stack),
                lambda _, cotangent: jax.linear_transpose(undo, cotangent)(cotangent)[0],
            )
        )
