"""Sylvester's equation and its discrete twin, differentiable at every order.

The solution is linear in C, so each derivative is one more solve with the same factors, as JAX's rule for a linear
solve has it.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._algorithms.equations import by_schur, doubling
from jaxmatfun._algorithms.equations.factors import Equation, Side, left_side, typical_size
from jaxmatfun._algorithms.equations.refinement import Goal, refined
from jaxmatfun._algorithms.general import verdict
from jaxmatfun._algorithms.general.balancing import balance_if_uneven, rebalance
from jaxmatfun._algorithms.linalg.inversion import invert
from jaxmatfun._core import dense, loops, rare
from jaxmatfun._core.binding import placement, primitive
from jaxmatfun._core.block_rows.block_row import BlockRow
from jaxmatfun._core.settings import under_own_settings

# Rows and columns are balanced to within this many bits. A larger imbalance would make the doubling's terms grow at
# first, as if the matrix were far from normal.
_SLACK_BITS = 3


class Prepared(NamedTuple):
    equation: Equation
    scale: Array  # which both coefficients were multiplied by; NaN if there is no unique solution
    steps: Array
    goal: Goal
    trusted: Array  # whether a member takes the fast way


def solution(a: Array, b: Array | None, c: Array, *, is_continuous: bool) -> Array:
    """The solution X. A missing B is the adjoint of A. All have one dtype, and equally many batch axes."""
    coefficients = [a] if b is None else [a, b]
    factors = primitive.freeze(_Factorise(is_continuous), *coefficients)
    return _solution(c, a, b, factors)


@jax.jit
@under_own_settings
@placement.automatic
def _solution(c: Array, a: Array, b: Array | None, factors: Prepared) -> Array:
    c = jnp.broadcast_to(c, jnp.broadcast_shapes(c.shape[:-2], factors.scale.shape[:-2]) + c.shape[-2:])
    # Inside `shard_map`, JAX makes all that a linear solve closes over vary alike, so its code must expect that.
    c, a, b, factors = jax.tree.map(
        lambda x: placement.varying_with(loops.on_mesh(x), (c, factors)), (c, a, b, factors)
    )
    leaves, tree = jax.tree.flatten(factors)
    is_continuous = factors.equation.is_continuous
    return lax.custom_linear_solve(
        lambda x: left_side(a, dense.adjoint(a) if b is None else b, x, is_continuous=is_continuous),
        c,
        lambda _, c: primitive.freeze(_Solve(tree, is_transposed=False), c, *leaves),
        lambda _, c: primitive.freeze(_Solve(tree, is_transposed=True), c.mT, *leaves).mT,
    )


@dataclasses.dataclass(frozen=True)
class _Factorise:
    is_continuous: bool

    def __call__(self, *coefficients: Array) -> Prepared:
        sides, scale = _scaled(coefficients) if self.is_continuous else _as_they_are(coefficients)
        equation = Equation(sides[0], sides[1] if len(sides) > 1 else None)
        steps, hump, trusted = doubling.count_steps(equation)
        finite = functools.reduce(jnp.logical_and, (dense.everywhere(jnp.isfinite(a)) for a in coefficients))
        attempt = verdict.Attempt(dense.nan_unless(finite, scale.dtype), None, trusted | ~finite)
        one_or_nan, choice = verdict.decide(attempt, lambda: by_schur.plan(equation), by_schur.Forms.blank(equation))
        # A solve costs little beside a Schur form. So there a nearly normal equation is refined twice as far.
        hump = jnp.where(trusted, hump, jnp.where(choice.safe.is_nearly_normal, jnp.full_like(hump, 0.5), np.inf))
        # The doubling sums about as many terms as the condition number, times the digits that they must fall by.
        summed = dense.power_of_two(steps, hump.dtype) / -np.log(dense.unit_roundoff(hump.dtype)).item()
        goal = Goal.of(equation, hump, jnp.where(trusted, summed * hump, choice.safe.condition))
        return Prepared(
            by_schur.with_forms(equation, choice.safe.factors), scale * one_or_nan, steps, goal, choice.trusted
        )


def _as_they_are(coefficients: tuple[Array, ...]) -> tuple[list[Side], Array]:
    """The balanced sides of a discrete equation. They are not scaled, since the identity in it sets the scale."""
    sides = [_side(a, balance_if_uneven(a, _SLACK_BITS, floor=1)[0]) for a in coefficients]
    return sides, jnp.ones((), sides[0].balancing.dtype)


def _balanced_together(coefficients: tuple[Array, ...]) -> list[Side]:
    """A part of A that is far smaller than every part of B is negligible in the equation, and needs no balancing.

    So a first round finds the smallest row of each, which is the other's floor in the second.
    """
    if len(coefficients) == 1:
        return [_side(a, balance_if_uneven(a, _SLACK_BITS)[0]) for a in coefficients]

    def balance_both(_: Array, found: list[tuple[Array, Array]]) -> list[tuple[Array, Array]]:
        floors = [dense.smallest(rows) for _, rows in reversed(found)]
        return [balance_if_uneven(a, _SLACK_BITS, floor) for a, floor in zip(coefficients, floors, strict=True)]

    batch = jnp.broadcast_shapes(*(a.shape[:-2] for a in coefficients))
    start = [(jnp.zeros((*batch, a.shape[-1], 1), a.real.dtype),) * 2 for a in coefficients]
    return [_side(a, d) for a, (d, _) in zip(coefficients, loops.fori_loop(0, 2, balance_both, start), strict=True)]


def _side(a: Array, balancing: Array) -> Side:
    return Side(balancing, rebalance(BlockRow.of(a), balancing).base)


def _scaled(coefficients: tuple[Array, ...]) -> tuple[list[Side], Array]:
    """The sides of a continuous equation, and the factor that they were multiplied by.

    It brings the typical eigenvalue just within one, and their mean into the left half-plane.
    """
    sides = _balanced_together(coefficients)
    peak = functools.reduce(jnp.maximum, (dense.size_of(side.matrix) for side in sides))
    scale = dense.power_of_two(-dense.exponent(peak), peak.dtype)
    size = functools.reduce(jnp.maximum, (typical_size(side.matrix * scale) for side in sides))
    mean = sum(dense.trace(side.matrix.real) / side.matrix.shape[-1] for side in sides)
    scale = dense.power_of_two(-dense.exponent(peak) - dense.exponent(size) - 1, peak.dtype)
    scale = jnp.where(mean > 0, -scale, scale)
    matrices = [side.matrix * scale for side in sides]
    resolvents = [invert((-BlockRow.of(a)).shift(1).base)[0] for a in matrices]
    return [Side(side.balancing, *both) for side, *both in zip(sides, matrices, resolvents, strict=True)], scale


@dataclasses.dataclass(frozen=True)
class _Solve:
    tree: jax.tree_util.PyTreeDef  # of the factors
    is_transposed: bool

    def __call__(self, c: Array, *leaves: Array) -> Array:
        equation, scale, steps, goal, trusted = jax.tree.unflatten(self.tree, leaves)
        equation = equation.transposed() if self.is_transposed else equation
        tame, size = dense.tamed(c, near_one=False)
        tame = tame / equation.weights * jnp.where(scale < 0, -1, 1).astype(scale.dtype)
        wanted = jnp.isfinite(size * (0 * scale + 1))
        fast = refined(equation, functools.partial(doubling.solve, equation, steps), tame, goal, wanted & trusted)

        def safely() -> Array:
            safe = refined(equation, functools.partial(by_schur.solve, equation), tame, goal, wanted & ~trusted)
            return jnp.where(trusted, fast, safe)

        x = rare.branch(wanted & ~trusted, safely, fast) * equation.weights
        x = dense.times_power_of_two(x, dense.exponent(size) + dense.exponent(scale))
        if equation.own_right is None:
            x = jnp.where(dense.everywhere(c == dense.adjoint(c)), dense.hermitian_part(x), x)
        return x * dense.nan_unless(wanted, x.dtype)
