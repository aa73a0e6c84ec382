"""The free energy, whose derivatives are the density, the entropy and the chemical potential or the count."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._core import dense
from jaxmatfun._core.binding.known_derivative import with_derivative
from jaxmatfun.quantum import _levels, _thermal
from jaxmatfun.quantum._filling import Filling
from jaxmatfun.quantum._problem import System


def free_energy_of(filling: Filling) -> Array:
    """The free energy of each system, of shape (..., 1, 1)."""
    return with_derivative(_slope, _from_levels(lax.stop_gradient(filling)), filling)


def _from_levels(filling: Filling) -> Array:
    problem, spectrum, system = filling.problem, filling.spectrum, filling.problem.system
    assert spectrum is not None
    values, count = jnp.where(spectrum.present, spectrum.values, 0), problem.n_occupied
    if problem.beta is None and count is None:
        return system.total(jnp.where(spectrum.present, jnp.minimum(values - problem.mu, 0), 0))  # type: ignore[operator]
    if problem.beta is None and count is not None:
        return system.total(_levels.aufbau(spectrum, count) * values) * dense.nan_unless(
            _levels.is_in_range(count, spectrum), values.dtype
        )
    ensemble, shift = filling.ensemble()
    z = _thermal.levels(ensemble, shift)
    # Stationary in mu, so the rounding of the shift does not enter.
    grand = system.total(jnp.where(spectrum.present, ensemble.smearing.grand_potential(z), 0))
    if count is None:
        return grand / ensemble.beta
    is_empty, is_full = filling.edges()
    inside = (grand + (shift + ensemble.smearing.offset) * count) / ensemble.beta + ensemble.anchor * count
    return jnp.where(is_empty, 0, jnp.where(is_full, system.total(values), inside)) + 0 * system.largest(values)


def _slope(value: Array, filling: Filling, moved: Any) -> Array:
    # It is a minimum over occupations, so their own change does not count.
    problem = filling.problem
    total, slopes = problem.system.total, [jnp.zeros_like(value)]
    density = functools.cache(lambda: filling.basis.restricted(filling.density()))
    if moved.h is not None:
        slopes.append(total((density() * moved.h.mT).real))
    if moved.problem.mu is not None:
        slopes.append(-moved.problem.mu * total(dense.diagonal(density()).real))
    if moved.problem.n_occupied is not None:
        slopes.append(moved.problem.n_occupied * (filling.chemical_potential() + edge_offset(filling)))
    if problem.beta is not None and moved.problem.beta is not None:
        slopes.append(moved.problem.beta * total(_entropy(filling)) / problem.beta**2)
    if moved.problem.system.weights is not None:
        # Each member's grand potential.
        shifted = filling.h - filling.chemical_potential() * dense.on_diagonal(filling.h.shape[-1])
        grand = dense.total((density() * shifted.mT).real) - (
            0 if problem.beta is None else _entropy(filling) / problem.beta
        )
        slopes.append(System(moved.problem.system.weights, problem.system.axes).total(grand))
    return sum(slopes[1:], slopes[0])


def edge_offset(filling: Filling) -> Array:
    """What makes the chemical potential -inf with no level filled, and inf with all."""
    is_empty, is_full = filling.edges()
    return jnp.where(is_empty, -jnp.inf, jnp.where(is_full, jnp.inf, jnp.zeros((), filling.h.real.dtype)))


def _entropy(filling: Filling) -> Array:
    entropy = _thermal.entropy(*filling.ensemble())
    return entropy if filling.problem.n_occupied is None else jnp.where(jnp.logical_or(*filling.edges()), 0, entropy)
