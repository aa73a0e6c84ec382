"""The iteration for a self-consistent density, in an orthonormal basis.

It starts as Pulay's, which is the quickest on molecules. In a metal the charge then sloshes from one end to the other,
so it starts again with Anderson's damped mixing of Fock matrices, and shortens each step that overshoots.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmatfun._algorithms.linalg import krylov
from jaxmatfun._core import dense, loops
from jaxmatfun.quantum._groups import Groups
from jaxmatfun.quantum._history import History

# The steps that Pulay's method remembers: the usual number in quantum chemistry. Older errors are nearly dependent, and
# fewer converge slowly.
_PULAY_HISTORY = 8
# The steps that Anderson's mixing remembers. A metal has a slow mode for each long wave of charge, and with only 8,
# chains of 200 sites take up to twice as many steps.
_HISTORY = 16
# Without a tolerance, the iteration also ends when a small change has stopped halving: after this many
# steps within a thousand roundings, and after three times as many above that.
_PATIENCE = 4
# Pulay's error is the commutator [F, P] for this many steps, and then the change in P. The commutator vanishes for any
# filling of F's levels, so it can stall at a wrong one.
_COMMUTATOR_STEPS = 50
# Damped mixing takes over once the steps' swings add up to this. A swing is the change in the Fock matrix over the
# spread of its levels, and at most one. Sloshing charge swings by one in every step, where a molecule's swings add up
# to 4 at most, even from a guess of zero.
_SLOSHING = 6
# Below this swing, Pulay's iteration has caught hold after all.
_CALM = 0.1
# Anderson's share of each residual. From 0.2 to 0.5, chains, rings and slabs take about as many steps.
_DAMPING = 0.4
# A step is cut by a factor of 1.5 to 10 at a time, so this many cuts undo an overshoot of up to 10⁷.
_MOST_CUTS = 7

Occupy = Callable[[Array], tuple[Array, Array]]


class Options(NamedTuple):
    groups: Groups
    weights: Array | int  # of the members
    noise: Array | int  # the factor by which the basis magnifies rounding
    tol: Any
    max_steps: int
    by_commutator: bool

    def inner(self, a: Array, b: Array) -> Array:
        return self.groups.total(self.weights * krylov.inner(a, b))


class Iterated(NamedTuple):
    density: Array  # NaN unless it converged
    converged: Array
    steps: Array


class _Mixture(NamedTuple):
    """A combination of earlier densities, and the same combination of their Fock matrices."""

    density: Array
    fock: Array


class _State(NamedTuple):
    p: Array  # the density of the mixture's Fock matrix
    mixture: _Mixture
    found: Array
    history: History
    age: Array  # the steps since the history was emptied. It is -1 at the guess, which is no Fock matrix's density
    swings: Array
    is_damped: Array
    best: Array  # the smallest change that was a real gain, and the steps since
    idle: Array
    converged: Array
    running: Array
    steps: Array
    passes: Array


def iterate(fock: Callable[[Array], Array], occupy: Occupy, start: Array, options: Options) -> Iterated:
    """occupy(F) gives a density, and whether F has no other."""
    groups = options.groups

    def advance(state: _State) -> _State:
        f = fock(state.p)
        found, is_unique = occupy(f)
        change = groups.largest(dense.largest(jnp.abs(found - state.p)))
        gained = change < state.best / 2
        state = state._replace(best=jnp.where(gained, change, state.best), idle=jnp.where(gained, 0, state.idle + 1))
        settled = _has_settled(state, f, change, options)
        running = state.running & ~settled & jnp.isfinite(change)
        converged = settled & (groups.largest(jnp.where(is_unique, 0, 1) + 0 * change) == 0)

        swing = jnp.where(state.age >= 0, _swing(f, state.mixture.fock, options), 0)
        restarts = ~state.is_damped & (state.swings + swing > _SLOSHING) & (swing > _CALM)
        new, target = _extrapolated(state, f, found, options)
        p, mixture = _step_towards(target, state, f, running & state.is_damped & (state.age >= 0), occupy, options)
        return new._replace(
            p=jnp.where(running, jnp.where(restarts, start, p), state.p),
            mixture=mixture,
            # A metal's response magnifies the error of P in the next density.
            found=jnp.where(state.running, jnp.where(state.is_damped, state.p, found), state.found),
            age=jnp.where(restarts, -1, new.age + 1),
            swings=state.swings + swing,
            is_damped=state.is_damped | restarts,
            best=jnp.where(restarts, jnp.inf, state.best),
            converged=jnp.where(state.running, converged, state.converged),
            running=running,
            steps=state.steps + state.running,
            passes=state.passes + 1,
        )

    zero, mixture = jnp.zeros_like(start.real[..., :1, :1]), _Mixture(start, start)
    state = _State(
        *(start, mixture, start, History.empty(mixture, start, _HISTORY - 1)),
        age=zero - 1,
        swings=zero,
        is_damped=zero > 0,
        best=zero + jnp.inf,
        idle=zero,
        converged=zero > 0,
        running=zero == 0,
        steps=zero,
        passes=jnp.asarray(0),
    )
    state = loops.while_loop(lambda s: jnp.any(s.running) & (s.passes < options.max_steps), advance, state)
    return Iterated(jnp.where(state.converged, state.found, jnp.nan), state.converged, state.steps)


def _has_settled(state: _State, f: Array, change: Array, options: Options) -> Array:
    if options.tol is not None:
        return change <= options.tol
    u, largest = dense.product_roundoff(f.dtype), options.groups.largest
    level = 1000 * u * largest(options.noise + 0 * change)
    is_small = change <= jnp.maximum(u ** (2 / 3), jnp.minimum(level, u**0.3))
    residual, size = largest(dense.size_of(f - state.mixture.fock)), largest(dense.size_of(f))
    # In a metal the rounding of F alone can change P by more than that.
    is_small |= state.is_damped & (residual <= level * size) & (change <= u**0.3)
    is_rounding = (change <= 16 * u) | ((residual <= 16 * u * size) & (change <= level) & is_small)
    return is_rounding | (is_small & (state.idle >= jnp.where(change <= level, _PATIENCE, 3 * _PATIENCE)))


def _swing(f: Array, last: Array, options: Options) -> Array:
    spread = last - dense.on_diagonal(f.shape[-1]) * dense.trace(last) / f.shape[-1]
    return jnp.sqrt(jnp.fmin(options.inner(f - last, f - last) / options.inner(spread, spread), 1))


def _extrapolated(state: _State, f: Array, found: Array, options: Options) -> tuple[_State, _Mixture]:
    """The state with this step in its history, and the mixture of that history whose error is least."""
    error, age, is_damped = found - state.p, state.age, state.is_damped
    if options.by_commutator:
        product = dense.matmul(f, state.p)
        error = jnp.where(state.passes < _COMMUTATOR_STEPS, product - dense.adjoint(product), error)
        age = jnp.where((state.passes == _COMMUTATOR_STEPS) & ~is_damped, 0, age)
    error = jnp.where(is_damped, f - state.mixture.fock, error)
    latest = jax.tree.map(
        lambda new, old: jnp.where(is_damped & (age >= 0), old + _DAMPING * (new - old), new),
        _Mixture(state.p, f),
        state.mixture,
    )
    history = state.history.with_step(latest, error, state.passes, options.groups)
    remembered = jnp.minimum(age, jnp.where(is_damped, _HISTORY, _PULAY_HISTORY) - 1)
    return state._replace(history=history, age=age), history.best(remembered, state.passes, options.groups)


class _Search(NamedTuple):
    p: Array
    length: Array  # of the step that gave it
    cut: Array  # the factor on that length for the next try, or one
    tries: Array


def _step_towards(
    target: _Mixture, state: _State, f: Array, is_guarded: Array, occupy: Occupy, options: Options
) -> tuple[Array, _Mixture]:
    """The next density and its mixture. A guarded step is cut until it has not overshot by much.

    Under a repulsion, the Harris functional is concave in the mixture and greatest at the solution. Its slope along a
    step dF is tr(dF (P - the mixture's density)), with P the density of the mixture's Fock matrix. That takes no Fock
    build.
    """
    inner, last, u = options.inner, state.mixture, dense.product_roundoff(f.dtype)
    residual, step = jax.tree.map(jnp.subtract, (_Mixture(state.p, f), target), (last, last))
    # A slope within √u of zero is rounding soon after, and by then the problem is linear.
    is_guarded &= (inner(*step) > 0) & (inner(residual.fock, residual.fock) > u * inner(f, f))
    is_downhill = is_guarded & (inner(step.fock, residual.density) <= 0) & (inner(*residual) > 0)
    step = jax.tree.map(lambda plain, mixed: jnp.where(is_downhill, _DAMPING * plain, mixed), residual, step)
    first_slope = inner(step.fock, residual.density)

    def at(length: Array) -> _Mixture:
        return jax.tree.map(lambda x, dx, whole: jnp.where(is_guarded, x + length * dx, whole), last, step, target)

    def attempt(search: _Search) -> _Search:
        mixture = at(length := search.length * search.cut)
        p, _ = occupy(mixture.fock)
        slope = inner(step.fock, p - mixture.density)
        has_overshot = is_guarded & (first_slope > 0) & (slope < -first_slope / 2)
        cut = jnp.where(has_overshot, jnp.maximum(first_slope / (first_slope - slope), 0.1), 1)
        return _Search(p, length, cut, search.tries + 1)

    first = _Search(state.p, jnp.ones_like(state.best), jnp.ones_like(state.best), jnp.asarray(0))
    search = loops.while_loop(lambda s: (s.tries == 0) | (jnp.any(s.cut < 1) & (s.tries <= _MOST_CUTS)), attempt, first)
    return search.p, at(search.length)
