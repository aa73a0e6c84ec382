"""Roots, the logarithm and funm of general matrices, beside SciPy."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxmatfun as jmf
from benchmarks.harness import OURS, Contender, Report, compiled, label, normal

SHAPES = (512, 512), (1024, 4, 4)
NAMES = "sqrtm", "logm"


def exponent(shape: tuple[int, ...]) -> np.ndarray:
    """G, for A = expm(G). It makes the exact root and logarithm known."""
    return normal(0, shape, 4 / (9 * shape[-1]))


def speed(report: Report) -> None:
    report.comparison(
        "sqrtm, logm and funm of general matrices",
        note="A = exp(G), with entries of G from N(0, 4/(9n)). `funm` takes the cosine. The rows of low rank are "
        "products of two covariances, which take the Schur form.",
    )
    for shape in SHAPES:
        g = exponent(shape)
        a, exact = scipy.linalg.expm(g), {"sqrtm": scipy.linalg.expm(g / 2), "logm": g}
        for name in NAMES:
            contenders = {
                OURS: compiled(getattr(jmf, name), a),
                "SciPy": Contender(partial(getattr(scipy.linalg, name), a)),
            }
            report.compare(f"{label(shape)} {name}", contenders, exact[name])
    a = scipy.linalg.expm(exponent((256, 256)))
    for method in ("auto", "schur", "contour"):
        contenders = {
            OURS: compiled(partial(jmf.funm, f=jnp.cos, method=method), a),
            "SciPy": Contender(lambda: scipy.linalg.funm(a, np.cos, disp=False)[0]),
        }
        report.compare(f"256×256 funm, {method}", contenders, scipy.linalg.cosm(a))
    for n in (512, 1024):
        x, y = normal(0, (2, n, n // 4))
        a, values, vectors = (x @ x.T) @ (y @ y.T), *np.linalg.eigh(x.T @ y @ y.T @ x)
        contenders = {OURS: compiled(jmf.sqrtm, a), "SciPy": Contender(partial(scipy.linalg.sqrtm, a))}
        exact = x @ (vectors / np.sqrt(values)) @ vectors.T @ x.T @ y @ y.T
        report.compare(f"{n}×{n} sqrtm, rank {n // 4}", contenders, exact)


def gradient_cost(report: Report) -> None:
    report.table("A value with its gradient, over the value", "case", "ratio")
    for shape in SHAPES:
        a, w = scipy.linalg.expm(exponent(shape)), normal(1, shape)
        for name in NAMES:
            function = getattr(jmf, name)
            both = compiled(jax.value_and_grad(lambda a, w, f=function: jnp.sum((f(a) - w) ** 2)), a, w)
            seconds = report.time({"value": compiled(function, a), "both": both})
            report.row(f"{label(shape)} {name}", seconds["both"] / seconds["value"])
