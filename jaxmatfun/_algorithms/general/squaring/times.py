"""exp(tA) at many times. All share the powers of hA and a table of exp(khA), so that each costs about one product.

A time is split as t = 2^s (k + τ) h, with τ at most about one. Those beyond the table, and those in another direction
of the complex plane than the longest, are the ones that take squarings. JAX differentiates all but these, so reverse
mode sums over the times before it goes back through what they share.

Here the times run along the third axis from the end, along which A has length one.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._algorithms.general.squaring import doubt
from jaxmatfun._algorithms.general.squaring.exponential import Exponential
from jaxmatfun._algorithms.general.squaring.iterate import Iterate
from jaxmatfun._algorithms.general.squaring.scaling import DEGREE, Scaled, Scaling, Shape, measure, scale_down
from jaxmatfun._core import dense
from jaxmatfun._core.backend import choice
from jaxmatfun._core.binding import placement, primitive
from jaxmatfun._core.binding.algorithm import Plan, Variation, WithOrder
from jaxmatfun._core.block_rows.block_row import BlockRow
from jaxmatfun._core.settings import under_own_settings

# Up to this many times, each one's own exponential takes fewer products than the powers do.
_FEW_TIMES = 4
# Up to this size the native kernel finds a whole exponential sooner than XLA does a time's share of the table.
_LARGEST_WITHOUT_TABLE = 24
# The most entries of the table. A longer one could overflow in single precision where no wanted time does.
_LONGEST_TABLE = 64


class _Split(NamedTuple):
    balancing: Array
    step: Array  # h
    anchors: Array  # k
    squarings: Array  # s


def at_times(a: Array, t: Array) -> Array:
    if t.shape[-3] <= _FEW_TIMES or (a.shape[-1] <= _LARGEST_WITHOUT_TABLE and choice.expects_kernels()):
        return primitive.apply(Exponential(), a * t)
    split = primitive.freeze(WithOrder(_split), a, t)
    balanced, y, ones, hump = _from_table(a, t, split)
    frozen = ones, hump, balanced, lax.stop_gradient(t), split.balancing, split.anchors, split.squarings
    return _unbalanced(primitive.apply(_Squarings(), y, frozen), split.balancing)


def _table_length(t: Array) -> int:
    """A power of two, at which the table costs about a third of what the times do."""
    return min(2 ** (t.shape[-3] // 4).bit_length(), _LONGEST_TABLE)


def _split(order: int, a: Array, t: Array) -> _Split:
    sizes = jnp.where(jnp.isfinite(t), jnp.abs(t), 0)
    longest = jnp.max(sizes, axis=-3, keepdims=True)
    direction = jnp.take_along_axis(t, jnp.argmax(sizes, axis=-3, keepdims=True), axis=-3, mode="clip") / longest
    # If all times are short, a step as short would put their derivatives out of range.
    shortest_span = jnp.minimum(1 / Shape.of(a).size, 1)
    # A derivative of order k holds (t / h)^k, which must not underflow at the shortest time.
    widest_ratio = 2.0 ** (jnp.finfo(t.dtype).maxexp // (2 * max(order, 1)))
    longest_span = widest_ratio * jnp.maximum(jnp.min(sizes, axis=-3, keepdims=True), shortest_span)
    span = jnp.where(longest > 0, direction, 1) * jnp.clip(longest, shortest_span, longest_span)
    measured = measure(a * span, order)
    step = dense.times_power_of_two(span, -measured.scaled.halvings.astype(np.int32))
    z = t / step

    def halvings(excess: Array) -> Array:
        return jnp.where((excess > 1) & (excess < jnp.inf), dense.exponent(excess * (1 - 2.0**-20)) + 1, 0)

    # τ may have an imaginary part of a quarter, which adds little to its size.
    in_line = halvings(jnp.maximum(jnp.abs(z.real) / _table_length(t), 4 * jnp.abs(z.imag)))
    squarings = jnp.where(z.real < 0, halvings(jnp.abs(z)), in_line)
    # A derivative of high order, or a long chain of entries, must be spread over enough factors at short times too.
    is_short = jnp.abs(z) < 4 * measured.pieces
    squarings = jnp.where(is_short, jnp.maximum(squarings, halvings(2 * measured.pieces)), squarings)
    anchors = jnp.floor(dense.times_power_of_two(z.real, -squarings))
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
    rests = dense.times_power_of_two(t, -split.squarings) / split.step - split.anchors.astype(t.real.dtype)

    factorials = np.array([float(math.factorial(k)) for k in range(1, DEGREE + 1)], a.real.dtype)
    terms = _powers(x, dense.matmul, DEGREE, -3) / factorials[:, None, None]
    weights = _powers(rests, jnp.multiply, DEGREE, -1)[..., 0, :]
    less_one = dense.matmul(weights, terms.reshape(*x.shape[:-3], DEGREE, -1))
    less_one = less_one.reshape(*rests.shape[:-2], *a.shape[-2:])

    # Entry 2^j is the square of entry 2^(j - 1), and takes those before it to the ones that follow.
    stride = Iterate.above_identity(BlockRow.of(jnp.sum(terms, axis=-3, keepdims=True)))
    entries = Iterate.above_identity(BlockRow.of(jnp.zeros_like(x)))
    while entries.ones.shape[-3] < _table_length(t):
        entries, stride = _joined(entries, entries.times(stride)), stride.squared()
    entries = _joined(entries, stride)
    table, table_of_ones = entries.y.base, entries.ones
    pick = functools.partial(jnp.take_along_axis, axis=-3, mode="clip")
    y, ones = pick(table, split.anchors), pick(table_of_ones, split.anchors)
    hump = pick(dense.squared_modulus(dense.diagonal(table) + table_of_ones), split.anchors // 2)
    y += dense.matmul(less_one, BlockRow.of(y).shift(ones).base)
    return lax.stop_gradient(a), y, *lax.stop_gradient((ones, hump))


def _powers(x: Array, multiply: Callable[[Array, Array], Array], count: int, axis: int) -> Array:
    """The first `count` powers of x, along an axis in which x has length one. Each product doubles their number."""
    while (known := x.shape[axis]) < count:
        first, last = (
            lax.slice_in_dim(x, *ends, axis=x.ndim + axis)
            for ends in ((0, min(known, count - known)), (known - 1, known))
        )
        x = jnp.concatenate([x, multiply(first, last)], axis)
    return x


def _joined(first: Iterate, second: Iterate) -> Iterate:
    return jax.tree.map(lambda *both: jnp.concatenate(both, axis=-3), first, second)


@placement.automatic
def _unbalanced(y: Array, d: Array) -> Array:
    return y * (d / d.mT)


@dataclasses.dataclass(frozen=True)
class _Squarings:
    """A power of Y + diag(ones). Its decision is how many of the squarings are taken as steps."""

    takes_few_products = True

    def plan(self, y: Array, _: Variation, ones: Array, hump: Array, a: Array, t: Array, *split: Array) -> Plan:
        d, anchors, squarings = split
        last, shape = Iterate(BlockRow.of(y), ones, hump).squared_repeatedly(squarings), Shape.of(a)

        def scaled() -> Scaled:
            halvings = squarings + dense.exponent(anchors.astype(hump.dtype) + 1) + 1
            return scale_down(
                BlockRow.of(a * t), Scaling(jnp.ones_like(hump), halvings, jnp.ones((), hump.dtype), halvings)
            )

        shape = shape._replace(size=shape.size * jnp.abs(t))
        value, replaced = doubt.judged(shape, last.whole().base, last.cancellation(), scaled, d / d.mT)
        return Plan(value, jnp.minimum(replaced, squarings))

    def __call__(self, y: BlockRow, replaced: Array, ones: Array, hump: Array, *others: Array) -> BlockRow:
        step = Iterate(y.filled(), ones, hump).squared_repeatedly(others[-1] - replaced).whole()
        return doubt.stepped(step, replaced)
