"""One check: a function on matrices with known eigenvalues, beside Cauchy's integral in NumPy."""

import dataclasses
import enum
import functools
import time
from collections.abc import Callable, Sequence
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
# The number of distinct eigenvalues, and the distance of a close pair, which single precision just tells apart.
_LEVELS, _CLOSE = 4, 1e-5
# In `errors_to_second_order` a derivative may vanish, and is then measured against this share of the first result.
_SHARE_OF_THE_FIRST = 0.1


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
    has_hard_members: bool = False
    has_failed_member: bool = False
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
    errors = _errors(results, exact[1:] if check.mode is Mode.HESSIAN_IN_SCAN else exact[:2])
    is_right = all(error <= _TOLERANCE * np.finfo(check.dtype).eps / 2 for error in errors)
    return Outcome(errors, is_right, seconds, check.peer and _timed(_program(check, check.peer), arguments)[1])


def errors_to_second_order(check: Check) -> list[float]:
    """Those of the value, a gradient and a Hessian-vector product, from one program."""
    a, e, *exact = _problem(check)
    f = _on_the_batch(check, check.function)

    def all_three(a: Array, e: Array) -> list[Array]:
        both, (_, curvature) = jax.jvp(lambda a: _reverse(f, a, e), (a,), (e,))
        return [*both, curvature]

    return _errors(
        jax.jit(all_three)(jnp.asarray(a, check.dtype), jnp.asarray(e, check.dtype)), exact, _SHARE_OF_THE_FIRST
    )


def _errors(results: Sequence[Array], exact: Sequence[np.ndarray], least_share: float = 0) -> list[float]:
    """Each result's worst among the members. A member that has no result must have no finite entry."""
    errors, floor = [], least_share * np.abs(exact[0]).max((-2, -1))
    for y, x in zip(map(np.asarray, results), exact, strict=True):
        shares = np.abs(y - x).max((-2, -1)) / np.maximum(np.abs(x).max((-2, -1)), floor)
        errors.append(float(np.where(np.isnan(floor), np.isfinite(y).any((-2, -1)), shares).max()))
    return errors


def _on_the_batch(check: Check, function: Function) -> Function:
    def of_one(a: Array) -> Array:
        return function((a + a.mT.conj()) / 2 if check.is_hermitian else a)

    return jax.vmap(of_one) if check.batch else of_one


def _reverse(f: Function, a: Array, e: Array) -> tuple[Array, Array]:
    value, pull_back = jax.vjp(f, a)
    return value, pull_back(e.mT)[0].mT


def _program(check: Check, function: Function) -> Callable[[Array, Array], Any]:
    """(A, E) to two of f(A) and its derivatives along E. The gradient of tr(E f(A)) is the first one's transpose."""
    f = _on_the_batch(check, function)

    def hessian_in_scan(a: Array, e: Array) -> Any:
        def loss(a: Array) -> Array:
            return jnp.mean(loops.for_each(lambda x: jnp.sum(e.mT * f(x)).real, jnp.stack([a, a])))

        return jax.jvp(lambda a: jax.grad(loss)(a).mT, (a,), (e,))

    programs: dict[Mode, Callable[..., Any]] = {
        Mode.REVERSE: functools.partial(_reverse, f),
        Mode.HESSIAN_IN_SCAN: hessian_in_scan,
    }
    return jax.jit(programs.get(check.mode, lambda a, e: jax.jvp(f, (a,), (e,))))


def _timed(program: Callable[..., Any], arguments: tuple[Array, Array]) -> tuple[Any, float]:
    def once() -> float:
        start = time.perf_counter()
        jax.block_until_ready(program(*arguments))
        return time.perf_counter() - start

    return jax.block_until_ready(program(*arguments)), min(once() for _ in range(_REPEATS))


def _problem(check: Check) -> list[np.ndarray]:
    """A, a direction, and f(A) with its first two derivatives along that.

    In some basis A is I ⊗ J and the direction C ⊗ E, with J and E at most 4 × 4. Derivative k is then Cᵏ ⊗ that at J.
    """
    n, small, random = check.size, min(check.size, _LEVELS), np.random.default_rng(0)

    def gauss(*shape: int) -> np.ndarray:
        real, imaginary = random.standard_normal((2, *shape)) / np.sqrt(shape[-1])
        return real + 1j * imaginary if check.is_complex else real

    # With no diagonal, the direction moves no chemical potential at first order.
    e, c = gauss(small, small), gauss(n // small, n // small)
    e, c = (
        (e + e.mT.conj()) * (1 - np.eye(small)) if n > 1 else np.ones((1, 1)),
        c + c.mT.conj() if n > small else np.eye(1),
    )
    cores = _cores(check, small)
    kinds = np.arange(check.batch) % len(cores) if check.batch else 0
    at_cores = [cores, e + 0 * cores.real, *_by_cauchy(check, cores, e)]
    basis = np.linalg.qr(noise := gauss(*check.shape))[0]
    if not check.is_hermitian:
        basis = basis + noise / (8 if n > _LEVELS else 2 * np.linalg.norm(noise, axis=(-2, -1), keepdims=True))
    inverse, one = np.linalg.inv(basis), np.eye(n // small)
    found = [
        basis @ np.kron(power, x)[kinds] @ inverse for power, x in zip((one, c, one, c, c @ c), at_cores, strict=True)
    ]
    if check.has_failed_member and check.batch:
        for x in (found[0], *found[2:]):
            x[-1] = np.nan
    return found


def _levels(check: Check) -> np.ndarray:
    return np.array([0.0 if check.is_singular else 1, 2, 3, 4])


def _cores(check: Check, n: int) -> np.ndarray:
    """The kinds of J. The hard ones have a close pair beside a defective one, equal pairs, or a complex pair."""
    plain = np.diag(_levels(check)[np.arange(n) * _LEVELS // n])
    if not check.has_hard_members or n < _LEVELS:
        return plain[None]
    close, equal, turning = (np.diag([plain[0, 0], plain[0, 0], 4, 4]) for _ in range(3))
    close[1, 1] = 2 if check.is_singular else 1 + _CLOSE
    if not check.is_hermitian:
        close[2, 3], turning[2, 3], turning[3, 2] = 1, _RADIUS / 4, -_RADIUS / 4
    return np.stack([close, equal, turning, plain])


def _by_cauchy(check: Check, cores: np.ndarray, e: np.ndarray) -> list[np.ndarray]:
    """Derivative k is k! times Cauchy's integral of f(z) R (E R)ᵏ, where R = 1 / (z - J)."""
    offsets = _RADIUS * np.exp(2j * np.pi * (np.arange(_NODES) + 0.5) / _NODES)
    nodes = (_levels(check)[:, None] + offsets).ravel()
    weights = check.f(nodes) * np.tile(offsets, _LEVELS) / _NODES
    r = np.linalg.inv(nodes[:, None, None, None] * np.eye(len(e)) - cores)
    found = [np.tensordot(weights, x, 1) for x in (r, r @ e @ r, 2 * r @ e @ r @ e @ r)]
    return found if check.is_complex else [x.real for x in found]
