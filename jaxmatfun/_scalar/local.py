"""How far the Taylor series of a scalar function can be trusted, and whether a result built on it can."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._binding.algorithm import Parameters
from jaxmatfun._dense import kernels
from jaxmatfun._rows.row import Row
from jaxmatfun._rows.series import Series

_TAIL_TERMS = 3


def probe(parameters: Parameters, rank: int) -> Parameters:
    """The parameters, varied in a fixed generic direction.

    Radii are judged on this. The given direction must not enter, or derivatives stop being linear in
    it. Nor does f alone do: x + w log(x) is a polynomial at w = 0, and its derivative in w is not.
    """
    generator = np.random.default_rng(0)

    def generic(base: Array) -> Series:
        shape = (parameters.box.size - 1, *(1,) * rank, *base.shape[rank:])
        weights = generator.uniform(0.5, 1, shape) * generator.choice([-1, 1], shape)
        sizes = jnp.where(base == 0, 1, jnp.abs(base))
        return Series(jnp.concatenate([base[None], (sizes * weights).astype(base.dtype)]))

    pairs = zip(parameters.bases, parameters.values, strict=True)
    values = tuple(generic(base) if isinstance(value, Series) else base for base, value in pairs)
    return dataclasses.replace(parameters, values=values)


def longest_step(points: Array) -> Array:
    """A power of two that spans all points, and one at least, so that no term underflows for lack of it."""
    span = kernels.largest(jnp.abs(points)).clip(0.25)
    return kernels.power_of_two(kernels.exponent(span) + 2, points.dtype)


def degrees_of(table: Array) -> Array:
    """0, 1, 2, ..., ready to broadcast with a table."""
    return jnp.arange(table.shape[1], dtype=table.real.dtype).reshape(-1, *(1,) * (table.ndim - 2))


def log2_radius(limits: Array, terms: Array, first_term: int) -> Array:
    """log2 of the largest r at which every terms[m] r^(first_term + m) is below some limits[j] r^j.

    Both are log2 of tables, and the limits are of lower degree. It holds for all shifts at once.
    """
    distance = first_term + degrees_of(terms)[:, None] - degrees_of(limits)
    radii = jnp.where(jnp.isneginf(terms)[:, :, None], jnp.inf, (limits[:, None] - terms[:, :, None]) / distance)
    return jnp.min(jnp.max(radii, axis=2), axis=(0, 1))


def log2_converged_radius(sizes: Array, order: int = 0) -> Array:
    """Within this radius, in steps, the last terms are below the rounding of the leading ones.

    In a derivative of some order, term m weighs (m choose order) and rounding 2^order.
    """
    count = sizes.shape[1]
    weight = max(math.log2(math.comb(count - 1, order)) - order, 0)
    limits = sizes[:, : count // 2] + (math.log2(kernels.unit_roundoff(sizes.dtype)) - weight)
    return log2_radius(limits, sizes[:, -_TAIL_TERMS:], count - _TAIL_TERMS)


def fit_steps(table: Array, steps: Array, radius: Array) -> tuple[Array, Array]:
    """The table, and its steps, for steps just under the radius. On that scale the terms decay evenly."""
    fitted = kernels.power_of_two(kernels.exponent(radius), steps.dtype)
    power = degrees_of(table).astype(np.int32) * (kernels.exponent(fitted) - kernels.exponent(steps))
    halves = (kernels.power_of_two(half, table.dtype) for half in (power // 2, power - power // 2))
    return table * next(halves) * next(halves), fitted


def is_short(table: Array) -> bool:
    """Whether Horner's rule should be unrolled, which fuses it into one pass."""
    return table.shape[1] <= 24


def polynomial_and_size(table: Array, t: Array) -> tuple[Array, Array, Array]:
    """The polynomials at t, their derivatives, and the sums of their terms' moduli."""

    def horner(sums: tuple[Array, Array, Array], c: Array) -> tuple[tuple[Array, Array, Array], None]:
        value, slope, size = sums
        return (value * t + c, slope * t + value, size * jnp.abs(t) + jnp.abs(c)), None

    zero = jnp.zeros(jnp.broadcast_shapes(table[:, 0].shape, t.shape), jnp.result_type(table, t))
    return lax.scan(horner, (zero, zero, zero.real), table.swapaxes(0, 1), reverse=True, unroll=is_short(table))[0]


def joined(*groups: Array) -> Array:
    """Groups of tables as one, broadcast in all but the first axis."""
    shape = jnp.broadcast_shapes(*(group.shape[1:] for group in groups))
    return jnp.concatenate([jnp.broadcast_to(group, (len(group), *shape)) for group in groups])


def for_each(evaluate: Callable[[Array], Row], tables: Array) -> list[Row]:
    """Rows for tables stacked along the first axis. What does not depend on the table is done once."""
    if len(tables) == 1:
        return [evaluate(tables[0])]
    rows = jax.vmap(lambda table: evaluate(table).filled())(tables)
    return [jax.tree.map(lambda block, i=i: block[i], rows) for i in range(len(tables))]


def rounding_errors(table: Array) -> Array:
    """A fixed pseudo-random likeness of the rounding errors in a table for one shift."""
    shape = (len(table), *(1,) * (table.ndim - 3), *table.shape[-2:])
    pattern = np.random.default_rng(1).standard_normal(shape) * kernels.unit_roundoff(table.dtype)
    return table * pattern.astype(table.real.dtype)


def magnitudes(x: Row) -> Row:
    """The largest entry of each block, as a row of 1 x 1 matrices."""
    return x.filled().map(lambda block: kernels.largest(jnp.abs(lax.stop_gradient(block))))


def validity(error: Row, result: Row, x: Row, height: Array, length: Array) -> Row:
    """A factor for each block: NaN where the estimated error leaves under half of the digits, else one.

    `error` holds magnitudes. A derivative that vanishes is judged against its natural size instead, which
    is that of height / (1 - |directions| / length).
    """
    directions = magnitudes(x) * (-math.sqrt(x.n) / length)
    one = jnp.ones_like(directions.base)
    natural = directions.replace(has_diagonal_base=False).inverse(one).filled() * height
    tolerance = math.sqrt(kernels.product_roundoff(x.dtype))

    def judge(error: Array, size: Array, natural: Array) -> Array:
        return kernels.nan_unless(error <= tolerance * jnp.maximum(size, natural), x.dtype)

    return error.map(judge, magnitudes(result), natural)
