"""The series of exp(z x), in Chebyshev polynomials and in powers, and how many of its terms count."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._dense import kernels
from jaxmatfun._rows.table import MAX_ORDER
from jaxmatfun._settings import under_own_settings

CHEBYSHEV_TERMS = 512
POWER_TERMS = 48
# The largest |z| that those terms cover. For powers it is cancellation, by about exp(|z|) / √(2π|z|), that decides.
CHEBYSHEV_RADIUS = 360
POWER_RADIUS = {64: 5, 32: 3}
# Away from the interval's ends, each derivative weighs the last Chebyshev terms by about 4 more.
_ORDER_WEIGHT = 4.0**MAX_ORDER


def of_chebyshev(z: Array) -> tuple[Array, Array]:
    """The coefficients of exp(z (x - side)), along a new first axis, and the side: 1 or -1, where it is largest."""
    side = lax.stop_gradient(jnp.where(z.real < 0, -1, 1).astype(z.real.dtype))
    return _scaled_bessel(z, side) * _along_first(np.append(1, np.full(CHEBYSHEV_TERMS - 1, 2)), z), side


def of_powers(z: Array) -> Array:
    def advance(term: Array, k: Array) -> tuple[Array, Array]:
        return term * z / k, term

    return lax.scan(advance, jnp.ones_like(z), jnp.arange(1, POWER_TERMS + 1, dtype=z.real.dtype))[1]


def chebyshev_count(coefficients: Array) -> Array:
    count = jnp.maximum(_last_above(coefficients, 1 / _ORDER_WEIGHT), _last_above(coefficients, 1) + MAX_ORDER)
    return jnp.minimum(count + 1, CHEBYSHEV_TERMS)


def power_count(coefficients: Array) -> Array:
    """A derivative of order j has the value's terms, j places later."""
    return jnp.minimum(_last_above(coefficients, 1) + MAX_ORDER + 1, POWER_TERMS)


def _last_above(coefficients: Array, share: float) -> Array:
    counts = jnp.abs(coefficients) > share * kernels.unit_roundoff(coefficients.dtype)
    return jnp.max(jnp.where(counts, jnp.arange(len(counts), dtype=np.int32).reshape(-1, *(1,) * (counts.ndim - 1)), 0))


@jax.custom_jvp
def _scaled_bessel(z: Array, side: Array) -> Array:
    """exp(-side z) I_k(z). The ratios' continued fraction keeps even the tiny last ones accurate."""
    tiny = jnp.finfo(z.dtype).eps ** 2

    def ratio(above: Array, k: Array) -> tuple[Array, Array]:
        divisor = 2 * k + z * above
        return (z / jnp.where(divisor == 0, tiny, divisor),) * 2

    ratios = lax.scan(ratio, jnp.zeros_like(z), jnp.arange(1, CHEBYSHEV_TERMS, dtype=side.dtype), reverse=True)[1]
    terms = lax.scan(lambda term, r: (term * r, term), jnp.ones_like(z), jnp.concatenate([ratios, 0 * ratios[:1]]))[1]
    # exp(side z) = I_0 + 2 (side I_1 + I_2 + side I_3 + ...)
    return terms / (terms[0] + 2 * (side * jnp.sum(terms[1::2], axis=0) + jnp.sum(terms[2::2], axis=0)))


@_scaled_bessel.defjvp
@under_own_settings
def _scaled_bessel_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    terms = _scaled_bessel(*primals)
    below, above = jnp.concatenate([terms[1:2], terms[:-1]]), jnp.concatenate([terms[1:], 0 * terms[:1]])
    return terms, ((below + above) / 2 - primals[1] * terms) * tangents[0]


def _along_first(vector: np.ndarray, like: Array) -> np.ndarray:
    return vector.astype(like.real.dtype).reshape(-1, *(1,) * like.ndim)
