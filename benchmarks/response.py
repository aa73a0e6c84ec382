"""Response at frequencies, self-consistency in metals, and forces, beside what one would write by hand."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from pyscf import gto

from benchmarks.harness import OURS, Contender, Report, compiled, normal
from jaxmatfun import quantum
from tests.support import lattices, molecules

BENZENE = [
    (atom, (radius * np.cos(angle), radius * np.sin(angle), 0))
    for atom, radius in (("C", 1.39), ("H", 2.48))
    for angle in np.pi * np.arange(6) / 3
]


def _by_hand(h: jax.Array, v: jax.Array, omega: jax.Array, *, beta: float | None, is_traced: bool) -> jax.Array:
    """Kubo's formula in the eigenbasis."""
    levels, u = jnp.linalg.eigh(h)
    f = (levels < 0).astype(levels.dtype) if beta is None else jax.nn.sigmoid(-beta * levels)
    rotated, gaps = u.conj().mT @ v @ u, levels[..., None] - levels[..., None, :]
    p = (f[..., None] - f[..., None, :]) * rotated / (gaps - omega[..., None, None])
    return jnp.sum(rotated.mT * p, axis=(-2, -1)) if is_traced else u @ p @ u.conj().mT


def spectra(report: Report) -> None:
    report.comparison("A spectrum without a Fock matrix, at a fixed μ and with a broadening")
    for shape, dtype, count in (
        ((16, 16), float, 500),
        ((200, 200), float, 50),
        ((128, 128), complex, 50),
        ((4096, 2, 2), complex, 100),
    ):
        real, imaginary = normal(0, (2, 2, *shape), 1 / shape[-1])
        h, v = (x + x.conj().swapaxes(-1, -2) for x in (real + 1j * imaginary if dtype is complex else real))
        omega = np.linspace(0, 3, count).reshape(-1, *(1,) * (len(shape) - 2)) + 0.05j
        for beta, is_traced in ((None, False), (10.0, False), (None, True)):

            def ours(h: jax.Array, v: jax.Array, omega: jax.Array, beta: float | None, is_traced: bool) -> jax.Array:
                return quantum.response(h, [v], [omega], mu=0.0, beta=beta, observable=v if is_traced else None)

            contenders = {
                name: compiled(partial(function, beta=beta, is_traced=is_traced), h, v, omega)
                for name, function in ((OURS, ours), ("by hand", _by_hand))
            }
            kind = "observable" if is_traced else "zero temperature" if beta is None else "β = 10"
            label = f"{dtype.__name__} {'×'.join(map(str, shape))}, {count} frequencies, {kind}"
            report.compare(label.replace("float", "real"), contenders, np.asarray(contenders["by hand"].run()))


def _hartree_fock(core: jax.Array, repulsion: jax.Array) -> Callable[[jax.Array], jax.Array]:
    return lambda p: core + jnp.einsum("ijkl,kl->ij", repulsion, p)


def time_dependent_hartree_fock(report: Report) -> None:
    report.table(
        "One frequency below the first pole, beside a static derivative of the density from its converged value",
        *("molecule", "n", "static, s", "ω = 0.1, s", "ω = 0.1 + 0.01i, s", "the two over the static"),
    )
    for name, atoms, basis in (("water", molecules.WATER, "aug-cc-pvdz"), ("benzene", BENZENE, "sto-3g")):
        core, repulsion, overlap, _, guess, count = molecules.arguments(molecule := gto.M(atom=atoms, basis=basis))
        repulsion, v = 2 * repulsion - repulsion.swapaxes(1, 2), molecule.intor("int1e_r")[1]
        filling = {"n_occupied": count, "overlap": overlap}
        p = quantum.self_consistent_density(_hartree_fock(core, repulsion), guess, **filling).density

        def static(core: jax.Array, repulsion: jax.Array, p: jax.Array, v: jax.Array, filling: dict) -> jax.Array:
            def density(core: jax.Array) -> jax.Array:
                return quantum.self_consistent_density(_hartree_fock(core, repulsion), p, tol=1e-9, **filling).density

            return jax.jvp(density, (core,), (v,))[1]

        def dynamic(
            core: jax.Array, repulsion: jax.Array, p: jax.Array, v: jax.Array, filling: dict, omega: jax.Array
        ) -> jax.Array:
            fock = _hartree_fock(core, repulsion)
            return quantum.response(fock(p), [v], [omega], fock=fock, **filling)

        given = core, repulsion, p, v, filling
        contenders = {"static": compiled(static, *given)}
        contenders |= {str(omega): compiled(dynamic, *given, omega) for omega in (0.1, 0.1 + 0.01j)}
        first, *others = Report(3).time(contenders).values()
        report.row(name, len(p), first, *others, ", ".join(f"{time / first:.1f}" for time in others))


def metals(report: Report) -> None:
    report.table(
        "Fock matrices built until a metal has converged to rounding",
        "lattice",
        "sites",
        "300 K",
        "3000 K",
        "s at 300 K",
    )

    def solve(h: jax.Array, repulsion: jax.Array, beta: jax.Array) -> jax.Array:
        guess = jnp.eye(len(h)) / 2
        result = quantum.self_consistent_density(lattices.fock(h, repulsion), guess, n_occupied=len(h) // 2, beta=beta)
        return jnp.where(result.converged, result.steps, -1)

    jitted = jax.jit(solve)
    for kind in ("chain", "ring", "slab"):
        for n in (16, 200):
            model = lattices.metal(kind, n)
            steps = [int(jitted(*model, beta)) for beta in (38.68, 3.868)]
            report.row(kind, n, *steps, *Report(1).time({OURS: compiled(jitted, *model, 38.68)}).values())


def smearings(report: Report) -> None:
    report.table(
        "Compiling a second derivative with a count, over Fermi–Dirac's time", "smearing", "density", "free energy"
    )
    h, v = normal(0, (2, 16, 16))

    def seconds(function: Callable[..., jax.Array], smearing: str) -> float:
        def loss(t: jax.Array) -> jax.Array:
            return jnp.sum(v * function(h + t * v, n_occupied=7, beta=1.0, smearing=smearing))

        jax.clear_caches()
        return compiled(jax.hessian(loss), 0.0).compile_seconds

    functions, kinds = (quantum.density_matrix, quantum.free_energy), ("fermi", "gaussian", "cold", "methfessel-paxton")
    times = np.min([[[seconds(function, kind) for function in functions] for kind in kinds] for _ in range(3)], axis=0)
    for kind, ratios in zip(kinds[1:], times[1:] / times[0], strict=True):
        report.row(kind, *ratios)


def forces(report: Report) -> None:
    report.table(
        "The self-consistent energy of C₆₀ in its 180 positions, with an overlap (n = 240)",
        "job",
        "s",
        "temporaries, GB",
    )

    def energy(positions: jax.Array) -> jax.Array:
        functional, overlap = lattices.carbon(positions)
        return quantum.self_consistent_energy(functional, jnp.eye(240) / 2, n_occupied=120, overlap=overlap).energy

    # Shaken, since by symmetry no charge would move.
    positions = lattices.buckyball() + normal(0, (60, 3), 1e-3)
    jobs = {
        "value": energy,
        "gradient": jax.value_and_grad(energy),
        "Hessian-vector product": lambda x: jax.jvp(jax.grad(energy), (x,), (x * x,))[1],
        "Hessian": jax.hessian(energy),
    }
    programs = {name: jax.jit(job).lower(positions).compile() for name, job in jobs.items()}
    contenders = {name: Contender(partial(_finished, program, positions)) for name, program in programs.items()}
    hessian = {"Hessian": contenders.pop("Hessian")}
    for name, seconds in (Report(3).time(contenders) | Report(1).time(hessian)).items():
        report.row(name, seconds, programs[name].memory_analysis().temp_size_in_bytes / 1e9)


def _finished(program: Callable[[np.ndarray], jax.Array], positions: np.ndarray) -> jax.Array:
    return jax.block_until_ready(program(positions))
