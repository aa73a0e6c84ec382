"""One rate matrix at many times."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmatfun as jmf
from benchmarks.harness import Report, with_derivatives


def speed(report: Report) -> None:
    report.table(
        "expm(Q, t=times)",
        "size, times",
        "value",
        "gradient",
        "Hermitian value",
        "Hermitian gradient",
        note="The peer's time over ours: `expm` of each tQ, or with `hermitian=True` autodiff through one `eigh`. "
        "Up to 24×24 the native back end takes each time alone, so there the two are one. "
        "Q is a symmetric rate matrix with one jump in each unit of time, and the times lie between 0 and 5.",
    )
    for n, count in ((16, 100), (16, 500), (64, 100), (64, 500)):
        _row(report, n, np.random.default_rng(0).uniform(0, 5, count))


def _row(report: Report, n: int, times: np.ndarray) -> None:
    jumps = np.random.default_rng(1).random((n, n)) / n
    q = jumps + jumps.T - np.diag((jumps + jumps.T).sum(1))

    def by_eigh(q: jax.Array) -> jax.Array:
        values, vectors = jnp.linalg.eigh(q)
        return (vectors * jnp.exp(times[:, None, None] * values)) @ vectors.T

    pairs = (
        (lambda q: jmf.expm(q, t=times), lambda q: jmf.expm(times[:, None, None] * q)),
        (lambda q: jmf.expm(q, t=times, hermitian=True), by_eigh),
    )
    report.row(
        f"{n}, {len(times)}",
        *(r for pair in pairs for r in map(report.ratio, *(with_derivatives(f, q, 2) for f in pair))),
    )
