"""The static response at finite temperature, where the occupations have time to change too."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmatfun._algorithms.linalg import krylov
from jaxmatfun._core import dense
from jaxmatfun._core.binding import implicit, primitive
from jaxmatfun.quantum._coupling import Fock, along_further_axes, top_block
from jaxmatfun.quantum._evolution import Interaction
from jaxmatfun.quantum._filling import Filling
from jaxmatfun.quantum._fixed_point import Respond


class _Perturbed(NamedTuple):
    filling: Filling
    change: Array  # in the orthonormal basis

    def density(self, induced: Array | int = 0) -> Array:
        filling = dataclasses.replace(self.filling, h=self.filling.h + self.change + induced)
        return filling.basis.restricted(filling.density())


def static_response(
    filling: Filling, perturbations: Sequence[Array], interaction: Interaction | None, *, is_real: bool
) -> Array:
    """The mixed derivative of the density along the perturbations, in the user's basis."""
    assert filling.spectrum is not None
    spectrum = filling.spectrum._replace(vectors=dense.to_complex(filling.spectrum.vectors))
    filling, basis = dataclasses.replace(filling, h=dense.to_complex(filling.h), spectrum=spectrum), filling.basis
    zeros = jnp.broadcast_to(jnp.zeros_like(filling.h), filling.problem.batch + filling.h.shape[-2:])

    def density(change: Array) -> Array:
        change = change if basis.w is None else dense.sandwich(basis.w, change, dense.adjoint(basis.w))
        perturbed = _Perturbed(filling, primitive.symmetrise(change))
        if interaction is None:
            return basis.density_out(perturbed.density())
        p, frozen = _Perturbed(filling, zeros).density(), (interaction.groups, jnp.asarray(interaction.noise))
        given = perturbed, interaction.coupling.fock, p
        return basis.density_out(implicit.solution(_residual, Respond(krylov.ConjugateResiduals()), p, given, frozen))

    def derivative(*directions: Array) -> Array:
        singles = {2**j: direction for j, direction in enumerate(directions)}
        return top_block(
            density, zeros, [singles.get(bits) for bits in range(1, 2 ** len(directions))], is_real=is_real
        )

    return along_further_axes(derivative, zeros.shape, perturbations)


def _residual(p: Array, given: tuple[_Perturbed, Fock, Array], _: Any) -> Array:
    perturbed, fock, unperturbed = given
    basis = perturbed.filling.basis
    new, old = (basis.operator(fock(basis.density_out(x))) for x in (p, unperturbed))
    return perturbed.density(new - old) - p
