"""The density that reproduces itself through a Fock matrix, with its derivatives from that equation."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._algorithms.linalg import krylov
from jaxmatfun._core import checks, dense
from jaxmatfun._core.binding import implicit, primitive
from jaxmatfun._core.binding.known_derivative import constant
from jaxmatfun.quantum import _levels, _pulay
from jaxmatfun.quantum._basis import Basis
from jaxmatfun.quantum._filling import Filling
from jaxmatfun.quantum._groups import Groups, find_groups
from jaxmatfun.quantum._problem import Problem


class Model(NamedTuple):
    """All that the solution depends on. The problem's matrix is the guess."""

    fock: Callable[[Array], Array]  # a pytree
    problem: Problem
    basis: Basis

    def fock_of(self, p: Array) -> Array:
        """The Fock matrix of a density, both in the user's basis."""
        return jnp.broadcast_to(self.fock(p.astype(self.problem.h.dtype)), p.shape).astype(p.dtype)

    def build(self, p: Array) -> Array:
        """The Fock matrix of a density that is given in the orthonormal basis."""
        return self.fock_of(self.basis.density_out(p))

    def filling(self, f: Array) -> Filling:
        return Filling.of(dataclasses.replace(self.problem, h=f), self.basis)


class FixedPoint(NamedTuple):
    """What the iteration found, which is constant to every derivative."""

    solution: _pulay.Iterated
    groups: Groups
    growth: Array  # of rounding, in the change of basis
    first_fock: Array

    @staticmethod
    def of(model: Model, tol: Any, max_steps: int) -> "FixedPoint":
        model = constant(model)
        _, problem, basis = model
        start = basis.density_in(primitive.hermitian_input(checks.widen(problem.h)))
        groups, weights = find_groups(model.build, start, problem.system.axes), problem.system.weights
        options = _pulay.Options(
            groups, 1 if weights is None else weights, basis.growth, tol, max_steps, problem.beta is None
        )
        occupy = functools.partial(_occupy, problem, basis)
        solution = _pulay.iterate(lambda p: basis.operator(model.build(p)), occupy, start, options)
        return FixedPoint(
            solution, groups, jnp.asarray(basis.growth), jnp.broadcast_to(model.fock(problem.h), start.shape)
        )

    def density(self, model: Model, cycle: krylov.Cycle) -> Array:
        """The density in the orthonormal basis, with its derivatives."""
        p = implicit.solution(_residual, Respond(cycle), self.solution.density, model, (self.groups, self.growth))
        return p * dense.nan_unless(self.solution.converged, p.dtype)

    def report(self, name: str | None, problem: Problem, rank: int, result: Array) -> Array:
        more = {"H": None, "guess": problem.h, "fock(guess)": self.first_fock, "_converged": self.solution.converged}
        return problem.report(name, rank, result, more)

    def results(self, name: str | None, model: Model, cycle: krylov.Cycle) -> tuple[Array, Array, Array]:
        """The density as the user gets it, whether it converged, and the steps."""
        problem, p = model.problem, model.basis.density_out(self.density(model, cycle))
        p = self.report(name, problem, p.ndim - 2, p)
        converged, steps = (
            problem.system.without_members(problem.system.smallest(x.astype(p.real.dtype)))
            for x in (self.solution.converged, self.solution.steps)
        )
        return p.astype(problem.h.dtype), converged > 0, steps.astype(np.int32)


@dataclasses.dataclass(frozen=True)
class Respond:
    """Solves the equation of a static response."""

    cycle: krylov.Cycle

    def __call__(self, operator: krylov.Linear, right_side: Array, frozen: tuple[Groups, Array]) -> Array:
        groups, growth = frozen
        return krylov.solve(operator, right_side, krylov.Space(groups.total, growth), self.cycle)


def _residual(p: Array, model: Model, _: Any) -> Array:
    return model.basis.restricted(model.filling(model.build(p)).density()) - p


def _occupy(problem: Problem, basis: Basis, h: Array) -> tuple[Array, Array]:
    """The density of an operator in the orthonormal basis, and whether it is the only one."""
    if problem.beta is not None:
        return basis.restricted(Filling.in_basis(h, problem, basis).density()), jnp.asarray(True)
    spectrum = _levels.Spectrum.of(h, problem.system, basis)
    assert problem.n_occupied is not None
    occupied = spectrum.vectors * _levels.aufbau(spectrum, problem.n_occupied).mT
    _, has_gap = _levels.occupied(spectrum, None, problem.n_occupied)
    return dense.matmul(occupied, dense.adjoint(spectrum.vectors)), has_gap
