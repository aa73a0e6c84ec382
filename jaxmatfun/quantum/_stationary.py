"""A self-consistent energy. It is stationary in the density, so its derivative needs none of the density's."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._algorithms.linalg import krylov
from jaxmatfun._core import dense
from jaxmatfun._core.binding.known_derivative import change_of, constant, with_derivative
from jaxmatfun._core.tracing.traced import Traced
from jaxmatfun.quantum._fixed_point import FixedPoint, Model
from jaxmatfun.quantum._free_energy import free_energy_of

# A Hessian solves for all its columns at once, so each may store only a few matrices.
LEAN_CYCLE = krylov.InducedDimensions(1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FockOfEnergy:
    """The F with dE = Σ w tr(F dP), summed over the members and their weights."""

    energy: Traced
    weights: Array | None

    def __call__(self, p: Array) -> Array:
        gradient = jax.grad(lambda p: jnp.sum(self.energy(p)))(p).mT
        return gradient if self.weights is None else gradient / self.weights


def stationary_energy(point: FixedPoint, model: Model) -> Array:
    """The energy at the fixed point, with its derivatives, in the shape of the user's energies."""
    fixed = constant(model)
    p = fixed.basis.density_out(point.solution.density)
    value = _harris_foulkes(p, fixed.fock_of(p), fixed)
    return with_derivative(_slope, value * _unless_entangled(fixed, p), (point, model))


def _harris_foulkes(p: Array, f: Array, model: Model) -> Array:
    """E(P) - tr(F P) plus the free energy of F's levels. At the solution it is stationary in both P and F.

    Both are in the user's basis, so that an overlap enters through the levels alone.
    """
    assert isinstance(model.fock, FockOfEnergy)
    energy = model.fock.energy(p.astype(model.problem.h.dtype))
    rest = free_energy_of(model.filling(f)) - model.problem.system.total((f * p.mT).real)
    return energy + jnp.sum(rest, axis=range(energy.ndim, rest.ndim))


def _slope(_: Array, given: tuple[FixedPoint, Model], changes: tuple[Any, Any]) -> Array:
    # P and F stand still here. They carry their derivatives all the same, for the next order.
    point, model = given
    p = model.basis.density_out(point.density(model, LEAN_CYCLE))
    f = model.fock_of(p)
    return change_of(lambda model: _harris_foulkes(p, f, model), model, changes[1])[0]


def _unless_entangled(model: Model, p: Array) -> Array | int:
    """NaN if one of several energies depends on another's density, since only their sum is then stationary."""
    assert isinstance(model.fock, FockOfEnergy)
    p = jnp.nan_to_num(p).astype(model.problem.h.dtype)
    energies, pull_back = jax.vjp(model.fock.energy, p)
    if not energies.ndim:
        return 1
    # If each has its own density alone, then weighting the energies weights their gradients.
    places = (lax.broadcasted_iota(energies.dtype, energies.shape, i) * math.sqrt(i + 2) for i in range(energies.ndim))
    weights = jnp.zeros_like(energies) + 2 + jnp.cos(sum(places))
    (plain,), (weighted,), members = (
        pull_back(jnp.ones_like(energies)),
        pull_back(weights),
        range(energies.ndim, p.ndim),
    )
    miss = jnp.max(jnp.abs(weighted - lax.expand_dims(weights, members) * plain), axis=members)
    level = math.sqrt(dense.product_roundoff(p.dtype)) * jnp.max(jnp.abs(plain), axis=members)
    return dense.nan_unless(~jnp.any(miss > level), energies.dtype)
