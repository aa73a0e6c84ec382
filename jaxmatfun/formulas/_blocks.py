"""The block upper triangular form."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmatfun._derivatives.paths import Derivatives, as_path, differentiate, variables
from jaxmatfun._rows.table import Index
from jaxmatfun._tracing.traced import MatrixFunction
from jaxmatfun.formulas._guards import apply_to_general, check_cost

LARGEST_BLOCK_FORM = 4096
MOST_LEVELS = 10


def block_form(derivatives: Derivatives, alpha: Sequence[int]) -> Array:
    """The matrix Xₖ of size 2ᵏn, where X₀ = A and Xᵢ = [[Xᵢ₋₁, ∂Xᵢ₋₁], [0, Xᵢ₋₁]].

    Each level differentiates in the next of alpha's variables. Sizes above 4096 and orders above 10 are refused.

    >>> formulas.block_form({(0,): [[5]], (1,): [[7]]}, (1,)).tolist()
    [[5.0, 7.0], [0.0, 5.0]]
    """
    path, alpha = as_path(derivatives, alpha)
    return nest(path, alpha, [(1, 0)] * sum(alpha))


def block_triangular(F: MatrixFunction, derivatives: Derivatives, alpha: Sequence[int]) -> Array:
    """The alpha-th derivative of F(A(x)): the upper right block of F of the block form. F may be a black box.

    >>> import scipy.linalg
    >>> print(formulas.block_triangular(scipy.linalg.cosm, {(0,): [[0]], (1,): [[3]]}, (2,)).round(6))
    [[-9.]]
    """
    path, alpha = as_path(derivatives, alpha)
    return corner(F, path, alpha, [(1, 0)] * sum(alpha))


def nest(path: Mapping[Index, Array], alpha: Index, weights: Sequence[tuple[Any, Any]]) -> Array:
    """Level i is [[X, above ∂X], [below ∂X, X]], with (above, below) = weights[i]."""
    origin = (0,) * len(alpha)
    base = path[origin]
    check_cost("the order of the dense block form", sum(alpha), MOST_LEVELS)
    check_cost("the size of the dense block form", 2 ** sum(alpha) * base.shape[-1], LARGEST_BLOCK_FORM)

    def level(path: Mapping[Index, Array], i: int) -> Array:
        if i == 0 or not path:
            return path.get(origin, jnp.zeros_like(base, shape=(*base.shape[:-2], *[2**i * base.shape[-1]] * 2)))
        x, dx = level(path, i - 1), level(differentiate(path, variables(alpha)[i - 1]), i - 1)
        above, below = (jnp.asarray(weight, base.dtype) for weight in weights[i - 1])
        return jnp.block([[x, above * dx], [below * dx, x]])

    return level(path, sum(alpha))


def corner(F: MatrixFunction, path: Mapping[Index, Array], alpha: Index, weights: Sequence[tuple[Any, Any]]) -> Array:
    """The upper right block of F of the nested matrix."""
    x = nest(path, alpha, weights)
    size, n = x.shape[-1], x.shape[-1] >> sum(alpha)
    return jnp.asarray(apply_to_general(F, x))[..., :n, size - n :]
