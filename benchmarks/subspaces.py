"""Parts of a spectrum, beside autodiff through a whole factorisation and a slice."""

from functools import partial

import jax
import jax.numpy as jnp

import jaxmatfun as jmf
from benchmarks.harness import Report, normal, with_derivatives


def eigenspace(k: int, a: jax.Array) -> jax.Array:
    m, v = jmf.eigenspace(a, 0, k)
    return v @ m @ v.T


def by_eigh(k: int, a: jax.Array) -> jax.Array:
    values, vectors = jnp.linalg.eigh(a)
    return (vectors[:, :k] * values[:k]) @ vectors[:, :k].T


def truncated_svd(k: int, a: jax.Array) -> jax.Array:
    u, s, vh = jmf.truncated_svd(a, k)
    return u @ s @ vh


def by_svd(k: int, a: jax.Array) -> jax.Array:
    u, s, vh = jnp.linalg.svd(a, full_matrices=False)
    return (u[:, :k] * s[:k]) @ vh[:k]


def speed(report: Report) -> None:
    note = "The time of autodiff through `eigh` or `svd` over ours, for the product of the factors."
    report.table("Subspaces", "case", "value", "gradient", "HVP", note=note)
    for pair in ((eigenspace, by_eigh), (truncated_svd, by_svd)):
        for n, k in ((64, 16), (512, 16), (512, 128)):
            ours, peer = (with_derivatives(partial(f, k), normal(0, (n, n)), 3) for f in pair)
            report.row(f"{pair[0].__name__}, {k} of {n}", *map(report.ratio, ours, peer))
