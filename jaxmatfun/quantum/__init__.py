"""Density matrices whose response of any order is a plain JAX derivative.

Occupations lie in [0, 1]: a spin factor is the caller's. `beta=None` is zero temperature. A Hamiltonian
and an overlap are replaced by their Hermitian parts. Numbers may be arrays that broadcast with the batch axes.
"""

from jaxmatfun.quantum._density import chemical_potential, density_matrix, free_energy, ground_state
from jaxmatfun.quantum._self_consistent import SelfConsistentResult, self_consistent_density

__all__ = [
    "SelfConsistentResult",
    "chemical_potential",
    "density_matrix",
    "free_energy",
    "ground_state",
    "self_consistent_density",
]
