"""The self-consistent density, by Anderson acceleration and implicit differentiation."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmatfun import _checks as checks
from jaxmatfun._binding import primitive
from jaxmatfun._dense import kernels, krylov
from jaxmatfun._dense.inversion import invert
from jaxmatfun._settings import own_settings
from jaxmatfun._tracing.reverse_rules import in_both_modes
from jaxmatfun._tracing.traced import Traced, jit_if_reusable, trace
from jaxmatfun.quantum._density import density_of
from jaxmatfun.quantum._problem import Problem, as_problem

_HISTORY = 8
# Without a tolerance, the iteration also ends when a small residual has stopped halving: after this many
# steps within a thousand roundings, and after three times as many above that.
_PATIENCE = 4


class SelfConsistentResult(NamedTuple):
    """What `self_consistent_density` returns. `converged` and `steps` have the batch's shape.

    >>> quantum.SelfConsistentResult._fields
    ('density', 'converged', 'steps')
    """

    density: Array
    converged: Array
    steps: Array


jax.export.register_namedtuple_serialization(SelfConsistentResult, serialized_name="jaxmatfun.SelfConsistentResult")


def self_consistent_density(
    fock: Callable[[Array], Array],
    guess: ArrayLike,
    *,
    n_occupied: ArrayLike,
    beta: ArrayLike | None = None,
    overlap: ArrayLike | None = None,
    tol: float | None = None,
    max_steps: int = 100,
) -> SelfConsistentResult:
    """Solve P = density_matrix(fock(P)), starting from the density `guess`.

    The density is differentiable at any order, in both modes, in whatever `fock` closes over, in `overlap`
    and in `beta`. Derivatives come from the equation, not from the steps, so the guess does not enter.

    The iteration ends once a step changes no entry of P by more than `tol`; by default, at rounding level.
    Otherwise `converged` is false, and the density and its derivatives are NaN. A derivative whose response
    equation cannot be solved is NaN too.

    >>> H = jnp.array([[0.5, -1.0], [-1.0, -0.5]])
    >>> result = quantum.self_consistent_density(lambda P: H + 2 * jnp.diag(jnp.diag(P)), jnp.eye(2) / 2, n_occupied=1)
    >>> print(result.converged, jnp.diag(result.density).round(4))
    True [0.377 0.623]
    """
    checks.check_callable(fock, "fock", "lambda P: H + U * jnp.diag(jnp.diag(P))")
    if not hasattr(max_steps, "__index__") or checks.concrete(max_steps) is None or operator.index(max_steps) < 1:
        raise ValueError(f"max_steps must be a positive integer that is not traced, got {max_steps!r}.")
    if tol is not None and (np.ndim(tol) or ((value := checks.concrete(tol)) is not None and not value > 0)):
        raise ValueError(f"tol must be one positive number, or None for rounding level, got {tol!r}.")
    if n_occupied is None:
        raise TypeError("n_occupied must be a number of occupied levels, got None.")
    start = checks.as_matrix(guess, "guess")
    matrix = jax.eval_shape(lambda p: checks.as_matrix(fock(p), "fock(guess)"), start)
    if matrix.shape[-1] != start.shape[-1]:
        raise ValueError(f"fock must keep the size of its argument, but maps shape {start.shape} to {matrix.shape}.")
    start = checks.common_matrices({"guess": start, "fock(guess)": jnp.zeros(matrix.shape, matrix.dtype)})[0]
    problem = as_problem(start, overlap, None, n_occupied, beta)
    start = jnp.broadcast_to(problem.h, problem.batch + start.shape[-2:])
    if start.size == 0:
        return SelfConsistentResult(start, jnp.ones(problem.batch, bool), jnp.zeros(problem.batch, np.int32))
    traced = Traced.of(in_both_modes(trace(lambda p: jnp.asarray(fock(p)), start, "fock")))
    return _solve(traced, problem._replace(h=start), tol, max_steps=operator.index(max_steps))


@jit_if_reusable("max_steps")
def _solve(fock: Traced, problem: Problem, tol: Any, *, max_steps: int) -> SelfConsistentResult:
    dtype = problem.h.dtype

    def residual(p: Array) -> Array:
        f = fock(p.astype(dtype))
        return density_of(problem._replace(h=jnp.broadcast_to(f, p.shape).astype(p.dtype)), method="eigh") - p

    with own_settings():
        start = primitive.symmetrise(checks.widen(lax.stop_gradient(problem.h)))
        iterate = functools.partial(_anderson, tol=tol, max_steps=max_steps)
        p, (converged, steps) = lax.custom_root(residual, start, iterate, krylov.solve, has_aux=True)
        p = p * kernels.nan_unless(converged > 0, p.dtype)
        first = jnp.broadcast_to(fock(problem.h), p.shape)
        p = primitive.report("self_consistent_density", p.ndim - 2, p, first, *jax.tree.leaves(problem))
        return SelfConsistentResult(p.astype(dtype), converged[..., 0, 0] > 0, steps[..., 0, 0].astype(np.int32))


class _State(NamedTuple):
    p: Array
    images: Array  # the last few P + residual, along the first axis
    residuals: Array
    best: Array  # the smallest residual that was a real gain, and the steps since
    idle: Array
    converged: Array
    running: Array
    steps: Array
    passes: Array


def _anderson(residual: Callable[[Array], Array], start: Array, *, tol: Any, max_steps: int) -> tuple[Array, Any]:
    """The last density, whether it converged, and the number of steps, as floats since they pass for a root's."""
    u = kernels.unit_roundoff(start.dtype)

    def advance(state: _State) -> _State:
        r = residual(state.p)
        error, size = kernels.largest(jnp.abs(r)), kernels.largest(jnp.abs(state.p + r)).clip(1)
        gained = error < state.best / 2
        idle = jnp.where(gained, 0, state.idle + 1)
        patience = jnp.where(error <= 1000 * u * size, _PATIENCE, 3 * _PATIENCE)
        at_rounding = (error <= 16 * u * size) | ((idle >= patience) & (error <= u ** (2 / 3) * size))
        converged = at_rounding if tol is None else error <= tol
        slot = state.passes % _HISTORY
        images, residuals = state.images.at[slot].set(state.p + r), state.residuals.at[slot].set(r)
        known = (jnp.arange(_HISTORY) <= state.passes).reshape(-1, *(1,) * r.ndim)
        weights = _least_squares(jnp.where(known, r - residuals, 0), r)
        p = jnp.where(converged, state.p, state.p + r - jnp.sum(weights * (state.p + r - images), axis=0))
        best, running = jnp.where(gained, error, state.best), ~converged & jnp.isfinite(error)
        return _State(
            p, images, residuals, best, idle, converged, running, state.steps + state.running, state.passes + 1
        )

    history, zero = jnp.zeros_like(start, shape=(_HISTORY, *start.shape)), jnp.zeros_like(start.real[..., :1, :1])
    state = _State(start, history, history, zero + jnp.inf, zero, zero > 0, zero == 0, zero, jnp.asarray(0))
    state = lax.while_loop(lambda s: jnp.any(s.running) & (s.passes < max_steps), advance, state)
    # The last image, unlike a mixture, is a true density matrix.
    p = jnp.where(state.converged, state.images[(state.passes - 1) % _HISTORY], jnp.nan)
    return p, (state.converged.astype(zero.dtype), state.steps)


def _least_squares(columns: Array, target: Array) -> Array:
    """The weights, along the first axis, of the combination of matrices that is nearest the target."""
    scales = krylov.reciprocal(kernels.frobenius_norm(columns))
    units = columns * scales
    gram = jnp.moveaxis(krylov.inner(units[:, None], units)[..., 0, 0], (0, 1), (-2, -1))
    # The ridge only keeps dependent columns harmless. It moves the path, not the fixed point.
    inverse, _ = invert(gram + 1000 * kernels.unit_roundoff(gram.dtype) * jnp.eye(len(columns), dtype=gram.dtype))
    weights = jnp.sum(inverse * jnp.moveaxis(krylov.inner(units, target)[..., 0], 0, -1), axis=-1)
    return jnp.moveaxis(weights, -1, 0)[..., None, None] * scales
