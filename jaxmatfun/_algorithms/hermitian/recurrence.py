"""The Daleckiĭ–Kreĭn formula above third order, by a recurrence on long one-sided series.

Let G_S[m] be the formula's sum over paths, with the row's eigenvalue taken m times in each divided
difference. G_S[1] is the wanted block, and G_0[m] is diagonal, with f's Taylor terms. With sums over
L + R = S, R nonzero:

    (x_i - x_j) G_S[m] = sum of G_L[m] U_R  -  G_S[m - 1],        G_S[0] = sum of U_R G_L[1].

A far pair runs this upward in m and divides by its gap. A near pair runs it downward from zero,
which only multiplies by the gap.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._algorithms.hermitian import kinks
from jaxmatfun._algorithms.hermitian.nearness import Neighbourhoods, find_neighbourhoods
from jaxmatfun._algorithms.scalar import levelling, parameter_terms, validity
from jaxmatfun._algorithms.scalar.function import ScalarFunction
from jaxmatfun._algorithms.scalar.local_series import degrees_of
from jaxmatfun._algorithms.scalar.validity import UNCHECKED_ORDER
from jaxmatfun._core import dense, loops
from jaxmatfun._core.binding.algorithm import Parameters
from jaxmatfun._core.block_rows.block_row import Block, BlockRow, is_zero, product


def with_diagonal_base(f: ScalarFunction, u: BlockRow, points: Array, parameters: Parameters) -> list[BlockRow]:
    """For each parameter term, f of a block row whose base is diag(points)."""
    found = find_neighbourhoods(f, points, parameters, u.order)
    results = levelling.with_constants(_checked(u, points, found, parameters), found.constants)
    if f.is_one_formula:
        return results
    return [
        kinks.spoilt_where_lost(y, points, found.generic_terms[0], found.series.steps, UNCHECKED_ORDER) for y in results
    ]


def _checked(u: BlockRow, points: Array, found: Neighbourhoods, parameters: Parameters) -> list[BlockRow]:
    evaluate = functools.partial(_recurrence, u, points, found)
    if u.order <= UNCHECKED_ORDER:
        return parameter_terms.for_each(evaluate, found.series.terms)
    sample = jnp.sum(found.generic_terms, axis=0)
    extra = ([sample] if parameters.vary else []) + [validity.rounding_errors(sample)]
    results = parameter_terms.for_each(evaluate, parameter_terms.joined(found.series.terms, jnp.stack(extra)))
    height, length = dense.largest(jnp.abs(sample[0])), dense.largest(found.smooth_radius)
    factors = validity.factors(validity.magnitudes(results[-1]), results[-2], validity.natural_sizes(u, height, length))
    return [result.map(jnp.multiply, factors) for result in results[: len(found.series.terms)]]


def _recurrence(u: BlockRow, points: Array, found: Neighbourhoods, table: Array) -> BlockRow:
    # A block's G[1], G[2], ... run along its first axis, with G[m] in units of step^(1 - m).
    near, gaps = found.near, points - points.mT
    divisor = jnp.where(near, found.series.steps, gaps)
    carried = jnp.where(near, gaps, found.series.steps)
    is_first = degrees_of(table[None]) == 0

    def term(u_left: Block, g_left: Array, u_right: Block, g_right: Array) -> Block:
        if is_zero(u_left):
            return product(g_left, u_right)
        return product(g_left, u_right) - jnp.where(is_first, dense.matmul(u_left, g_right[0]), 0)

    def finish(block: Block, terms: Block) -> Array:
        sums = (table - jnp.where(is_first, table[0].mT, 0)) * block + terms
        downward = jnp.where(is_first, 0, jnp.roll(sums[::-1], 1, axis=0))

        def advance(previous: Array, driving: Array) -> tuple[Array, Array]:
            g = (driving - carried * previous) / divisor
            return g, g

        stream = jnp.where(near, downward, sums)
        _, g = loops.scan(advance, jnp.zeros_like(stream[0]), stream)
        return jnp.where(near, g[::-1], g)

    solved = u.recur(table[0].astype(u.dtype), term, finish)
    return solved.map_upper(lambda g: lax.index_in_dim(g, 0, g.ndim - table.ndim, keepdims=False))
