"""What the quadratically convergent iterations share: when to scale, and when a whole row has converged."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._dense import kernels
from jaxmatfun._dense.balancing import SLACK_BITS, balance
from jaxmatfun._rows.balancing import rebalance
from jaxmatfun._rows.row import Row, where

# Below this residual, steps that need no inverse converge, and safely so.
HANDOVER = 0.5
_MOST_POLISHES = 12


class Normalised(NamedTuple):
    x: Row
    balancing: Array
    power: Array  # X was divided by 4^power


def normalise(x: Row) -> Normalised:
    """Balance, and bring the largest entry near one. Nothing is rounded."""
    sizes = jnp.abs(x.base)
    peak = kernels.largest(sizes)
    uneven = kernels.smallest(kernels.diagonal(sizes)) < peak / 2**SLACK_BITS
    balancing, balanced_peak = balance(x.base, uneven)
    peak = jnp.where(uneven, balanced_peak, peak)
    power = jnp.where(peak > 0, (kernels.exponent(peak) + 1) >> 1, 0)
    half = kernels.materialise(kernels.power_of_two(-power, x.dtype))
    return Normalised((rebalance(x, balancing) * half * half).filled(), balancing, power)


def approach(start: Row, step: Callable[[Row], tuple[Row, Array, Array]], active: Array) -> tuple[Row, Array, Array]:
    """Take Newton steps until some product M of the iterate is near I.

    A step gives the new iterate, its M, and the trace of the old M's inverse. The results are the last
    iterate, whether it arrived, and its detour: how close M came to singular. A spectrum far from the
    excluded axis has none, as one step puts every eigenvalue of M at one or above.
    """
    # An eigenvalue at angle δ from that axis takes log2(1/δ) steps. Past about half of the
    # precision's bits, it may be rounding that chooses the side.
    limit = jnp.finfo(start.dtype).nmant // 2 + 2

    def advance(state: tuple[Row, Array, Array, int]) -> tuple[Row, Array, Array, int]:
        x, residual, detour, count = state
        running = residual > HANDOVER
        new, m, trace = step(x)
        detour = jnp.where(running & (count > 0), jnp.maximum(detour, jnp.abs(trace) - x.n), detour)
        residual = jnp.where(running, kernels.frobenius_norm(m - kernels.on_diagonal(x.n)), residual)
        return where(running, new, x), residual, detour, count + 1

    real = start.base.real.dtype
    state = start, jnp.where(active, 1, np.nan).astype(real), jnp.zeros(active.shape, real), 0
    x, residual, detour, _ = lax.while_loop(lambda s: jnp.any(s[1] > HANDOVER) & (s[3] < limit), advance, state)
    return x, residual <= HANDOVER, detour


def polish(start: Row, step: Callable[[Row], tuple[Row, Array]], active: Array) -> tuple[Row, Array]:
    """Take steps, each giving the norm of the residual it started from, until every block has converged.

    The value converges before its derivatives: at the identity it starts so. Once the base's residual is
    down to √u, j more steps raise the row's to the power 2^j, whose blocks of order k keep 2^j - k factors
    of the base's. Counting so, and not measuring the blocks, keeps derivatives linear in their directions.
    """
    needed = (start.order + 1).bit_length()
    settled_below = kernels.unit_roundoff(start.dtype) ** 0.5

    def advance(state: tuple[Row, Array, Array, int]) -> tuple[Row, Array, Array, int]:
        x, left, previous, count = state
        new, residual = step(x)
        # An ill-conditioned matrix stalls at its rounding errors instead.
        settled = (left < needed) | (residual <= settled_below) | (residual > 0.7 * previous)
        return where(left > 0, new, x), jnp.where(settled, left - 1, left), residual, count + 1

    state = start, jnp.where(active, np.int32(needed), 0), jnp.full(active.shape, jnp.inf, start.base.real.dtype), 0
    x, left, _, _ = lax.while_loop(lambda s: jnp.any(s[1] > 0) & (s[3] < _MOST_POLISHES + needed), advance, state)
    return x, active & (left <= 0)
