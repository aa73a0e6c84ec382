"""Function × dtype × shape × job, beside what people use now. Each family reports its worst cell and its mean."""

import dataclasses
import itertools
import statistics
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import torch

import jaxmatfun as jmf
from benchmarks import exponential, hermitian, tasks
from benchmarks.harness import OURS, Report, label, normal, relative_error
from benchmarks.tasks import through_eigh, through_svd
from jaxmatfun import quantum

DTYPES = ("float32", "float64", "complex64", "complex128")
SAMPLE = 4
SUMMARY = "The families of the grid"


class Contenders(NamedTuple):
    ours: Callable[[Any], Any]
    in_jax: Callable[[Any], Any]
    in_torch: Callable[[Any], Any] | None = None


@dataclasses.dataclass(frozen=True)
class Family:
    functions: Mapping[str, Contenders]
    shapes: tuple[tuple[int, ...], ...]
    jobs: tuple[str, ...]
    inputs: Callable[[tuple[int, ...], str], list[np.ndarray]]
    dtypes: tuple[str, ...] = DTYPES


def _built_in(function: Callable[..., Any], f: Callable[[Any], Any]) -> Contenders:
    return Contenders(partial(function, hermitian=True), partial(through_eigh, f))


def _rectangular(shape: tuple[int, ...], dtype: str) -> list[np.ndarray]:
    return [normal(seed, shape, 1 / shape[-2], dtype) for seed in range(3)]


def _trace_inputs(shape: tuple[int, ...], dtype: str) -> list[np.ndarray]:
    a, _, v = hermitian.inputs(shape, dtype)
    return [a, np.zeros((), a.dtype), v]


SPECTRAL = {
    "expm": _built_in(jmf.expm, jnp.exp),
    "logm": _built_in(jmf.logm, jnp.log),
    "sqrtm": _built_in(jmf.sqrtm, jnp.sqrt),
    "tanhm": _built_in(jmf.tanhm, jnp.tanh),
    "powm 0.3": _built_in(partial(jmf.powm, p=0.3), lambda x: x**0.3),
    "softplus": _built_in(partial(jmf.funm, f=jax.nn.softplus), jax.nn.softplus),
    "x / (1 + x²)": _built_in(partial(jmf.funm, f=lambda x: x / (1 + x * x)), lambda x: x / (1 + x * x)),
    "Fermi–Dirac": Contenders(
        partial(quantum.density_matrix, mu=1.0, beta=5.0), partial(through_eigh, lambda x: jax.nn.sigmoid(5 * (1 - x)))
    ),
}
SQUARE = (64, 64), (256, 256), (512, 512), (4096, 3, 3), (1024, 8, 8), (256, 22, 22), (128, 32, 32)
RECTANGULAR = (4096, 3, 3), (256, 256), (2048, 128)
EXPM = {"expm": Contenders(jmf.expm, jax.scipy.linalg.expm, torch.linalg.matrix_exp)}
POLAR = {
    "polar": Contenders(lambda a: jmf.polar(a)[0], lambda a: jnp.matmul(*jnp.linalg.svd(a, full_matrices=False)[::2]))
}
SINGULAR = {"tanh": Contenders(partial(jmf.singular_funm, f=jnp.tanh), partial(through_svd, jnp.tanh))}
TRACE = {
    "log": Contenders(
        partial(jmf.trace_funm, f=jnp.log, hermitian=True), lambda a: jnp.sum(jnp.log(jnp.linalg.eigvalsh(a)), axis=-1)
    )
}
FAMILIES = {
    "Hermitian, value and gradient": Family(SPECTRAL, SQUARE, ("value", "gradient"), hermitian.inputs),
    "Hermitian, second order": Family(SPECTRAL, SQUARE, ("HVP", "Hessian"), hermitian.inputs),
    "Hermitian, third order": Family(SPECTRAL, SQUARE, ("third",), hermitian.inputs),
    "complex expm, tiny": Family(
        EXPM, ((4096, 2, 2), (4096, 3, 3), (4096, 4, 4)), tasks.TASKS[:2], exponential.inputs, DTYPES[2:]
    ),
    "complex expm, large": Family(EXPM, ((192, 192), (384, 384)), tasks.TASKS[:2], exponential.inputs, DTYPES[2:]),
    "polar": Family(POLAR, RECTANGULAR, tasks.TASKS, _rectangular),
    "singular_funm": Family(SINGULAR, RECTANGULAR, tasks.TASKS, _rectangular),
    "trace_funm": Family(TRACE, ((256, 256),), ("HVP",), _trace_inputs),
}


def grid(report: Report) -> None:
    summaries = []
    for title, family in FAMILIES.items():
        report.table(title, "cell", "ours, ms", "ratio", "compile time over JAX's", "difference from JAX's result")
        cells = list(itertools.product(family.functions, family.dtypes, family.shapes, family.jobs))
        if not report.whole_grid:
            chosen = np.random.default_rng(0).permutation(len(cells))[: SAMPLE * min(len(family.functions), 3)]
            cells = [cells[i] for i in sorted(chosen)]
        ratios = dict(_measure(report, family, *cell) for cell in cells)
        worst = min(ratios, key=ratios.__getitem__)
        summaries.append((title, len(cells), statistics.geometric_mean(ratios.values()), ratios[worst], worst))
    report.table(SUMMARY, "family", "cells", "geometric mean", "worst", "its cell")
    for summary in summaries:
        report.row(*summary)


def _measure(
    report: Report, family: Family, name: str, dtype: str, shape: tuple[int, ...], job: str
) -> tuple[str, float]:
    arrays, (ours, in_jax, in_torch) = family.inputs(shape, dtype), family.functions[name]
    contenders = {OURS: tasks.in_jax(job, ours, *arrays), "JAX": tasks.in_jax(job, in_jax, *arrays)}
    if in_torch:
        contenders["PyTorch"] = tasks.in_torch(job, in_torch, *arrays)
    seconds, cell = report.time(contenders), f"{name}, {label(shape, dtype)}, {job}"
    ratio = min(time for who, time in seconds.items() if who != OURS) / seconds[OURS]
    compile_ratio = contenders[OURS].compile_seconds / contenders["JAX"].compile_seconds
    difference = relative_error(np.atleast_1d(contenders[OURS].run()), np.atleast_1d(contenders["JAX"].run()))
    report.row(cell, 1e3 * seconds[OURS], ratio, compile_ratio, f"{difference:.0e}")
    return cell, ratio
