"""Recurrences for the series of elementary functions. Each takes a box and the terms of its arguments.

On a `Box` they are loops over stacked terms, and on a `LazyBox` straight-line code.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._core import dense
from jaxmatfun._core.block_rows.series import Box

# A `Box` with an array for the terms, or a `LazyBox` with a `Lazy`.
AnyBox = Any
Terms = Any


def divide(box: AnyBox, a: Terms, b: Terms) -> Terms:
    return box.solve(a[0] / b[0], lambda s, _, q, dot: (a[s] - dot(b, q)) / b[0])


def exp(box: AnyBox, x: Terms, first: Array | None = None) -> Terms:
    """The series of exp(x), or with `first` of the multiple of it whose value that is."""
    rate = box.rate(x)
    return box.solve(jnp.exp(x[0]) if first is None else first, lambda _, degree, y, dot: dot(rate, y) / degree)


def log(box: AnyBox, x: Terms) -> Terms:
    return box.integrate(divide(box, box.rate(x), x), jnp.log(x[0]))


def power(box: AnyBox, x: Terms, p: Any, first: Array, flat_is_constant: bool) -> Terms:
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
    if not flat_is_constant:
        y *= dense.nan_unless(~at_zero | (box.shares(x) < jnp.real(p)), x.dtype)
    return _where_known(box, y, x, p)


def _where_known(box: AnyBox, y: Terms, x: Terms, p: Any) -> Terms:
    """The terms y of x^p. If x starts at zero, they are NaN from p times its lowest degree on."""
    return box.by_degrees(
        y, x, lambda degree, lowest: dense.nan_unless((x[0] != 0) | (degree < lowest * jnp.real(p)), x[0].dtype)
    )


def any_power(box: AnyBox, x: Terms, p: Array, flat_is_constant: bool) -> Terms:
    """x^p for exponents that are known only at run time. Small whole ones must not divide by x."""
    bits = box.degree.bit_length()
    whole = (p == jnp.round(p.real)) & (p.real >= 0) & (p.real < 2**bits)
    one = box.constant(jnp.ones_like(x[0]))

    def take_bit(y: Terms, bit: Array) -> Terms:
        return box.multiply(box.multiply(y, y), box.where(whole & (p.real // bit % 2 == 1), x, one))

    polynomial = box.fold(take_bit, one, 2 ** np.arange(bits, dtype=p.real.dtype)[::-1])
    rest = box.where(whole, one, x)
    return box.where(whole, polynomial, power(box, rest, p, rest[0] ** p, flat_is_constant))


def varying_power(box: AnyBox, x: Terms, p: Terms) -> Terms:
    """x^p for a p that varies too. At x = 0 the terms vanish as they do in `power`."""
    logarithm = log(box, box.starting_at(jnp.where(x[0] == 0, 1, x[0]), x))
    return _where_known(box, exp(box, box.multiply(p, logarithm), x[0] ** p[0]), x, p[0])


def integer_power(box: AnyBox, x: Terms, y: int) -> Terms:
    if y < 0:
        return power(box, x, y, x[0] ** y, flat_is_constant=True)
    if y < 2:
        return x if y else box.constant(jnp.ones_like(x[0]))
    half = integer_power(box, x, y // 2)
    square = box.multiply(half, half)
    return box.multiply(square, x) if y % 2 else square


def tangent(box: AnyBox, x: Terms, sign: int) -> Terms:
    """The solution of y' = 1 - sign y²: tanh, or tan for the sign -1."""
    rate = box.rate(x)

    def rule(_: Any, degree: Any, found: tuple[Terms, Terms], dot: Callable[..., Array]) -> tuple[Array, Array]:
        y, slope = found
        term = dot(rate, slope) / degree
        square = dot(y, y) + 2 * y[0] * term
        return term, -square if sign > 0 else square

    # The first slope would cancel in the tails, which for tan lie along the imaginary axis.
    z = x[0] if sign > 0 else 1j * x[0] if dense.is_complex(x[0]) else None
    if z is None:
        return box.solve((jnp.tan(x[0]), 1 + jnp.tan(x[0]) ** 2), rule)[0]
    decay = jnp.exp(-2 * jnp.where(z.real < 0, -z, z))
    return box.solve((jnp.tanh(z) if sign > 0 else jnp.tan(x[0]), 4 * decay / (1 + decay) ** 2), rule)[0]


def _pair(first: Callable[[Array], Array], slope: Callable[[Array], Array], sign: int) -> Callable[..., Terms]:
    """The solution of y'' = sign y."""

    def series(box: AnyBox, x: Terms) -> Terms:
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
UNARY: dict[str, Callable[[AnyBox, Terms], Terms]] = {
    "exp": exp,
    "expm1": exp,
    "log": log,
    "log1p": lambda box, x: log(box, box.starting_at(x[0] + 1, x)),
    "square": lambda box, x: box.multiply(x, x),
    "tan": lambda box, x: tangent(box, x, -1),
    "tanh": lambda box, x: tangent(box, x, 1),
    "logistic": lambda box, x: tangent(box, x / 2, 1) / 2,
    "sin": _pair(lax.sin, lax.cos, -1),
    "cos": _pair(lax.cos, lambda x: -lax.sin(x), -1),
    "sinh": _pair(lax.sinh, lax.cosh, 1),
    "cosh": _pair(lax.cosh, lax.sinh, 1),
}
