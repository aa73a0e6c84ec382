"""Custom rules that name each derivative as a new function: g' = g₁, g₁' = g₂, and so on. `jnp.sinc` has one at zero.

Their values give the series at once, where integrating each rule in turn would compile a product for every term.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmatfun._core.block_rows.series import Box
from jaxmatfun._core.taylor.custom_rules import is_same_function, named_derivative
from jaxmatfun._core.taylor.program import Step


def expand(box: Box, step: Step, operands: Sequence[Any]) -> Array | None:
    """The terms after the first of a scalar step, or None if no chain of rules reaches the box's degree."""
    chain = [step]
    for _ in range(box.degree):
        following = named_derivative(chain[-1])
        if following is None or is_same_function(step, following, box.degree):
            return None
        chain.append(following)
    if len(chain) == 1:
        return None
    x = operands[0].terms
    return box.compose(jnp.stack([g(x[0])[0] for g in chain[1:]]), x, over_factorials=True)
