"""Identities that change derivatives alone, for values whose derivatives exist only in part."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._core import dense
from jaxmatfun._core.binding import placement
from jaxmatfun._core.binding.known_derivative import is_inexact, with_derivative


def scale_derivatives(x: Array, factor: Array) -> Array:
    """x, with all its derivatives times a constant. That is NaN where they do not exist, and elsewhere one."""
    return with_derivative(_scaled, placement.varying_with(x, factor), (x, lax.stop_gradient(factor)))


def _scaled(_: Array, given: tuple[Array, Array], changes: tuple[Array, None]) -> Array:
    return changes[0] * given[1]


def first_order_only(x: Array, factor: Array) -> Array:
    """x, with its first derivative as it is, and the higher ones times a constant such as NaN."""
    return with_derivative(_first_unscaled, placement.varying_with(x, factor), (x, lax.stop_gradient(factor)))


def _first_unscaled(_: Array, given: tuple[Array, Array], changes: tuple[Array, None]) -> Array:
    x, factor = given
    # One, whose derivative is zero, or NaN.
    unit = 1 + scale_derivatives(x - lax.stop_gradient(x), factor - 1)
    return changes[0] * unit.astype(jnp.result_type(x))


def valid_to(order: Array, inputs: Any) -> Array:
    """A factor of one whose derivatives in these inputs are zero up to this order, and NaN above. Below zero it is NaN.

    A loop that gave up has no derivative in its inputs to spoil, so a NaN beside its result would not be enough.
    """
    return _one_up_to(*placement.agree(jnp.broadcast_arrays(summary(inputs, order.dtype), order)))


def each_valid_to(order: Array, a: Array) -> Array:
    """`valid_to` for each matrix of a batch, with its own order of shape (..., 1, 1)."""
    return _one_up_to(*placement.agree(jnp.broadcast_arrays(dense.total(a.real + a.imag), order)))


def _one_up_to(x: Array, order: Array) -> Array:
    return with_derivative(one_order_less, dense.nan_unless(order >= 0, order.dtype), (x, lax.stop_gradient(order)))


def one_order_less(_: Array, given: tuple[Array, Array], changes: tuple[Array, None]) -> Array:
    """The derivative rule of `valid_to`'s factor: zero, times the same factor for one order less."""
    x, order = given
    return 0 * _one_up_to(x, order - 1) * changes[0]


def summary(inputs: Any, dtype: Any) -> Array:
    """One number that is differentiated whenever any of these arrays is. Nothing reads it, so it is never computed."""
    arrays = [x for x in jax.tree.leaves(inputs) if placement.holds_numbers(x) and is_inexact(x)]
    return sum((jnp.sum(x.real + x.imag).astype(dtype) for x in arrays), jnp.zeros((), dtype))


def spoilt_where_nan(
    result: Array, change: Array, inputs: Sequence[Array], changes: Sequence[Array], rank: int
) -> Array:
    """The result's tangent, NaN wherever the result is. All arrays start with `rank` batch axes.

    Multiplying the tangent by NaN is not enough: on its way back a NaN cotangent can meet a mask, which turns it into
    zero. So a term of its own leads straight from every entry of a member's inputs to the first entry of its result.
    Even a cotangent of zero comes back through that as NaN. One entry is enough to look at, as a member that we refuse
    is NaN throughout. Searching all of them would add a third to a gradient of `expm` at many times.
    """
    real = jnp.finfo(result.dtype).dtype

    def for_each_member(arrays: Sequence[Array]) -> Array:
        total = jnp.zeros((1,) * result.ndim, real)
        for x in arrays:
            axes = [i for i in range(x.ndim) if i >= rank or (result.shape[i] == 1 and x.shape[i] != 1)]
            member = jnp.sum(x.real + x.imag if dense.is_complex(x) else x, axes, keepdims=True).astype(real)
            total = total + lax.expand_dims(member.squeeze(range(rank, x.ndim)), range(rank, result.ndim))
        return total

    has_failed = jnp.isnan(placement.first_entries(result, rank))
    orders = jnp.where(has_failed, -1, jnp.asarray(jnp.inf, real))
    factor = _one_up_to(*placement.agree(jnp.broadcast_arrays(for_each_member(inputs), orders)))
    link = jnp.where(has_failed, factor * for_each_member(changes), 0).astype(change.dtype)
    return change * dense.nan_unless(~jnp.isnan(result), real) + placement.in_first_entries(link, change, rank)
