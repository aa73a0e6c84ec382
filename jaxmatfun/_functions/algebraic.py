"""Roots, the logarithm, powers and the sign: the functions with a branch cut."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmatfun import _checks as checks
from jaxmatfun._dense import kernels
from jaxmatfun._dense.eigh import decompose_and_test
from jaxmatfun._functions.dispatch import Route, call, evaluate
from jaxmatfun._general import logarithm, roots, sign
from jaxmatfun._general.integer_power import IntegerPower
from jaxmatfun._general.power import Power
from jaxmatfun._hermitian import logarithm as hermitian_logarithm
from jaxmatfun._hermitian import projector
from jaxmatfun._hermitian import roots as hermitian_roots
from jaxmatfun._hermitian.eigenbasis import InEigenbasis
from jaxmatfun._hermitian.power import HermitianPower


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


def invsqrtm(A: ArrayLike, *, hermitian: bool = False) -> Array:
    """The inverse of the principal square root. NaN for a singular matrix.

    >>> jmf.invsqrtm([[4.0, 0.0], [0.0, 16.0]], hermitian=True).tolist()
    [[0.5, 0.0], [0.0, 0.25]]
    """
    on_hermitian = Route(InEigenbasis(hermitian_roots.inverse_root), decompose_and_test)
    return call("invsqrtm", A, hermitian, Route(roots.inverse_square_root), on_hermitian)


def logm(A: ArrayLike, *, hermitian: bool = False) -> Array:
    """The principal logarithm, whose eigenvalues have imaginary parts in (−π, π].

    NaN for a singular matrix, and for a real one with a negative eigenvalue.

    >>> round(float(jmf.logm([[0.0, 1.0], [-1.0, 0.0]])[0, 1]), 6)  # a quarter turn
    1.570796
    """
    on_hermitian = Route(InEigenbasis(hermitian_logarithm.logarithm), decompose_and_test)
    return call("logm", A, hermitian, Route(logarithm.logarithm), on_hermitian)


def signm(A: ArrayLike, *, hermitian: bool = False) -> Array:
    """The matrix sign, which maps each eigenvalue to the sign of its real part.

    NaN if an eigenvalue lies on the imaginary axis, zero included.

    >>> jmf.signm([[3.0, 2.0], [0.0, -1.0]]).round(6).tolist()
    [[1.0, 1.0], [0.0, -1.0]]
    """
    return call("signm", A, hermitian, Route(sign.sign), Route(InEigenbasis(projector.sign), decompose_and_test))


def powm(A: ArrayLike, p: ArrayLike, *, hermitian: bool = False) -> Array:
    """The principal power exp(p log A), differentiable in A and in p.

    `p` is a number, or an array that broadcasts with A's batch axes. A whole p works for any matrix,
    as in `matrix_power`, and is cheapest as a Python integer. A positive p treats a singular matrix as
    `sqrtm` does. A complex p gives a complex result.

    >>> jmf.powm([[1.0, 1.0], [0.0, 1.0]], 0.5).round(6).tolist()
    [[1.0, 0.5], [0.0, 1.0]]
    >>> round(float(jax.grad(lambda p: jmf.powm(2 * jnp.eye(2), p)[0, 0])(1.0)), 6)  # 2 log 2
    1.386294
    """
    a, hermitian = checks.as_matrix(A, "A"), checks.as_flag(hermitian, "hermitian")
    if isinstance(p, int | np.integer):
        return evaluate(a, name="powm", route=Route(IntegerPower(int(p))), hermitian=hermitian)
    exponent = checks.as_inexact(p, "p")
    batch = checks.common_batch(A=a.shape[:-2], p=exponent.shape)
    if 0 in batch + a.shape[-2:]:
        a = jnp.broadcast_to(a, batch + a.shape[-2:])
    complex_valued = kernels.is_complex(exponent)
    real = jnp.finfo(checks.widen(a).dtype).dtype
    exponent = jnp.asarray(exponent, np.result_type(real, np.complex64) if complex_valued else real)
    return evaluate(
        checks.with_rank(a, len(batch) + 2),
        checks.with_rank(exponent, len(batch))[..., None, None],
        name="powm",
        route=Route(HermitianPower(), decompose_and_test) if hermitian else Route(Power()),
        hermitian=hermitian,
        complex_valued=complex_valued,
    )
