"""Roots, the logarithm, powers and the sign: the functions with a branch cut."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmatfun import _checks as checks
from jaxmatfun._dense import kernels
from jaxmatfun._dense.eigh import decompose_and_test
from jaxmatfun._functions.dispatch import Route, as_route_flags, call, evaluate, on_the_support
from jaxmatfun._general import logarithm, roots, sign
from jaxmatfun._general.integer_power import IntegerPower
from jaxmatfun._general.power import Power
from jaxmatfun._hermitian import logarithm as hermitian_logarithm
from jaxmatfun._hermitian import projector
from jaxmatfun._hermitian import roots as hermitian_roots
from jaxmatfun._hermitian.eigenbasis import InEigenbasis
from jaxmatfun._hermitian.power import HermitianPower, scalar_power
from jaxmatfun._scalar.function import ScalarFunction


def sqrtm(A: ArrayLike, *, hermitian: bool = False) -> Array:
    """The principal square root, whose eigenvalues lie in the right half-plane.

    A singular matrix works if its zero eigenvalues are in no Jordan block. The function is taken as
    zero near them, which makes derivatives exact along paths of constant rank. A real matrix with a
    negative eigenvalue gives NaN; pass it as complex for the complex root.

    >>> jmf.sqrtm([[4.0, 1.0], [0.0, 4.0]]).round(6).tolist()
    [[2.0, 0.25], [0.0, 2.0]]
    >>> round(float(jax.grad(lambda a: jmf.sqrtm(a)[0, 1])(jnp.eye(2))[0, 1]), 6)
    0.5
    """
    on_hermitian = Route(InEigenbasis(hermitian_roots.semidefinite_root), decompose_and_test)
    return call("sqrtm", A, hermitian, Route(roots.square_root), on_hermitian)


def invsqrtm(A: ArrayLike, *, hermitian: bool = False, semidefinite: bool = False) -> Array:
    """The inverse of the principal square root. NaN for a singular matrix.

    >>> jmf.invsqrtm([[4.0, 0.0], [0.0, 16.0]], hermitian=True).tolist()
    [[0.5, 0.0], [0.0, 0.25]]
    """
    if as_route_flags(hermitian, semidefinite)[1]:
        return _of_semidefinite("invsqrtm", A, lax.rsqrt)
    on_hermitian = Route(InEigenbasis(hermitian_roots.inverse_root), decompose_and_test)
    return call("invsqrtm", A, hermitian, Route(roots.inverse_square_root), on_hermitian)


def logm(A: ArrayLike, *, hermitian: bool = False, semidefinite: bool = False) -> Array:
    """The principal logarithm, whose eigenvalues have imaginary parts in (−π, π].

    NaN for a singular matrix, and for a real one with a negative eigenvalue.

    >>> round(float(jmf.logm([[0.0, 1.0], [-1.0, 0.0]])[0, 1]), 6)  # a quarter turn
    1.570796
    """
    if as_route_flags(hermitian, semidefinite)[1]:
        return _of_semidefinite("logm", A, jnp.log)
    on_hermitian = Route(InEigenbasis(hermitian_logarithm.logarithm), decompose_and_test)
    return call("logm", A, hermitian, Route(logarithm.logarithm), on_hermitian)


def signm(A: ArrayLike, *, hermitian: bool = False) -> Array:
    """The matrix sign, which maps each eigenvalue to the sign of its real part.

    NaN if an eigenvalue lies on the imaginary axis, zero included.

    >>> jmf.signm([[3.0, 2.0], [0.0, -1.0]]).round(6).tolist()
    [[1.0, 1.0], [0.0, -1.0]]
    """
    return call("signm", A, hermitian, Route(sign.sign), Route(InEigenbasis(projector.sign), decompose_and_test))


def powm(A: ArrayLike, p: ArrayLike, *, hermitian: bool = False, semidefinite: bool = False) -> Array:
    """The principal power exp(p log A), differentiable in A and in p.

    `p` is a number, or an array that broadcasts with A's batch axes. A whole p works for any matrix,
    as in `matrix_power`, and is cheapest as a Python integer. A positive p treats a singular matrix as
    `sqrtm` does. A complex p gives a complex result.

    >>> jmf.powm([[1.0, 1.0], [0.0, 1.0]], 0.5).round(6).tolist()
    [[1.0, 0.5], [0.0, 1.0]]
    >>> round(float(jax.grad(lambda p: jmf.powm(2 * jnp.eye(2), p)[0, 0])(1.0)), 6)  # 2 log 2
    1.386294
    """
    a, (hermitian, semidefinite) = checks.as_matrix(A, "A"), as_route_flags(hermitian, semidefinite)
    if isinstance(p, int | np.integer) and not semidefinite:
        return evaluate(a, name="powm", route=Route(IntegerPower(int(p))), hermitian=hermitian)
    exponent = checks.as_inexact(p, "p")
    batch = checks.common_batch(A=a.shape[:-2], p=exponent.shape)
    if 0 in batch + a.shape[-2:]:
        a = jnp.broadcast_to(a, batch + a.shape[-2:])
    complex_valued = kernels.is_complex(exponent)
    real = jnp.finfo(checks.widen(a).dtype).dtype
    exponent = jnp.asarray(exponent, np.result_type(real, np.complex64) if complex_valued else real)
    route = Route(HermitianPower(), decompose_and_test) if hermitian else Route(Power())
    return evaluate(
        checks.with_rank(a, len(batch) + 2),
        checks.with_rank(exponent, len(batch))[..., None, None],
        name="powm",
        route=on_the_support(scalar_power(exponent.dtype, real, exponent.dtype)) if semidefinite else route,
        hermitian=hermitian,
        complex_valued=complex_valued,
    )


def _of_semidefinite(name: str, A: ArrayLike, f: Callable[[Array], Array]) -> Array:
    a = checks.as_matrix(A, "A")
    scalar = ScalarFunction.of(f, jnp.zeros((), jnp.finfo(checks.widen(a).dtype).dtype))
    return evaluate(a, name=name, route=on_the_support(scalar), hermitian=True)
