"""Pulay's iteration for a self-consistent density, in an orthonormal basis."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._binding import primitive
from jaxmatfun._dense import flow, kernels, krylov
from jaxmatfun._dense.inversion import invert

# The usual choice in quantum chemistry. Older errors are nearly dependent, and fewer converge slowly.
_HISTORY = 8
# Without a tolerance, the iteration also ends when a small change has stopped halving: after this many
# steps within a thousand roundings, and after three times as many above that.
_PATIENCE = 4
# The commutator vanishes for any filling of F's own levels. If it has not led anywhere by now, the change takes over.
_COMMUTATOR_STEPS = 50


class Groups(NamedTuple):
    """For each batch axis, whether its members are coupled."""

    coupled: list[Array]

    def total(self, x: Array) -> Array:
        return self._over(jnp.sum, x)

    def largest(self, x: Array) -> Array:
        return self._over(jnp.max, x)

    def _over(self, reduce: Callable[..., Array], x: Array) -> Array:
        """For a number of shape (..., 1, 1) for each member, that of its group."""
        for axis, coupled in enumerate(self.coupled, start=-2 - len(self.coupled)):
            x = jnp.where(coupled, reduce(x, axis=axis, keepdims=True), x)
        return x


class Options(NamedTuple):
    groups: Groups
    noise: Array | int  # the factor by which the basis magnifies rounding
    tol: Any
    max_steps: int
    by_commutator: bool


class Solution(NamedTuple):
    density: Array  # NaN unless it converged
    converged: Array
    steps: Array


def find_groups(fock: Callable[[Array], Array], p: Array, shared: int) -> Groups:
    """An axis is coupled if its first member acts on another's Fock matrix. The last `shared` always are."""
    rank = p.ndim - 2
    tested = [axis for axis in range(rank - shared) if p.shape[axis] != 1]
    coupled = [jnp.asarray(axis >= rank - shared) for axis in range(rank)]
    if not tested:
        return Groups(coupled)
    rows, columns = (index.astype(p.real.dtype) for index in kernels.index_grid(p.shape[-1]))
    nudge = jnp.cos((rows + 1) * (columns + 1)) / (8 * p.shape[-1])
    is_first = [lax.broadcasted_iota(np.int32, p.shape, axis) == 0 for axis in tested]
    # In a loop, so that the same code gives the same bits for the members that are not touched.
    plain, *moved = lax.map(fock, jnp.stack([p, *(p + first * nudge for first in is_first)]))
    for axis, first, other in zip(tested, is_first, moved, strict=True):
        coupled[axis] = jnp.any(~first & (jnp.abs(other - plain) > 0))
    return Groups(coupled)


class _State(NamedTuple):
    p: Array
    found: Array  # the density of the last Fock matrix
    focks: Array  # the last few, along the first axis
    errors: Array
    best: Array  # the smallest change that was a real gain, and the steps since
    idle: Array
    converged: Array
    running: Array
    steps: Array
    passes: Array


def iterate(
    fock: Callable[[Array], Array], occupy: Callable[[Array], tuple[Array, Array]], start: Array, options: Options
) -> Solution:
    """occupy(F) gives a density, and whether F has no other."""
    u, groups = kernels.product_roundoff(start.dtype), options.groups

    def advance(state: _State) -> _State:
        f = fock(state.p)
        found, is_unique = occupy(f)
        change = groups.largest(kernels.largest(jnp.abs(found - state.p)))
        gained = change < state.best / 2
        idle = jnp.where(gained, 0, state.idle + 1)
        rounding = u * groups.largest(options.noise + 0 * change)
        patience = jnp.where(change <= 1000 * rounding, _PATIENCE, 3 * _PATIENCE)
        stalled = (idle >= patience) & (change <= jnp.maximum(u ** (2 / 3), jnp.minimum(1000 * rounding, u**0.3)))
        settled = (change <= 16 * u) | stalled if options.tol is None else change <= options.tol

        # The guess need not be any Fock matrix's density, so it stays out of the history.
        product = kernels.matmul(f, state.p)
        by_commutator = options.by_commutator & (state.passes < _COMMUTATOR_STEPS)
        error = jnp.where(by_commutator, product - kernels.adjoint(product), found - state.p)
        age = jnp.where(by_commutator | (not options.by_commutator), state.passes - 1, state.passes - _COMMUTATOR_STEPS)
        slot = jnp.maximum(age, 0) % _HISTORY
        focks, errors = krylov.with_entry(state.focks, slot, f), krylov.with_entry(state.errors, slot, error)
        known = (jnp.arange(_HISTORY) <= age).reshape(-1, *(1,) * f.ndim)
        weights = _least_squares(jnp.where(known, error - errors, 0), error, groups)
        p, _ = occupy(f - jnp.sum(jnp.where(known, weights * (f - focks), 0), axis=0))

        running = state.running & ~settled & jnp.isfinite(change)
        converged = settled & (groups.largest(jnp.where(is_unique, 0, 1) + 0 * change) == 0)
        return _State(
            jnp.where(running, p, state.p),
            jnp.where(state.running, found, state.found),
            focks,
            errors,
            jnp.where(gained, change, state.best),
            idle,
            jnp.where(state.running, converged, state.converged),
            running,
            state.steps + state.running,
            state.passes + 1,
        )

    history, zero = krylov.empty_stack(start, _HISTORY), jnp.zeros_like(start.real[..., :1, :1])
    state = _State(start, start, history, history, zero + jnp.inf, zero, zero > 0, zero == 0, zero, jnp.asarray(0))
    state = flow.while_loop(lambda s: jnp.any(s.running) & (s.passes < options.max_steps), advance, state)
    return Solution(jnp.where(state.converged, state.found, jnp.nan), state.converged, state.steps)


def _least_squares(columns: Array, target: Array, groups: Groups) -> Array:
    """The weights, along the first axis, of the combination of matrices that is nearest the target."""
    scales = krylov.reciprocal(jnp.sqrt(groups.total(krylov.inner(columns, columns))))
    units = columns * scales
    gram = jnp.moveaxis(groups.total(krylov.inner(units[:, None], units))[..., 0, 0], (0, 1), (-2, -1))
    # The ridge only keeps dependent columns harmless. It moves the path, not the fixed point.
    ridge = 1000 * kernels.unit_roundoff(gram.dtype) * jnp.eye(len(columns), dtype=gram.dtype)
    inverse, _ = primitive.freeze(invert, gram + ridge)
    weights = jnp.sum(inverse * jnp.moveaxis(groups.total(krylov.inner(units, target))[..., 0], 0, -1), axis=-1)
    return jnp.moveaxis(weights, -1, 0)[..., None, None] * scales
