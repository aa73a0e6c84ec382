"""Exact changes of scale that give a block row a moderate size: by a diagonal similarity, and as a whole."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._algorithms.general.directions import Directions
from jaxmatfun._algorithms.general.verdict import TOLERATED_LOSS, generic
from jaxmatfun._core import dense, loops
from jaxmatfun._core.backend import library, native
from jaxmatfun._core.block_rows.block_row import BlockRow

# The most sweeps of balancing. In each, an imbalance moves one index further along a chain. Stopping early only leaves
# more halvings to do.
MOST_SWEEPS = 200
# A row and its column may differ by this many bits before they are moved. Both hold the diagonal entry.
SLACK_BITS = 8


def balance(a: Array, wanted: Array, slack_bits: int = SLACK_BITS, floor: Array | float = 0) -> tuple[Array, Array]:
    """A column d such that a_ij d_j / d_i has rows and columns of like size, and the largest entry of each row then.

    A row or a column counts as no smaller than `floor`. Entries below the scale that the rest of a problem sets do no
    harm, and making them smaller still would only magnify the errors when it is undone. Where balancing is not wanted,
    the results are one and the floor.
    """
    info = jnp.finfo(a.dtype)
    if native.takes(a):
        operands = jnp.abs(a), wanted, jnp.zeros((1, 1), info.dtype) + jnp.asarray(floor, info.dtype)
        results = [(a.shape[-1], 1, info.dtype)] * 2
        d, rows = library.call("balancing", operands, results, most_sweeps=MOST_SWEEPS, slack_bits=slack_bits)
        return d, rows
    limit = 2.0 ** -(info.minexp // 2)

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        d, _, sweeps_left = state
        sizes = jnp.where(wanted, jnp.maximum(jnp.abs(a) * (d.mT / d), floor), floor)
        rows, columns = jnp.max(sizes, -1, keepdims=True), jnp.max(sizes, -2, keepdims=True).mT
        gap = dense.exponent(rows) - dense.exponent(columns)
        moves = (jnp.minimum(rows, columns) > 0) & (jnp.abs(gap) > slack_bits) & (sweeps_left > 1)
        # All indices move at once, so each goes half of its way.
        step = dense.power_of_two(jnp.where(moves, lax.div(gap, np.int32(4)), 0), a.dtype)
        moved = jnp.clip(d * step, 1 / limit, limit)
        return moved, rows, jnp.where(jnp.max(jnp.abs(moved - d)) > 0, sweeps_left - 1, 0)

    sweeps = jnp.where(jnp.any(wanted), np.int32(MOST_SWEEPS), 0)
    ones = jnp.ones((*wanted.shape[:-2], a.shape[-1], 1), info.dtype)
    return loops.while_loop(lambda state: state[2] > 0, sweep, (ones, ones * floor, sweeps))[:2]


def balance_if_uneven(a: Array, slack_bits: int = SLACK_BITS, floor: Array | float = 0) -> tuple[Array, Array]:
    """`balance`, for a matrix with a diagonal entry far below its largest entry.

    Any other stays as it is, and its largest entry is reported for every row.
    """
    sizes = jnp.abs(a)
    peak = dense.largest(sizes)
    is_uneven = jnp.maximum(dense.smallest(dense.diagonal(sizes)), floor) < peak / 2**slack_bits
    d, rows = balance(a, is_uneven, slack_bits, floor)
    return d, jnp.where(is_uneven, rows, peak)


def spread(d: Array) -> Array:
    """The most by which undoing a balancing raises an entry."""
    return dense.largest(d) / dense.smallest(d)


def rebalance(x: BlockRow, d: Array) -> BlockRow:
    """D^-1 X D."""
    return x * ((1 / d) * d.mT)


def unbalance(x: BlockRow, d: Array) -> BlockRow:
    """D X D^-1."""
    return x * (d * (1 / d).mT)


class Scales(NamedTuple):
    """A is balanced by the column, and divided by 4^power to bring its largest entry near one."""

    balancing: Array
    power: Array

    @staticmethod
    def of(a: Array) -> "Scales":
        balancing, rows = balance_if_uneven(a)
        return Scales(balancing, _power_of_four(dense.largest(rows)))

    @property
    def is_far_from_the_user_s(self) -> Array:
        return spread(self.balancing) > TOLERATED_LOSS

    def only_where(self, is_balanced: Array, a: Array) -> "Scales":
        """Elsewhere A stays in the user's coordinates."""
        power = jnp.where(is_balanced, self.power, _power_of_four(dense.largest(jnp.abs(a))))
        return Scales(jnp.where(is_balanced, self.balancing, 1), power)


def _power_of_four(peak: Array) -> Array:
    return jnp.where(peak > 0, (dense.exponent(peak) + 1) >> 1, 0)


class Normalised(NamedTuple):
    """A block row whose largest entry is near one, and whose directions are not far from it."""

    x: BlockRow
    undivided: BlockRow  # the same before it was divided by 4^power
    scales: Scales
    directions: Directions

    @staticmethod
    def of(x: BlockRow, scales: Scales) -> "Normalised":
        half = dense.power_of_two(-scales.power, x.dtype)
        x = rebalance(x, scales.balancing)
        directions = Directions.of(x, 2 * scales.power, 2 * scales.power)
        x = directions.apply(x)
        return Normalised((x * half * half).filled(), x, scales, directions)

    @property
    def log_scale(self) -> Array:
        return self.scales.power.astype(self.scales.balancing.dtype) * math.log(4)

    def root_of_scale(self, *, inverse: bool = False) -> Array:
        return dense.power_of_two(-self.scales.power if inverse else self.scales.power, self.x.dtype)

    def residual(self, y: Array) -> Array:
        """AY - YA over the sizes of A and Y, all in the user's coordinates. It vanishes for any function Y of A.

        Balancing can make an entry negligible that is of ordinary size to the user. A Y that lacks its part is right in
        norm here, and wrong there. A direction's entries are raised where the result's are lowered, so those count too.
        """
        a, d = self.x.base, self.scales.balancing
        y = y / dense.size_of(y)
        weights = jnp.concatenate([d, 1 / d], axis=-1)
        probes = generic(a.shape[-1], 2, d.dtype) / weights
        gap = dense.matmul(a, dense.matmul(y, probes)) - dense.matmul(y, dense.matmul(a, probes))
        size_of_a, size_of_y = (dense.largest(dense.magnitude(m) * (d / d.mT)) for m in (a, y))
        return dense.largest(dense.magnitude(gap) * weights) / size_of_a / size_of_y

    def magnification(self, y: Array) -> Array:
        """The factor by which undoing the balancing can raise an error in Y, beyond what it raises A and Y by."""
        return spread(self.scales.balancing) / self._growth(self.x.base) / self._growth(y)

    def mixing(self, q: Array, y: Array) -> Array:
        """The factor by which undoing the balancing raises the rounding of a change of basis by Q, beyond A's or Y's.

        Q can mix indices whose scales lie far apart, if their eigenvalues are close. Each direction of a derivative
        goes through that change of basis too, and so multiplies the error by this factor again.
        """
        reach = dense.matmul(dense.magnitude(q), dense.magnitude(q).mT)
        return self._growth(reach) / jnp.maximum(self._growth(self.x.base), self._growth(y))

    def _growth(self, m: Array) -> Array:
        """The factor by which a matrix's largest entry grows when the balancing is undone."""
        d, sizes = self.scales.balancing, dense.magnitude(m)
        return dense.largest(sizes * (d / d.mT)) / dense.largest(sizes)

    def holds_for_the_user(self, y: Array) -> Array:
        rounding = TOLERATED_LOSS * self.x.n * dense.product_roundoff(y.dtype)
        return ~(self.residual(y) > rounding)

    def restore(self, y: BlockRow) -> BlockRow:
        """Undo all but the division."""
        return self.directions.undo(unbalance(y, self.scales.balancing))
