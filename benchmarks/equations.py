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


def _row(report: Report, name: str, shape: tuple[int, ...]) -> None:
    a, q = normal(0, shape, 1 / shape[-1]) - 2.5 * np.eye(shape[-1]), normal(1, shape)
    value, gradient = with_derivatives(lambda a: CALLS[name](getattr(jmf, name), a, q), a, 2)
    peer = Contender(lambda: CALLS[name](getattr(scipy.linalg, name), a, q))
    report.row(f"{label(shape)} {name}", report.ratio(value, peer), report.ratio(value, gradient))
