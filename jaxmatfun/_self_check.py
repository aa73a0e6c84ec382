"""Each family of functions against a closed form, and its time beside JAX's nearest function."""

import argparse
import functools
import platform
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import jaxlib
import numpy as np
from jax import Array

import jaxmatfun as jmf
from jaxmatfun._backend import choice

# Large enough for a device's own libraries, and small enough for a Schur form in plain JAX to take seconds.
SIZE = 64
# In roundings. Sound results are within about a hundred, and products that round to TF32 are off by ten times this.
TOLERANCE = 1000
# The fastest of these is the time.
_REPEATS = 5


class Check(NamedTuple):
    """`function` is the scalar f of a matrix with known eigenvectors. `slope` is f′."""

    name: str
    function: Callable[[Array], Array]
    f: Callable[[Any], Any]
    slope: Callable[[Any], Any]
    peer_name: str
    peer: Callable[[Array], Any]
    is_hermitian: bool = False
    is_singular: bool = False


def _by_action(a: Array) -> Array:
    return jmf.expm_multiply(lambda x: a @ x, jnp.eye(len(a), dtype=a.dtype), -1.0, hermitian=True)


def _kept_part(a: Array) -> Array:
    m, v = jmf.eigenspace(a, 0, SIZE // 2)
    return jnp.matmul(jnp.matmul(v, m, precision="highest"), v.T, precision="highest")


def _lyapunov(a: Array) -> Array:
    return jmf.solve_continuous_lyapunov(a, jnp.eye(len(a), dtype=a.dtype))


def _root_slope(x: Any) -> Any:
    return np.where(x > 0, 0.5 / np.sqrt(np.where(x > 0, x, 1)), 0)


def _occupation(x: Any) -> Any:
    return 1 / (1 + np.exp(2 * (x - 2.5)))


def checks() -> list[Check]:
    expm, eigh, svd, inverse = jax.scipy.linalg.expm, jnp.linalg.eigh, jnp.linalg.svd, jnp.linalg.inv
    hermitian, partial = functools.partial(Check, is_hermitian=True), functools.partial
    return [
        Check("expm", jmf.expm, np.exp, np.exp, "expm", expm),
        Check("logm", jmf.logm, np.log, np.reciprocal, "inv", inverse),
        Check("singular sqrtm", jmf.sqrtm, np.sqrt, _root_slope, "svd", svd, is_singular=True),
        Check("funm", partial(jmf.funm, f=jnp.sin), np.sin, np.cos, "expm", expm),
        hermitian("Hermitian funm", partial(jmf.funm, f=jnp.sin, hermitian=True), np.sin, np.cos, "eigh", eigh),
        hermitian(
            "sqrtm by products",
            partial(jmf.sqrtm, hermitian=True, method="products"),
            np.sqrt,
            _root_slope,
            "eigh",
            eigh,
        ),
        hermitian("polar", lambda a: jmf.polar(a)[1], np.abs, np.sign, "svd", svd),
        hermitian("eigenspace", _kept_part, lambda x: x * (x < 2.5), lambda x: 1.0 * (x < 2.5), "eigh", eigh),
        hermitian("Lyapunov equation", _lyapunov, lambda x: 0.5 / x, lambda x: -0.5 / x**2, "inv", inverse),
        hermitian("expm_multiply", _by_action, lambda x: np.exp(-x), lambda x: -np.exp(-x), "expm", expm),
        hermitian(
            "density_matrix",
            partial(jmf.quantum.density_matrix, n_occupied=SIZE / 2, beta=2.0),
            _occupation,
            lambda x: -2 * _occupation(x) * (1 - _occupation(x)),
            "eigh",
            eigh,
        ),
    ]


def _problem(check: Check) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """A with eigenvalues that repeat, a direction, f(A), and its derivative by the Daleckiĭ–Kreĭn formula."""
    gauss, direction = np.random.default_rng(0).standard_normal((2, SIZE, SIZE)) / np.sqrt(SIZE)
    basis = np.linalg.qr(gauss)[0] + (0 if check.is_hermitian else gauss / 4)
    values, inverse = np.repeat([0.0 if check.is_singular else 1.0, 2, 3, 4], SIZE // 4), np.linalg.inv(basis)
    # With no diagonal, the direction moves no chemical potential.
    direction = direction + direction.T - 2 * np.diag(np.diag(direction))
    gaps, heights = values[:, None] - values, check.f(values)
    quotients = np.where(gaps == 0, check.slope(values), (heights[:, None] - heights) / np.where(gaps == 0, 1, gaps))
    a, e, value, change = (
        basis @ x @ inverse for x in (np.diag(values), direction, np.diag(heights), quotients * direction)
    )
    return a, e, value, change


def _seconds(run: Callable[..., Any], *arguments: Array) -> float:
    def once() -> float:
        start = time.perf_counter()
        jax.block_until_ready(run(*arguments))
        return time.perf_counter() - start

    return min(once() for _ in range(1 + _REPEATS))


def _run(check: Check, dtype: Any) -> bool:
    print(f"{check.name:20}", end="", flush=True)
    a, e, *expected = _problem(check)
    arguments = jnp.asarray(a, dtype), jnp.asarray(e, dtype)
    both = jax.jit(lambda a, e: jax.jvp(check.function, (a,), (e,)))
    errors = [
        np.abs(np.asarray(y) - x).max() / np.abs(x).max() for y, x in zip(both(*arguments), expected, strict=True)
    ]
    ours, peer = _seconds(both, *arguments), _seconds(jax.jit(check.peer), arguments[0])
    is_right = all(error <= TOLERANCE * np.finfo(dtype).eps / 2 for error in errors)
    verdict = "ok" if is_right else "WRONG"
    print(
        f"{errors[0]:9.0e}{errors[1]:12.0e}{1e3 * ours:10.2f}{1e3 * peer:10.2f} {check.peer_name:6}{verdict}",
        flush=True,
    )
    return is_right


def main(arguments: Sequence[str] | None = None) -> int:
    """One if any result is wrong."""
    known = {check.name: check for check in checks()}
    parser = argparse.ArgumentParser(prog="python -m jaxmatfun", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(known)} (default: all)")
    names = parser.parse_args(arguments).names or list(known)
    if unknown := [name for name in names if name not in known]:
        parser.error(f"unknown check {', '.join(unknown)}; choose from {', '.join(known)}")
    device, dtype = jnp.zeros(()).devices().pop(), jax.dtypes.canonicalize_dtype(np.float64)
    print(
        f"jaxmatfun {jmf.__version__}, JAX {jax.__version__}, jaxlib {jaxlib.__version__}, "
        f"Python {platform.python_version()}"
    )
    print(f"Device: {device.device_kind} ({device.platform}). Matrices of size {SIZE}, in {dtype}.")
    print(f"Back end for small matrices on the CPU: {choice.description()}.")
    print("The errors are relative. Our time is for a value with its derivative, and JAX's for a value alone.\n")
    print(f"{'':20}{'value':>9}{'derivative':>12}{'ours, ms':>10}{'JAX, ms':>10}")
    # A user's own request for coarser products is no fault of the device.
    with jax.default_matmul_precision(None):
        wrong = [name for name in names if not _run(known[name], dtype)]
    print(f"\nWrong: {', '.join(wrong)}." if wrong else "\nAll results are right.")
    return int(bool(wrong))
