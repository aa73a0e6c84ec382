"""Identities that change derivatives alone, for values whose derivatives exist only in part."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmatfun._binding import lowering, placement
from jaxmatfun._binding.two_way import all_batched, is_inexact
from jaxmatfun._dense import kernels
from jaxmatfun._settings import own_settings, under_own_settings, x64_for


@jax.custom_jvp
def scale_derivatives(x: Array, factor: Array) -> Array:
    """x, with all its derivatives times a constant. That is NaN where they do not exist, and elsewhere one."""
    return x


@scale_derivatives.defjvp
@under_own_settings
def _scale_derivatives_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return scale_derivatives(*primals), tangents[0] * primals[1]


@jax.custom_jvp
def first_order_only(x: Array, factor: Array) -> Array:
    """x, with its first derivative as it is, and the higher ones times a constant such as NaN."""
    return x


@first_order_only.defjvp
@under_own_settings
def _first_order_only_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    x, factor = primals
    # One, whose derivative is zero, or NaN.
    unit = 1 + scale_derivatives(x - jax.lax.stop_gradient(x), factor - 1)
    return first_order_only(x, factor), tangents[0] * unit.astype(jnp.result_type(x))


def valid_to(order: Array, *inputs: Any) -> Array:
    """A factor of one whose derivatives in these inputs are zero up to this order, and NaN above. Below zero it is NaN.

    A loop that gave up has no derivative in its inputs to spoil, so a NaN beside its result would not be enough.
    """
    return _valid_p.bind(*placement.agree([summary(inputs, order.dtype), order]))


def each_valid_to(order: Array, a: Array) -> Array:
    """The same for each matrix of a batch, with its own order of shape (..., 1, 1)."""
    return _valid_p.bind(*placement.agree(jnp.broadcast_arrays(kernels.total(a.real + a.imag), order)))


def summary(inputs: Any, dtype: Any) -> Array:
    """One number that is differentiated whenever any of these arrays is. Nothing reads it, so it is never computed."""
    arrays = [x for x in jax.tree.leaves(inputs) if placement.holds_numbers(x) and is_inexact(x)]
    return sum((jnp.sum(x.real + x.imag).astype(dtype) for x in arrays), jnp.zeros((), dtype))


def _valid_jvp(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Array]:
    x, order = primals
    with own_settings(), x64_for(primals):
        return _valid_p.bind(x, order), 0 * _valid_p.bind(x, order - 1) * ad.instantiate_zeros(tangents[0])


def _one_or_nan(_: Array, order: Array) -> Array:
    return kernels.nan_unless(order >= 0, order.dtype)


_valid_p = Primitive("valid_to_order")
_valid_p.def_impl(_one_or_nan)
_valid_p.def_abstract_eval(lambda _, order: order)
ad.primitive_jvps[_valid_p] = _valid_jvp
batching.primitive_batchers[_valid_p] = lambda operands, axes: (_valid_p.bind(*all_batched(operands, axes)), 0)
mlir.register_lowering(
    _valid_p, lambda context, *operands: lowering.lower_untyped(lambda *xs: [_one_or_nan(*xs)], context, operands)
)
