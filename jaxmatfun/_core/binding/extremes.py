"""Maxima and minima that are NaN if an entry is, as every test of a result assumes.

Before 0.12, jaxlib hands the reduction of a large array to a library that skips NaNs. The largest error of a failed
result would then be small, for a large matrix or in a large batch.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmatfun._core import jaxprs, private
from jaxmatfun._core.backend.cpu import SMALL_ARRAY


def keeping_nans(closed: Any) -> Any:
    def replacement(equation: Any) -> Any:
        if equation.primitive.name not in ("reduce_max", "reduce_min"):
            return None
        aval = equation.invars[0].aval
        is_small = not jax.export.is_symbolic_dim(aval.size) and aval.size < SMALL_ARRAY
        if is_small or not jnp.issubdtype(aval.dtype, jnp.floating):
            return equation
        with private.context_of(equation):
            return jaxprs.as_call(equation, jax.make_jaxpr(functools.partial(_reduced, equation))(aval))

    return jaxprs.rewritten(closed, replacement)


def _reduced(equation: Any, a: Array) -> Array:
    # A sum is the cheapest pass that finds a NaN. Of moduli, it makes none from infinities.
    total = jnp.sum(jnp.abs(a), equation.params["axes"])
    return jnp.where(total == total, equation.primitive.bind(a, **equation.params), total)
