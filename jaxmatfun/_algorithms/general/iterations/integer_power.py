"""Whole powers, by repeated squaring."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxmatfun._algorithms.general.inversion import checked_inverse
from jaxmatfun._core import dense, loops
from jaxmatfun._core.block_rows.block_row import BlockRow, where


@dataclasses.dataclass(frozen=True)
class IntegerPower:
    exponent: int

    def __call__(self, x: BlockRow) -> BlockRow:
        factor = checked_inverse(x) if self.exponent < 0 else x
        result = factor if self.exponent else x.identity()
        for bit in bin(abs(self.exponent))[3:]:
            result = result @ result
            result = result @ factor if bit == "1" else result
        # The derivative of order p and those above it do not read A.
        is_sound = dense.everywhere(x.base == x.base)
        return result.map_upper(lambda block: block * dense.nan_unless(is_sound, x.dtype))


def is_whole(p: Array) -> Array:
    return jnp.isfinite(p) & (p == jnp.trunc(p.real))


def natural_power(x: BlockRow, exponents: Array) -> BlockRow:
    """X^k, for whole k >= 0 of each matrix's own, held as finite floats."""

    def take_bit(state: tuple[BlockRow, BlockRow, Array]) -> tuple[BlockRow, BlockRow, Array]:
        result, square, k = state
        half = jnp.floor(k / 2)
        return where(k > 2 * half, result @ square, result), where(half > 0, square @ square, square), half

    x = x.replace(base=x.base * dense.nan_unless(exponents >= 0, x.dtype)).filled()
    return loops.while_loop(lambda state: jnp.any(state[2] > 0), take_bit, (x.identity(), x, exponents))[0]
