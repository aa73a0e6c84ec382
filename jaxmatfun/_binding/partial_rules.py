"""Identities that change derivatives alone, for values whose derivatives exist only in part."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmatfun._binding.placement import holds_numbers
from jaxmatfun._binding.two_way import is_inexact
from jaxmatfun._settings import under_own_settings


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
    parts = [
        part(x) for x in jax.tree.leaves(inputs) if holds_numbers(x) and is_inexact(x) for part in (jnp.real, jnp.imag)
    ]
    return _one_to_order(sum((jnp.sum(part).astype(order.dtype) for part in parts), jnp.zeros_like(order)), order)


@jax.custom_jvp
def _one_to_order(x: Array, order: Array) -> Array:
    return jnp.where(order >= 0, jnp.ones_like(x), jnp.nan)


@_one_to_order.defjvp
@under_own_settings
def _one_to_order_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    x, order = primals
    return _one_to_order(x, order), 0 * _one_to_order(x, order - 1) * tangents[0]
