"""Divided differences in closed forms that do not cancel as the points meet."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxmatfun._core import kernels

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
    """For real numbers. In a complex dtype they may be negative."""
    x, y = jnp.abs(a.real), jnp.abs(b.real)
    rise = jnp.sign(x - y) * jnp.log1p(jnp.abs(x - y) / jnp.minimum(x, y))
    if kernels.is_complex(a):
        rise = rise + 1j * (jnp.angle(a) - jnp.angle(b))
    return jnp.where(a == b, 1, rise) / jnp.where(a == b, a.real, a.real - b.real)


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
