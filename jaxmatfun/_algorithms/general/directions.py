"""Directions of moderate size. A derivative is linear in each, so a power of two comes out exactly."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._core import dense
from jaxmatfun._core.block_rows.block_row import BlockRow, is_zero
from jaxmatfun._core.block_rows.table import Table, join


def scalable(table: Table, dtype: Any) -> tuple[list[int], int]:
    """The variables that may be scaled, and the bits by which an ordinary direction may be off the wanted range.

    The variable of a power series is left alone: its scale may be what keeps its last terms in range.
    """
    variables = [v for v, degree in enumerate(join(table.indices)) if degree == 1]
    return variables, int(jnp.finfo(dtype).maxexp) // (4 * max(len(variables), 2))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Directions:
    """For each variable, the power of two that its directions are divided by."""

    powers: dict[int, Array]

    @staticmethod
    def of(x: BlockRow, low: Array | int = 0, high: Array | int = 0) -> "Directions":
        """What brings the directions near the range from 2^low to 2^high. Ordinary ones are left as they are."""
        variables, slack = scalable(x.table, x.dtype)
        if not isinstance(x.upper, tuple):
            return Directions(_of_stack(x, variables, low - slack, high + slack))
        sizes = {i: _size(block) for i, block in zip(x.table.indices, x.upper, strict=True) if not is_zero(block)}
        powers: dict[int, Array] = {}
        # The linear variable comes first and heeds its own block alone, so that XLA can merge its products with those
        # of a first derivative. If others must make up for it, they lose only what is negligible in a result.
        variables.sort(key=lambda v: v != x.table.linear)
        for place, v in enumerate(variables, start=1):
            # A mixed block is scaled down by the last of its variables, and scaled up by no other beyond the range.
            left = {i: size - sum(p for w, p in powers.items() if i[w]) for i, size in sizes.items() if i[v]}
            if own := [size for i, size in left.items() if not any(i[w] for w in variables[place:])]:
                heeded = own if v == x.table.linear else list(left.values())
                top, largest = (_maximum(group, own[0].shape) for group in (own, heeded))
                powers[v] = _power(top, largest, low - slack, high + slack)
        return Directions(powers)

    def apply(self, x: BlockRow) -> BlockRow:
        return self._times(x, -1)

    def undo(self, y: BlockRow) -> BlockRow:
        return self._times(y, 1)

    def _times(self, x: BlockRow, sign: int) -> BlockRow:
        def scaled(index: tuple[int, ...], block: Array) -> Array:
            powers = [power for v, power in self.powers.items() if index[v]]
            return (
                block
                if is_zero(block) or not powers
                else dense.times_power_of_two(block, sign * sum(powers[1:], powers[0]))
            )

        if not self.powers:
            return x
        if isinstance(x.upper, tuple):
            return x.replace(upper=tuple(map(scaled, x.table.indices, x.upper)))
        total = functools.reduce(jnp.add, (jnp.where(_holds(x, v), power, 0) for v, power in self.powers.items()))
        return x.replace(upper=dense.times_power_of_two(x.upper, sign * total))


# Stands for the size of a block that is zero or not finite, which no scaling helps.
_NOTHING = -(2**20)


def _power(top: Array, largest: Array, low: Array | int, high: Array | int) -> Array:
    return jnp.where(top < _NOTHING // 2, 0, jnp.maximum(top - high, 0) + jnp.minimum(largest - low, 0))


def _of_stack(x: BlockRow, variables: list[int], low: Array | int, high: Array | int) -> dict[int, Array]:
    """`Directions.of` for stacked blocks, all at once, so that the program does not grow with their number."""
    powers, left = {}, _size(jnp.asarray(x.upper))
    for v in variables:
        held = _holds(x, v)
        own = functools.reduce(np.logical_and, (~_holds(x, w) for w in variables if w > v), held)
        top, largest = (jnp.max(jnp.where(group, left, _NOTHING), axis=0) for group in (own, held))
        powers[v] = _power(top, largest, low, high)
        left = left - jnp.where(held, powers[v], 0)
    return powers


def _holds(x: BlockRow, variable: int) -> np.ndarray:
    """Which blocks of a stack have this variable."""
    return np.array([index[variable] > 0 for index in x.table.indices]).reshape(-1, *(1,) * x.base.ndim)


def _size(block: Array) -> Array:
    peak = dense.largest(jnp.maximum(jnp.abs(block.real), jnp.abs(block.imag)))
    return jnp.where((peak > 0) & (peak < jnp.inf), dense.exponent(peak), _NOTHING)


def _maximum(sizes: list[Array], shape: tuple[int, ...]) -> Array:
    """The largest of these sizes, in the given batch shape, so that work which a batch shares stays shared."""
    top = functools.reduce(jnp.maximum, sizes)
    return jnp.max(top, [i - len(shape) for i, size in enumerate(shape) if size == 1], keepdims=True)
