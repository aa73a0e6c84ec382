"""Roots, the logarithm, powers and the sign: the functions with a branch cut."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmatfun._algorithms.general.branch_cuts import FastWay, Safeguarded, SafeWay
from jaxmatfun._algorithms.general.iterations.integer_power import IntegerPower
from jaxmatfun._algorithms.general.iterations.logarithm import IteratedLogarithm
from jaxmatfun._algorithms.general.iterations.power import IteratedPower
from jaxmatfun._algorithms.general.iterations.roots import IteratedRoot
from jaxmatfun._algorithms.general.iterations.sign import IteratedSign
from jaxmatfun._algorithms.general.schur import functions as by_schur
from jaxmatfun._algorithms.hermitian import logarithm as hermitian_logarithm
from jaxmatfun._algorithms.hermitian import projector
from jaxmatfun._algorithms.hermitian import roots as hermitian_roots
from jaxmatfun._algorithms.hermitian.eigenbasis import InEigenbasis
from jaxmatfun._algorithms.hermitian.power import HermitianPower, scalar_power
from jaxmatfun._algorithms.linalg.rank import Tested
from jaxmatfun._algorithms.products import functions as by_products
from jaxmatfun._algorithms.products.power import power_by_products
from jaxmatfun._algorithms.scalar.built_in import Logarithm, Power
from jaxmatfun._algorithms.scalar.function import ScalarFunction
from jaxmatfun._core import checks, dense
from jaxmatfun._functions.dispatch import Route, as_cutoff, as_route_flags, evaluate, on_the_support
from jaxmatfun._functions.unitary import of_nearest_unitary

_METHODS = ("auto", "fast", "products")
# The fast and the safe way for a general matrix, and the algorithm for a Hermitian one.
_WAYS: dict[str, tuple[FastWay, SafeWay, Any]] = {
    "sqrtm": (
        IteratedRoot(inverse=False),
        by_schur.SchurRoot(inverse=False),
        InEigenbasis(hermitian_roots.semidefinite_root),
    ),
    "invsqrtm": (
        IteratedRoot(inverse=True),
        by_schur.SchurRoot(inverse=True),
        InEigenbasis(hermitian_roots.inverse_root),
    ),
    "logm": (IteratedLogarithm(), by_schur.SchurLogarithm(), InEigenbasis(hermitian_logarithm.logarithm)),
    "signm": (IteratedSign(), by_schur.SchurSign(), InEigenbasis(projector.sign)),
    "powm": (IteratedPower(), by_schur.SchurPower(), HermitianPower()),
    "powm of a fraction": (
        IteratedPower(is_fraction=True),
        by_schur.SchurPower(is_fraction=True),
        HermitianPower(is_fraction=True),
    ),
}
_BY_PRODUCTS = {
    "sqrtm": by_products.RootByProducts(inverse=False),
    "invsqrtm": by_products.RootByProducts(inverse=True),
    "logm": by_products.LogarithmByProducts(),
    "signm": by_products.Isometry(is_sign=True),
}


def sqrtm(
    A: ArrayLike,
    *,
    hermitian: bool = False,
    semidefinite: bool = False,
    rtol: ArrayLike | None = None,
    method: str = "auto",
) -> Array:
    """The principal square root: the X with X² = A whose eigenvalues lie in the right half-plane.

    A may be singular. The function is taken as zero near its zero eigenvalues, which makes derivatives exact along
    paths of constant rank.

    Args:
        A: Shape (..., n, n).
        hermitian: Take the Hermitian part of A, and work from one eigendecomposition.
        semidefinite: The same, and a negative eigenvalue beyond rounding gives NaN for a complex A too.
        rtol: With `semidefinite`, eigenvalues of at most this times the largest map to zero, as in `pinv`.
        method: "auto" has a safe way for the matrices that need one. "fast" leaves it out: it gives NaN for a
            general matrix of that kind, and takes one plain `eigh` of a Hermitian one.
            "products" takes no factorisation. It is for a Hermitian A, and gives NaN for a singular one.

    Returns:
        An array of A's shape and dtype.

    NaN:
        If a zero eigenvalue lies in a Jordan block. For a real A with a negative eigenvalue: pass it as complex.

    Method:
        Scaled Denman–Beavers steps. Where those are not to be trusted, Björck and Hammarling's Schur method (1983).

    Half a step of a Markov chain, and a derivative at the identity, where all eigenvalues are equal:

    >>> print(jmf.sqrtm([[0.81, 0.19], [0, 1]]))
    [[0.9 0.1]
     [0.  1. ]]
    >>> print(jax.grad(lambda a: jmf.sqrtm(a)[0, 1])(jnp.eye(2)))
    [[0.  0.5]
     [0.  0. ]]
    """
    return _call_or_on_the_support("sqrtm", A, hermitian, semidefinite, rtol, method)


def invsqrtm(
    A: ArrayLike,
    *,
    hermitian: bool = False,
    semidefinite: bool = False,
    rtol: ArrayLike | None = None,
    method: str = "auto",
) -> Array:
    """The inverse of the principal square root.

    Args:
        A: Shape (..., n, n).
        hermitian: Take the Hermitian part of A, and work from one eigendecomposition.
        semidefinite: The same, and eigenvalues within rounding of zero map to zero. See `funm`.
        rtol: With `semidefinite`, so do those of at most this times the largest, as in `pinv`.
        method: "auto" has a safe way for the matrices that need one. "fast" leaves it out: it gives NaN for a
            general matrix of that kind, and takes one plain `eigh` of a Hermitian one.
            "products" takes no factorisation. It is for a Hermitian A, and gives NaN for a singular one.

    Returns:
        An array of A's shape and dtype.

    NaN:
        For a singular A, unless `semidefinite`, and for a real one with a negative eigenvalue.

    Method:
        As for `sqrtm`.

    Whitening two features that are always equal:

    >>> print(jmf.invsqrtm([[2.0, 2], [2, 2]], semidefinite=True))
    [[0.25 0.25]
     [0.25 0.25]]
    """
    return _call_or_on_the_support("invsqrtm", A, hermitian, semidefinite, rtol, method)


def logm(
    A: ArrayLike,
    *,
    hermitian: bool = False,
    semidefinite: bool = False,
    rtol: ArrayLike | None = None,
    unitary: bool = False,
    method: str = "auto",
) -> Array:
    """The principal logarithm: the X with exp(X) = A whose eigenvalues have imaginary parts in (−π, π].

    Args:
        A: Shape (..., n, n).
        hermitian: Take the Hermitian part of A, and work from one eigendecomposition.
        semidefinite: The same, and eigenvalues within rounding of zero map to zero. See `funm`.
        rtol: With `semidefinite`, so do those of at most this times the largest, as in `pinv`.
        unitary: Take the unitary or orthogonal matrix that is nearest to A. The result is exactly skew. A real rotation
            has a real one at every angle, and a derivative unless two of its planes are at a half turn.
        method: "auto" has a safe way for the matrices that need one. "fast" leaves it out: it gives NaN for a
            general matrix of that kind, and takes one plain `eigh` of a Hermitian one.
            "products" takes no factorisation. It is for a Hermitian A, and gives NaN for a singular one.

    Returns:
        An array of A's shape and dtype.

    NaN:
        For a singular A, unless `semidefinite`, and for a real one with a negative eigenvalue. With `unitary`, for a
        singular A and for a real one with a negative determinant.

    Method:
        Inverse scaling and squaring (Kenney and Laub, 1989), on the Schur form where the iterations are not trusted.

    The generator of a quarter turn:

    >>> print(jmf.logm([[0.0, 1], [-1, 0]]))
    [[ 0.      1.5708]
     [-1.5708  0.    ]]
    """
    if _is_unitary(unitary, hermitian, semidefinite, rtol, method):
        return of_nearest_unitary(checks.as_matrix(A, "A"))
    return _call_or_on_the_support("logm", A, hermitian, semidefinite, rtol, method)


def signm(A: ArrayLike, *, hermitian: bool = False, method: str = "auto") -> Array:
    """The matrix sign, A (A²)^(−1/2), which maps each eigenvalue to the sign of its real part.

    Args:
        A: Shape (..., n, n).
        hermitian: Take the Hermitian part of A, and work from one eigendecomposition.
        method: "auto" has a safe way for the matrices that need one. "fast" leaves it out: it gives NaN for a
            general matrix of that kind, and takes one plain `eigh` of a Hermitian one.
            "products" takes no factorisation. It is for a Hermitian A, and gives NaN for a singular one.

    Returns:
        An array of A's shape and dtype.

    NaN:
        If an eigenvalue lies on the imaginary axis, zero included.

    Method:
        Scaled Newton steps (Roberts, 1980), or the Schur form where those are not to be trusted.

    The projector on the stable subspace of x′ = Ax:

    >>> print((jnp.eye(2) - jmf.signm([[3.0, 2], [0, -1]])) / 2)
    [[ 0.  -0.5]
     [ 0.   1. ]]
    """
    return _call("signm", A, hermitian, method)


def powm(
    A: ArrayLike,
    p: ArrayLike,
    *,
    hermitian: bool = False,
    semidefinite: bool = False,
    rtol: ArrayLike | None = None,
    unitary: bool = False,
    method: str = "auto",
) -> Array:
    """The principal power exp(p log A), differentiable in A and in p.

    A whole p works for any matrix, as in `matrix_power`. A positive p treats a singular matrix as `sqrtm` does.

    Args:
        A: Shape (..., n, n).
        p: A number, or an array that broadcasts with A's batch axes. A Python integer is cheapest.
        hermitian: Take the Hermitian part of A, and work from one eigendecomposition.
        semidefinite: The same, and eigenvalues within rounding of zero map to zero. See `funm`.
        rtol: With `semidefinite`, so do those of at most this times the largest, as in `pinv`.
        unitary: Take the unitary or orthogonal matrix that is nearest to A. For a real p the result is unitary.
        method: "auto" has a safe way for the matrices that need one. "fast" leaves it out: it gives NaN for a
            general matrix of that kind, and takes one plain `eigh` of a Hermitian one.
            "products" takes no factorisation. It is for a positive definite A, or a whole p ≥ 0.

    Returns:
        Shape (..., n, n), with the batch axes broadcast. It is complex if A or p is.

    NaN:
        For a negative p and a singular A, unless `semidefinite`. For a fractional p, where `sqrtm` is. With
        `unitary`, where `logm` is, though a reflection has powers for a Python integer.

    Method:
        Repeated squaring for the whole part of p, and `logm` and `expm` for the rest.

    A yearly chance of default as a monthly one, and its derivative in the length of the period:

    >>> default = lambda years: jmf.powm([[0.9, 0.1], [0, 1]], years)[0, 1]
    >>> print(jnp.array(jax.value_and_grad(default)(1 / 12)))
    [0.0087 0.1044]
    """
    a, (hermitian, semidefinite) = checks.as_matrix(A, "A"), as_route_flags(hermitian, semidefinite)
    _check_method(method, hermitian)
    cutoff = as_cutoff(rtol, a, semidefinite, method)
    unitary = _is_unitary(unitary, hermitian, semidefinite, rtol, method)
    if unitary and isinstance(p, int | np.integer):
        return of_nearest_unitary(a, whole=int(p))
    if isinstance(p, int | np.integer) and not semidefinite and not (method == "products" and p < 0):
        return evaluate(a, name="powm", route=Route(IntegerPower(int(p)), facts=(("p", int(p)),)), hermitian=hermitian)
    exponent = checks.as_inexact(p, "p")
    # Rounded to single precision, as it may be, it must still lie between zero and one in modulus.
    is_fraction = isinstance(p, float) and 0 < abs(np.float32(np.clip(p, -1, 1))) < 1
    batch = checks.common_batch(A=a.shape[:-2], p=exponent.shape)
    if 0 in batch + a.shape[-2:]:
        a = jnp.broadcast_to(a, batch + a.shape[-2:])
    complex_valued = dense.is_complex(exponent)
    real = jnp.finfo(checks.widen(a).dtype).dtype
    exponent = jnp.asarray(exponent, np.result_type(real, np.complex64) if complex_valued else real)
    a, exponent = checks.with_rank(a, len(batch) + 2), checks.with_rank(exponent, len(batch))[..., None, None]
    if unitary:
        return of_nearest_unitary(a, exponent)
    if method == "products" and a.size:
        return power_by_products(a, exponent)
    route = _route("powm of a fraction" if is_fraction else "powm", hermitian, "fast" if method == "fast" else "auto")
    if semidefinite:
        is_below_one = isinstance(p, int | float) and p < 1
        route = on_the_support(
            scalar_power(exponent.dtype, real, exponent.dtype), route.method, may_be_smooth=not is_below_one
        )
    return evaluate(
        a,
        exponent,
        name="powm",
        route=route,
        hermitian=hermitian,
        complex_valued=complex_valued,
        rtol=None if cutoff is None else checks.with_rank(cutoff, a.ndim),
    )


def _is_unitary(unitary: Any, hermitian: Any, semidefinite: Any, rtol: Any, method: Any) -> bool:
    if not checks.as_flag(unitary, "unitary"):
        return False
    if any(as_route_flags(hermitian, semidefinite)) or rtol is not None or method != "auto":
        raise ValueError("unitary=True has a route of its own. Leave out hermitian, semidefinite, rtol and method.")
    return True


def _call(name: str, A: ArrayLike, hermitian: Any, method: Any) -> Array:
    a, hermitian = checks.as_matrix(A, "A"), checks.as_flag(hermitian, "hermitian")
    return evaluate(a, name=name, route=_route(name, hermitian, method), hermitian=hermitian)


def _check_method(method: Any, hermitian: bool) -> None:
    checks.check_option(method, "method", _METHODS)
    if method == "products" and not hermitian:
        raise ValueError('method="products" is for a Hermitian A. Pass hermitian=True, or choose "auto" or "fast".')


def _route(name: str, hermitian: bool, method: Any) -> Route:
    _check_method(method, hermitian)
    if method == "products":
        return Route(_BY_PRODUCTS[name], real_valued=True, method=method)
    (fast, safe, on_hermitian), is_fast = _WAYS[name], method == "fast"
    if hermitian:
        return Route(on_hermitian, Tested(is_fast), method=method)
    return Route(Safeguarded(fast, None if is_fast else safe), method=method)


def _call_or_on_the_support(
    name: str, A: ArrayLike, hermitian: Any, semidefinite: Any, rtol: Any, method: Any
) -> Array:
    (hermitian, semidefinite), a = as_route_flags(hermitian, semidefinite), checks.as_matrix(A, "A")
    cutoff = as_cutoff(rtol, a, semidefinite, method)
    if not semidefinite or method == "products":
        return _call(name, a, hermitian, method)
    real = jnp.finfo(checks.widen(a).dtype).dtype
    closed = Logarithm(real) if name == "logm" else Power(real, (0.5 if name == "sqrtm" else -0.5,))
    scalar = ScalarFunction.built_in(closed, real)
    route = on_the_support(scalar, _route(name, True, method).method)
    if name == "sqrtm" and cutoff is None:
        route = dataclasses.replace(route, algorithm=InEigenbasis(hermitian_roots.root_on_the_support))
    return evaluate(a, name=name, route=route, hermitian=True, rtol=cutoff)
