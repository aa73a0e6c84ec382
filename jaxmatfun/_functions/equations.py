"""Sylvester and Lyapunov equations, with SciPy's conventions, and Gramians."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmatfun._algorithms.equations import gramian as by_doubling
from jaxmatfun._algorithms.equations.solver import solution
from jaxmatfun._core import checks, dense
from jaxmatfun._core.binding.eager import lazily_compiled
from jaxmatfun._core.binding.report import report
from jaxmatfun._core.settings import under_own_settings


def solve_sylvester(A: ArrayLike, B: ArrayLike, Q: ArrayLike) -> Array:
    """The X with AX + XB = Q.

    Args:
        A: Shape (..., m, m).
        B: Shape (..., n, n).
        Q: Shape (..., m, n).

    Returns:
        Shape (..., m, n), with the batch axes broadcast.

    NaN:
        If A and −B share an eigenvalue, or rounding could make them share one.

    Method:
        Smith's doubling (1968) if the spectra of A and B lie in the same half-plane, left or right, and otherwise
        Bartels and Stewart's Schur method (1972). Either is refined until its residual is rounding.

    The block that decouples a triangular system:

    >>> print(jmf.solve_sylvester([[1.0, 1], [0, 1]], [[1.0]], [[1.0], [2]]).ravel())
    [0. 1.]
    """
    a, b, q = checks.as_matrix(A, "A"), checks.as_matrix(B, "B"), checks.as_rectangular(Q, "Q")
    if q.shape[-2:] != (wanted := (a.shape[-1], b.shape[-1])):
        raise ValueError(f"Q must end in shape {wanted}, the sizes of A and B, got shape {q.shape}.")
    return _solve(*checks.promoted({"A": (A, a), "Q": (Q, q), "B": (B, b)}), name="solve_sylvester")


def solve_continuous_lyapunov(A: ArrayLike, Q: ArrayLike) -> Array:
    """The X with AX + XAᴴ = Q. It is exactly Hermitian if Q is.

    Args:
        A, Q: Shape (..., n, n).

    Returns:
        Shape (..., n, n), with the batch axes broadcast.

    NaN:
        If two eigenvalues of A are mirror images in the imaginary axis, or one lies on it, to within rounding.

    Method:
        As for `solve_sylvester`. A stable A takes one inverse, and then products alone.

    The stationary variance of a damped oscillator under white noise, and its derivative in the damping:

    >>> variance = lambda c: jmf.solve_continuous_lyapunov(jnp.array([[0, 1], [-1, -c]]), [[0, 0], [0, -1]])[0, 0]
    >>> print(jnp.array(jax.value_and_grad(variance)(2.0)))
    [ 0.25  -0.125]
    """
    return _solve(*_square_pair(A, Q), name="solve_continuous_lyapunov")


def solve_discrete_lyapunov(A: ArrayLike, Q: ArrayLike) -> Array:
    """The X with X = AXAᴴ + Q. It is exactly Hermitian if Q is.

    Args:
        A, Q: Shape (..., n, n).

    Returns:
        Shape (..., n, n), with the batch axes broadcast.

    NaN:
        If two eigenvalues of A are mirror images in the unit circle, or one lies on it, to within rounding.

    Method:
        As for `solve_sylvester`. With its eigenvalues inside the circle, A takes products alone.

    The stationary variance of an autoregressive process, and its derivative in the coefficient:

    >>> print(jnp.array(jax.value_and_grad(lambda r: jmf.solve_discrete_lyapunov([[r]], [[1]])[0, 0])(0.5)))
    [1.3333 1.7778]
    """
    return _solve(*_square_pair(A, Q), name="solve_discrete_lyapunov")


def gramian(A: ArrayLike, Q: ArrayLike, t: ArrayLike) -> Array:
    """The integral of exp(sA) Q exp(sAᴴ) over s from 0 to t. It is exactly Hermitian if Q is.

    A may be singular, unstable or stiff. After a short time the small entries are accurate too.

    Args:
        A, Q: Shape (..., n, n).
        t: A real number, or an array that broadcasts with the batch axes.

    Returns:
        Shape (..., n, n), with the batch axes broadcast.

    NaN:
        As for `expm` of tA.

    Method:
        Taylor's series for a short step, which is then doubled.

    The noise that a position and a velocity gather from a random force:

    >>> print(jmf.gramian([[0.0, 1], [0, 0]], [[0.0, 0], [0, 1]], 3.0))
    [[9.  4.5]
     [4.5 3. ]]
    """
    (a, q), times = _square_pair(A, Q), checks.as_inexact(t, "t")
    if dense.is_complex(times):
        raise TypeError(f"t must be real, got dtype {times.dtype}. Put a complex factor into A.")
    rank = 2 + len(checks.common_batch(A=a.shape[:-2], Q=q.shape[:-2], t=times.shape))
    times = times.astype(checks.widen(a).real.dtype)[..., None, None]
    return _gramian(*(checks.with_rank(x, rank) for x in (a, q, times)))


def _square_pair(A: Any, Q: Any) -> list[Array]:
    a, q = checks.as_matrix(A, "A"), checks.as_matrix(Q, "Q")
    if a.shape[-1] != q.shape[-1]:
        raise ValueError(f"Q has shape {q.shape} but A has shape {a.shape}. The matrices must be of one size.")
    return checks.promoted({"A": (A, a), "Q": (Q, q)})


@lazily_compiled("name")
@under_own_settings
def _solve(a: Array, q: Array, b: Array | None = None, *, name: str) -> Array:
    given = [x for x in (a, q, b) if x is not None]
    if any(x.size == 0 for x in given):
        return _empty(q, *given)
    wide = None if b is None else checks.widen(b)
    x = solution(checks.widen(a), wide, checks.widen(q), is_continuous=name != "solve_discrete_lyapunov")
    return report(name, q.ndim - 2, x, {"A": a, "Q": q, "B": b}).astype(q.dtype)


@lazily_compiled()
@under_own_settings
def _gramian(a: Array, q: Array, t: Array) -> Array:
    if any(x.size == 0 for x in (a, q, t)):
        return _empty(q, a, q, t)
    w = by_doubling.gramian(checks.widen(a), checks.widen(q), t)
    return report("gramian", q.ndim - 2, w, {"A": a, "Q": q, "t": t}).astype(q.dtype)


def _empty(like: Array, *given: Array) -> Array:
    return jnp.zeros(jnp.broadcast_shapes(*(x.shape[:-2] for x in given)) + like.shape[-2:], like.dtype)
