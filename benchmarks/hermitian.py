"""logm with hermitian=True, beside JAX and PyTorch differentiating through eigh."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import torch

import jaxmatfun as jmf
from benchmarks import tasks
from benchmarks.harness import OURS, Report, label, normal

TARGETS = {(512, 512): (0.9, 1, 0.8), (1024, 16, 16): (0.9, 1, 0.8), (4096, 3, 3): (2, 2, 1.5)}
logm = partial(jmf.logm, hermitian=True)


def inputs(shape: tuple[int, ...], dtype: str = "float64") -> list[np.ndarray]:
    """A = G Gᴴ / n + I / 10, whose condition number is about 40, and Hermitian W and V."""
    g, w, v = (normal(seed, shape, 1 / shape[-1], dtype) for seed in range(3))
    return [g @ g.conj().mT + np.eye(shape[-1], dtype=dtype) / 10, w + w.conj().mT, v + v.conj().mT]


def speed(report: Report) -> None:
    report.comparison("logm, hermitian=True")
    for shape, targets in TARGETS.items():
        for task, target in zip(tasks.TASKS, targets, strict=True):
            _compare(report, task, shape, "float64", target)


def other_dtypes(report: Report) -> None:
    report.comparison("logm, hermitian=True, in other dtypes")
    for dtype in ("float32", "complex128"):
        for task in tasks.TASKS:
            _compare(report, task, (256, 256), dtype, None)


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


def _through_jax_eigh(a: jax.Array) -> jax.Array:
    values, vectors = jnp.linalg.eigh(a)
    return (vectors * jnp.log(values)[..., None, :]) @ vectors.conj().mT


def _through_torch_eigh(a: torch.Tensor) -> torch.Tensor:
    values, vectors = torch.linalg.eigh(a)
    return (vectors * torch.log(values)[..., None, :]) @ vectors.conj().mT


def _compare(report: Report, task: str, shape: tuple[int, ...], dtype: str, target: float | None) -> None:
    arrays = inputs(shape, dtype)
    contenders = {
        OURS: tasks.in_jax(task, logm, *arrays),
        "JAX": tasks.in_jax(task, _through_jax_eigh, *arrays),
        "PyTorch": tasks.in_torch(task, _through_torch_eigh, *arrays),
    }
    report.compare(
        f"{label(shape, dtype)} {task}", contenders, tasks.reference(task, scipy.linalg.logm, *arrays), target
    )
