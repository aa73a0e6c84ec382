"""Algebraic Riccati equations, with SciPy's conventions."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmatfun._algorithms.riccati.problem import Riccati
from jaxmatfun._algorithms.riccati.solver import solution
from jaxmatfun._core import checks, dense
from jaxmatfun._core.binding import primitive
from jaxmatfun._core.binding.eager import lazily_compiled
from jaxmatfun._core.binding.report import report
from jaxmatfun._core.settings import under_own_settings


def solve_continuous_are(
    A: ArrayLike, B: ArrayLike, Q: ArrayLike, R: ArrayLike, e: ArrayLike | None = None, s: ArrayLike | None = None
) -> Array:
    """The stabilising X with AᴴXE + EᴴXA − (EᴴXB + S) R⁻¹ (BᴴXE + Sᴴ) + Q = 0. It is exactly Hermitian.

    For E x′ = Ax + Bu, the control that minimises the integral of xᴴQx + 2 Re xᴴSu + uᴴRu is u = −R⁻¹(BᴴXE + Sᴴ) x.

    Args:
        A: Shape (..., n, n).
        B: Shape (..., n, m).
        Q: Shape (..., n, n). Its Hermitian part is taken, which need not be definite.
        R: Shape (..., m, m), or a number if m is one. Its Hermitian part is taken, which must be invertible.
        e: E, of shape (..., n, n) and invertible. None is the identity.
        s: S, of shape (..., n, m). None is zero.

    Returns:
        Shape (..., n, n), with the batch axes broadcast.

    NaN:
        If no solution makes the closed loop stable, or rounding could leave none. So it is if B does not reach an
        unstable mode, or Q does not see a mode on the imaginary axis.

    Method:
        Structure-preserving doubling (Chu, Fan and Lin 2005), repeated on the residual until the correction is at
        rounding level. Each derivative solves a Lyapunov equation of the closed loop.

    The cost of bringing a unit mass to rest from a unit distance, and its derivative in the price of force:

    >>> cost = lambda r: jmf.solve_continuous_are([[0, 1], [0, 0]], [[0], [1]], [[1, 0], [0, 0]], r)[0, 0]
    >>> print(jnp.array(jax.value_and_grad(cost)(1.0)))
    [1.4142 0.3536]
    """
    return _solve(_checked(A=A, B=B, Q=Q, R=R, e=e, s=s), name="solve_continuous_are")


def solve_discrete_are(
    A: ArrayLike, B: ArrayLike, Q: ArrayLike, R: ArrayLike, e: ArrayLike | None = None, s: ArrayLike | None = None
) -> Array:
    """The stabilising X with AᴴXA − EᴴXE − (AᴴXB + S)(R + BᴴXB)⁻¹(BᴴXA + Sᴴ) + Q = 0. It is exactly Hermitian.

    For E xₖ₊₁ = Axₖ + Buₖ, the control that minimises the sum of xᴴQx + 2 Re xᴴSu + uᴴRu is
    u = −(R + BᴴXB)⁻¹(BᴴXA + Sᴴ) x. With Aᴴ and Cᴴ for A and B, X is the covariance of a Kalman filter's prediction.

    Args:
        A: Shape (..., n, n). It may be singular.
        B: Shape (..., n, m).
        Q: Shape (..., n, n). Its Hermitian part is taken, which need not be definite.
        R: Shape (..., m, m), or a number if m is one. Its Hermitian part is taken, which may be singular.
        e: E, of shape (..., n, n) and invertible. None is the identity.
        s: S, of shape (..., n, m). None is zero.

    Returns:
        Shape (..., n, n), with the batch axes broadcast.

    NaN:
        As for `solve_continuous_are`, with the unit circle for the imaginary axis. Also if R + BᴴXB is singular.

    Method:
        As for `solve_continuous_are`.

    The variance of the prediction of a random walk that is seen through as much noise, which is the golden ratio:

    >>> print(jmf.solve_discrete_are([[1.0]], [[1.0]], [[1.0]], [[1.0]]))
    [[1.618]]
    """
    return _solve(_checked(A=A, B=B, Q=Q, R=R, e=e, s=s), name="solve_discrete_are")


def _checked(**given: Any) -> Riccati:
    given = {name: value for name, value in given.items() if value is not None or name.isupper()}
    arrays = {name: checks.as_inexact(value, name) for name, value in given.items()}
    # SciPy reads a single number as a 1×1 matrix.
    arrays = {name: x.reshape(1, 1) if x.shape in ((), (1,)) else x for name, x in arrays.items()}
    n, m = checks.as_matrix(arrays["A"], "A").shape[-1], checks.as_rectangular(arrays["B"], "B").shape[-1]
    for name, wanted in {"B": (n, m), "Q": (n, n), "R": (m, m), "e": (n, n), "s": (n, m)}.items():
        if name in arrays and arrays[name].shape[-2:] != wanted:
            raise ValueError(
                f"{name} must end in shape {wanted}, got shape {arrays[name].shape}. "
                f"A has {n} states, and the columns of B are {m} inputs."
            )
    alike = dict(zip(arrays, checks.promoted({name: (given[name], x) for name, x in arrays.items()}), strict=True))
    return Riccati(alike["A"], alike["B"], alike["Q"], alike["R"], alike.get("e"), alike.get("s"))


@lazily_compiled("name")
@under_own_settings
def _solve(problem: Riccati, *, name: str) -> Array:
    given, a = dict(zip("ABQRes", problem, strict=True)), problem.a
    shape = jnp.broadcast_shapes(*(x.shape[:-2] for x in jax.tree.leaves(problem))) + a.shape[-2:]
    if 0 in shape:
        return jnp.zeros(shape, a.dtype)
    if not problem.b.shape[-1]:
        # No input is the same as one that does nothing.
        problem = problem._replace(b=jnp.zeros_like(a[..., :1]), r=jnp.ones_like(a[..., :1, :1]), s=None)
    if dense.is_complex(a):
        problem = problem._replace(q=primitive.hermitian_input(problem.q), r=primitive.hermitian_input(problem.r))
    x = solution(jax.tree.map(checks.widen, problem), is_continuous=name == "solve_continuous_are")
    return report(name, a.ndim - 2, x, given, hermitian=("Q", "R")).astype(a.dtype)
