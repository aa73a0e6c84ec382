"""Recurrences for the series of elementary functions. Each takes a box and the terms of its arguments."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._core import dense, loops
from jaxmatfun._core.block_rows.series import Box, with_term


def divide(box: Box, a: Array, b: Array) -> Array:
    return box.solve(a[0] / b[0], lambda s, _, q, dot: (a[s] - dot(b, q)) / b[0])


def exp(box: Box, x: Array, first: Array | None = None) -> Array:
    """The series of exp(x), or with `first` of the multiple of it whose value that is."""
    rate = box.rate(x)
    return box.solve(jnp.exp(x[0]) if first is None else first, lambda _, degree, y, dot: dot(rate, y) / degree)


def log(box: Box, x: Array) -> Array:
    return box.integrate(divide(box, box.rate(x), x), jnp.log(x[0]))


def power(box: Box, x: Array, p: Any, first: Array, flat_is_constant: bool = False) -> Array:
    """x^p for a constant p, given its first term.

    Where x starts at zero there is no series, but x^p vanishes to p times the order that x does. The terms
    below that are zero, and the rest NaN. If all of x's terms are zero it may be constant, as relu is below
    its kink, or it may vanish to a higher order than the box shows. The caller says which to assume.
    """
    at_zero = x[0] == 0
    # Dividing comes first, since the product of a tiny x and its root would underflow.
    relative, first = x / jnp.where(at_zero, 1, x[0]), jnp.where(at_zero, 0, first)
    rate = box.rate(relative)
    y = box.solve(first, lambda _, degree, y, dot: dot((p + 1) * rate - degree * relative, y) / degree)
    known = _vanishing(box, x, p)
    if not flat_is_constant:
        known &= box.shares(x) < jnp.real(p)
    return y * dense.nan_unless(~at_zero | known, x.dtype)


def _vanishing(box: Box, x: Array, p: Any) -> Array:
    """The terms below p times the lowest degree in x."""
    degrees = box.degrees(x)
    return degrees < jnp.min(jnp.where(x != 0, degrees, jnp.inf), axis=0) * jnp.real(p)


def any_power(box: Box, x: Array, p: Array, flat_is_constant: bool) -> Array:
    """x^p for exponents that are known only at run time. Small whole ones must not divide by x."""
    bits = box.degree.bit_length()
    whole = (p == jnp.round(p.real)) & (p.real >= 0) & (p.real < 2**bits)
    one = box.constant(jnp.ones_like(x[0]))

    def take_bit(y: Array, bit: Array) -> tuple[Array, None]:
        return box.multiply(box.multiply(y, y), jnp.where(whole & (p.real // bit % 2 == 1), x, one)), None

    polynomial, _ = loops.scan(take_bit, one, 2 ** np.arange(bits, dtype=p.real.dtype)[::-1])
    rest = jnp.where(whole, one, x)
    return jnp.where(whole, polynomial, power(box, rest, p, rest[0] ** p, flat_is_constant))


def varying_power(box: Box, x: Array, p: Array) -> Array:
    """x^p for a p that varies too. At x = 0 the terms vanish as they do in `power`."""
    at_zero = x[0] == 0
    logarithm = log(box, with_term(x, 0, jnp.where(at_zero, 1, x[0])))
    y = exp(box, box.multiply(p, logarithm), x[0] ** p[0])
    return y * dense.nan_unless(~at_zero | _vanishing(box, x, p[0]), x.dtype)


def integer_power(box: Box, x: Array, y: int) -> Array:
    if y < 0:
        return power(box, x, y, x[0] ** y)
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


def of_a_line(box: Box, x: Array, name: str) -> Array:
    """One of `CYCLES`, for an x that is linear in the first variable alone. It takes no loop and no sums."""
    count, stride = box.shape[0], box.size // box.shape[0]
    degrees = np.arange(count).reshape(-1, *(1,) * (x.ndim - 1))
    powers = jnp.cumprod(jnp.where(degrees > 0, x[stride] / degrees.clip(1).astype(x.real.dtype), 1), axis=0)
    cycle = CYCLES[name](x[0])
    slopes = jnp.select([degrees % len(cycle) == k for k in range(len(cycle))], cycle)
    # Beside a value that has underflowed, the powers may overflow.
    terms = jnp.where(slopes == 0, 0, slopes * powers)
    return lax.pad(terms, jnp.zeros((), x.dtype), [(0, stride - 1, stride - 1), *[(0, 0, 0)] * (x.ndim - 1)])


# The functions whose derivatives repeat, with one period of those.
CYCLES: dict[str, Callable[[Array], list[Array]]] = {
    "exp": lambda x: [lax.exp(x)],
    "expm1": lambda x: [lax.exp(x)],
    "sin": lambda x: [lax.sin(x), lax.cos(x), -lax.sin(x), -lax.cos(x)],
    "cos": lambda x: [lax.cos(x), -lax.sin(x), -lax.cos(x), lax.sin(x)],
    "sinh": lambda x: [lax.sinh(x), lax.cosh(x)],
    "cosh": lambda x: [lax.cosh(x), lax.sinh(x)],
}
# By the primitive's name. The first term is replaced by the primitive's own value.
UNARY: dict[str, Callable[[Box, Array], Array]] = {
    "exp": exp,
    "expm1": exp,
    "log": log,
    "log1p": lambda box, x: log(box, with_term(x, 0, x[0] + 1)),
    "square": lambda box, x: box.multiply(x, x),
    "tanh": tanh,
    "logistic": lambda box, x: tanh(box, x / 2) / 2,
    "sin": _pair(lax.sin, lax.cos, -1),
    "cos": _pair(lax.cos, lambda x: -lax.sin(x), -1),
    "sinh": _pair(lax.sinh, lax.cosh, 1),
    "cosh": _pair(lax.cosh, lax.sinh, 1),
}
