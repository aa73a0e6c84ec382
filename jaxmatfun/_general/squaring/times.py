"""exp(tA) at many times. All share the powers of hA and a table of exp(khA), so that each costs about one product.

A time is split as t = 2^s (k + τ) h, with τ at most about one. Those beyond the table, and those in another direction
of the complex plane than the longest, are the ones that take squarings. JAX differentiates all but these, so reverse
mode sums over the times before it goes back through what they share.

Here the times run along the third axis from the end, along which A has length one.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._binding import placement, primitive
from jaxmatfun._binding.algorithm import Plan, Variation, WithOrder
from jaxmatfun._dense import flow, kernels
from jaxmatfun._general.squaring import doubt
from jaxmatfun._general.squaring.iterate import Iterate
from jaxmatfun._general.squaring.scaling import DEGREE, Scaled, Scaling, Shape, measure, scale_down
from jaxmatfun._rows.row import Row
from jaxmatfun._settings import under_own_settings

# Up to this many times, each one's own exponential takes fewer products than the powers do.
FEW_TIMES = 4
# A longer table could overflow in single precision where no wanted time does.
_LONGEST_TABLE = 64


class _Split(NamedTuple):
    balancing: Array
    step: Array  # h
    anchors: Array  # k
    squarings: Array  # s


def at_times(a: Array, t: Array) -> Array:
    split = primitive.freeze(WithOrder(_split), a, t)
    balanced, y, ones, hump = _from_table(a, t, split)
    return _unbalanced(
        primitive.apply(_Squarings(), y, [ones, hump, balanced, lax.stop_gradient(t), split.anchors, split.squarings]),
        split.balancing,
    )


def _table_length(t: Array) -> int:
    """A power of two, at which the table costs about a third of what the times do."""
    return min(2 ** (t.shape[-3] // 4).bit_length(), _LONGEST_TABLE)


def _split(order: int, a: Array, t: Array) -> _Split:
    sizes = jnp.where(jnp.isfinite(t), jnp.abs(t), 0)
    longest = jnp.max(sizes, axis=-3, keepdims=True)
    direction = jnp.take_along_axis(t, jnp.argmax(sizes, axis=-3, keepdims=True), axis=-3, mode="clip") / longest
    # If all times are short, a step as short would put their derivatives out of range.
    span = jnp.where(longest > 0, direction, 1) * jnp.maximum(longest, jnp.minimum(1 / Shape.of(a).size, 1))
    measured = measure(a * span, order)
    step = kernels.times_power_of_two(span, -measured.scaled.halvings.astype(np.int32))
    z = t / step

    def halvings(excess: Array) -> Array:
        return jnp.where((excess > 1) & (excess < jnp.inf), kernels.exponent(excess * (1 - 2.0**-20)) + 1, 0)

    # τ may have an imaginary part of a quarter, which adds little to its size.
    in_line = halvings(jnp.maximum(jnp.abs(z.real) / _table_length(t), 4 * jnp.abs(z.imag)))
    squarings = jnp.where(z.real < 0, halvings(jnp.abs(z)), in_line)
    # A derivative of high order, or a long chain of entries, must be spread over enough factors at short times too.
    is_short = jnp.abs(z) < 4 * measured.pieces
    squarings = jnp.where(is_short, jnp.maximum(squarings, halvings(2 * measured.pieces)), squarings)
    anchors = jnp.floor(kernels.times_power_of_two(z.real, -squarings))
    return _Split(
        measured.scaled.scaling.balancing,
        step,
        jnp.nan_to_num(anchors).clip(0, _table_length(t)).astype(np.int32),
        squarings,
    )


@jax.jit
@under_own_settings
@placement.automatic
def _from_table(a: Array, t: Array, split: _Split) -> tuple[Array, Array, Array, Array]:
    """The balanced A, and exp((k + τ) hA) as the parts of an `Iterate`."""
    a = a * (split.balancing.mT / split.balancing)
    x = a * split.step
    rests = kernels.times_power_of_two(t, -split.squarings) / split.step - split.anchors.astype(t.real.dtype)

    def next_term(terms: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        return (kernels.matmul(terms[0], x) / k, terms[1] * rests), terms

    terms, weights = flow.scan(next_term, (x, rests), np.arange(2, DEGREE + 2, dtype=a.real.dtype))[1]
    flat = jnp.moveaxis(terms[..., 0, :, :].reshape(DEGREE, *x.shape[:-3], -1), 0, -2)
    less_one = kernels.matmul(jnp.moveaxis(weights[..., 0, 0], 0, -1), flat).reshape(*rests.shape[:-2], *a.shape[-2:])
    one_step = Row.of(jnp.sum(terms, axis=0))

    def next_entry(entry: Iterate, _: None) -> tuple[Iterate, tuple[Array, Array]]:
        return entry.times(one_step), (entry.y.base, entry.ones)

    first = Iterate.above_identity(Row.of(jnp.zeros_like(x)))
    table, table_of_ones = (
        jnp.moveaxis(stack[..., 0, :, :], 0, -3)
        for stack in flow.scan(next_entry, first, length=_table_length(t) + 1)[1]
    )
    pick = functools.partial(jnp.take_along_axis, axis=-3, mode="clip")
    y, ones = pick(table, split.anchors), pick(table_of_ones, split.anchors)
    hump = pick(kernels.squared_modulus(kernels.diagonal(table) + table_of_ones), split.anchors // 2)
    y += kernels.matmul(less_one, Row.of(y).shift(ones).base)
    return lax.stop_gradient(a), y, *lax.stop_gradient((ones, hump))


@placement.automatic
def _unbalanced(y: Array, d: Array) -> Array:
    return y * (d / d.mT)


@dataclasses.dataclass(frozen=True)
class _Squarings:
    """A power of Y + diag(ones). Its decision is how many of the squarings are taken as steps."""

    def plan(self, y: Array, _: Variation, ones: Array, hump: Array, a: Array, t: Array, *counts: Array) -> Plan:
        anchors, squarings = counts
        last, shape = Iterate(Row.of(y), ones, hump).squared_repeatedly(squarings), Shape.of(a)

        def scaled() -> Scaled:
            halvings = squarings + kernels.exponent(anchors.astype(hump.dtype) + 1) + 1
            return scale_down(Row.of(a * t), Scaling(jnp.ones_like(hump), halvings, jnp.ones((), hump.dtype), halvings))

        shape = shape._replace(size=shape.size * jnp.abs(t))
        value, replaced = doubt.judged(shape, last.whole().base, last.cancellation(), scaled)
        return Plan(value, jnp.minimum(replaced, squarings))

    def __call__(self, y: Row, replaced: Array, ones: Array, hump: Array, *others: Array) -> Row:
        step = Iterate(y.filled(), ones, hump).squared_repeatedly(others[-1] - replaced).whole()
        return doubt.stepped(step, replaced)
