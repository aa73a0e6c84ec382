"""One check: a function on matrices with known eigenvectors, beside the Daleckiĭ–Kreĭn formula in NumPy."""

import dataclasses
import enum
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._core import loops

Function = Callable[[Array], Array]

# In roundings. Sound results are within about a hundred, and products that round to TF32 are off by ten times this.
_TOLERANCE = 1000
# The eigenvalues are whole numbers, and each f is analytic within a half of them. On circles of half that radius,
# Cauchy's integral gains a bit with each node.
_RADIUS, _NODES = 0.25, 56
# The fastest of this many runs is the time.
_REPEATS = 3


class Mode(enum.Enum):
    FORWARD = "forward"
    REVERSE = "reverse"
    HESSIAN_IN_SCAN = "Hessian in scan"


@dataclasses.dataclass(frozen=True)
class Check:
    """`function` is the scalar `f` of a matrix whose eigenvalues are 1, 2, 3 and 4, each repeated.

    The `peer` finds the same with JAX's own functions.
    """

    function: Function
    f: Callable[[np.ndarray], np.ndarray]
    is_hermitian: bool = False
    is_singular: bool = False  # zero takes the place of one
    peer: Function | None = None
    size: int = 64
    batch: int = 0
    is_complex: bool = False
    is_single: bool = False  # in single precision, even if x64 is on
    mode: Mode = Mode.FORWARD

    def but(self, **changes: Any) -> "Check":
        return dataclasses.replace(self, **changes)

    @property
    def dtype(self) -> np.dtype:
        real = np.dtype(np.float32) if self.is_single else jax.dtypes.canonicalize_dtype(np.float64)
        return np.result_type(real, np.complex64) if self.is_complex else real

    @property
    def shape(self) -> tuple[int, ...]:
        return (*[self.batch] * bool(self.batch), self.size, self.size)


class Outcome(NamedTuple):
    errors: list[float]  # of the value and the derivative, or of the first and second derivatives
    is_right: bool
    seconds: float
    peer_seconds: float | None


def run(check: Check) -> Outcome:
    a, e, *exact = _problem(check)
    arguments = jnp.asarray(a, check.dtype), jnp.asarray(e, check.dtype)
    results, seconds = _timed(_program(check, check.function), arguments)
    errors = [float(np.abs(np.asarray(y) - x).max() / np.abs(x).max()) for y, x in zip(results, exact, strict=True)]
    is_right = all(error <= _TOLERANCE * np.finfo(check.dtype).eps / 2 for error in errors)
    return Outcome(errors, is_right, seconds, check.peer and _timed(_program(check, check.peer), arguments)[1])


def _program(check: Check, function: Function) -> Callable[[Array, Array], Any]:
    """(A, E) to two of f(A) and its derivatives along E. The gradient of tr(E f(A)) is the first one's transpose."""

    def of_one(a: Array) -> Array:
        return function((a + a.mT.conj()) / 2 if check.is_hermitian else a)

    f = jax.vmap(of_one) if check.batch else of_one

    def reverse(a: Array, e: Array) -> tuple[Array, Array]:
        value, pull_back = jax.vjp(f, a)
        return value, pull_back(e.mT)[0].mT

    def hessian_in_scan(a: Array, e: Array) -> Any:
        def loss(a: Array) -> Array:
            return jnp.mean(loops.for_each(lambda x: jnp.sum(e.mT * f(x)).real, jnp.stack([a, a])))

        return jax.jvp(lambda a: jax.grad(loss)(a).mT, (a,), (e,))

    programs = {Mode.REVERSE: reverse, Mode.HESSIAN_IN_SCAN: hessian_in_scan}
    return jax.jit(programs.get(check.mode, lambda a, e: jax.jvp(f, (a,), (e,))))


def _timed(program: Callable[..., Any], arguments: tuple[Array, Array]) -> tuple[Any, float]:
    def once() -> float:
        start = time.perf_counter()
        jax.block_until_ready(program(*arguments))
        return time.perf_counter() - start

    return jax.block_until_ready(program(*arguments)), min(once() for _ in range(_REPEATS))


def _problem(check: Check) -> list[np.ndarray]:
    """A, a direction, and the two results that the check's mode must give."""
    n, noise = check.size, np.random.default_rng(0).standard_normal((2, 2, *check.shape))
    gauss, direction = (noise[0] + 1j * noise[1] if check.is_complex else noise[0]) / np.sqrt(n)
    basis = np.linalg.qr(gauss)[0]
    if not check.is_hermitian:
        basis = basis + gauss / (2 * np.linalg.norm(gauss, 2, axis=(-2, -1), keepdims=True))
    levels = np.array([0.0 if check.is_singular else 1, 2, 3, 4])
    values = levels[np.arange(n) * len(levels) // n]
    # With no diagonal, the direction moves no chemical potential at first order.
    direction = (direction + direction.mT.conj()) * (1 - np.eye(n)) if n > 1 else np.ones_like(gauss)
    found = [np.diag(values), direction, *_in_the_eigenbasis(check, levels, values, direction)]
    inverse = np.linalg.inv(basis)
    return [basis @ x @ inverse for x in found]


def _in_the_eigenbasis(check: Check, levels: np.ndarray, values: np.ndarray, e: np.ndarray) -> list[np.ndarray]:
    """From Cauchy's integral of f(z) R (E R)ᵏ, where R = 1 / (z - Λ) is diagonal."""
    offsets = _RADIUS * np.exp(2j * np.pi * (np.arange(_NODES) + 0.5) / _NODES)
    nodes = (levels[:, None] + offsets).ravel()
    weights, resolvents = check.f(nodes) * np.tile(offsets, len(levels)) / _NODES, 1 / (nodes[:, None] - values)
    first = np.einsum("z,zi,zj->ij", weights, resolvents, resolvents).real * e
    if check.mode is not Mode.HESSIAN_IN_SCAN:
        return [np.diag((weights @ resolvents).real), first]
    differences = np.einsum("z,zi,zk,zj->ikj", weights, resolvents, resolvents, resolvents, optimize=True).real
    return [first, 2 * np.einsum("ikj,...ik,...kj->...ij", differences, e, e)]
