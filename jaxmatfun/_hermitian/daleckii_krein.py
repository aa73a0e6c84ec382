"""The Daleckiĭ–Kreĭn formula at any order in O(n³), for any smooth scalar f.

Let G_S[m] be the formula's sum over paths, with the row's eigenvalue taken m times in each divided
difference. G_S[1] is the wanted block, and G_0[m] is diagonal, with f's Taylor terms. With sums over
L + R = S, R nonzero:

    (x_i - x_j) G_S[m] = sum of G_L[m] U_R  -  G_S[m - 1],        G_S[0] = sum of U_R G_L[1].

A far pair runs this upward in m and divides by its gap. A near pair runs it downward from zero,
which only multiplies by the gap.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._binding.algorithm import Parameters
from jaxmatfun._dense import kernels
from jaxmatfun._hermitian.eigenbasis import rotate_in, rotate_out
from jaxmatfun._hermitian.nearness import Neighbourhoods, find_neighbourhoods
from jaxmatfun._rows.row import Block, Row, is_zero, product
from jaxmatfun._scalar import local
from jaxmatfun._scalar.function import ScalarFunction

# Above this order the divisions by gaps can add up to a real loss, so the error is estimated.
UNCHECKED_ORDER = 4


@dataclasses.dataclass(frozen=True)
class DaleckiiKrein:
    """Without eigenvectors, A is diagonal already, and may be complex."""

    f: ScalarFunction

    def expand(self, x: Row, parameters: Parameters, values: Array, vectors: Array | None = None) -> list[Row]:
        if vectors is None:
            u = x.replace(base=values.astype(x.dtype), has_diagonal_base=True)
            rows = on_diagonal_row(self.f, u, values, parameters)
            return [y.replace(base=kernels.diagonal_matrix(y.base), has_diagonal_base=False) for y in rows]
        rows = on_diagonal_row(self.f, rotate_in(x, values, vectors), values, parameters)
        return [rotate_out(y, vectors) for y in rows]


@dataclasses.dataclass(frozen=True)
class Elementary:
    """A function without parameters, on diagonal rows. `quotient` is f[a, b] in a closed form that is stable."""

    f: Callable[[Array], Array]
    quotient: Callable[[Array, Array], Array] | None = None

    def __call__(self, u: Row) -> Row:
        points = u.base.real
        if u.order == 0:
            return u.constant(self.f(points).astype(u.dtype))
        if u.order == 1 and self.quotient:
            return first_order(u, self.f(points), self.quotient(points, points.mT))
        return on_diagonal_row(ScalarFunction.trace(self.f, points.dtype)[0], u, points, Parameters((), ()))[0]


def first_order(u: Row, values: Array, quotients: Array) -> Row:
    """A row of order one at most, from f at the eigenvalues and its Loewner matrix."""
    return u.map_upper(lambda block: block * quotients).replace(base=values.astype(u.dtype))


def on_diagonal_row(f: ScalarFunction, u: Row, points: Array, parameters: Parameters) -> list[Row]:
    """For each shift of the parameters, f of a row whose base is diag(points)."""
    if u.order == 0:
        return [u.constant(table[0].astype(u.dtype)) for table in f.taylor(points, points, 1, parameters)]
    zones = find_neighbourhoods(f, points, parameters, u.order)
    tables = f.taylor(points, zones.steps, zones.table.shape[1], parameters) if parameters.vary else zones.table
    evaluate = functools.partial(_loewner if u.order == 1 else _recurrence, u, points, zones)
    if u.order <= UNCHECKED_ORDER:
        return local.for_each(evaluate, tables)
    sample = jnp.sum(zones.table, axis=0)
    extra = ([sample] if parameters.vary else []) + [local.rounding_errors(sample)]
    rows = local.for_each(evaluate, local.joined(tables, jnp.stack(extra)))
    height, length = kernels.largest(jnp.abs(sample[0])), kernels.largest(zones.reach)
    factors = local.validity(local.magnitudes(rows[-1]), rows[-2], u, height, 4 * length)
    return [row.map(jnp.multiply, factors) for row in rows[: len(tables)]]


def _loewner(u: Row, points: Array, zones: Neighbourhoods, table: Array) -> Row:
    gaps = points.mT - points
    t = jnp.where(zones.near, gaps / zones.steps, 0)
    zero = jnp.zeros(jnp.broadcast_shapes(t.shape, table.shape[1:]), jnp.result_type(t, table))
    series, _ = lax.scan(lambda p, c: (p * t + c, None), zero, table[1:], reverse=True, unroll=True)
    quotients = jnp.where(zones.near, series, table[0].mT - table[0]) / jnp.where(zones.near, zones.steps, gaps)
    return first_order(u, table[0], quotients)


def _recurrence(u: Row, points: Array, zones: Neighbourhoods, table: Array) -> Row:
    # A block's G[1], G[2], ... run along its first axis, with G[m] in units of step^(1 - m).
    near, gaps = zones.near, points - points.mT
    divisor = jnp.where(near, zones.steps, gaps)
    carried = jnp.where(near, gaps, zones.steps)
    is_first = local.degrees_of(table[None]) == 0

    def term(u_left: Block, g_left: Array, u_right: Block, g_right: Array) -> Block:
        if is_zero(u_left):
            return product(g_left, u_right)
        return product(g_left, u_right) - jnp.where(is_first, kernels.matmul(u_left, g_right[0]), 0)

    def finish(block: Block, terms: Block) -> Array:
        sums = (table - jnp.where(is_first, table[0].mT, 0)) * block + terms
        downward = jnp.where(is_first, 0, jnp.roll(sums[::-1], 1, axis=0))

        def advance(previous: Array, driving: Array) -> tuple[Array, Array]:
            g = (driving - carried * previous) / divisor
            return g, g

        stream = jnp.where(near, downward, sums)
        _, found = lax.scan(advance, jnp.zeros_like(stream[0]), stream)
        return jnp.where(near, found[::-1], found)

    solved = u.recur(table[0].astype(u.dtype), term, finish)
    return solved.map_upper(lambda g: lax.index_in_dim(g, 0, g.ndim - table.ndim, keepdims=False))
