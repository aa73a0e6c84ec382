"""Recurrences for the series of elementary functions. Each takes a box and the terms of its arguments."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._rows.series import Box


def divide(box: Box, a: Array, b: Array) -> Array:
    return box.solve(a[0] / b[0], lambda s, _, q, dot: (a[s] - dot(b, q)) / b[0])


def exp(box: Box, x: Array, first: Array | None = None) -> Array:
    """With `first`, the multiple of exp(x) that starts so."""
    rate = box.rate(x)
    return box.solve(jnp.exp(x[0]) if first is None else first, lambda _, degree, y, dot: dot(rate, y) / degree)


def log(box: Box, x: Array) -> Array:
    return box.integrate(divide(box, box.rate(x), x), jnp.log(x[0]))


def power(box: Box, x: Array, p: Any) -> Array:
    """x^p for a constant p, up to its first term, which the caller has more accurately."""
    rate = box.rate(x)
    # Only a whole power of zero has a series, unless x stays at zero, as relu does below its kink.
    flat = jnp.all(x[1:] == 0, axis=0)
    origin = jnp.where(flat, 1, x[0])
    return box.solve(origin**p, lambda _, degree, y, dot: dot((p + 1) * rate - degree * x, y) / (degree * origin))


def varying_power(box: Box, x: Array, p: Array) -> Array:
    vanishes = jnp.all(x == 0, axis=0) & (p[0].real > 0)
    logarithm = log(box, x.at[0].set(jnp.where(vanishes, 1, x[0])))
    return exp(box, box.multiply(p, logarithm), x[0] ** p[0])


def integer_power(box: Box, x: Array, y: int) -> Array:
    if y < 0:
        return power(box, x, y)
    if y < 2:
        return x if y else box.constant(jnp.ones_like(x[0]))
    half = integer_power(box, x, y // 2)
    square = box.multiply(half, half)
    return box.multiply(square, x) if y % 2 else square


def tanh(box: Box, x: Array) -> Array:
    rate = box.rate(x)

    def rule(s: Array, degree: Array, found: tuple[Array, Array], dot: Callable[..., Array]) -> tuple[Array, Array]:
        y, slope = found
        term = dot(rate, slope) / degree
        return term, -dot(y, y) - 2 * y[0] * term

    # 1 - tanh^2 would cancel in the tails.
    decay = jnp.exp(-2 * jnp.where(x[0].real < 0, -x[0], x[0]))
    return box.solve((jnp.tanh(x[0]), 4 * decay / (1 + decay) ** 2), rule)[0]


def _pair(first: Callable[[Array], Array], slope: Callable[[Array], Array], sign: int) -> Callable[..., Array]:
    """The solution of y'' = sign y."""

    def series(box: Box, x: Array) -> Array:
        rate = box.rate(x)
        start = first(x[0]), slope(x[0])
        return box.solve(start, lambda _, n, y, dot: (dot(rate, y[1]) / n, sign * dot(rate, y[0]) / n))[0]

    return series


# By the primitive's name. The first term is replaced by the primitive's own value.
UNARY: dict[str, Callable[[Box, Array], Array]] = {
    "exp": exp,
    "expm1": exp,
    "log": log,
    "log1p": lambda box, x: log(box, x.at[0].add(1)),
    "sqrt": lambda box, x: power(box, x, 0.5),
    "rsqrt": lambda box, x: power(box, x, -0.5),
    "square": lambda box, x: box.multiply(x, x),
    "tanh": tanh,
    "logistic": lambda box, x: tanh(box, x / 2) / 2,
    "sin": _pair(lax.sin, lax.cos, -1),
    "cos": _pair(lax.cos, lambda x: -lax.sin(x), -1),
    "sinh": _pair(lax.sinh, lax.cosh, 1),
    "cosh": _pair(lax.cosh, lax.sinh, 1),
}
