"""Solving again for the residual, until that is rounding: in the balanced coordinates, and in the user's."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmatfun._algorithms.equations.factors import Equation
from jaxmatfun._algorithms.general.verdict import TOLERATED_LOSS
from jaxmatfun._core import dense, loops

# A residual is refined to this many roundings of the equation's terms, times the hump. Schur's method leaves about ten.
# Far from normal, refining further makes the solution worse: it magnifies the rounding of the residual itself.
REFINED_RESIDUAL = 4


class Goal(NamedTuple):
    roundings: Array  # of the balanced equation's terms, in norm
    condition: Array
    unbalanced_size: Array

    @staticmethod
    def of(equation: Equation, hump: Array, condition: Array) -> "Goal":
        roundings = jnp.minimum(REFINED_RESIDUAL * hump, TOLERATED_LOSS)
        return Goal(roundings, jnp.maximum(condition, 1), equation.unbalanced().size())


class _Misses(NamedTuple):
    """Three measures of a residual, each in roundings of the equation's terms."""

    balanced: Array
    for_the_user: Array
    entrywise: Array


class _Refinement(NamedTuple):
    x: Array
    residual: Array
    misses: _Misses
    least: _Misses  # so far
    is_running: Array


def refined(equation: Equation, solve: Callable[[Array], Array], c: Array, goal: Goal, wanted: Array) -> Array:
    """Steps go on while they halve a measure that is above its goal. X is NaN if the residual stays large in norm."""
    goals: tuple[Array | int, ...] = goal.roundings, TOLERATED_LOSS, TOLERATED_LOSS

    def advance(state: _Refinement) -> _Refinement:
        x = jnp.where(state.is_running, state.x + solve(state.residual), state.x)
        residual = c - equation.apply(x)
        misses = _measured(equation, c, x, residual, goal)
        gains = [(new > aim) & (new < old / 2) for new, old, aim in zip(misses, state.least, goals, strict=True)]
        least = _Misses(*map(jnp.minimum, misses, state.least))
        return _Refinement(x, residual, misses, least, state.is_running & (gains[0] | gains[1] | gains[2]))

    unknown = _Misses(*[jnp.full(wanted.shape, jnp.inf, c.real.dtype)] * 3)
    first = _Refinement(jnp.zeros_like(c), c, unknown, unknown, wanted)
    last = loops.while_loop(lambda state: jnp.any(state.is_running), advance, first)
    # A sum of n terms errs by about √n roundings of them.
    most = TOLERATED_LOSS * math.sqrt(max(c.shape[-2:]))
    return last.x * dense.nan_unless((last.misses.balanced < most) & ~(last.misses.for_the_user >= most), c.dtype)


def _measured(equation: Equation, c: Array, x: Array, residual: Array, goal: Goal) -> _Misses:
    u, tiny = dense.product_roundoff(c.dtype), jnp.finfo(c.dtype).tiny
    weights = equation.weights / dense.largest(equation.weights)
    of_c, of_x, of_residual = map(dense.magnitude, (c, x, residual))

    def in_norm(size: Array, weights: Array | float) -> Array:
        terms = size * dense.largest(of_x * weights) + dense.largest(of_c * weights)
        return dense.largest(of_residual * weights) / jnp.maximum(u * terms, tiny)

    # An ill-conditioned equation turns a residual that is rounding in norm into an error that is not. An entry below
    # this is too small for that, also after the balancing is undone.
    negligible = equation.size() * dense.largest(of_x * weights) / goal.condition
    entrywise = dense.largest(of_residual / jnp.maximum(u * (equation.terms(x) + of_c + negligible), tiny))
    return _Misses(in_norm(equation.size(), 1), in_norm(goal.unbalanced_size, weights), entrywise)
