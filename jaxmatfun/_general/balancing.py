"""Exact changes of scale that give an algorithm a row of moderate size: by a diagonal similarity, and as a whole."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._dense import kernels
from jaxmatfun._general.directions import Directions
from jaxmatfun._rows.row import Row

# An imbalance moves one index further in each sweep. Stopping early only leaves more halvings to do.
_MAX_SWEEPS = 200
# A row and its column may differ by this many bits before they are moved. Both hold the diagonal entry.
_SLACK_BITS = 8


def balance(a: Array, wanted: Array, slack_bits: int = _SLACK_BITS) -> tuple[Array, Array]:
    """A column d such that a_ij d_j / d_i has rows and columns of like size, and that matrix's largest entry.

    Where balancing is not wanted they are one and zero.
    """
    info = jnp.finfo(a.dtype)
    limit = 2.0 ** -(info.minexp // 2)

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        d, _, sweeps_left = state
        sizes = jnp.where(wanted, jnp.abs(a) * (d.mT / d), 0)
        rows, columns = jnp.max(sizes, -1, keepdims=True), jnp.max(sizes, -2, keepdims=True).mT
        gap = kernels.exponent(rows) - kernels.exponent(columns)
        moves = (jnp.minimum(rows, columns) > 0) & (jnp.abs(gap) > slack_bits) & (sweeps_left > 1)
        # All indices move at once, so each goes half of its way.
        step = kernels.power_of_two(jnp.where(moves, lax.div(gap, np.int32(4)), 0), a.dtype)
        moved = jnp.clip(d * step, 1 / limit, limit)
        return moved, kernels.largest(rows), jnp.where(jnp.max(jnp.abs(moved - d)) > 0, sweeps_left - 1, 0)

    sweeps = jnp.where(jnp.any(wanted), np.int32(_MAX_SWEEPS), 0)
    start = jnp.ones((*a.shape[:-1], 1), info.dtype), jnp.zeros(wanted.shape, info.dtype), sweeps
    return lax.while_loop(lambda state: state[2] > 0, sweep, start)[:2]


def rebalance(x: Row, d: Array) -> Row:
    """D^-1 X D."""
    return x * ((1 / d) * d.mT)


def unbalance(x: Row, d: Array) -> Row:
    """D X D^-1."""
    return x * (d * (1 / d).mT)


class Scales(NamedTuple):
    """A is balanced by the column, and divided by 4^power to bring its largest entry near one."""

    balancing: Array
    power: Array

    @staticmethod
    def of(a: Array, slack_bits: int = _SLACK_BITS) -> "Scales":
        sizes = jnp.abs(a)
        peak = kernels.largest(sizes)
        uneven = kernels.smallest(kernels.diagonal(sizes)) < peak / 2**slack_bits
        balancing, balanced_peak = balance(a, uneven, slack_bits)
        peak = jnp.where(uneven, balanced_peak, peak)
        return Scales(balancing, jnp.where(peak > 0, (kernels.exponent(peak) + 1) >> 1, 0))


class Normalised(NamedTuple):
    """A row whose largest entry is near one, and whose directions are not far from it."""

    x: Row
    undivided: Row  # the same before it was divided by 4^power
    scales: Scales
    directions: Directions

    @staticmethod
    def of(x: Row, scales: Scales) -> "Normalised":
        half = kernels.power_of_two(-scales.power, x.dtype)
        x = rebalance(x, scales.balancing)
        directions = Directions.of(x, 2 * scales.power, 2 * scales.power)
        x = directions.apply(x)
        return Normalised((x * half * half).filled(), x, scales, directions)

    @property
    def log_scale(self) -> Array:
        return self.scales.power.astype(self.scales.balancing.dtype) * math.log(4)

    def root_of_scale(self, *, inverse: bool = False) -> Array:
        return kernels.power_of_two(-self.scales.power if inverse else self.scales.power, self.x.dtype)

    def restore(self, y: Row) -> Row:
        """Undo all but the division."""
        return self.directions.undo(unbalance(y, self.scales.balancing))
