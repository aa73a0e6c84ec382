"""Check a Hamiltonian and its filling, and move it to an orthonormal basis."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun import _checks as checks
from jaxmatfun._binding import primitive
from jaxmatfun._dense import kernels


class Problem(NamedTuple):
    """All have the same number of batch axes. The numbers have shape (..., 1, 1)."""

    h: Array
    overlap: Array | None
    mu: Array | None
    n_occupied: Array | None
    beta: Array | None

    @property
    def batch(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*(x.shape[:-2] for x in self if x is not None))


def as_problem(H: Any, overlap: Any = None, mu: Any = None, n_occupied: Any = None, beta: Any = None) -> Problem:
    operators = {"H": H} if overlap is None else {"H": H, "overlap": overlap}
    matrices = {name: checks.as_matrix(x, name) for name, x in operators.items()}
    dtype = checks.common_matrices(operators)[0].dtype
    given = {name: x for name, x in {"mu": mu, "n_occupied": n_occupied, "beta": beta}.items() if x is not None}
    numbers = {name: checks.as_inexact(x, name) for name, x in given.items()}
    for name, x in numbers.items():
        if kernels.is_complex(x):
            raise TypeError(f"{name} must be real, got dtype {x.dtype}.")
    if beta is not None and (value := checks.concrete(beta)) is not None:
        if (value < 0).any():
            raise ValueError(
                f"beta, the inverse temperature, must not be negative, got {beta}. None is zero temperature."
            )
        if value.ndim == 0 and np.isposinf(value):
            del numbers["beta"]
    if n_occupied is not None and (value := checks.concrete(n_occupied)) is not None:
        _check_count(value, matrices["H"].shape[-1], zero_temperature="beta" not in numbers)

    shapes = {name: x.shape[:-2] for name, x in matrices.items()} | {name: x.shape for name, x in numbers.items()}
    rank = len(checks.common_batch(**shapes))
    real = np.float64 if jnp.finfo(dtype).bits == 64 else np.float32
    arrays = {name: checks.with_rank(x.astype(dtype), rank + 2) for name, x in matrices.items()}
    arrays |= {name: checks.with_rank(x.astype(real), rank)[..., None, None] for name, x in numbers.items()}
    return Problem(arrays["H"], *map(arrays.get, ("overlap", "mu", "n_occupied", "beta")))


def _check_count(count: np.ndarray, n: int, *, zero_temperature: bool) -> None:
    if not ((count >= 0) & (count <= n)).all():
        raise ValueError(
            f"n_occupied must lie in [0, {n}], the number of levels, got {count}. It counts orbitals, not spins."
        )
    if zero_temperature and (count != np.round(count)).any():
        raise ValueError(
            f"n_occupied must be whole at zero temperature, got {count}. For a fractional count give beta."
        )


def orthonormalise(problem: Problem) -> tuple[Array, Array | None]:
    """W H W^H, and a W with W S W^H = I. Both are NaN unless S is positive definite beyond rounding."""
    h = primitive.symmetrise(checks.widen(problem.h))
    if problem.overlap is None:
        return h, None
    s = primitive.symmetrise(checks.widen(problem.overlap))
    factor = lax.linalg.cholesky(s, symmetrize_input=False)
    identity = jnp.zeros_like(s) + jnp.eye(s.shape[-1], dtype=s.dtype)
    w = lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
    # The trace of the inverse of S, with S scaled to a unit diagonal.
    growth = kernels.total(kernels.squared_modulus(w) * kernels.diagonal(s).real.mT)
    w = w * kernels.nan_unless(growth * jnp.finfo(s.dtype).eps < 1 / 16, s.dtype)
    return primitive.symmetrise(kernels.sandwich(w, h, kernels.adjoint(w))), w
