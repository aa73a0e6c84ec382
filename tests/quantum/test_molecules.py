"""Energies and polarizabilities beside PySCF's, from its default guess."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

pytest.importorskip("pyscf")

from pyscf import gto, scf, tdscf

from jaxmatfun import quantum
from tests.support import molecules
from tests.support.helpers import assert_close

AMMONIA = [("N", (0, 0, 0.1165))] + [
    ("H", (0.9397 * np.cos(t), 0.9397 * np.sin(t), -0.2718)) for t in 2 * np.pi * np.arange(3) / 3
]
pyscf_solution = functools.partial(molecules.by_pyscf, gradient=1e-10)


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
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "O2")) for name in molecules.MOLECULES]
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


@pytest.mark.ci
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


def hartree_fock(core, repulsion, overlap, occupied):
    def fock(p):
        return core + 2 * jnp.einsum("ijkl,kl->ij", repulsion, p) - jnp.einsum("ikjl,kl->ij", repulsion, p)

    result = quantum.self_consistent_density(fock, jnp.zeros_like(core), n_occupied=occupied, overlap=overlap)
    return result.density, jnp.sum(result.density * (core + fock(result.density)))


def integrals(molecule):
    return scf.hf.get_hcore(molecule), molecule.intor("int2e"), molecule.intor("int1e_ovlp")


def dipole(molecule, field):
    core, *rest = integrals(molecule)
    z = molecule.intor("int1e_r")[2]
    return -2 * jnp.sum(z * hartree_fock(core + field * z, *rest, molecule.nelectron // 2)[0])


def test_the_polarizability_and_hyperpolarizabilities_of_water():
    first = jax.grad(functools.partial(dipole, gto.M(atom=molecules.WATER, basis="6-31g", verbose=0)))

    def with_slope(function):
        return lambda x: jax.jvp(function, (x,), (1.0,))

    (alpha, beta), (_, gamma) = jax.jit(with_slope(with_slope(first)))(0.0)
    np.testing.assert_allclose([alpha, beta], [4.4100307, 14.40107], rtol=5e-7)
    np.testing.assert_allclose(gamma, 108.993, rtol=1e-5)


@pytest.mark.slow
def test_ammonia_whose_orbitals_are_degenerate():
    molecule, h = gto.M(atom=AMMONIA, basis="sto-3g", verbose=0), 2e-3
    assert np.diff(pyscf_solution(molecule).mo_energy).min() < 1e-10
    d = [-np.sum(molecule.intor("int1e_r")[2] * pyscf_solution(molecule, k * h).make_rdm1()) for k in (-2, -1, 0, 1, 2)]
    first, second = jax.jit(lambda: jax.jvp(jax.jacfwd(functools.partial(dipole, molecule)), (0.0,), (1.0,)))()
    assert_close(first, np.dot([1, -8, 0, 8, -1], d) / (12 * h), 1e-6)
    assert_close(second, np.dot([-1, 16, -30, 16, -1], d) / (12 * h**2), 1e-4)


def test_a_nuclear_gradient_with_a_moving_overlap():
    molecule, h = gto.M(atom=molecules.WATER, basis="sto-3g", verbose=0), 1e-4
    moved = [
        molecule.set_geom_(molecule.atom_coords() + np.outer([s, 0, 0], [0, 0, h]), "Bohr", inplace=False)
        for s in (1, -1)
    ]
    rates = [(up - down) / (2 * h) for up, down in zip(*map(integrals, moved), strict=True)]

    def energy(x):
        return hartree_fock(*(m + x * rate for m, rate in zip(integrals(molecule), rates, strict=True)), 5)[1]

    gradients = pyscf_solution(molecule).nuc_grad_method()
    assert_close(jax.jit(jax.grad(energy))(0.0), gradients.grad_elec()[0, 2], 1e-7)
