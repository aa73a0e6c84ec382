"""Products of a real array with a complex one, in a user's code.

XLA makes the real one complex first. For a tensor of integrals, that doubles its memory and slows each product
fivefold.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._core import dense, jaxprs


def in_real_arithmetic(jaxpr: Any) -> Any:
    """The jaxpr with each such product taken of the real and the imaginary part."""
    return jaxprs.rewritten(jaxpr, _replacement)


def _replacement(equation: Any) -> Any:
    types = [atom.aval for atom in equation.invars]
    if equation.primitive.name != "dot_general" or sum(map(dense.is_complex, types)) != 1:
        return None
    real = jnp.finfo(equation.outvars[0].aval.dtype).dtype
    params, place = equation.params | {"preferred_element_type": real}, int(dense.is_complex(types[1]))

    def product(*operands: Array) -> Array:
        def with_part(part: Array) -> Array:
            factors = [part if i == place else x for i, x in enumerate(operands)]
            return equation.primitive.bind(*(x.astype(real) for x in factors), **params)

        return lax.complex(*jax.vmap(with_part)(jnp.stack([operands[place].real, operands[place].imag])))

    return jaxprs.as_call(equation, jax.make_jaxpr(product)(*types))
