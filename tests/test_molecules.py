"""Energies and polarizabilities beside PySCF's, from its default guess."""

import jax
import numpy as np
import pytest

from tests import molecules


@pytest.mark.parametrize(
    "name", [name if name == "O2" else pytest.param(name, marks=pytest.mark.slow) for name in molecules.MOLECULES]
)
def test_the_energy_and_the_polarizability(name):
    molecule, h = molecules.build(name), 1e-3
    polarizability, (energy, result) = molecules.with_polarizability(0.0, *molecules.arguments(molecule))
    assert result.converged.all()
    solver = molecules.by_pyscf(molecule)
    assert energy + molecule.energy_nuc() == pytest.approx(solver.e_tot, abs=1e-8)
    densities = [molecules.by_pyscf(molecule, k * h, solver.make_rdm1()).make_rdm1() for k in (-2, -1, 1, 2)]
    dipoles = [-np.sum(molecule.intor("int1e_r")[2] * density) for density in densities]
    assert polarizability == pytest.approx(np.dot([1, -8, 8, -1], dipoles) / (12 * h), rel=2e-5)


@pytest.mark.slow
def test_it_builds_about_as_many_fock_matrices_as_pyscf():
    run, ours, theirs = jax.jit(molecules.solve), 0, 0
    for name in list(molecules.MOLECULES)[:7] + list(molecules.MOLECULES)[9:15]:
        molecule = molecules.build(name)
        ours += run(0.0, *molecules.arguments(molecule), 1e-7)[1][1].steps.max() + 2 * (molecule.spin > 0)
        theirs += molecules.by_pyscf(molecule, gradient=1e-7).cycles + 1
    assert ours <= 1.3 * theirs


@pytest.mark.slow
def test_the_response_of_coupled_spins_is_the_same_in_forward_mode():
    arguments = molecules.arguments(molecules.build("O2"))
    forward, _ = jax.jit(jax.jacfwd(molecules.solve, has_aux=True))(0.0, *arguments)
    assert float(forward) == pytest.approx(float(molecules.with_polarizability(0.0, *arguments)[0]), rel=1e-9)
    assert 16.734 <= forward < 16.735
