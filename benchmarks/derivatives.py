"""High derivatives of expm, beside SciPy on the dense block form."""

from functools import partial

import numpy as np
import scipy.linalg

import jaxmatfun as jmf
from benchmarks import tasks
from benchmarks.harness import OURS, Contender, Report, compiled, normal


def speed(report: Report) -> None:
    a, *directions = normal(0, (7, 128, 128), 4 / 128)
    dense = partial(tasks.dense_frechet, scipy.linalg.expm, a, *directions[:3])
    report.comparison("A third Fréchet derivative of expm", note="SciPy takes the exponential of the dense block form.")
    contenders = {OURS: compiled(partial(jmf.frechet, jmf.expm), a, *directions[:3]), "SciPy": Contender(dense)}
    report.compare("128×128 order 3", contenders, dense())

    report.table("The cost of frechet(expm) at 128×128", "order", "ms", "compile, s")
    for order in range(1, 7):
        contender = compiled(partial(jmf.frechet, jmf.expm), a, *directions[:order])
        report.row(order, 1e3 * report.seconds(contender), contender.compile_seconds)


def taylor(report: Report) -> None:
    report.table("taylor to order 20 at 50×50", "function", "ms", "compile, s")
    path = normal(0, (21, 50, 50), 1 / 200)
    path = path + path.mT
    path[0] += 2 * np.eye(50)
    for name in ("expm", "logm"):
        for hermitian in (False, True):
            contender = compiled(partial(jmf.taylor, partial(getattr(jmf, name), hermitian=hermitian)), path)
            report.row(name + ", hermitian" * hermitian, 1e3 * report.seconds(contender), contender.compile_seconds)
