"""A power series summed on a block row, several terms at a time (Paterson and Stockmeyer)."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._algorithms.scalar.local_series import degrees_of
from jaxmatfun._core import dense, loops
from jaxmatfun._core.block_rows.block_row import BlockRow

# The terms are summed in groups of this many. The square root of the number of terms takes the fewest products.
GROUP = 8


class PartialSums(NamedTuple):
    total: BlockRow
    last: BlockRow  # the last group's part of it
    power: BlockRow


class Powers(NamedTuple):
    stack: BlockRow  # X, X² and so on, for one group of terms, along a new first axis
    stride: BlockRow  # the next power

    @staticmethod
    def of(x: BlockRow, group: int = GROUP) -> "Powers":
        stride, stack = loops.scan(lambda power, _: (power @ x, power), x, length=group - 1)
        return Powers(stack, stride)

    @property
    def group(self) -> int:
        return len(self.stack.base) + 1

    def norms(self) -> Array:
        """Those of the base's powers in a group, from the identity's on."""
        norms = dense.frobenius_norm(self.stack.base)
        return jnp.concatenate([jnp.full_like(norms[:1], math.sqrt(self.stride.n)), norms])

    def growth(self) -> tuple[Array, Array]:
        """log2 of r and H, with ‖X^m‖ ≤ H r^m."""
        u = dense.unit_roundoff(self.stride.dtype)
        log_r = jnp.log2(dense.frobenius_norm(self.stride.base).clip(u**2)) / self.group
        norms = self.norms()
        return log_r, jnp.max(jnp.log2(norms) - degrees_of(norms[None]) * log_r, axis=0)

    def degree_needed(self, table: Array, order: int) -> Array:
        """For all parameter terms of a table.

        The derivatives of term m are below |c_m| m^order r^(m - order) H^(order + 1).
        """
        (log_r, log_h), degrees = self.growth(), degrees_of(table)
        sizes = jnp.log2(jnp.abs(table) * (degrees + 1) ** order) + degrees * log_r
        sizes = jnp.where(degrees >= order, sizes, -jnp.inf)
        limit = jnp.max(sizes, 1, keepdims=True) + math.log2(dense.unit_roundoff(table.dtype)) - (order + 1) * log_h
        return dense.largest(jnp.max(jnp.where(sizes <= limit, order, degrees), axis=(0, 1)))

    def sum(self, terms: Array, degree: Array, *, transposable: bool) -> tuple[BlockRow, BlockRow]:
        """The series up to this degree or a little more, and its last group of terms if all were needed.

        Each row of the matrix may have its own terms. A sum that is `transposable` in them tests each group.
        """
        groups, needed = terms.reshape(-1, self.group, *terms.shape[1:]), jnp.max(degree) // self.group + 1

        def group(number: Any) -> BlockRow:
            c = groups[number]
            higher = self.stack.map(lambda xs: sum((c[i + 1] * xs[i] for i in range(1, len(xs))), c[1] * xs[0]))
            return higher.shift(c[0])

        def add_group(number: Any, sums: PartialSums) -> PartialSums:
            power = sums.power @ self.stride
            last = group(number) @ power
            return PartialSums(sums.total + last, last, power)

        def add_if_needed(number: Any, sums: PartialSums) -> PartialSums:
            return lax.cond(number < needed, add_group, lambda _, sums: sums, number, sums)

        first = group(0)
        step, end = (add_if_needed, len(groups)) if transposable else (add_group, needed.astype(int))
        total, last, _ = loops.fori_loop(1, end, step, PartialSums(first, first, self.stride.identity()))
        return total, last.map(lambda block: jnp.where(needed < len(groups), 0, block))
