"""Functions built from a user's scalar function."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmatfun._algorithms.general.analytic.function import METHODS, Analytic
from jaxmatfun._algorithms.hermitian.daleckii_krein import DaleckiiKrein
from jaxmatfun._algorithms.linalg.rank import decompose_graded
from jaxmatfun._algorithms.scalar.function import ScalarFunction
from jaxmatfun._core import checks, dense
from jaxmatfun._core.binding import primitive
from jaxmatfun._core.binding.eager import bounded_jit, lazily_compiled
from jaxmatfun._core.binding.report import report
from jaxmatfun._core.block_rows.table import Index
from jaxmatfun._core.settings import own_settings
from jaxmatfun._functions.dispatch import Route, as_cutoff, as_route_flags, evaluate, on_the_support, with_batch_axes

_JITTED = type(jax.jit(abs))


def funm(
    A: ArrayLike,
    f: Callable[[Array], Any],
    *,
    hermitian: bool = False,
    method: str = "auto",
    semidefinite: bool = False,
    rtol: ArrayLike | None = None,
) -> Array:
    """f(A), which is V f(Λ) V⁻¹ if A = V Λ V⁻¹, for a scalar function f. No derivatives of f need be given.

    Args:
        A: Shape (..., n, n).
        f: A function of one number, written in JAX. It may be complex-valued, and may close over traced values, to
            which derivatives flow. For a general A it must be analytic and accept complex numbers. Each eager call
            traces it, unless it is jitted, as those of `jax.numpy` are. It gets one eigenvalue at a time, so a
            reduction over its argument, such as `x.max()`, raises an error.
        hermitian: Take the Hermitian part of A. Then f is called on real numbers, and need only be smooth at the
            eigenvalues.
        method: For a general A. "schur" works for any analytic f. "contour" needs f analytic on a disc around the
            spectrum. "auto" sums one Taylor series where that keeps its digits, and otherwise takes "schur".
        semidefinite: As `hermitian`, and eigenvalues within rounding of zero are zero, as is f there. If f
            is smooth and zero at zero, as tanh is, derivatives are exact in every direction. Any other f is taken as
            zero near zero, which makes them exact along paths of constant rank.
        rtol: With `semidefinite`, f is taken as zero at the eigenvalues of at most this times the largest, as in
            `pinv`. It costs one plain `eigh`, and derivatives are exact in every direction.

    Returns:
        An array of A's shape, complex if A or f is.

    NaN:
        If f is not finite at an eigenvalue, or the estimated error leaves under half of the digits. For a general A,
        also if f is not analytic there, or not real for a real A. With `semidefinite`, for a negative eigenvalue.

    Method:
        The Daleckiĭ–Kreĭn formula. For a general A: a Taylor series, Davies and Higham's Schur–Parlett method (2003),
        or Cauchy's integral, which also takes over where that method loses digits.

    A layer that keeps a matrix positive definite, and its derivative in the sharpness, at a repeated eigenvalue:

    >>> layer = lambda k: jmf.funm(jnp.zeros((2, 2)), lambda x: jax.nn.softplus(k * x) / k, hermitian=True)
    >>> print(jax.jacfwd(layer)(1.0))
    [[-0.6931  0.    ]
     [ 0.     -0.6931]]
    """
    return _of_scalar(A, f, hermitian, semidefinite, rtol, method, traced=False)


def trace_funm(
    A: ArrayLike,
    f: Callable[[Array], Any],
    *,
    hermitian: bool = False,
    semidefinite: bool = False,
    rtol: ArrayLike | None = None,
) -> Array:
    """tr f(A), the sum of f over the eigenvalues. Its gradient is f'(A)ᵀ, so each derivative costs one order less.

    Args:
        A: Shape (..., n, n).
        f: A scalar function written in JAX, as for `funm`. Derivatives flow to what it closes over.
        hermitian: Take the Hermitian part of A, and call f on real numbers only.
        semidefinite: The same, with eigenvalues within rounding of zero left out. See `funm`.
        rtol: With `semidefinite`, so are those of at most this times the largest.

    Returns:
        Shape (...), of A's dtype, or complex if f is.

    NaN:
        As for `funm`.

    Method:
        One eigendecomposition or Schur form, and `funm`'s methods for f'.

    The entropy of a state of rank two, and its curvature in the population:

    >>> state = lambda p: jnp.diag(jnp.array([p, 1 - p, 0, 0]))
    >>> entropy = lambda p: jmf.trace_funm(state(p), jax.scipy.special.entr, semidefinite=True)
    >>> print(jnp.array([entropy(0.3), jax.hessian(entropy)(0.3)]))
    [ 0.6109 -4.7619]
    """
    return _of_scalar(A, f, hermitian, semidefinite, rtol, "auto", traced=True)


def _of_scalar(
    A: Any, f: Callable[[Array], Any], hermitian: Any, semidefinite: Any, rtol: Any, method: str, *, traced: bool
) -> Array:
    a, (hermitian, semidefinite) = checks.as_matrix(A, "A"), as_route_flags(hermitian, semidefinite)
    checks.check_callable(f, "f", "jnp.tanh")
    checks.check_option(method, "method", METHODS)
    if hermitian and method != "auto":
        raise ValueError(f"method={method!r} is for general matrices. With hermitian=True leave it out.")
    # Any other f is traced at each call, as what it reads may have changed.
    run = _compiled_for_one_function if isinstance(f, _JITTED) else _trace_and_evaluate
    cutoff = as_cutoff(rtol, a, semidefinite)
    return run(a, cutoff, f=f, hermitian=hermitian, semidefinite=semidefinite, method=method, traced=traced)


def _trace_and_evaluate(
    a: Array,
    rtol: Array | None,
    *,
    f: Callable[[Array], Any],
    hermitian: bool,
    semidefinite: bool,
    method: str,
    traced: bool,
) -> Array:
    real = jnp.finfo(checks.widen(a).dtype).dtype
    if hermitian:
        scalar, parameters = ScalarFunction.trace(f, real)
        complex_valued = dense.is_complex(scalar)
        route = (
            on_the_support(scalar, may_be_smooth=True)
            if semidefinite
            else Route(DaleckiiKrein(scalar), decompose_graded, not complex_valued)
        )
    else:
        complex_valued = not dense.is_complex(a) and dense.is_complex(ScalarFunction.trace(f, real)[0])
        scalar, parameters = _trace_on_complex(f, real)
        route = Route(Analytic(scalar, method))
    route = dataclasses.replace(route, method=method, facts=(("f", scalar),))
    name, shared = "trace_funm" if traced else "funm", with_batch_axes(parameters, a.ndim - 2)
    return evaluate(
        a, *shared, name=name, route=route, hermitian=hermitian, complex_valued=complex_valued, traced=traced, rtol=rtol
    )


_compiled_for_one_function = lazily_compiled("f", "hermitian", "semidefinite", "method", "traced")(_trace_and_evaluate)


def divided_difference(f: Callable[[Array], Any], points: ArrayLike) -> Array:
    """f[x₀, ..., xₖ], accurate where the points repeat or are close. If all are equal it is f⁽ᵏ⁾(x₀) / k!.

    It is differentiable in the points and in whatever f closes over.

    Args:
        f: A function of one number, written in JAX. At complex points it must be analytic.
        points: Shape (..., k + 1).

    Returns:
        Shape (...), complex if the points or f are.

    NaN:
        As for `funm`.

    Method:
        Opitz's formula (1964): the corner of f of a bidiagonal matrix.

    Points at which a difference quotient would keep no digit:

    >>> print(jmf.divided_difference(jnp.exp, [[0.0, 1e-12, 0], [0, 1, 2]]))
    [0.5    1.4762]
    """
    checks.check_callable(f, "f", "jnp.tanh")
    x = checks.as_inexact(points, "points")
    if x.ndim == 0 or x.shape[-1] == 0:
        raise ValueError(f"points must have shape (..., k + 1) with at least one point, got shape {x.shape}.")
    scalar, parameters = ScalarFunction.trace(f, checks.widen(x).dtype)
    return _divided_difference(x, *with_batch_axes(parameters, x.ndim - 1), f=scalar)


@bounded_jit("f")
def _divided_difference(points: Array, *parameters: Array, f: ScalarFunction) -> Array:
    # With ones above the diagonal of N, the only path from 0 to k in f(diag(x) + t N) has k steps.
    dtype = f.dtype if dense.is_complex(f) else points.dtype
    if points.size == 0:
        return jnp.zeros(points.shape[:-1], dtype)
    with own_settings():
        column, k = checks.widen(points)[..., None], points.shape[-1] - 1
        base = dense.diagonal_matrix(column).astype(f.dtype)
        path: dict[Index, Array] = {(0,): base, (1,): checks.with_rank(jnp.eye(k + 1, k=1, dtype=f.dtype), base.ndim)}
        term = primitive.coefficient(DaleckiiKrein(f), path, (k,), [column], parameters)
        given = {"points": points, "what f closes over": parameters}
        return report("divided_difference", points.ndim - 1, term[..., 0, k], given, f=f).astype(dtype)


def _trace_on_complex(f: Callable[[Array], Any], real: Any) -> tuple[ScalarFunction, list[Any]]:
    try:
        return ScalarFunction.trace(f, np.result_type(real, np.complex64))
    except (TypeError, ValueError, NotImplementedError) as error:
        ScalarFunction.trace(f, real)  # a fault that has nothing to do with complex numbers speaks for itself
        raise TypeError(
            f"f must accept complex numbers for a general matrix, but: {error}\n"
            "For a symmetric or Hermitian matrix pass hermitian=True, which calls f on real numbers only."
        ) from error
