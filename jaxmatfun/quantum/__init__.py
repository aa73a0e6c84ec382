"""Density matrices whose static response of any order is a plain JAX derivative, and their response to light.

Occupations lie in [0, 1]: a spin factor is the caller's. `beta=None` is zero temperature. A Hamiltonian
and an overlap are replaced by their Hermitian parts. Numbers may be arrays that broadcast with the batch axes.
"""

from jaxmatfun.quantum._density import chemical_potential, density_matrix, free_energy, ground_state
from jaxmatfun.quantum._response import response
from jaxmatfun.quantum._self_consistent import (
    SelfConsistentEnergyResult,
    SelfConsistentResult,
    self_consistent_density,
    self_consistent_energy,
)

__all__ = [
    "SelfConsistentEnergyResult",
    "SelfConsistentResult",
    "chemical_potential",
    "density_matrix",
    "free_energy",
    "ground_state",
    "response",
    "self_consistent_density",
    "self_consistent_energy",
]
