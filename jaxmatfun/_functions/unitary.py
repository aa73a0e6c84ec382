"""The logarithm and the powers of the unitary matrix that is nearest to A."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmatfun._algorithms.general.iterations.integer_power import IntegerPower
from jaxmatfun._algorithms.general.squaring.exponential import Exponential
from jaxmatfun._algorithms.linalg import unitary
from jaxmatfun._algorithms.linalg.unitary import Rotation, Unitary
from jaxmatfun._algorithms.subspaces.gauge import Factored
from jaxmatfun._core import checks, dense
from jaxmatfun._core.binding import implicit, placement, primitive
from jaxmatfun._core.binding.eager import lazily_compiled
from jaxmatfun._core.binding.report import report
from jaxmatfun._core.dense import skew_part
from jaxmatfun._core.settings import under_own_settings


@lazily_compiled("whole")
@under_own_settings
def of_nearest_unitary(a: Array, exponent: Array | None = None, *, whole: int | None = None) -> Array:
    """The logarithm, unless a power is given: an array of shape (..., 1, 1), or a whole number."""
    dtype = jnp.result_type(a, 1j) if exponent is not None and dense.is_complex(exponent) else a.dtype
    if a.size == 0:
        return a.astype(dtype)
    x = checks.widen(a)
    q = primitive.freeze(Factored.of, x).isometry(x)
    if whole is not None:
        y = primitive.apply(IntegerPower(abs(whole)), dense.adjoint(q) if whole < 0 else q)
    else:
        y = _logarithm(q, primitive.freeze(unitary.decompose, q))
        y = y if exponent is None else primitive.apply(Exponential(), _scaled(y, exponent))
    name = "logm" if exponent is None and whole is None else "powm"
    return report(name, a.ndim - 2, y, {"A": x, "p": exponent}, unitary=True).astype(dtype)


@placement.automatic
def _scaled(logarithm: Array, exponent: Array) -> Array:
    return logarithm * exponent


@jax.jit
@under_own_settings
@placement.automatic
def _logarithm(q: Array, found: Rotation | Unitary) -> Array:
    frozen = found, jax.lax.stop_gradient(dense.adjoint(q))
    return skew_part(implicit.solution(_equation, implicit.ByInverse(_inverse), found.logarithm, q, frozen))


def _equation(logarithm: Array, q: Array, frozen: tuple[Rotation | Unitary, Array]) -> Array:
    """The skew part asks for exp(L) = Q, and the Hermitian part for a skew L."""
    skew = skew_part(logarithm)
    return skew_part(dense.matmul(frozen[1], primitive.apply(Exponential(), skew) - q)) + (logarithm - skew)


def _inverse(change: Array, frozen: tuple[Rotation | Unitary, Array]) -> Array:
    skew = skew_part(change)
    return frozen[0].change(skew) + (change - skew)
