"""Identities that change derivatives alone, for values whose derivatives exist only in part."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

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
