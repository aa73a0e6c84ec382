"""Series of the special functions whose derivative rules would each call a new function, or cancel."""

import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._core.block_rows.series import Box

# The Euler–Maclaurin tail after N terms, with J corrections, errs by at most (J / (π e N))^(2J) = 1e-18.
_DIRECT_TERMS = 12
_CORRECTIONS = 8
# exp(-z) is below rounding from here on.
_NEGLIGIBLE_EXPONENT = 45


def polygamma(box: Box, x: Array, m: Any) -> Array:
    """Term k of ψ^(m) is (-1)^(m + k + 1) (m + k)! / k! ζ(m + k + 1, x). m = -1 stands for log Γ."""
    k = _degrees(box, x)
    # The distance to the nearest pole is the unit, so that no term leaves the dtype's range.
    unit = lax.stop_gradient(jnp.where(x[0] > 0, x[0], jnp.abs(x[0] - jnp.round(x[0]))))
    s = m + k + 1
    factorials = jnp.cumprod(jnp.where(s == 1, 1, (m + k) / k), axis=0) * _factorial(m)
    terms = _alternating(s) * factorials * _scaled_zeta(jnp.maximum(s, 2), x[0], unit) / unit ** (m + 1)
    return box.compose(jnp.where(s == 1, lax.digamma(x[0]) * unit, terms), x / unit)


def scaled_bessel(box: Box, x: Array, *, order: int) -> Array:
    """For x ≥ 0, exp(-x) I_n(x) is the mean over θ in [0, π] of exp(-x w) cos(nθ), with w = 1 - cos θ.

    So term k is that of (-w)^k / k! times the same. The midpoint rule converges faster than any power on
    a periodic or a Gaussian integrand. At zero this is the side that JAX takes for `abs`.
    """
    count = 48 + 2 * box.degree
    side = jnp.where(x[0] >= 0, 1, -1).astype(x.dtype)
    size = side * x[0]
    unit = lax.stop_gradient(jnp.maximum(size, 1))
    end = 2 * jnp.arcsin(jnp.sqrt(jnp.minimum((_NEGLIGIBLE_EXPONENT + 3 * box.degree) / (2 * unit), 1)))
    angles = end[..., None] * ((np.arange(count) + 0.5) / count).astype(x.dtype)
    w = 2 * jnp.sin(angles / 2) ** 2
    weights = jnp.exp(-size[..., None] * w) * jnp.cos(order * angles)
    powers = jnp.cumprod(-w * unit[..., None] / _degrees(box, x)[..., None], axis=0)
    terms = jnp.mean(powers * weights, axis=-1) * (end / math.pi) * side**order
    return box.compose(terms, x * (side / unit))


def _scaled_zeta(s: Array, x: Array, unit: Array) -> Array:
    """unit^s times the sum over j ≥ 0 of (x + j)^-s, for whole s ≥ 2."""
    # For x < 0: the terms from the first positive one on, and the negative ones as a difference of two sums.
    fraction = x - jnp.floor(x)
    starts = jnp.where(x > 0, x, jnp.stack([fraction, 1 - fraction, 1 - x]))[:, None]
    offsets = np.arange(_DIRECT_TERMS, dtype=x.dtype)
    direct = jnp.sum((unit[..., None] / (starts[..., None] + offsets)) ** s[..., None], axis=-1)
    end = starts + _DIRECT_TERMS
    tail, factor = end / (s - 1) + 0.5, s / end
    for j, bernoulli in enumerate(bernoulli_over_factorial(_CORRECTIONS), start=1):
        tail, factor = tail + bernoulli * factor, factor * (s + 2 * j - 1) * (s + 2 * j) / end**2
    positive, negative, beyond = direct + tail * (unit / end) ** s
    return positive + _alternating(s) * (negative - beyond)


@functools.cache
def bernoulli_over_factorial(count: int) -> list[float]:
    """B_2j / (2j)! for j from 1: the even terms of t / (exp(t) - 1)."""
    terms = [Fraction(1)]
    for n in range(1, 2 * count + 1):
        terms.append(-sum((terms[n - j] / math.factorial(j + 1) for j in range(1, n + 1)), Fraction(0)))
    return [float(term) for term in terms[2::2]]


def _degrees(box: Box, x: Array) -> Array:
    """1, 2, ... along the first axis."""
    return jnp.arange(1, box.degree + 1, dtype=x.dtype).reshape(-1, *(1,) * (x.ndim - 1))


def _alternating(s: Array) -> Array:
    return 1 - 2 * (s % 2)


def _factorial(m: Any) -> Any:
    return 1 if isinstance(m, int) else jnp.round(jnp.exp(lax.lgamma(m + 1)))


UNARY: dict[str, Callable[[Box, Array], Array]] = {
    "lgamma": functools.partial(polygamma, m=-1),
    "digamma": functools.partial(polygamma, m=0),
    "bessel_i0e": functools.partial(scaled_bessel, order=0),
    "bessel_i1e": functools.partial(scaled_bessel, order=1),
}
