"""Sylvester's equation and its discrete twin, differentiable at every order.

The solution is linear in C, so each derivative is one more solve with the same factors, as JAX's rule for a linear
solve has it.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._binding import placement, primitive
from jaxmatfun._dense import flow, kernels, rare
from jaxmatfun._dense.inversion import invert
from jaxmatfun._equations import by_schur, doubling
from jaxmatfun._equations.factors import Equation, Side, left_side, typical_size
from jaxmatfun._general import verdict
from jaxmatfun._general.balancing import Scales, rebalance
from jaxmatfun._rows.row import Row
from jaxmatfun._settings import under_own_settings

# A residual is refined to this many roundings of the equation's terms, times the hump. Schur's method leaves about ten.
# Far from normal, refining further makes the solution worse: it magnifies the rounding of the residual itself.
_REFINED_RESIDUAL = 4
# The least at which balancing ends. What it leaves would pass for a hump.
_SLACK_BITS = 3


class Factors(NamedTuple):
    equation: Equation
    scale: Array  # which both coefficients were multiplied by; NaN if there is no unique solution
    steps: Array
    goal: Array  # for the residual
    trusted: Array  # whether a member takes the fast way


def solution(a: Array, b: Array | None, c: Array, *, is_continuous: bool) -> Array:
    """Without B, it is the adjoint of A. All have one dtype, and as many batch axes."""
    coefficients = [a] if b is None else [a, b]
    factors = primitive.freeze(_Factorise(is_continuous), *coefficients)
    return _solution(c, a, b, factors)


@jax.jit
@under_own_settings
@placement.automatic
def _solution(c: Array, a: Array, b: Array | None, factors: Factors) -> Array:
    c = jnp.broadcast_to(c, jnp.broadcast_shapes(c.shape[:-2], factors.scale.shape[:-2]) + c.shape[-2:])
    # Inside `shard_map`, JAX makes all that a linear solve closes over vary alike, so its code must expect that.
    c, a, b, factors = jax.tree.map(lambda x: placement.varying_with(flow.on_mesh(x), (c, factors)), (c, a, b, factors))
    leaves, tree = jax.tree.flatten(factors)
    is_continuous = factors.equation.is_continuous
    return lax.custom_linear_solve(
        lambda x: left_side(a, kernels.adjoint(a) if b is None else b, x, is_continuous=is_continuous),
        c,
        lambda _, c: primitive.freeze(_Solve(tree, is_transposed=False), c, *leaves),
        lambda _, c: primitive.freeze(_Solve(tree, is_transposed=True), c.mT, *leaves).mT,
    )


@dataclasses.dataclass(frozen=True)
class _Factorise:
    is_continuous: bool

    def __call__(self, *coefficients: Array) -> Factors:
        sides, scale = _scaled(coefficients) if self.is_continuous else _balanced(coefficients)
        equation = Equation(sides[0], sides[1] if len(sides) > 1 else None)
        steps, hump, trusted = doubling.count_steps(equation)
        finite = functools.reduce(jnp.logical_and, (kernels.everywhere(jnp.isfinite(a)) for a in coefficients))
        attempt = verdict.Attempt(kernels.nan_unless(finite, scale.dtype), None, trusted | ~finite)
        one_or_nan, choice = verdict.decide(attempt, lambda: by_schur.plan(equation), by_schur.Forms.blank(equation))
        hump = jnp.where(trusted, hump, jnp.where(choice.safe.is_nearly_normal, jnp.ones_like(hump), np.inf))
        goal = jnp.minimum(_REFINED_RESIDUAL * hump, verdict.TOLERATED_LOSS)
        return Factors(
            by_schur.with_forms(equation, choice.safe.factors), scale * one_or_nan, steps, goal, choice.trusted
        )


def _balanced(coefficients: tuple[Array, ...]) -> tuple[list[Side], Array]:
    columns = [Scales.of(a, _SLACK_BITS).balancing for a in coefficients]
    sides = [Side(d, rebalance(Row.of(a), d).base) for a, d in zip(coefficients, columns, strict=True)]
    return sides, jnp.ones((), columns[0].dtype)


def _scaled(coefficients: tuple[Array, ...]) -> tuple[list[Side], Array]:
    """So that the typical eigenvalue is just within one, and their mean is in the left half-plane."""
    sides, _ = _balanced(coefficients)
    peak = functools.reduce(jnp.maximum, (kernels.largest(kernels.magnitude(side.matrix)) for side in sides))
    scale = kernels.power_of_two(-kernels.exponent(peak), peak.dtype)
    size = functools.reduce(jnp.maximum, (typical_size(side.matrix * scale) for side in sides))
    mean = sum(kernels.trace(side.matrix.real) / side.matrix.shape[-1] for side in sides)
    scale = kernels.power_of_two(-kernels.exponent(peak) - kernels.exponent(size) - 1, peak.dtype)
    scale = jnp.where(mean > 0, -scale, scale)
    matrices = [side.matrix * scale for side in sides]
    resolvents = [invert((-Row.of(a)).shift(1).base)[0] for a in matrices]
    return [Side(side.balancing, *both) for side, *both in zip(sides, matrices, resolvents, strict=True)], scale


@dataclasses.dataclass(frozen=True)
class _Solve:
    tree: jax.tree_util.PyTreeDef  # of the factors
    is_transposed: bool

    def __call__(self, c: Array, *leaves: Array) -> Array:
        equation, scale, steps, goal, trusted = jax.tree.unflatten(self.tree, leaves)
        equation = equation.transposed() if self.is_transposed else equation
        tame, size = kernels.tamed(c, near_one=False)
        balancing = equation.left.balancing / equation.right.balancing.mT
        tame = tame / balancing * jnp.where(scale < 0, -1, 1).astype(scale.dtype)
        wanted = jnp.isfinite(size * (0 * scale + 1))
        fast = _refined(equation, functools.partial(doubling.solve, equation, steps), tame, goal, wanted & trusted)

        def safely() -> Array:
            safe = _refined(equation, functools.partial(by_schur.solve, equation), tame, goal, wanted & ~trusted)
            return jnp.where(trusted, fast, safe)

        x = rare.branch(wanted & ~trusted, safely, fast) * balancing
        x = kernels.times_power_of_two(x, kernels.exponent(size) + kernels.exponent(scale))
        if equation.own_right is None:
            x = jnp.where(kernels.everywhere(c == kernels.adjoint(c)), x / 2 + kernels.adjoint(x) / 2, x)
        return x * kernels.nan_unless(wanted, x.dtype)


class _Refinement(NamedTuple):
    x: Array
    residual: Array
    miss: Array  # the residual, in roundings of the equation's terms
    is_running: Array


def _refined(equation: Equation, solve: Callable[[Array], Array], c: Array, goal: Array, wanted: Array) -> Array:
    """Solve again for the residual, while that at least halves it. NaN if it stays large."""
    u = kernels.product_roundoff(c.dtype)

    def advance(state: _Refinement) -> _Refinement:
        x = jnp.where(state.is_running, state.x + solve(state.residual), state.x)
        residual = c - equation.apply(x)
        terms = equation.size() * kernels.largest(kernels.magnitude(x)) + kernels.largest(kernels.magnitude(c))
        miss = kernels.largest(kernels.magnitude(residual)) / jnp.maximum(u * terms, jnp.finfo(c.dtype).tiny)
        return _Refinement(x, residual, miss, state.is_running & (miss > goal) & (miss < state.miss / 2))

    first = _Refinement(jnp.zeros_like(c), c, jnp.full(wanted.shape, np.inf, c.real.dtype), wanted)
    last = lax.while_loop(lambda state: jnp.any(state.is_running), advance, first)
    # A sum of n terms errs by about √n roundings of them.
    return last.x * kernels.nan_unless(last.miss < verdict.TOLERATED_LOSS * math.sqrt(max(c.shape[-2:])), c.dtype)
