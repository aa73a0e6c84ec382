"""The logarithm and the powers of the unitary matrix that is nearest to A."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmatfun import _checks as checks
from jaxmatfun._binding import implicit, placement, primitive
from jaxmatfun._binding.eager import lazily_compiled
from jaxmatfun._binding.report import report
from jaxmatfun._dense import kernels, unitary
from jaxmatfun._dense.kernels import skew_part
from jaxmatfun._dense.unitary import Rotation, Unitary
from jaxmatfun._general.iterations.integer_power import IntegerPower
from jaxmatfun._general.squaring.exponential import Exponential
from jaxmatfun._settings import under_own_settings
from jaxmatfun._subspaces.gauge import Factored


@lazily_compiled("whole")
@under_own_settings
def of_nearest_unitary(a: Array, exponent: Array | None = None, *, whole: int | None = None) -> Array:
    """The logarithm, unless a power is given: an array of shape (..., 1, 1), or a whole number."""
    dtype = jnp.result_type(a, 1j) if exponent is not None and kernels.is_complex(exponent) else a.dtype
    if a.size == 0:
        return a.astype(dtype)
    x = checks.widen(a)
    q = primitive.freeze(Factored.of, x).isometry(x)
    if whole is not None:
        y = primitive.apply(IntegerPower(abs(whole)), kernels.adjoint(q) if whole < 0 else q)
    else:
        y = _logarithm(q, primitive.freeze(unitary.decompose, q))
        y = y if exponent is None else primitive.apply(Exponential(), _scaled(y, exponent))
    name, given = "logm" if exponent is None and whole is None else "powm", [x] if exponent is None else [x, exponent]
    return report(f"{name} of a unitary matrix", a.ndim - 2, y, *given).astype(dtype)


@placement.automatic
def _scaled(logarithm: Array, exponent: Array) -> Array:
    return logarithm * exponent


@jax.jit
@under_own_settings
@placement.automatic
def _logarithm(q: Array, found: Rotation | Unitary) -> Array:
    frozen = found, jax.lax.stop_gradient(kernels.adjoint(q))
    return skew_part(implicit.solution(_equation, implicit.ByInverse(_inverse), found.logarithm, q, frozen))


def _equation(logarithm: Array, q: Array, frozen: tuple[Rotation | Unitary, Array]) -> Array:
    """The skew part asks for exp(L) = Q, and the Hermitian part for a skew L."""
    skew = skew_part(logarithm)
    return skew_part(kernels.matmul(frozen[1], primitive.apply(Exponential(), skew) - q)) + (logarithm - skew)


def _inverse(change: Array, frozen: tuple[Rotation | Unitary, Array]) -> Array:
    skew = skew_part(change)
    return frozen[0].change(skew) + (change - skew)
