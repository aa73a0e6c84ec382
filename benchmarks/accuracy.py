"""Errors against mpmath at repeated eigenvalues, with the tests' reference."""

from functools import partial

import jax.numpy as jnp
import mpmath
import numpy as np
from scipy.linalg import block_diag

import jaxmatfun as jmf
from benchmarks.harness import Report
from tests.support import reference
from tests.support.helpers import all_orders, error, hermitian, jordan, similar_to, with_spectrum

FUNCTIONS = {name: (getattr(jmf, name), reference.SCALAR[name]) for name in ("expm", "sinm", "sqrtm", "logm", "signm")}
FUNCTIONS |= {
    "powm, 3/8": (partial(jmf.powm, p=0.375), lambda z: z**0.375),
    "funm, tanh": (partial(jmf.funm, f=jnp.tanh), mpmath.tanh),
}


def accuracy(report: Report) -> None:
    report.table(
        "Relative error of Fréchet derivatives",
        "function",
        "route",
        *(f"order {k}" for k in range(4)),
        note="Against mpmath, on 4×4 matrices: with two Jordan blocks on the general route, and with one repeated "
        "and one close pair of eigenvalues on the Hermitian route.",
    )
    directions = hermitian(0, 3, 4, 4)
    matrices = {
        False: similar_to(block_diag(jordan(0.5, 2), jordan(2, 2))),
        True: with_spectrum([0.5, 0.5, 2, 2 + 1e-9]),
    }
    for name, (function, f) in FUNCTIONS.items():
        for route, matrix in matrices.items():
            a = matrix - np.eye(4) * (name == "signm")
            pairs = zip(
                all_orders(partial(function, hermitian=route))(a, *directions),
                reference.frechet(f, a, *directions),
                strict=True,
            )
            report.row(name, "Hermitian" if route else "general", *(f"{error(*pair):.0e}" for pair in pairs))
