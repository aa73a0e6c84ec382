"""The exponential and its relatives."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmatfun._algorithms.general.squaring import times as general_times
from jaxmatfun._algorithms.general.squaring.exponential import Exponential
from jaxmatfun._algorithms.general.squaring.phi import Phi
from jaxmatfun._algorithms.general.squaring.tangent import Tangent
from jaxmatfun._algorithms.general.squaring.trigonometric import Trigonometric
from jaxmatfun._algorithms.hermitian import times as hermitian_times
from jaxmatfun._algorithms.hermitian.daleckii_krein import Elementary
from jaxmatfun._algorithms.hermitian.eigenbasis import InEigenbasis
from jaxmatfun._algorithms.linalg.eigh import decompose
from jaxmatfun._algorithms.scalar import built_in
from jaxmatfun._core import checks, dense
from jaxmatfun._core.binding import primitive
from jaxmatfun._core.binding.algorithm import Function
from jaxmatfun._core.binding.eager import lazily_compiled
from jaxmatfun._core.binding.report import report
from jaxmatfun._core.settings import under_own_settings
from jaxmatfun._functions.dispatch import Route, evaluate

# The highest k of φ_k. The doubling steps' code grows as k², and integrators use under ten.
_HIGHEST_PHI = 20
_ALGORITHMS: dict[str, tuple[Function, built_in.ClosedForm]] = {
    "expm": (Exponential(), built_in.Wave("exp", 1)),
    "cosm": (Trigonometric(odd=False, hyperbolic=False), built_in.Wave("cos", -1)),
    "sinm": (Trigonometric(odd=True, hyperbolic=False), built_in.Wave("sin", -1)),
    "coshm": (Trigonometric(odd=False, hyperbolic=True), built_in.Wave("cosh", 1)),
    "sinhm": (Trigonometric(odd=True, hyperbolic=True), built_in.Wave("sinh", 1)),
    "tanm": (Tangent(hyperbolic=False), built_in.Tangent(-1)),
    "tanhm": (Tangent(hyperbolic=True), built_in.Tangent(1)),
}


def _call(name: str, A: ArrayLike, hermitian: bool) -> Array:
    a, hermitian = checks.as_matrix(A, "A"), checks.as_flag(hermitian, "hermitian")
    general, scalar = _ALGORITHMS[name]
    route = Route(InEigenbasis(Elementary(scalar)), decompose, real_valued=True) if hermitian else Route(general)
    return evaluate(a, name=name, route=route, hermitian=hermitian)


def expm(A: ArrayLike, *, t: ArrayLike | None = None, hermitian: bool = False) -> Array:
    """The matrix exponential, I + A + A²/2! + ...

    Stiff and badly scaled matrices need no preparation, and a triangular one keeps its tiny entries accurate.
    So does one with no negative entry off the diagonal, such as a rate matrix, unless `hermitian` is set.

    Args:
        A: Shape (..., n, n).
        t: Real or complex times of any shape, for exp(tA) at each. They share most of the work, and have derivatives.
        hermitian: Take the Hermitian part of A, and work from one eigendecomposition. For exp(−iH), pass H with
            `t=-1j`: the Hermitian part of −iH is zero, which gives NaN.

    Returns:
        An array of A's shape and dtype, after the axes of t. It is complex if t is.

    NaN:
        If no digit is left, as for a skew matrix of norm 1/ε. On overflow the result is not finite either.

    Method:
        Scaling and squaring around a five-product polynomial (Sastre, Ibáñez and Defez, 2019).

    The yield of a decay chain and its derivative in one rate. With equal rates the matrix is defective:

    >>> daughter = lambda rate: jmf.expm(jnp.array([[-rate, 0], [rate, -1]]))[1, 0]
    >>> print(jnp.array(jax.value_and_grad(daughter)(1.0)))
    [0.3679 0.1839]
    """
    if t is None:
        return _call("expm", A, hermitian)
    a, times = checks.as_matrix(A, "A"), checks.as_inexact(t, "t")
    return _at_times(a, times, hermitian=checks.as_flag(hermitian, "hermitian"))


@lazily_compiled("hermitian")
@under_own_settings
def _at_times(a: Array, times: Array, *, hermitian: bool) -> Array:
    # As a Python number would, t sets the kind of the result and not its precision.
    x = checks.widen(a)
    dtype = dense.to_complex(x).dtype if dense.is_complex(times) else a.dtype
    if a.size == 0 or times.size == 0:
        return jnp.zeros(times.shape + a.shape, dtype)
    t = checks.with_rank(times.astype(dtype if dense.is_complex(times) else x.real.dtype).reshape(-1, 1, 1), a.ndim + 1)
    x = x[..., None, :, :]
    y = hermitian_times.at_times(primitive.hermitian_input(x), t) if hermitian else general_times.at_times(x, t)
    y = report("expm", a.ndim - 1, y, {"A": x, "t": t}, hermitian=("A",) * hermitian, added_axis=-1)
    return jnp.moveaxis(y, -3, 0).reshape(times.shape + a.shape).astype(dtype)


def cosm(A: ArrayLike, *, hermitian: bool = False) -> Array:
    """The matrix cosine, I − A²/2! + A⁴/4! − ...

    Args:
        A: Shape (..., n, n).
        hermitian: Take the Hermitian part of A, and work from one eigendecomposition.

    Returns:
        An array of A's shape and dtype.

    NaN:
        As for `expm`.

    Method:
        Even and odd Taylor polynomials and double-angle steps (Higham, Functions of Matrices, 2008, chapter 12).

    Two coupled oscillators x″ = −Ω²x, one unit of time after their release from rest:

    >>> print(jmf.cosm([[2.0, 1], [1, 2]]) @ jnp.array([1.0, 0]))
    [-0.2248 -0.7651]
    """
    return _call("cosm", A, hermitian)


def sinm(A: ArrayLike, *, hermitian: bool = False) -> Array:
    """The matrix sine, A − A³/3! + ..., accurate at small norm too.

    Args:
        A: Shape (..., n, n).
        hermitian: Take the Hermitian part of A, and work from one eigendecomposition.

    Returns:
        An array of A's shape and dtype.

    NaN:
        As for `expm`.

    Method:
        As for `cosm`.

    Two coupled oscillators x″ = −Ω²x, one unit of time after a push x′ = Ω e₁:

    >>> print(jmf.sinm([[2.0, 1], [1, 2]]) @ jnp.array([1.0, 0]))
    [ 0.4913 -0.3502]
    """
    return _call("sinm", A, hermitian)


def tanm(A: ArrayLike, *, hermitian: bool = False) -> Array:
    """The matrix tangent, sin(A) cos(A)⁻¹.

    Args:
        A: Shape (..., n, n).
        hermitian: Take the Hermitian part of A, and work from one eigendecomposition.

    Returns:
        An array of A's shape and dtype.

    NaN:
        At a pole, and as for `expm`.

    Method:
        As for `tanhm`, of iA.

    The Riccati equation X′ = A (I + X²) with X(0) = 0, at time one:

    >>> print(jmf.tanm([[1.0, 1], [0, 1]]))
    [[1.5574 3.4255]
     [0.     1.5574]]
    """
    return _call("tanm", A, hermitian)


def coshm(A: ArrayLike, *, hermitian: bool = False) -> Array:
    """The matrix hyperbolic cosine, (exp(A) + exp(−A)) / 2.

    Args:
        A: Shape (..., n, n).
        hermitian: Take the Hermitian part of A, and work from one eigendecomposition.

    Returns:
        An array of A's shape and dtype.

    NaN:
        As for `expm`.

    Method:
        As for `cosm`.

    The closed walks of even length k from each node of a triangle, weighted by 1/k!:

    >>> print(jnp.diag(jmf.coshm(1 - jnp.eye(3))))
    [2.2828 2.2828 2.2828]
    """
    return _call("coshm", A, hermitian)


def sinhm(A: ArrayLike, *, hermitian: bool = False) -> Array:
    """The matrix hyperbolic sine, (exp(A) − exp(−A)) / 2, accurate at small norm too.

    Args:
        A: Shape (..., n, n).
        hermitian: Take the Hermitian part of A, and work from one eigendecomposition.

    Returns:
        An array of A's shape and dtype.

    NaN:
        As for `expm`.

    Method:
        As for `cosm`.

    The closed walks of odd length k from each node of a triangle, weighted by 1/k!. A bipartite graph has none:

    >>> print(jnp.diag(jmf.sinhm(1 - jnp.eye(3))))
    [0.4255 0.4255 0.4255]
    """
    return _call("sinhm", A, hermitian)


def tanhm(A: ArrayLike, *, hermitian: bool = False) -> Array:
    """The matrix hyperbolic tangent, sinh(A) cosh(A)⁻¹, also where those two overflow.

    Args:
        A: Shape (..., n, n).
        hermitian: Take the Hermitian part of A, and work from one eigendecomposition.

    Returns:
        An array of A's shape and dtype.

    NaN:
        At a pole, or if no digit is left.

    Method:
        Double-angle steps on a Möbius image of the result, which has no pole on the way.

    A smoothed sign, which saturates at large norm:

    >>> print(jmf.tanhm([[0.0, 1000], [1000, 0]]))
    [[0. 1.]
     [1. 0.]]
    """
    return _call("tanhm", A, hermitian)


def phim(A: ArrayLike, k: int | Sequence[int], *, hermitian: bool = False) -> Any:
    """φₖ(A), where φ₀ = exp and φₖ₊₁(z) = (φₖ(z) − 1/k!) / z. Singular and tiny A lose nothing.

    Args:
        A: Shape (..., n, n).
        k: A whole number from 0 to 20, or a sequence of them, which share their work.
        hermitian: Take the Hermitian part of A, and work from one eigendecomposition.

    Returns:
        An array of A's shape, or a tuple of them for a sequence.

    NaN:
        As for `expm`.

    Method:
        A Taylor polynomial and doubling steps (Skaflestad and Wright, 2009), on matrices of size n.

    A double integrator with its input held for half a second moves by t φ₁(tA) B:

    >>> print(0.5 * jmf.phim(0.5 * jnp.array([[0.0, 1], [0, 0]]), 1) @ jnp.array([0.0, 1]))
    [0.125 0.5  ]
    """
    a, hermitian = checks.as_matrix(A, "A"), checks.as_flag(hermitian, "hermitian")
    known = checks.concrete(k)
    if known is None or known.ndim > 1 or (known.size and known.dtype.kind not in "iu"):
        raise TypeError(f"k must be an integer or a sequence of integers, and not traced, got {k!r}.")
    if ((known < 0) | (known > _HIGHEST_PHI)).any():
        raise ValueError(f"k must lie between 0 and {_HIGHEST_PHI}, got {k}.")
    results: Any = _phim(a, wanted=tuple(known.ravel().tolist()), hermitian=hermitian) if known.size else ()
    return results if known.ndim else results[0]


@lazily_compiled("wanted", "hermitian")
@under_own_settings
def _phim(a: Array, *, wanted: tuple[int, ...], hermitian: bool) -> tuple[Array, ...]:
    if a.size == 0:
        return (a,) * len(wanted)
    x, phi = checks.widen(a)[None], Phi(max(wanted), 0 in wanted)
    which = np.array(wanted, np.int32).reshape(-1, *(1,) * a.ndim)
    if hermitian:
        h = primitive.hermitian_input(x)
        y = primitive.symmetrise(
            primitive.apply(InEigenbasis(phi.on_diagonal), h, [*primitive.freeze(decompose, h), jnp.asarray(which)])
        )
    else:
        y = primitive.apply(phi, x, [jnp.asarray(which)])
    y = report("phim", x.ndim - 2, y, {"A": x}, is_block_row=True, hermitian=("A",) * hermitian, added_axis=2 - x.ndim)
    return tuple(y.astype(a.dtype))
