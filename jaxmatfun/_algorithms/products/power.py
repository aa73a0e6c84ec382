"""A power of a positive definite matrix, as exp(p log A)."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._algorithms.general.squaring.exponential import Exponential
from jaxmatfun._algorithms.products.functions import LogarithmByProducts
from jaxmatfun._core import checks, dense
from jaxmatfun._core.binding import placement, primitive
from jaxmatfun._core.binding.eager import lazily_compiled
from jaxmatfun._core.binding.partial_rules import each_valid_to
from jaxmatfun._core.binding.report import report
from jaxmatfun._core.settings import under_own_settings


@lazily_compiled()
@under_own_settings
@placement.automatic
def power_by_products(a: Array, p: Array) -> Array:
    """p has shape (..., 1, 1)."""
    x = primitive.hermitian_input(checks.widen(a))
    log = primitive.apply(LogarithmByProducts(), x)
    y = primitive.apply(Exponential(), p * log) * each_valid_to(_highest_order(*lax.stop_gradient((log, p))), x)
    y = report("powm", a.ndim - 2, y, {"A": checks.widen(a), "p": p}, hermitian=("A",), method="products")
    return y if dense.is_complex(p) else primitive.symmetrise(y).astype(a.dtype)


def _highest_order(log: Array, p: Array) -> Array:
    """The highest order whose derivatives keep half of their digits. The first loses at most A's condition number.

    The logarithm's derivative of order k is of size cond^k, and the power's of cond^(k - p) or one. The rest cancels.
    """
    # The range of the eigenvalues is at most twice their distance from the mean, which a high power's norm bounds.
    centred = log - dense.on_diagonal(log.shape[-1]) * dense.trace(log) / log.shape[-1]
    square = dense.matmul(centred, centred)
    log_condition = 2 * dense.frobenius_norm(dense.matmul(square, square)) ** 0.25 / log.shape[-1] ** (1 / 16)
    highest = jnp.maximum(-math.log(dense.product_roundoff(log.dtype)) / 2 / log_condition, 1)
    return jnp.where(p.real <= highest, jnp.inf, highest)
