"""Cosine and sine, circular or hyperbolic, by polynomials in A^2 and double-angle steps.

Even and odd parts stay apart throughout. A difference of exponentials would lose the sine, and the
odd derivatives of the cosine, at small norm.
"""

import dataclasses
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxmatfun._algorithms.general.squaring.doubt import digits_left
from jaxmatfun._algorithms.general.squaring.iterate import cancellation
from jaxmatfun._algorithms.general.squaring.scaling import Scaled, Scaling, measure, scale_down
from jaxmatfun._core import dense, loops
from jaxmatfun._core.binding.algorithm import Plan, Variation
from jaxmatfun._core.block_rows.block_row import BlockRow, where


@dataclasses.dataclass(frozen=True)
class Trigonometric:
    odd: bool
    hyperbolic: bool

    def plan(self, a: Array, variation: Variation) -> Plan:
        measured = measure(a, variation.order)
        c, s, hump = self._doubled(measured.scaled)
        y, unit = s if self.odd else c, 1 if self.hyperbolic else 1j

        def from_exponentials(exp: Callable[..., Array]) -> Array:
            up, down = exp((unit, -unit))
            return (up - down) / (2 * unit) if self.odd else (up + down) / 2

        scalar = (jnp.sinh if self.odd else jnp.cosh) if self.hyperbolic else (jnp.sin if self.odd else jnp.cos)
        doubt = measured.shape.is_doubtful(cancellation(hump, jnp.abs(c.base) + jnp.abs(s.base)))
        return measured.plan(y * digits_left(y, measured.scaled, doubt, from_exponentials, floor=1), scalar)

    def __call__(self, x: BlockRow, scaling: Scaling) -> BlockRow:
        scaled = scale_down(x, scaling)
        c, s, _ = self._doubled(scaled)
        return scaled.restore(s if self.odd else c)

    def _doubled(self, scaled: Scaled) -> tuple[BlockRow, BlockRow, Array]:
        """The cosine, the sine and their hump."""
        sign = 1 if self.hyperbolic else -1

        def double_angle(state: tuple[BlockRow, BlockRow, Array], left: Array) -> tuple[BlockRow, BlockRow, Array]:
            # Both orders of the mixed product are kept, so errors grow as in squaring exp(iX).
            c, s, hump = state
            sizes = jnp.maximum(jnp.abs(1 + dense.diagonal(c.base)), jnp.abs(dense.diagonal(s.base)))
            c, s = where(left > 0, 2 * c + c @ c + sign * (s @ s), c), where(left > 0, 2 * s + s @ c + c @ s, s)
            return c, s, jnp.where(left > 0, jnp.maximum(hump, sizes) ** 2, hump)

        start = *taylor_pair(scaled, sign), jnp.zeros_like(scaled.x.base.real[..., :1])
        c, s, hump = loops.repeat(double_angle, start, scaled.halvings)
        return c.shift(1), s, hump


def taylor_pair(scaled: Scaled, sign: int) -> tuple[BlockRow, BlockRow]:
    """cosh(X) - I and sinh(X) through degree 24; with sign = -1, cos(X) - I and sin(X)."""
    b1 = sign * scaled.square
    b2 = b1 @ b1
    b3, b4 = b2 @ b1, b2 @ b2

    def series(offset: int) -> BlockRow:
        def four_terms(k: int) -> BlockRow:
            c1, c2, c3, c4 = (1 / math.factorial(2 * j + offset) for j in range(k, k + 4))
            return c4 * b4 + c3 * b3 + c2 * b2 + c1 * b1

        return b4 @ (b4 @ four_terms(9) + four_terms(5)) + four_terms(1)

    return series(0).filled(), (scaled.x @ series(1) + scaled.x).filled()
