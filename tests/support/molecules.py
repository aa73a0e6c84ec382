"""Hartree–Fock problems from PySCF's integrals, for the tests and the benchmark. Lengths are in Å."""

import jax
import jax.numpy as jnp
import numpy as np
from pyscf import gto, scf

from jaxmatfun import quantum

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"
# The atoms, the basis and twice the spin. Those of one size and kind share a compiled program.
MOLECULES = {
    "N2": ("N 0 0 0; N 0 0 1.1", "6-31g", 0),
    "CO": ("C 0 0 0; O 0 0 1.13", "6-31g", 0),
    "F2": ("F 0 0 0; F 0 0 1.41", "6-31g", 0),
    "LiF": ("Li 0 0 0; F 0 0 1.56", "6-31g", 0),
    "BeO": ("Be 0 0 0; O 0 0 1.33", "6-31g", 0),
    "BF": ("B 0 0 0; F 0 0 1.26", "6-31g", 0),
    "H6, diffuse": ("; ".join(f"H 0 0 {0.8 * i}" for i in range(6)), "6-31++g", 0),
    "Cr2": ("Cr 0 0 0; Cr 0 0 1.68", "sto-3g", 0),
    "water, diffuse": (WATER, "aug-cc-pvdz", 0),
    "O2": ("O 0 0 0; O 0 0 1.21", "6-31g", 2),
    "CN": ("C 0 0 0; N 0 0 1.17", "6-31g", 1),
    "NF": ("N 0 0 0; F 0 0 1.32", "6-31g", 2),
    "BO": ("B 0 0 0; O 0 0 1.2", "6-31g", 1),
    "BeF": ("Be 0 0 0; F 0 0 1.36", "6-31g", 1),
    "NO": ("N 0 0 0; O 0 0 1.15", "6-31g", 1),
    "OH": ("O 0 0 0; H 0 0 0.97", "6-31g", 1),
    "NH": ("N 0 0 0; H 0 0 1.04", "6-31g", 2),
}


def build(name):
    atoms, basis, spin = MOLECULES[name]
    return gto.M(atom=atoms, basis=basis, spin=spin, verbose=0)


def by_pyscf(molecule, field=0.0, guess=None, gradient=1e-9):
    solver = (scf.UHF if molecule.spin else scf.RHF)(molecule)
    solver.chkfile, solver.conv_tol, solver.conv_tol_grad, solver.max_cycle = None, 1e-10, gradient, 200
    solver.get_hcore = lambda *_: scf.hf.get_hcore(molecule) + field * molecule.intor("int1e_r")[2]
    solver.kernel(guess)
    return solver


def arguments(molecule):
    """For `solve`, with PySCF's default guess."""
    guess = np.asarray(scf.UHF(molecule).get_init_guess()) if molecule.spin else scf.RHF(molecule).get_init_guess() / 2
    integrals = (
        scf.hf.get_hcore(molecule),
        molecule.intor("int2e"),
        molecule.intor("int1e_ovlp"),
        molecule.intor("int1e_r")[2],
    )
    return *integrals, guess, np.array(molecule.nelec if molecule.spin else molecule.nelec[0], float)


def over_spins(x):
    return x.sum(0) if x.ndim == 3 else 2 * x


def hartree_fock(core, repulsion):
    def fock(p):
        return (
            core + jnp.einsum("ijkl,kl->ij", repulsion, over_spins(p)) - jnp.einsum("ikjl,...kl->...ij", repulsion, p)
        )

    return fock


def solve(field, core, repulsion, overlap, z, guess, counts, tol=None):
    """The electronic dipole along z, and the electronic energy with the result."""
    fock = hartree_fock(core + field * z, repulsion)
    result = quantum.self_consistent_density(fock, guess, n_occupied=counts, overlap=overlap, tol=tol)
    energy = jnp.sum(over_spins(result.density * (core + fock(result.density)))) / 2
    return -jnp.sum(z * over_spins(result.density)), (energy, result)


with_polarizability = jax.jit(jax.grad(solve, has_aux=True))
