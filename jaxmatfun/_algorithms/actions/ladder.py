"""Long steps for an operator that is not Hermitian, but whose spectrum lies near a line, as in diffusion with drift.

Chebyshev's series then takes far longer steps than Taylor's: their length grows as the square of the degree. How long
depends on how far the operator is from normal, which no cheap bound tells. So ever longer steps are tried on a probe,
until one cancels. Each also shows how fast the slowest mode decays, and the interval's near end is moved there.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._algorithms.actions import coefficients
from jaxmatfun._algorithms.actions.operators import Operator
from jaxmatfun._algorithms.actions.polynomials import ScaledOperator
from jaxmatfun._core import dense, loops
from jaxmatfun._core.block_rows.table import MAX_ORDER

# The length of the first trial step, in units of one over the disc's radius. Even for an eigenvalue on the disc's rim,
# its series cancels by only exp(0.42 · 8), which is 29.
_FIRST_STEP = 8
# Each trial step is this many times as long as the last. A step of length h locates the slowest mode to about 1 / (2h),
# so the next one misjudges its decay by a factor of e² at most.
_RISE = 4
# A trial fails if its terms add up to this many times their sum. A step of Taylor's series cancels that much at worst.
_MOST_CANCELLATION = 32
# The longest step, as |t| times the radius, for a decaying exponential. Its Chebyshev series needs about √(2 · 65 z)
# terms to fall by exp(-65), which is rounding with room for derivatives. At z = 2000 that is the table's 512.
_LONGEST_DAMPED = 2000
# The most trials. Five lead from the first step to the longest, as 8 · 4⁴ exceeds 2000, and each may be tried twice.
_MOST_TRIES = 10


class Rung(NamedTuple):
    """Steps up to this length hold on this interval, with this many terms. The length is zero if none was found."""

    centre: Array
    radius: Array
    length: Array
    terms: Array


class _Climb(NamedTuple):
    best: Rung
    near: Array  # the interval's near end, from the disc's centre
    length: Array
    slowest: Array  # the last result, in which the slowest modes stand out
    wildest: Array  # the last term, in which those furthest from the interval do
    ceiling: Array  # the shortest length that has failed for good
    tries_left: Array


class _Trial(NamedTuple):
    k: Array
    before: Array
    term: Array
    total: Array
    size: Array  # the sum of the terms' norms
    last_counted: Array


def highest_rung(operator: Operator, like: Array, centre: Array, radius: Array, t: Array, wanted: Array) -> Rung:
    """The longest Chebyshev step towards t that holds on a probe, for a spectrum within this disc."""
    direction, side, is_damped = t / jnp.abs(t), coefficients.side_of(t), coefficients.is_damped(t)
    longest = jnp.minimum(jnp.abs(t), jnp.where(is_damped, _LONGEST_DAMPED, coefficients.TABLE_RADIUS) / radius)
    random = operator.random(like, 0)

    def unit(x: Array) -> Array:
        return x / operator.norm(x)

    def climb(state: _Climb) -> _Climb:
        half = (state.near + radius) / 2
        x = ScaledOperator(operator, centre + side * (state.near - half), half)
        table = coefficients.chebyshev_table(direction * (state.length * half))
        trial = _try(x, unit(random + state.slowest + state.wildest), table)
        size = operator.norm(trial.total)
        holds = (trial.k < len(table)) & (trial.size <= _MOST_CANCELLATION * size)
        found = Rung(x.centre, half, state.length, trial.k)
        # The slowest modes are about half of the probe.
        overshoot = jnp.where(is_damped, -jnp.log(2 * size), 0)
        near = jnp.clip(state.near - overshoot / (state.length * jnp.abs(t.real / jnp.abs(t))), -radius / 2, radius)
        near = jnp.where(jnp.isfinite(near), near, state.near)
        # A step that failed by overshooting is tried again. After any other, one of half its length is.
        is_excused = (state.near - near) * state.length > 1
        ceiling = jnp.where(holds | is_excused, state.ceiling, state.length)
        length = jnp.minimum(jnp.where(holds, jnp.minimum(_RISE * state.length, longest), state.length), ceiling / 2)
        best = jax.tree.map(lambda new, old: jnp.where(holds, new, old), found, state.best)
        # With few steps left to take, one more rung would cost as much as it saves.
        goes_on = (length > best.length) & (length * radius > _FIRST_STEP / 2) & (_RISE * best.length < jnp.abs(t))
        slowest, wildest = (jnp.nan_to_num(unit(y), posinf=0, neginf=0) for y in (trial.total, trial.term))
        return _Climb(best, near, length, slowest, wildest, ceiling, jnp.where(goes_on, state.tries_left - 1, 0))

    nothing = Rung(centre, radius, 0 * radius, jnp.zeros((), np.int32))
    pays = wanted & (jnp.abs(t) * radius > _RISE * _FIRST_STEP) & jnp.isfinite(radius * jnp.abs(t))
    tries = jnp.where(pays, np.int32(_MOST_TRIES), 0)
    start = _Climb(
        nothing, radius, _FIRST_STEP / radius, unit(jnp.ones_like(like)), 0 * random, radius * jnp.inf, tries
    )
    return loops.while_loop(lambda state: state.tries_left > 0, climb, start).best


def _try(x: ScaledOperator, probe: Array, table: Array) -> _Trial:
    """Sum until the terms are negligible, for derivatives too, and also for a mode that the probe barely holds."""
    share = dense.unit_roundoff(probe.dtype) / coefficients.ORDER_WEIGHT
    floor = share / jnp.sqrt(jnp.asarray(x.operator.size(probe), probe.real.dtype))

    def add_term(state: _Trial) -> _Trial:
        k, term = state.k, state.term
        size = jnp.abs(table[k]) * x.operator.norm(term)
        following = jnp.where(k > 0, 2, 1).astype(size.dtype) * x(term) - state.before
        counted = jnp.where(size <= floor * state.size, state.last_counted, k)
        return _Trial(k + 1, term, following, state.total + table[k] * term, state.size + size, counted)

    def is_open(state: _Trial) -> Array:
        is_sound = state.size < _MOST_CANCELLATION * math.exp(_RISE)
        return (state.k <= jnp.maximum(state.last_counted + 2, 2 * MAX_ORDER)) & (state.k < len(table)) & is_sound

    zero = jnp.zeros((), np.int32)
    first = _Trial(zero, 0 * probe, probe, 0 * probe, jnp.zeros((), probe.real.dtype), zero)
    last = loops.while_loop(is_open, add_term, first, x.operator.pace(probe, 1))
    return last._replace(k=jnp.where(last.k > last.last_counted + 2, last.k, len(table)))
