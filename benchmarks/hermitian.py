"""How the Hermitian route's cost depends on the size and the spectrum."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmatfun as jmf
from benchmarks import tasks
from benchmarks.harness import OURS, Contender, Report, compiled, normal

logm = partial(jmf.logm, hermitian=True)


def inputs(shape: tuple[int, ...], dtype: str = "float64") -> list[np.ndarray]:
    """A = G Gᴴ / n + I / 10, whose condition number is about 40, and Hermitian W and V."""
    g, w, v = (normal(seed, shape, 1 / shape[-1], dtype) for seed in range(3))
    return [g @ g.conj().mT + np.eye(shape[-1], dtype=dtype) / 10, w + w.conj().mT, v + v.conj().mT]


def growth(report: Report) -> None:
    columns = "function", "order", "n = 100, ms", "n = 1000, ms", "power of n", "matrices held at n = 1000"
    report.table("Growth with n on the Hermitian route", *columns)
    for name, function in {"logm": logm, "funm, tanh": partial(jmf.funm, f=jnp.tanh, hermitian=True)}.items():
        for order in (1, 2, 3):
            small, large = (
                tasks.derivative(function, inputs((n, n))[0], *normal(3, (order, n, n))) for n in (100, 1000)
            )
            times = [report.seconds(small), report.seconds(large)]
            report.row(name, order, *(1e3 * t for t in times), np.log10(times[1] / times[0]), large.working_bytes / 8e6)


def clusters(report: Report) -> None:
    report.table("An HVP of softplus at 256×256, over that on a spread spectrum", "spectrum", "ratio")
    a, w, v = inputs((256, 256))
    spectra = {"spread": a, "one cluster": np.eye(256) + 1e-6 * a, "all repeats": np.eye(256)}
    product = tasks.in_jax("HVP", partial(jmf.funm, f=jax.nn.softplus, hermitian=True), a, w, v)
    seconds = report.time({name: product.on(m, w, v) for name, m in spectra.items()})
    for name in list(spectra)[1:]:
        report.row(name, seconds[name] / seconds["spread"])


def network(report: Report) -> None:
    """The layers and sizes of the training notebook."""
    report.comparison("The gradient of an SPD network on 128 of 9×9, in float32")
    a, weights = inputs((128, 9, 9), "float32")[0], [np.eye(9, dtype="float32"), *normal(0, (2, 4), 1, "float32")]

    def gradient(funm: Any, logm: Any) -> Contender:
        def loss(weights: list[jax.Array], a: jax.Array) -> jax.Array:
            h = logm(funm(weights[0] @ a @ weights[0].T, lambda x: jnp.maximum(x, 1e-6)))
            return jnp.sum(funm(h, lambda x: x + weights[1] @ jnp.tanh(x + weights[2])) ** 2)

        return compiled(lambda *xs: jnp.concatenate([g.ravel() for g in jax.grad(loss)(*xs)]), weights, a)

    contenders = {
        OURS: gradient(partial(jmf.funm, hermitian=True), logm),
        "JAX": gradient(lambda a, f: tasks.through_eigh(jnp.vectorize(f), a), partial(tasks.through_eigh, jnp.log)),
    }
    report.compare("gradient", contenders, np.asarray(contenders["JAX"].run()))
