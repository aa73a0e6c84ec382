"""The self-consistent density, by Pulay's method and implicit differentiation."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmatfun import _checks as checks
from jaxmatfun._binding import implicit, placement, primitive
from jaxmatfun._binding.known_derivative import constant
from jaxmatfun._binding.report import report
from jaxmatfun._dense import kernels, krylov
from jaxmatfun._settings import under_own_settings
from jaxmatfun._tracing.reverse_rules import in_both_modes
from jaxmatfun._tracing.traced import Traced, jit_if_reusable, trace
from jaxmatfun.quantum import _levels, _pulay
from jaxmatfun.quantum._basis import Basis
from jaxmatfun.quantum._filling import Filling
from jaxmatfun.quantum._problem import Problem, as_problem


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
    weights: ArrayLike | None = None,
    overlap_cutoff: ArrayLike | None = None,
) -> SelfConsistentResult:
    """The solution of P = density_matrix(fock(P)).

    It is differentiable at any order, in both modes, in whatever `fock` closes over and in the other numbers.
    Derivatives come from the equation, not from the steps, so the guess does not enter.

    Args:
        fock: Maps densities of the guess's shape to Fock matrices. It may couple the members along a batch axis,
            such as spins or k-points, which is found by one extra call for each axis. Those then converge
            together. Others converge, and fail, one by one.
        guess: The first density, of shape (..., n, n).
        n_occupied, beta, overlap, weights, overlap_cutoff: As for `density_matrix`.
        tol: The iteration ends once a step changes no entry of P, in an orthonormal basis, by more than this.
            By default it goes on to rounding level.
        max_steps: The most Fock matrices to build.

    Returns:
        A `SelfConsistentResult`.

    NaN:
        If the iteration does not converge, or the solution has no gap at zero temperature. A step on the way
        needs none. A derivative is NaN also if its response equation has no solution.

    Method:
        Pulay's DIIS (1982) on the commutator of F and P, or at finite temperature on the change in P.

    Two sites with a repulsion, and how their charge responds to a bias:

    >>> def charge(bias):
    ...     fock = lambda P: jnp.array([[bias, -1], [-1, -bias]]) + 2 * jnp.diag(jnp.diag(P))
    ...     return quantum.self_consistent_density(fock, jnp.eye(2) / 2, n_occupied=1).density[0, 0]
    >>> print(jnp.array(jax.value_and_grad(charge)(0.5)))
    [ 0.377  -0.2383]
    """
    checks.check_callable(fock, "fock", "lambda P: H + U * jnp.diag(jnp.diag(P))")
    max_steps = checks.as_limit(max_steps, "max_steps")
    if tol is not None and (np.ndim(tol) or ((value := checks.concrete(tol)) is not None and not value > 0)):
        raise ValueError(f"tol must be one positive number, or None for rounding level, got {tol!r}.")
    if n_occupied is None:
        raise TypeError("n_occupied must be a number of occupied levels, got None.")
    start, overlap = _gathered(guess, "guess"), None if overlap is None else _gathered(overlap, "overlap")
    (matrix,) = trace(lambda p: checks.as_matrix(fock(p), "fock(guess)"), start, "fock").out_avals
    if matrix.shape[-1] != start.shape[-1]:
        raise ValueError(f"fock must keep the size of its argument, but maps shape {start.shape} to {matrix.shape}.")
    start = checks.common_matrices({"guess": start, "fock(guess)": jnp.zeros(matrix.shape, matrix.dtype)})[0]
    problem = as_problem(
        start, overlap=overlap, overlap_cutoff=overlap_cutoff, weights=weights, n_occupied=n_occupied, beta=beta
    )
    start = jnp.broadcast_to(problem.h, problem.batch + start.shape[-2:])
    start = placement.varying_with(start, (matrix, problem))
    if start.size == 0:
        systems = problem.batch[: len(problem.batch) - problem.system.axes]
        return SelfConsistentResult(start, jnp.ones(systems, bool), jnp.zeros(systems, np.int32))
    traced = Traced.of(in_both_modes(trace(lambda p: placement.whole(jnp.asarray(fock(p))), start, "fock")))
    return _solve(traced, dataclasses.replace(problem, h=start), tol, max_steps=max_steps)


@jit_if_reusable("max_steps")
@under_own_settings
def _solve(fock: Traced, problem: Problem, tol: Any, *, max_steps: int) -> SelfConsistentResult:
    basis, system = Basis.of(problem), problem.system
    fixed_fock, fixed_problem, fixed_basis = constant((fock, problem, basis))
    solution, groups = _iterate(fixed_fock, fixed_problem, fixed_basis, tol, max_steps)
    given = fock.with_own_references(), problem, basis
    p = implicit.solution(_residual, _respond, solution.density, given, (groups, jnp.asarray(fixed_basis.growth)))
    p = basis.density_out(p * kernels.nan_unless(solution.converged, p.dtype))
    first = jnp.broadcast_to(fixed_fock(fixed_problem.h), p.shape)
    p = report("self_consistent_density", p.ndim - 2, p, first, *jax.tree.leaves(problem))
    converged, steps = (
        system.without_members(system.smallest(x.astype(p.real.dtype))) for x in (solution.converged, solution.steps)
    )
    return SelfConsistentResult(p.astype(problem.h.dtype), converged > 0, steps.astype(np.int32))


def _residual(p: Array, given: tuple[Traced, Problem, Basis], _: Any) -> Array:
    fock, problem, basis = given
    filling = Filling.of(dataclasses.replace(problem, h=_build(fock, problem, basis, p)), basis)
    return basis.restricted(filling.density()) - p


def _respond(operator: krylov.Linear, right_side: Array, frozen: tuple[_pulay.Groups, Array]) -> Array:
    groups, growth = frozen
    return krylov.solve(operator, right_side, pool=groups.total, noise=growth)


def _iterate(
    fock: Traced, problem: Problem, basis: Basis, tol: Any, max_steps: int
) -> tuple[_pulay.Solution, _pulay.Groups]:
    build = functools.partial(_build, fock, problem, basis)

    def occupy(h: Array) -> tuple[Array, Array]:
        """The density of an operator in the orthonormal basis, and whether it is the only one."""
        spectrum = _levels.Spectrum.of(h, problem.system, basis)
        if problem.beta is not None:
            return basis.restricted(Filling(h, problem, basis, spectrum).density()), jnp.asarray(True)
        assert problem.n_occupied is not None
        occupied = spectrum.vectors * _levels.aufbau(spectrum, problem.n_occupied).mT
        _, has_gap = _levels.occupied(spectrum, None, problem.n_occupied)
        return kernels.matmul(occupied, kernels.adjoint(spectrum.vectors)), has_gap

    start = basis.density_in(primitive.symmetrise(checks.widen(problem.h)))
    groups = _pulay.find_groups(build, start, problem.system.axes)
    options = _pulay.Options(groups, basis.growth, tol, max_steps, problem.beta is None)
    return _pulay.iterate(lambda p: basis.operator(build(p)), occupy, start, options), groups


def _build(fock: Traced, problem: Problem, basis: Basis, p: Array) -> Array:
    """The Fock matrix in the user's basis, from a density in the orthonormal one."""
    return jnp.broadcast_to(fock(basis.density_out(p).astype(problem.h.dtype)), p.shape).astype(p.dtype)


def _gathered(matrix: Any, name: str) -> Any:
    """Each step factorises, which needs whole matrices."""
    return placement.whole(checks.as_matrix(matrix, name))
