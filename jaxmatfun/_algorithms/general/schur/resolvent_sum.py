"""Powers above one as a sum of resolvents, whose higher derivatives do not cancel at small eigenvalues.

For p = k + f, x^p is sin(πf) / π times the integral over log t of t^f x^(k+1) / (x + t). The trapezoidal rule
converges exponentially. For small t the quotient is a polynomial plus (-t)^(k+1) / (x + t), so the one term with
large derivatives comes with a small weight, and is never multiplied by X.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._algorithms.general.schur import basis
from jaxmatfun._core import dense, loops
from jaxmatfun._core.block_rows.block_row import BlockRow, where

# The spectrum must keep this angle from the negative axis. The nodes' spacing is in proportion to the angle, so a
# smaller one would take too many.
_SMALLEST_ANGLE = 0.1


def resolvent_sum(
    x: BlockRow, logarithms: Array, p: Array, wanted: Array, fineness: Array | float
) -> tuple[BlockRow, Array]:
    """X^p for a filled block row with a triangular base and these eigenvalues' logarithms, and where it was found.

    The nodes lie closer than they must by the factor `fineness`.
    """
    digits = -math.log(dense.unit_roundoff(x.dtype))
    low, high = dense.smallest(logarithms.imag), dense.largest(logarithms.imag)
    angle, k, f = jnp.pi - (high - low) / 2, jnp.floor(p.real), p.real % 1
    found = wanted & (angle > _SMALLEST_ANGLE) & (f > 0) & (p.imag == 0) & dense.everywhere(jnp.isfinite(x.base))
    # The spectrum is turned and scaled to lie around the positive axis, within the unit circle.
    centre = lax.complex(dense.largest(logarithms.real), (high + low) / 2)
    x, step = x * jnp.exp(-centre), 2 * jnp.pi * angle / (digits + 6 + 3 * x.order) / fineness
    first = jnp.floor((dense.smallest(logarithms.real) - centre.real - digits / 3) / step)
    last = jnp.ceil((digits + jnp.log(dense.frobenius_norm(x.base))) / step)

    def add_node(sums: tuple[BlockRow, BlockRow], left: Array) -> tuple[BlockRow, BlockRow]:
        log_t = (first + left.clip(1) - 1) * step
        resolvent, is_small = basis.inverse(x.shift(jnp.exp(log_t))), log_t <= 0
        weight = jnp.where(left > 0, jnp.exp(jnp.where(is_small, p.real + 1, f) * log_t), 0)
        return sums[0] + resolvent * jnp.where(is_small, weight, 0), sums[1] + resolvent * jnp.where(
            is_small, 0, weight
        )

    zero = x.map(jnp.zeros_like) * jnp.ones(found.shape, x.dtype)
    small, large = loops.repeat(add_node, (zero, zero), jnp.where(found, last - first + 1, 0))

    def horner(y: BlockRow, left: Array) -> BlockRow:
        # The nodes up to t = 1 sum to a geometric series in each coefficient of the polynomial.
        i = k + 1 - left
        return where(left > 0, (y @ x).shift((2 * (i % 2) - 1) / jnp.expm1(-(f + i) * step)), y)

    beyond = jnp.exp((f - 1) * step * last) / jnp.expm1((1 - f) * step)
    y = loops.repeat(horner, large.shift(beyond), jnp.where(found, k + 1, 0)) + small * (2 * (k % 2) - 1)
    return y * (jnp.sin(jnp.pi * jnp.minimum(f, 1 - f)) / jnp.pi * step * jnp.exp(p * centre)), found
