"""expm beside JAX, PyTorch and SciPy."""

from functools import partial

import jax
import numpy as np
import scipy.linalg
import torch

import jaxmatfun as jmf
from benchmarks import tasks
from benchmarks.harness import OURS, Contender, Report, label, normal

SHAPES = (64, 64), (512, 512), (1024, 16, 16), (4096, 4, 4)


def inputs(shape: tuple[int, ...], dtype: str = "float64") -> list[np.ndarray]:
    return [normal(seed, shape, 4 / shape[-1], dtype) for seed in range(3)]


def speed(report: Report) -> None:
    report.comparison(
        "expm",
        note="Entries are N(0, 4/n). Errors are against SciPy on the dense block form, so they include that "
        "reference's own.",
    )
    for shape in SHAPES:
        for task in tasks.TASKS:
            _compare(report, task, shape)


def compile_time(report: Report) -> None:
    report.table("Compile time of expm in seconds: ours / JAX's", "shape", *(f"order {k}" for k in range(5)))
    for shape in ((64, 64), (4096, 4, 4)):
        cells = [
            " / ".join(
                f"{tasks.compile_seconds(f, normal(0, shape), order):.2f}" for f in (jmf.expm, jax.scipy.linalg.expm)
            )
            for order in range(5)
        ]
        report.row(label(shape), *cells)


def _compare(report: Report, task: str, shape: tuple[int, ...]) -> None:
    arrays = inputs(shape)
    contenders = {
        OURS: tasks.in_jax(task, jmf.expm, *arrays),
        "JAX": tasks.in_jax(task, jax.scipy.linalg.expm, *arrays),
        "PyTorch": tasks.in_torch(task, torch.linalg.matrix_exp, *arrays),
        "SciPy": Contender(partial(tasks.by_hand, task, _scipy_frechet, *arrays)),
    }
    expected = tasks.reference(task, scipy.linalg.expm, *arrays)
    report.compare(f"{label(shape)} {task}", contenders, expected)


def _scipy_frechet(a: np.ndarray, *directions: np.ndarray) -> np.ndarray:
    if len(directions) == 1 and a.ndim == 2:
        return scipy.linalg.expm_frechet(a, *directions, compute_expm=False)
    return tasks.dense_frechet(scipy.linalg.expm, a, *directions)
