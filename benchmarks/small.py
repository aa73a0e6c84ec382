"""One small matrix at a time: in each step of a scan, and in eager calls."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp

import jaxmatfun as jmf
from benchmarks.harness import Contender, Report, label, normal, with_derivatives

STEPS = 500


def by_eigh(a: jax.Array) -> jax.Array:
    values, vectors = jnp.linalg.eigh(a)
    return (vectors * jax.nn.softplus(values)) @ vectors.conj().T


def softplus(a: jax.Array) -> jax.Array:
    return jmf.funm(a, jax.nn.softplus, hermitian=True)


def in_a_scan(report: Report) -> None:
    report.table(
        f"One matrix in each of {STEPS} steps of a scan",
        "case",
        "value",
        "gradient",
        note="The peer's time over ours: JAX's `expm`, or autodiff through `eigh` for a Hermitian softplus.",
    )

    def scanned(function: Callable[[jax.Array], jax.Array], a: jax.Array) -> jax.Array:
        return jax.lax.scan(lambda y, step: (function(step + y / 100), None), a[0], a)[0]

    cases = [
        ("expm", n, dtype)
        for n, dtype in ((2, "float32"), (4, "float64"), (4, "complex128"), (8, "float64"), (8, "complex64"))
    ]
    for name, n, dtype in [*cases, ("softplus", 2, "float64"), ("softplus", 3, "float32")]:
        functions = (jmf.expm, jax.scipy.linalg.expm) if name == "expm" else (softplus, by_eigh)
        ours, peer = (
            with_derivatives(partial(scanned, f), normal(0, (STEPS, n, n), 1 / n, dtype), 2) for f in functions
        )
        report.row(f"{name}, {label((n, n), dtype)}", *map(report.ratio, ours, peer))


def eager(report: Report) -> None:
    report.table("An eager call on a 4×4 matrix, already compiled", "function", "the peer's time over ours")
    a = jnp.asarray(normal(0, (4, 4), 1 / 4))
    for name, functions in (("expm", (jmf.expm, jax.scipy.linalg.expm)), ("softplus", (softplus, by_eigh))):
        contenders = [Contender(lambda f=f: f(a).block_until_ready()) for f in functions]
        for contender in contenders:
            contender.run()
        report.row(name, report.ratio(*contenders))
