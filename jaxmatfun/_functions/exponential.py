"""The exponential and its relatives."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmatfun import _checks as checks
from jaxmatfun._binding import primitive
from jaxmatfun._binding.algorithm import Function
from jaxmatfun._dense.eigh import decompose
from jaxmatfun._functions.dispatch import Route, call
from jaxmatfun._general.exponential import exponential
from jaxmatfun._general.phi import Phi
from jaxmatfun._general.tangent import hyperbolic_tangent, tangent
from jaxmatfun._general.trigonometric import Trigonometric
from jaxmatfun._hermitian.daleckii_krein import Elementary
from jaxmatfun._hermitian.eigenbasis import InEigenbasis
from jaxmatfun._settings import under_own_settings

_HIGHEST_PHI = 20
_ALGORITHMS: dict[str, tuple[Function, Elementary]] = {
    "expm": (exponential, Elementary(jnp.exp)),
    "cosm": (Trigonometric(odd=False, hyperbolic=False), Elementary(jnp.cos)),
    "sinm": (Trigonometric(odd=True, hyperbolic=False), Elementary(jnp.sin)),
    "coshm": (Trigonometric(odd=False, hyperbolic=True), Elementary(jnp.cosh)),
    "sinhm": (Trigonometric(odd=True, hyperbolic=True), Elementary(jnp.sinh)),
    "tanm": (tangent, Elementary(jnp.tan)),
    "tanhm": (hyperbolic_tangent, Elementary(jnp.tanh)),
}


def _call(name: str, A: ArrayLike, hermitian: bool) -> Array:
    general, diagonal = _ALGORITHMS[name]
    return call(name, A, hermitian, Route(general), Route(InEigenbasis(diagonal), decompose, real_valued=True))


def expm(A: ArrayLike, *, hermitian: bool = False) -> Array:
    """The matrix exponential, I + A + A²/2! + ...

    Any norm short of overflow works. Stiff and badly scaled matrices need no preparation, and a
    triangular one keeps its tiny entries accurate.

    >>> jmf.expm([[0.0, 1.0], [0.0, 0.0]]).tolist()
    [[1.0, 1.0], [0.0, 1.0]]
    >>> round(float(jax.grad(lambda t: jmf.expm(t * jnp.eye(2))[0, 0])(1.0)), 6)
    2.718282
    """
    return _call("expm", A, hermitian)


def cosm(A: ArrayLike, *, hermitian: bool = False) -> Array:
    """The matrix cosine, I − A²/2! + A⁴/4! − ...

    >>> round(float(jmf.cosm([[0.0, 2.0], [2.0, 0.0]])[0, 0]), 6)
    -0.416147
    """
    return _call("cosm", A, hermitian)


def sinm(A: ArrayLike, *, hermitian: bool = False) -> Array:
    """The matrix sine, A − A³/3! + ..., accurate at small norm too.

    >>> round(float(jmf.sinm([[0.0, 2.0], [2.0, 0.0]])[0, 1]), 6)
    0.909297
    """
    return _call("sinm", A, hermitian)


def tanm(A: ArrayLike, *, hermitian: bool = False) -> Array:
    """The matrix tangent, sin(A) cos(A)⁻¹.

    >>> round(float(jmf.tanm([[1.0, 1.0], [0.0, 1.0]])[0, 1]), 6)  # 1 / cos(1)²
    3.425519
    """
    return _call("tanm", A, hermitian)


def coshm(A: ArrayLike, *, hermitian: bool = False) -> Array:
    """The matrix hyperbolic cosine, (exp(A) + exp(−A)) / 2.

    >>> round(float(jmf.coshm([[0.0, 1.0], [1.0, 0.0]])[0, 0]), 6)
    1.543081
    """
    return _call("coshm", A, hermitian)


def sinhm(A: ArrayLike, *, hermitian: bool = False) -> Array:
    """The matrix hyperbolic sine, (exp(A) − exp(−A)) / 2, accurate at small norm too.

    >>> round(float(jmf.sinhm([[0.0, 1.0], [1.0, 0.0]])[0, 1]), 6)
    1.175201
    """
    return _call("sinhm", A, hermitian)


def tanhm(A: ArrayLike, *, hermitian: bool = False) -> Array:
    """The matrix hyperbolic tangent, sinh(A) cosh(A)⁻¹, also where those two overflow.

    >>> round(float(jmf.tanhm([[0.0, 1000.0], [1000.0, 0.0]])[0, 1]), 6)
    1.0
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


@functools.partial(jax.jit, static_argnames=("wanted", "hermitian"))
@under_own_settings
def _phim(a: Array, *, wanted: tuple[int, ...], hermitian: bool) -> tuple[Array, ...]:
    if a.size == 0:
        return (a,) * len(wanted)
    x, phi = checks.widen(a)[None], Phi(max(wanted))
    which = np.array(wanted, np.int32).reshape(-1, *(1,) * a.ndim)
    if hermitian:
        x = primitive.symmetrise(x)
        y = primitive.symmetrise(
            primitive.apply(InEigenbasis(phi.on_diagonal), x, [*primitive.freeze(decompose, x), jnp.asarray(which)])
        )
    else:
        y = primitive.apply(phi, x, [jnp.asarray(which)])
    return tuple(primitive.report("phim", x.ndim - 2, y, x).astype(a.dtype))
