"""First divided differences f[a, b] in forms that do not cancel as b nears a."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxmatfun._core import kernels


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


def _over_argument(g: Callable[[Array], Array], x: Array) -> Array:
    """g(x) / x, for a g with slope one at zero."""
    return jnp.where(x == 0, 1, g(x) / jnp.where(x == 0, 1, x))
