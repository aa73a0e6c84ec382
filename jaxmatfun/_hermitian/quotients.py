"""Divided differences in closed forms that do not cancel as the points meet."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxmatfun._dense import kernels

# log[a, b] is atanh(z) / z over the mean, for z = (a - b) / (a + b). The series' tail is below 16^-13 / 27.
_ATANH_REACH = 1 / 4
_ATANH_TERMS = 13
# Offsets are at most two thirds of the spread, so the series' tail is below 12^-15.
_SERIES_SPREAD = 1 / 8
_SERIES_TERMS = 15


def exp(a: Array, b: Array) -> Array:
    return jnp.maximum(jnp.exp(a), jnp.exp(b)) * _over_argument(jnp.expm1, -jnp.abs(a - b))


def cos(a: Array, b: Array) -> Array:
    return -jnp.sin((a + b) / 2) * _over_argument(jnp.sin, (a - b) / 2)


def sin(a: Array, b: Array) -> Array:
    return jnp.cos((a + b) / 2) * _over_argument(jnp.sin, (a - b) / 2)


def cosh(a: Array, b: Array) -> Array:
    return jnp.sinh((a + b) / 2) * _over_argument(jnp.sinh, (a - b) / 2)


def sinh(a: Array, b: Array) -> Array:
    return jnp.cosh((a + b) / 2) * _over_argument(jnp.sinh, (a - b) / 2)


def log(a: Array, b: Array) -> Array:
    """For real numbers, which in a complex dtype may be negative. It takes no logarithm for each pair."""

    def split(x: Array) -> tuple[Array, Array]:
        # With the exponents apart, a difference of large logarithms does not cancel.
        power = kernels.exponent(x.real)
        half = kernels.power_of_two(-(power >> 1), x.dtype), kernels.power_of_two((power >> 1) - power, x.dtype)
        return kernels.materialise(power.astype(x.real.dtype)), jnp.log(x * half[0] * half[1])

    (power_a, log_a), (power_b, log_b) = split(a), split(b)
    gap, mean = a.real - b.real, a.real / 2 + b.real / 2
    close = jnp.abs(gap) < 2 * _ATANH_REACH * jnp.abs(mean)
    divisor = jnp.where(close, mean, gap)
    square, series = (gap / 2 / divisor) ** 2, jnp.zeros_like(gap)
    for j in reversed(range(_ATANH_TERMS)):
        series = series * square + 1 / (2 * j + 1)
    return jnp.where(close, series, (power_a - power_b) * math.log(2) + (log_a - log_b)) / divisor


def second_log(a: Array, b: Array, c: Array, ab: Array, bc: Array, ac: Array) -> Array:
    """log[a, b, c] for positive numbers, given the first differences of each pair."""
    gap, rise = a - c, ab - bc
    for other_gap, other_rise in ((a - b, ac - bc), (b - c, ab - ac)):
        wider = jnp.abs(other_gap) > jnp.abs(gap)
        gap, rise = jnp.where(wider, other_gap, gap), jnp.where(wider, other_rise, rise)
    # About the mean, term j is a complete symmetric polynomial h_j in three offsets that add up to zero.
    scale = 3 / (a + b + c)
    close = jnp.abs(gap) * scale < _SERIES_SPREAD
    x, y, z = (jnp.where(close, point * scale - 1, 0) for point in (a, b, c))
    pairs, triple = x * y + z * (x + y), x * y * z
    h = [jnp.ones_like(pairs), x + y + z, -pairs]
    while len(h) < _SERIES_TERMS:
        h.append(triple * h[-3] - pairs * h[-2])
    series = sum((-1) ** (j + 1) / (j + 2) * h[j] for j in reversed(range(_SERIES_TERMS)))
    return jnp.where(close, series * scale * scale, rise / jnp.where(close, 1, gap))


def _over_argument(g: Callable[[Array], Array], x: Array) -> Array:
    """g(x) / x, for a g with slope one at zero."""
    return jnp.where(x == 0, 1, g(x) / jnp.where(x == 0, 1, x))
