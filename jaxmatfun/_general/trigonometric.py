"""Cosine and sine, circular or hyperbolic, by polynomials in A^2 and double-angle steps.

Even and odd parts stay apart throughout. A difference of exponentials would lose the sine, and the
odd derivatives of the cosine, at small norm.
"""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from jaxmatfun._general.scaling import Scaled, restore, scale_down
from jaxmatfun._rows.row import Row, repeat, where


@dataclasses.dataclass(frozen=True)
class Trigonometric:
    odd: bool
    hyperbolic: bool

    def __call__(self, x: Row) -> Row:
        sign = 1 if self.hyperbolic else -1

        def double_angle(state: tuple[Row, Row], left: Array) -> tuple[Row, Row]:
            # Both orders of the mixed product are kept, so errors grow as in squaring exp(iX).
            c, s = state
            return where(left > 0, 2 * c + c @ c + sign * (s @ s), c), where(left > 0, 2 * s + s @ c + c @ s, s)

        scaled = scale_down(x)
        c, s = repeat(double_angle, taylor_pair(scaled, sign), scaled.halvings)
        if self.odd:
            return restore(s, x, scaled, jnp.sinh if self.hyperbolic else jnp.sin)
        return restore(c.shift(1), x, scaled, jnp.cosh if self.hyperbolic else jnp.cos)


def taylor_pair(scaled: Scaled, sign: int) -> tuple[Row, Row]:
    """cosh(X) - I and sinh(X) through degree 24; with sign = -1, cos(X) - I and sin(X)."""
    b1 = sign * scaled.square
    b2 = b1 @ b1
    b3, b4 = b2 @ b1, b2 @ b2

    def series(offset: int) -> Row:
        def four_terms(k: int) -> Row:
            c1, c2, c3, c4 = (1 / math.factorial(2 * j + offset) for j in range(k, k + 4))
            return c4 * b4 + c3 * b3 + c2 * b2 + c1 * b1

        return b4 @ (b4 @ four_terms(9) + four_terms(5)) + four_terms(1)

    return series(0).filled(), (scaled.x @ series(1) + scaled.x).filled()
