"""Energies and polarizabilities beside PySCF's, from its default guess."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pyscf import gto, tdscf

from jaxmatfun import quantum
from tests.support import molecules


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


MARKS = {"O2": [], **dict.fromkeys(["N2", "BeO", "Cr2", "CN", "NO"], pytest.mark.slow)}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=MARKS.get(name, [pytest.mark.slow, pytest.mark.exhaustive]))
        for name in molecules.MOLECULES
    ],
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


def by_casida(solver, z, frequencies):
    """The dynamic polarizability from PySCF's dense matrices of time-dependent Hartree–Fock."""

    def flat(x):
        return x.reshape(x.shape[0] * x.shape[1], -1)

    def dipoles(c, filled):
        return (c[:, filled > 0].T @ z @ c[:, filled == 0]).ravel()

    matrices = tdscf.TDHF(solver).get_ab()
    if solver.mol.spin:
        a, b = (np.block([[flat(up), flat(mixed)], [flat(mixed).T, flat(down)]]) for up, mixed, down in matrices)
        d = np.concatenate(list(map(dipoles, solver.mo_coeff, solver.mo_occ)))
    else:
        (a, b), d = map(flat, matrices), 2**0.5 * dipoles(solver.mo_coeff, solver.mo_occ)
    hessian, metric, d = np.block([[a, b], [b, a]]), np.diag(np.repeat([1, -1], len(d))), np.tile(d, 2)
    return [d @ np.linalg.solve(hessian - omega * metric, d) for omega in frequencies]


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("atoms", "spin"), [pytest.param(molecules.WATER, 0, marks=pytest.mark.slow), ("O 0 0 0; O 0 0 1.21", 2)]
)
def test_time_dependent_hartree_fock_below_and_among_the_poles(atoms, spin):
    molecule = gto.M(atom=atoms, basis="6-31g", spin=spin, verbose=0)
    core, repulsion, overlap, z, _, counts = molecules.arguments(molecule)
    solver, frequencies = molecules.by_pyscf(molecule, gradient=1e-11), np.array([0, 0.1, 0.7, 1.6, 1.9]) + 0.002j
    fock, p = molecules.hartree_fock(core, repulsion), np.asarray(solver.make_rdm1()) / (1 if spin else 2)
    found = quantum.response(
        fock(p), [z], [frequencies[:, None]], fock=fock, n_occupied=counts, overlap=overlap, observable=z
    )
    assert -2 * jnp.mean(found, axis=1) == pytest.approx(by_casida(solver, z, frequencies), rel=1e-8)
