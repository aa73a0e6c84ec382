"""What the quadratically convergent iterations share: when to scale, and when a whole row has converged."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._dense import kernels
from jaxmatfun._dense.balancing import SLACK_BITS, balance
from jaxmatfun._general.rescaling import Rescaling
from jaxmatfun._general.trust import TOLERATED_LOSS
from jaxmatfun._rows.balancing import rebalance, unbalance
from jaxmatfun._rows.row import Row, where

# Below this residual, steps that need no inverse converge, and safely so.
HANDOVER = 0.5
_MOST_POLISHES = 12


class Normalised(NamedTuple):
    x: Row
    rescaled: Row  # the same before it was divided by 4^power
    balancing: Array
    power: Array
    directions: Rescaling

    @property
    def log_scale(self) -> Array:
        return self.power.astype(self.balancing.dtype) * math.log(4)

    def restore(self, y: Row) -> Row:
        """Undo all but the division."""
        return self.directions.undo(unbalance(y, self.balancing))


def normalise(x: Row) -> Normalised:
    """Balance, and bring the largest entry near one, and the directions not far from it. Nothing is rounded."""
    sizes = jnp.abs(x.base)
    peak = kernels.largest(sizes)
    uneven = kernels.smallest(kernels.diagonal(sizes)) < peak / 2**SLACK_BITS
    balancing, balanced_peak = balance(x.base, uneven)
    peak = jnp.where(uneven, balanced_peak, peak)
    power = jnp.where(peak > 0, (kernels.exponent(peak) + 1) >> 1, 0)
    half = kernels.power_of_two(-power, x.dtype)
    x = rebalance(x, balancing)
    directions = Rescaling.of(x, 2 * power, 2 * power)
    x = directions.apply(x)
    return Normalised((x * half * half).filled(), x, balancing, power, directions)


def approach(start: Row, step: Callable[[Row], tuple[Row, Array, Array]], active: Array) -> tuple[Row, Array]:
    """Take Newton steps until some product M of the iterate is near I. Give the last iterate, and if it arrived.

    A step gives the new iterate, its M, and the trace of the old M's inverse. With the spectrum far from the
    excluded axis, one step puts every eigenvalue of M at one or above, and that trace is at most n. Its
    excess over n is the factor by which rounding errors grow, so a large one ends the iteration.
    """
    # An eigenvalue at angle δ from that axis takes log2(1/δ) steps. Past about half of the
    # precision's bits, it may be rounding that chooses the side.
    limit = jnp.finfo(start.dtype).nmant // 2 + 2

    def advance(state: tuple[Row, Array, int]) -> tuple[Row, Array, int]:
        x, residual, count = state
        running = residual > HANDOVER
        new, m, trace = step(x)
        stable = kernels.nan_unless((count == 0) | (jnp.abs(trace) - x.n < TOLERATED_LOSS), x.dtype)
        residual = jnp.where(running, kernels.frobenius_norm(m - kernels.on_diagonal(x.n)) * stable, residual)
        return where(running, new, x), residual, count + 1

    state = start, jnp.where(active, 1, np.nan).astype(start.base.real.dtype), 0
    x, residual, _ = lax.while_loop(lambda s: jnp.any(s[1] > HANDOVER) & (s[2] < limit), advance, state)
    return x, residual <= HANDOVER


def polish(start: Row, step: Callable[[Row], tuple[Row, Array]], active: Array) -> tuple[Row, Array]:
    """Take steps, each giving the norm of the residual it started from, until every block has converged.

    The value converges before its derivatives: at the identity it starts so. Once the base's residual is
    down to √u, j more steps raise the row's to the power 2^j, whose blocks of order k keep 2^j - k factors
    of the base's. Counting so, and not measuring the blocks, keeps derivatives linear in their directions.
    """
    needed = (start.order + 1).bit_length()
    settled_below = kernels.product_roundoff(start.dtype) ** 0.5

    def advance(state: tuple[Row, Array, Array, int]) -> tuple[Row, Array, Array, int]:
        x, left, previous, count = state
        new, residual = step(x)
        # An ill-conditioned matrix stalls at its rounding errors instead.
        settled = (left < needed) | (residual <= settled_below) | (residual > 0.7 * previous)
        return where(left > 0, new, x), jnp.where(settled, left - 1, left), residual, count + 1

    state = start, jnp.where(active, np.int32(needed), 0), jnp.full(active.shape, jnp.inf, start.base.real.dtype), 0
    x, left, _, _ = lax.while_loop(lambda s: jnp.any(s[1] > 0) & (s[3] < _MOST_POLISHES + needed), advance, state)
    return x, active & (left <= 0)
