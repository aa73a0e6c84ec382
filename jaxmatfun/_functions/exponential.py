"""The exponential and its relatives."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmatfun._binding.algorithm import Function
from jaxmatfun._dense.eigh import decompose
from jaxmatfun._functions.dispatch import Route, call
from jaxmatfun._general.exponential import exponential
from jaxmatfun._general.tangent import hyperbolic_tangent, tangent
from jaxmatfun._general.trigonometric import Trigonometric
from jaxmatfun._hermitian.daleckii_krein import Elementary
from jaxmatfun._hermitian.eigenbasis import InEigenbasis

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
