"""The value of F, and the gradient and a Hessian-vector product of ||F(A) - W||^2, in each library."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch

from benchmarks.harness import Contender, compiled

TASKS = ("value", "gradient", "HVP")
PARAMETERS = 30
Function = Callable[[Any], Any]


def in_jax(task: str, function: Function, a: np.ndarray, w: np.ndarray, v: np.ndarray) -> Contender:
    def gradient(a: jax.Array, w: jax.Array) -> jax.Array:
        def loss(a: jax.Array) -> jax.Array:
            residual = function(a) - w
            return jnp.sum((residual * residual.conj()).real)

        # Conjugated, as in PyTorch.
        return jax.grad(loss)(a).conj()

    if task == "value":
        return compiled(function, a)
    if task == "gradient":
        return compiled(gradient, a, w)
    if task == "third":
        return compiled(lambda a, v: nested_jvp(function, a, v, v, v), a, v)
    if task == "Hessian":
        directions = np.stack([np.roll(v, (i, i), (-2, -1)) * np.cos(i) for i in range(PARAMETERS)]).astype(v.dtype)

        def slopes(x: jax.Array, a: jax.Array, w: jax.Array, directions: jax.Array) -> jax.Array:
            moved = gradient(a + jnp.tensordot(x.astype(a.dtype), directions, 1), w)
            return jnp.tensordot(directions, moved.conj(), a.ndim).real

        return compiled(jax.jacfwd(slopes), np.zeros(PARAMETERS, a.real.dtype), a, w, directions)
    return compiled(lambda a, w, v: jax.jvp(lambda a: gradient(a, w), (a,), (v,))[1], a, w, v)


def nested_jvp(function: Function, a: Any, *directions: Any) -> Any:
    if not directions:
        return function(a)
    return jax.jvp(lambda a: nested_jvp(function, a, *directions[1:]), (a,), directions[:1])[1]


def derivative(function: Function, a: np.ndarray, *directions: np.ndarray) -> Contender:
    """The Fréchet derivative, by nested `jax.jvp`."""
    return compiled(lambda *arrays: nested_jvp(function, *arrays), a, *directions)


def compile_seconds(function: Function, a: np.ndarray, order: int) -> float:
    """The better of two tries."""
    return min(derivative(function, *[a] * (order + 1)).compile_seconds for _ in range(2))


def in_torch(task: str, function: Function, *arrays: np.ndarray) -> Contender:
    on_gpu = jax.default_backend() == "gpu" and torch.cuda.is_available()
    a, w, v = (torch.tensor(array, device="cuda" if on_gpu else "cpu") for array in arrays)

    def evaluate() -> torch.Tensor:
        if task == "value":
            return function(a)
        x = a.detach().requires_grad_()
        residual = function(x) - w
        (gradient,) = torch.autograd.grad((residual * residual.conj()).real.sum(), x, create_graph=task == "HVP")
        return gradient if task == "gradient" else torch.autograd.grad(gradient, x, v)[0]

    def run() -> torch.Tensor:
        result = evaluate()
        if on_gpu:
            torch.cuda.synchronize()
        return result

    return Contender(run)


def dense_frechet(function: Function, a: np.ndarray, *directions: np.ndarray) -> np.ndarray:
    """A Fréchet derivative, read off the function of the dense block upper triangular matrix."""
    n = a.shape[-1]
    for e in directions:
        corner = np.kron(np.eye(a.shape[-1] // n, dtype=a.dtype), e)
        a = np.block([[a, corner], [np.zeros_like(a), a]])
    return function(a)[..., :n, -n:]


def by_hand(task: str, frechet: Callable[..., np.ndarray], a: np.ndarray, w: np.ndarray, v: np.ndarray) -> np.ndarray:
    """The task from frechet(A, *directions), for an F that is real on real input."""
    value = frechet(a)
    if task == "value":
        return value
    a_h, v_h = a.conj().swapaxes(-1, -2), v.conj().swapaxes(-1, -2)
    if task == "gradient":
        return 2 * frechet(a_h, value - w)
    return 2 * (frechet(a_h, value - w, v_h) + frechet(a_h, frechet(a, v)))


def reference(task: str, function: Function, *arrays: np.ndarray) -> np.ndarray:
    """The task in double precision by the dense block form, for the first few members of a batch."""
    a, w, v = (x.astype(np.result_type(x, np.float64))[: 8 if x.ndim > 2 else None] for x in arrays)
    return by_hand(task, lambda *xs: dense_frechet(function, *xs), a, w, v)


def through_eigh(f: Callable[[Any], Any], a: jax.Array) -> jax.Array:
    values, vectors = jnp.linalg.eigh(a)
    return (vectors * f(values)[..., None, :]) @ vectors.conj().mT


def through_svd(f: Callable[[Any], Any], a: jax.Array) -> jax.Array:
    u, values, v = jnp.linalg.svd(a, full_matrices=False)
    return (u * f(values)[..., None, :]) @ v
