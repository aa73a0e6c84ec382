"""The block upper triangular form."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmatfun._core.block_rows.table import Index
from jaxmatfun._core.tracing.traced import MatrixFunction
from jaxmatfun._functions.derivatives.paths import Derivatives, as_path, differentiate, variables
from jaxmatfun.formulas._guards import apply_to_general, check_cost

# Past these, a textbook formula takes minutes or gigabytes, and an error points to the fast path.
LARGEST_BLOCK_FORM = 4096
MOST_LEVELS = 10


def block_form(derivatives: Derivatives, alpha: Sequence[int]) -> Array:
    """The matrix Xₖ, where X₀ = A and Xᵢ = [[Xᵢ₋₁, ∂Xᵢ₋₁], [0, Xᵢ₋₁]].

    Each level differentiates in the next of alpha's variables. Sizes above 4096 and orders above 10 are refused.

    Args:
        derivatives: A's partial derivatives by multi-index, each of shape (..., n, n). Missing ones are zero.
        alpha: How often to differentiate in each variable.

    Returns:
        An array of shape (..., 2ᵏn, 2ᵏn), where k is the sum of alpha.

    The form for the second derivative along A(x) = 5 + 7x + x²:

    >>> print(formulas.block_form({(0,): [[5]], (1,): [[7]], (2,): [[2]]}, (2,)))
    [[5. 7. 7. 2.]
     [0. 5. 0. 7.]
     [0. 0. 5. 7.]
     [0. 0. 0. 5.]]
    """
    path, alpha = as_path(derivatives, alpha)
    return nest(path, alpha, [(1, 0)] * sum(alpha))


def block_triangular(F: MatrixFunction, derivatives: Derivatives, alpha: Sequence[int]) -> Array:
    """The alpha-th derivative of F(A(x)): the upper right block of F of the block form.

    Args:
        F: A function of a matrix of any size. It may be a black box, such as SciPy's.
        derivatives: A's partial derivatives by multi-index, each of shape (..., n, n). Missing ones are zero.
        alpha: How often to differentiate in each variable.

    Returns:
        An array of shape (..., n, n).

    NaN:
        Where F gives it.

    The second derivative of exp(xJ), a rotation by x, at zero:

    >>> import scipy.linalg
    >>> path = {(0,): jnp.zeros((2, 2)), (1,): jnp.array([[0.0, -1], [1, 0]])}
    >>> print(formulas.block_triangular(scipy.linalg.expm, path, (2,)))
    [[-1.  0.]
     [ 0. -1.]]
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
