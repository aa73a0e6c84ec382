"""Density-matrix response, beside JAX differentiating through eigh and finite fields in PySCF."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from pyscf import gto, scf

from benchmarks import tasks
from benchmarks.floors import count_products
from benchmarks.harness import OURS, Contender, Report, compiled, normal
from jaxmatfun import quantum

WATER_RESPONSE = np.array([4.4100307, 14.40107, 108.993])


def _insulator(n: int) -> tuple[np.ndarray, np.ndarray]:
    """A random Hamiltonian of width 5 with a gap of 1 at half filling, and a perturbation."""
    h, v = normal(0, (2, n, n), 1 / (2 * n))
    values, vectors = np.linalg.eigh(h + h.T)
    return (vectors * (values + np.where(np.arange(n) < n // 2, -0.5, 0.5))) @ vectors.T, v + v.T


def _through_eigh(h: jax.Array) -> jax.Array:
    occupied = jnp.linalg.eigh(h)[1][:, : len(h) // 2]
    return occupied @ occupied.T


def _response(function: Any, h: np.ndarray, v: np.ndarray, order: int) -> Contender:
    return compiled(lambda h, v: tasks.nested_jvp(function, h, *[v] * order), h, v)


def speed(report: Report) -> None:
    report.comparison(
        "Zero-temperature response",
        note="Derivatives of the density matrix at half filling, with a gap of a fifth of the spectrum's width. "
        "Errors are against the recursive method.",
    )
    h, v = _insulator(512)
    for order in (1, 2, 3):
        # The recursive method shares no step with either contender.
        recursive = _response(partial(quantum.density_matrix, n_occupied=256, method="recursive"), h, v, order)
        contenders = {
            OURS: _response(partial(quantum.density_matrix, n_occupied=256), h, v, order),
            "JAX": _response(_through_eigh, h, v, order),
        }
        report.compare(f"512×512 order {order}", contenders, np.asarray(recursive.run()))


def recursive(report: Report) -> None:
    report.table("The two methods at zero temperature", "n", "order", "eigh, s", "recursive, s", "its products")
    for n, orders in ((512, (0, 1, 2, 3)), (2048, (0, 1))):
        h, v = _insulator(n)
        for order in orders:
            methods = {
                method: _response(partial(quantum.density_matrix, n_occupied=n // 2, method=method), h, v, order)
                for method in ("eigh", "recursive")
            }
            report.row(n, order, *Report(1).time(methods).values(), count_products(methods["recursive"], n))


def water(report: Report) -> None:
    molecule = gto.M(atom="O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692", basis="6-31g", verbose=0)
    core, z = scf.hf.get_hcore(molecule), molecule.intor("int1e_r")[2]

    def implicit(core: jax.Array, repulsion: jax.Array, overlap: jax.Array) -> jax.Array:
        def dipole(field: jax.Array) -> jax.Array:
            def fock(p: jax.Array) -> jax.Array:
                return core + field * z + jnp.einsum("ijkl,kl->ij", 2 * repulsion - repulsion.swapaxes(1, 2), p)

            result = quantum.self_consistent_density(fock, jnp.zeros_like(core), n_occupied=5, overlap=overlap)
            return -2 * jnp.sum(z * result.density)

        def with_slope(function: Any) -> Any:
            return lambda x: jax.jvp(function, (x,), (1.0,))

        (first, second), (_, third) = with_slope(with_slope(jax.jacfwd(dipole)))(0.0)
        return jnp.stack([first, second, third])

    def finite_field() -> np.ndarray:
        fields, dipoles = 0.004 * np.arange(-4, 5), []
        for field in fields:
            solver = scf.RHF(molecule)
            solver.chkfile, solver.conv_tol, solver.conv_tol_grad = None, 1e-12, 1e-9
            solver.get_hcore = lambda *_, field=field: core + field * z
            solver.kernel()
            dipoles.append(-np.sum(z * solver.make_rdm1()))
        return np.polynomial.polynomial.polyfit(fields, dipoles, 8)[1:4] * [1, 2, 6]

    report.comparison(
        "The three response values of water",
        note="The dipole's first three derivatives, beside a nine-point finite-field fit. The reference has six "
        "digits.",
    )
    ours = compiled(implicit, core, molecule.intor("int2e"), molecule.intor("int1e_ovlp"))
    report.compare("RHF, 6-31G", {OURS: ours, "PySCF": Contender(finite_field)}, WATER_RESPONSE)


def force_constants(report: Report) -> None:
    report.comparison("The Hessian of the free energy of a ring of 128 sites in its bond lengths, at β = 10")

    def ring(lengths: jax.Array) -> jax.Array:
        bonds = jnp.roll(jnp.diag(-jnp.exp(-lengths)), 1, axis=1)
        return bonds + bonds.T

    def through_eigvalsh(lengths: jax.Array) -> jax.Array:
        return -jnp.sum(jax.nn.softplus(10 * (0.2 - jnp.linalg.eigvalsh(ring(lengths))))) / 10

    # Disorder splits the levels, which the peer needs.
    lengths = normal(0, (128,), 0.01)
    contenders = {
        OURS: compiled(jax.hessian(lambda x: quantum.free_energy(ring(x), mu=0.2, beta=10.0)), lengths),
        "JAX": compiled(jax.hessian(through_eigvalsh), lengths),
    }
    report.compare("fixed μ", contenders, np.asarray(contenders["JAX"].run()))
    report.table("A third derivative of the density at finite temperature and a fixed count", "n", "compile, s")
    report.row(
        16, _response(partial(quantum.density_matrix, n_occupied=8, beta=10.0), *_insulator(16), 3).compile_seconds
    )
