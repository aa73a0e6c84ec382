"""The matrix equations on stable input, beside SciPy."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

import jaxmatfun as jmf
from benchmarks.harness import Contender, Report, label, normal, with_derivatives

CALLS: dict[str, Callable[..., Any]] = {
    "solve_sylvester": lambda solve, a, q: solve(a, a.mT * 0.5, q),
    "solve_continuous_lyapunov": lambda solve, a, q: solve(a, q),
    "solve_discrete_lyapunov": lambda solve, a, q: solve(a / 6, q),
}


def speed(report: Report) -> None:
    report.table("Matrix equations", "case", "SciPy's time over ours", "gradient over value")
    for shape in ((256, 256), (1024, 4, 4)):
        for name in CALLS:
            _row(report, name, shape)


def riccati(report: Report) -> None:
    note = "A and B are random, and Q and R are identities. The fewer the inputs, the worse is X's condition."
    report.table("Riccati equations", "case", "inputs", "SciPy's time over ours", "gradient over value", note=note)
    for shape, inputs in (((100, 100), 25), ((100, 100), 5), ((1024, 4, 4), 2), ((1024, 4, 4), 1), ((256, 8, 8), 2)):
        for name in ("solve_continuous_are", "solve_discrete_are"):
            _riccati_row(report, name, shape, inputs)


def _riccati_row(report: Report, name: str, shape: tuple[int, ...], inputs: int) -> None:
    a, others = normal(0, shape, 1 / shape[-1]), (normal(1, (*shape[:-1], inputs)), np.eye(shape[-1]), np.eye(inputs))
    value, gradient = with_derivatives(lambda a: getattr(jmf, name)(a, *others), a, 2)
    peer = Contender(lambda: getattr(scipy.linalg, name)(a, *others))
    report.row(f"{label(shape)} {name}", inputs, report.ratio(value, peer), report.ratio(value, gradient))


def _row(report: Report, name: str, shape: tuple[int, ...]) -> None:
    a, q = normal(0, shape, 1 / shape[-1]) - 2.5 * np.eye(shape[-1]), normal(1, shape)
    value, gradient = with_derivatives(lambda a: CALLS[name](getattr(jmf, name), a, q), a, 2)
    peer = Contender(lambda: CALLS[name](getattr(scipy.linalg, name), a, q))
    report.row(f"{label(shape)} {name}", report.ratio(value, peer), report.ratio(value, gradient))
