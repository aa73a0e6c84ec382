"""Energies and polarizabilities beside PySCF's, from its default guess."""

import jax
import numpy as np
import pytest

from tests import molecules


def by_fields(molecule, solver, h=1e-3):
    densities = [molecules.by_pyscf(molecule, k * h, solver.make_rdm1()).make_rdm1() for k in (-2, -1, 1, 2)]
    dipoles = [-np.sum(molecule.intor("int1e_r")[2] * density) for density in densities]
    return np.dot([1, -8, 8, -1], dipoles) / (12 * h)


def by_response(molecule, solver):
    """The closed shell's coupled-perturbed equations, solved densely. In a field, PySCF does not converge on Cr2."""
    c, levels, full = solver.mo_coeff, solver.mo_energy, solver.mo_occ > 0
    g = np.einsum("pqrs,pi,qj,rk,sl->ijkl", molecule.intor("int2e"), c, c, c, c, optimize=True)
    direct, exchange = g[np.ix_(~full, full, ~full, full)], g[np.ix_(~full, ~full, full, full)]
    coupling = 4 * direct - exchange.transpose(0, 2, 1, 3) - direct.transpose(0, 3, 2, 1)
    z = (c.T @ molecule.intor("int1e_r")[2] @ c)[np.ix_(~full, full)].ravel()
    hessian = coupling.reshape(len(z), len(z)) + np.diag(np.subtract.outer(levels[~full], levels[full]).ravel())
    return 4 * z @ np.linalg.solve(hessian, z)


@pytest.mark.parametrize(
    "name", [name if name == "O2" else pytest.param(name, marks=pytest.mark.slow) for name in molecules.MOLECULES]
)
def test_the_energy_and_the_polarizability(name):
    molecule = molecules.build(name)
    polarizability, (energy, result) = molecules.with_polarizability(0.0, *molecules.arguments(molecule))
    assert result.converged.all()
    solver = molecules.by_pyscf(molecule)
    assert energy + molecule.energy_nuc() == pytest.approx(solver.e_tot, abs=1e-8)
    assert polarizability == pytest.approx((by_fields if molecule.spin else by_response)(molecule, solver), rel=2e-5)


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
