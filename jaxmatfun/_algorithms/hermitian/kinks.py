"""Derivatives that have lost half of their digits to a kink between two close eigenvalues.

No series crosses a kink, so the pair takes a quotient however small its gap d is. At order k that errs by the rounding
of f over d^k, and by that of f's slopes to other eigenvalues over d^(k-1). A kink too slight to show in f's values is
smoothed over, which errs by all that it adds.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._core import dense
from jaxmatfun._core.block_rows.block_row import BlockRow, is_zero


def spoilt_where_lost(y: BlockRow, points: Array, terms: Array, steps: Array, highest: int) -> BlockRow:
    """Y with NaN for the blocks that a kink has spoilt.

    `terms` are f's Taylor terms, four more than `highest`. Blocks above that order are judged as those of that order.
    """
    factors = [jnp.ones((), steps.dtype), *_factors(points, terms, steps, highest)]
    of_blocks = [factors[min(order, highest) - 1] for order in y.table.factors]
    if isinstance(y.upper, tuple):
        return y.replace(upper=tuple(b if is_zero(b) else b * f for b, f in zip(y.upper, of_blocks, strict=True)))
    return y.replace(upper=y.upper * jnp.stack(jnp.broadcast_arrays(*of_blocks, factors[-1])[:-1]))


def _factors(points: Array, terms: Array, steps: Array, highest: int) -> list[Array]:
    """For each order from the second, a factor that is NaN if a kink costs half of the digits."""
    u, gaps, values = dense.unit_roundoff(steps.dtype), jnp.abs(points.mT - points), jnp.abs(terms[0])
    span, tolerance = dense.largest(gaps), math.sqrt(u)
    shares = jnp.where(gaps > 0, gaps / span, 1)
    # The terms at each end of a pair, in units of its gap.
    first, second = (
        [own[q] * ((points.mT - points) / unit) ** q for q in range(highest + 4)]
        for own, unit in ((terms, steps), (terms.mT, steps.mT))
    )

    def jump(q: int) -> Array:
        # For a smooth f the trapezoidal rule gives a term's change, but for a share of that of the next but one.
        miss = jnp.abs(second[q] - first[q] - (q + 1) * (first[q + 1] + second[q + 1]) / 2)
        noise = tolerance * (jnp.abs(first[q]) + jnp.abs(second[q]) + (values + values.mT) * shares**q)
        return jnp.where((miss > (q + 2) ** 2 * jnp.abs(second[q + 2] - first[q + 2]) + noise) & (gaps > 0), miss, 0)

    jumps = [jump(q) for q in range(highest + 2)]
    slopes = jnp.abs(terms[1]) / steps
    rise = jnp.maximum(dense.largest(slopes) * span, dense.largest(values) - dense.smallest(values))
    noise = values + jnp.abs(points) * slopes
    rounding = u * (noise + noise.mT + rise * shares)

    def factor(order: int) -> Array:
        kink = functools.reduce(jnp.maximum, jumps[: order + 2])
        gain = 1 / jnp.maximum(shares**order, np.sqrt(jnp.finfo(steps.dtype).tiny))
        size = rise + dense.largest(kink * gain) + dense.largest(jnp.abs(terms[order]) * (span / steps) ** order)
        return dense.nan_unless(~(dense.largest(jnp.minimum(rounding, kink) * gain) > tolerance * size), steps.dtype)

    return [factor(order) for order in range(2, highest + 1)]
