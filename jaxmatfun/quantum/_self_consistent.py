"""The public functions of a Hamiltonian that depends on its own density."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmatfun._algorithms.linalg import krylov
from jaxmatfun._core import checks, dense
from jaxmatfun._core.binding import placement
from jaxmatfun._core.settings import under_own_settings
from jaxmatfun._core.tracing.reverse_rules import in_both_modes
from jaxmatfun._core.tracing.traced import Traced, jit_if_reusable, trace
from jaxmatfun.quantum._basis import Basis
from jaxmatfun.quantum._fixed_point import FixedPoint, Model
from jaxmatfun.quantum._problem import Problem, as_problem
from jaxmatfun.quantum._stationary import LEAN_CYCLE, FockOfEnergy, stationary_energy


class SelfConsistentResult(NamedTuple):
    """What `self_consistent_density` returns.

    Attributes:
        density: Shape (..., n, n). NaN where the iteration did not converge.
        converged: Booleans, in the batch's shape without the axes of `weights`.
        steps: In that shape, the number of Fock matrices that the iteration built.

    >>> quantum.SelfConsistentResult._fields
    ('density', 'converged', 'steps')
    """

    density: Array
    converged: Array
    steps: Array


class SelfConsistentEnergyResult(NamedTuple):
    """What `self_consistent_energy` returns.

    Attributes:
        density, converged, steps: As in `SelfConsistentResult`.
        energy: The stationary value of energy − entropy / β, in the shape that `energy` returns.

    >>> quantum.SelfConsistentEnergyResult._fields
    ('density', 'converged', 'steps', 'energy')
    """

    density: Array
    converged: Array
    steps: Array
    energy: Array


for _result in (SelfConsistentResult, SelfConsistentEnergyResult):
    jax.export.register_namedtuple_serialization(_result, serialized_name=f"jaxmatfun.{_result.__name__}")


def self_consistent_density(
    fock: Callable[[Array], Array],
    guess: ArrayLike,
    *,
    n_occupied: ArrayLike,
    beta: ArrayLike | None = None,
    overlap: ArrayLike | None = None,
    tol: float | None = None,
    max_steps: int = 100,
    weights: ArrayLike | None = None,
    overlap_cutoff: ArrayLike | None = None,
    smearing: str = "fermi",
) -> SelfConsistentResult:
    """The solution of P = density_matrix(fock(P)).

    It is differentiable at any order, in both modes, in whatever `fock` closes over and in the other numbers.
    Derivatives come from the equation, not from the steps, so the guess does not enter.

    Args:
        fock: Maps densities of the guess's shape to Fock matrices. It may couple the members along a batch axis,
            such as spins or k-points, which is found by one extra call for each axis. Those then converge
            together. Others converge, and fail, one by one.
        guess: The first density, of shape (..., n, n).
        n_occupied, beta, overlap, weights, overlap_cutoff, smearing: As for `density_matrix`.
        tol: The iteration ends once a step changes no entry of P, in an orthonormal basis, by more than this.
            By default it goes on to rounding level.
        max_steps: The most Fock matrices to build.

    Returns:
        A `SelfConsistentResult`.

    NaN:
        If the iteration does not converge, or the solution has no gap at zero temperature. A step on the way
        needs none. A derivative is NaN also if its response equation has no solution.

    Method:
        Pulay's DIIS (1982) on the commutator of F and P, or at finite temperature on the change in P. If the charge
        sloshes, as in a metal, it starts again with Anderson's mixing (1965) and a line search on the Harris
        functional.

    Two sites with a repulsion, and how their charge responds to a bias:

    >>> def charge(bias):
    ...     fock = lambda P: jnp.array([[bias, -1], [-1, -bias]]) + 2 * jnp.diag(jnp.diag(P))
    ...     return quantum.self_consistent_density(fock, jnp.eye(2) / 2, n_occupied=1).density[0, 0]
    >>> print(jnp.array(jax.value_and_grad(charge)(0.5)))
    [ 0.377  -0.2383]
    """
    checks.check_callable(fock, "fock", "lambda P: H + U * jnp.diag(jnp.diag(P))")
    max_steps, start = _checked_limits(tol, max_steps), _gathered(guess, "guess")
    (matrix,) = trace(lambda p: checks.as_matrix(fock(p), "fock(guess)"), start, "fock").out_avals
    if matrix.shape[-1] != start.shape[-1]:
        raise ValueError(f"fock must keep the size of its argument, but maps shape {start.shape} to {matrix.shape}.")
    start = checks.common_matrices({"guess": start, "fock(guess)": jnp.zeros(matrix.shape, matrix.dtype)})[0]
    problem = _from_guess(
        start,
        matrix,
        overlap,
        overlap_cutoff=overlap_cutoff,
        weights=weights,
        n_occupied=n_occupied,
        beta=beta,
        smearing=smearing,
    )
    if problem.h.size == 0:
        return SelfConsistentResult(*_without_levels(problem))
    traced = Traced.of(in_both_modes(trace(lambda p: placement.whole(jnp.asarray(fock(p))), problem.h, "fock")))
    return _density(traced, problem, tol, max_steps=max_steps)


def self_consistent_energy(
    energy: Callable[[Array], Array],
    guess: ArrayLike,
    *,
    n_occupied: ArrayLike,
    beta: ArrayLike | None = None,
    overlap: ArrayLike | None = None,
    tol: float | None = None,
    max_steps: int = 100,
    weights: ArrayLike | None = None,
    overlap_cutoff: ArrayLike | None = None,
    smearing: str = "fermi",
) -> SelfConsistentEnergyResult:
    """The density at which energy(P) − entropy / β is stationary, and that value.

    The value is differentiable at any order, in whatever `energy` closes over and in the other numbers. Its gradient
    solves no response equation, and a Hessian-vector product solves one. So prefer it to `self_consistent_density` for
    forces and vibrations.

    Args:
        energy: Maps densities of the guess's shape to one real number. Its gradient gives the Fock matrices, by
            dE = Σ w tr(F dP). For separate systems along the first batch axes, it may return an array of that shape.
            With a factor of 2 for spin, F doubles too, so halve `beta` or apply the factor to the result.
        guess: The first density, of shape (..., n, n). It is complex if the solution can be.
        n_occupied, beta, overlap, weights, overlap_cutoff, smearing: As for `density_matrix`. No weight may be zero.
        tol, max_steps: As for `self_consistent_density`.

    Returns:
        A `SelfConsistentEnergyResult`.

    NaN:
        As for `self_consistent_density`. Energies in an array are NaN also if one depends on another's density.

    Method:
        The iteration of `self_consistent_density`, the Harris–Foulkes functional, and IDR(1) for the response.

    Two sites with a repulsion. The slope of their energy in a bias is the difference of their charges:

    >>> def ground_energy(bias):
    ...     energy = lambda P: jnp.sum(jnp.array([[bias, -1], [-1, -bias]]) * P) + jnp.sum(jnp.diag(P) ** 2)
    ...     return quantum.self_consistent_energy(energy, jnp.eye(2) / 2, n_occupied=1).energy
    >>> print(jnp.array([jax.grad(ground_energy)(0.5), jax.hessian(ground_energy)(0.5)]))
    [-0.2461 -0.4766]
    """
    checks.check_callable(energy, "energy", "lambda P: jnp.sum(H * P) + U * jnp.sum(jnp.diag(P) ** 2)")
    max_steps, start = _checked_limits(tol, max_steps), _gathered(guess, "guess")
    (number,) = trace(lambda p: checks.as_inexact(energy(p), "energy(guess)"), start, "energy").out_avals
    if dense.is_complex(number):
        raise TypeError(
            f"energy must return a real number, got dtype {number.dtype}. Take its real part, and give a complex guess."
        )
    start = checks.common_matrices({"guess": start, "energy(guess)": jnp.zeros(start.shape, number.dtype)})[0]
    problem = _from_guess(
        start,
        number,
        overlap,
        overlap_cutoff=overlap_cutoff,
        weights=weights,
        n_occupied=n_occupied,
        beta=beta,
        smearing=smearing,
    )
    if weights is not None and (known := checks.concrete(weights)) is not None and not known.all():
        raise ValueError(f"weights must be positive, as a member of no weight has no Fock matrix. Got {known}.")
    real = jnp.finfo(problem.h.dtype).dtype
    closed = trace(lambda p: jnp.asarray(energy(p)).astype(real), problem.h, "energy")
    systems = problem.batch[: len(problem.batch) - problem.system.axes]
    if (shape := closed.out_avals[0].shape) != systems[: len(shape)]:
        raise ValueError(
            f"energy must return one number, or one for each system along the first batch axes {systems}, "
            f"got shape {shape}. Sum over the members that belong together."
        )
    if problem.h.size == 0:
        return SelfConsistentEnergyResult(*_without_levels(problem), Traced.of(closed)(problem.h))
    return _energy(Traced.of(in_both_modes(closed)), problem, tol, max_steps=max_steps)


def _checked_limits(tol: Any, max_steps: Any) -> int:
    if tol is not None and (np.ndim(tol) or ((value := checks.concrete(tol)) is not None and not value > 0)):
        raise ValueError(f"tol must be one positive number, or None for rounding level, got {tol!r}.")
    return checks.as_limit(max_steps, "max_steps")


def _from_guess(start: Array, result: Any, overlap: Any, **filling: Any) -> Problem:
    """The problem whose matrix is the guess, for the whole batch. `result` is the type that the user's code gives."""
    if filling["n_occupied"] is None:
        raise TypeError("n_occupied must be a number of occupied levels, got None.")
    problem = as_problem(start, overlap=None if overlap is None else _gathered(overlap, "overlap"), **filling)
    start = jnp.broadcast_to(problem.h, problem.batch + start.shape[-2:])
    return dataclasses.replace(problem, h=placement.varying_with(start, (result, problem)))


def _without_levels(problem: Problem) -> tuple[Array, Array, Array]:
    systems = problem.batch[: len(problem.batch) - problem.system.axes]
    return problem.h, jnp.ones(systems, bool), jnp.zeros(systems, np.int32)


@jit_if_reusable("max_steps")
@under_own_settings
def _density(fock: Traced, problem: Problem, tol: Any, *, max_steps: int) -> SelfConsistentResult:
    model = Model(fock, problem, Basis.of(problem))
    point, model = FixedPoint.of(model, tol, max_steps), model._replace(fock=fock.with_own_references())
    return SelfConsistentResult(*point.results("self_consistent_density", model, krylov.ConjugateResiduals()))


@jit_if_reusable("max_steps")
@under_own_settings
def _energy(energy: Traced, problem: Problem, tol: Any, *, max_steps: int) -> SelfConsistentEnergyResult:
    model = Model(FockOfEnergy(energy.with_own_references(), problem.system.weights), problem, Basis.of(problem))
    point = FixedPoint.of(model, tol, max_steps)
    value = stationary_energy(point, model)
    value = point.report("self_consistent_energy", problem, value.ndim, value)
    return SelfConsistentEnergyResult(
        *point.results(None, model, LEAN_CYCLE), value.astype(jnp.finfo(problem.h.dtype).dtype)
    )


def _gathered(matrix: Any, name: str) -> Any:
    """The matrix, whole on each device, as each step factorises it."""
    return placement.whole(checks.as_matrix(matrix, name))
