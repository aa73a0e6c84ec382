"""Approximations with a step h. The error of each is O(h²)."""

import itertools
import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmatfun._core import checks, dense
from jaxmatfun._core.tracing.traced import MatrixFunction
from jaxmatfun._functions.derivatives.paths import Derivatives, as_path, variables
from jaxmatfun.formulas._blocks import MOST_LEVELS, corner
from jaxmatfun.formulas._guards import apply_to_general, check_cost, check_step


def regular_complex_step(F: MatrixFunction, A: ArrayLike, E: ArrayLike, step: float) -> Array:
    """The Fréchet derivative as Im F(A + ihE) / h.

    Args:
        F: A function of a complex matrix that is real on real input.
        A, E: Real, of shape (..., n, n).
        step: The real number h.

    Returns:
        An array of shape (..., n, n).

    NaN:
        Where F gives it.

    Nothing is subtracted, so a tiny step gives every digit of the derivative of exp at a Jordan block:

    >>> print(formulas.regular_complex_step(jmf.expm, [[0.0, 1], [0, 0]], [[0.0, 0], [1, 0]], 1e-20))
    [[0.5    0.1667]
     [1.     0.5   ]]
    """
    check_step(step)
    a, e = checks.common_matrices({"A": A, "E": E})
    if dense.is_complex(a):
        raise TypeError(
            "the regular complex step needs real A and E, got complex input. "
            "Use formulas.complex_step, which has an imaginary unit of its own."
        )
    h = _power(step, 1, a)
    return jnp.asarray(apply_to_general(F, a + 1j * (h * e))).imag / h


def complex_step(F: MatrixFunction, derivatives: Derivatives, alpha: Sequence[int], step: float) -> Array:
    """The block, or multicomplex, step: every level is [[X, h∂X], [−h∂X, X]]. The input may be complex.

    Args:
        F: A function of a matrix of any size. It may be a black box, such as SciPy's.
        derivatives: A's partial derivatives by multi-index, each of shape (..., n, n). Missing ones are zero.
        alpha: How often to differentiate in each variable.
        step: The real number h.

    Returns:
        An array of shape (..., n, n).

    NaN:
        Where F gives it.

    The second derivative of exp(xJ), a rotation by x, at zero:

    >>> path = {(0,): jnp.zeros((2, 2)), (1,): jnp.array([[0.0, -1], [1, 0]])}
    >>> print(formulas.complex_step(jmf.expm, path, (2,), 1e-8))
    [[-1.  0.]
     [ 0. -1.]]
    """
    check_step(step)
    path, alpha = as_path(derivatives, alpha)
    result = corner(F, path, alpha, [(step, -step)] * sum(alpha))
    return result / _power(step, sum(alpha), result)


def hybrid_step(F: MatrixFunction, derivatives: Derivatives, alpha: Sequence[int], step: float) -> Array:
    """The block upper triangular form, with a complex step at its last level only.

    Args:
        F: A function of a matrix of any size. It may be a black box, such as SciPy's.
        derivatives: A's partial derivatives by multi-index, each of shape (..., n, n). Missing ones are zero.
        alpha: How often to differentiate in each variable.
        step: The real number h.

    Returns:
        An array of shape (..., n, n).

    NaN:
        Where F gives it.

    The second derivative of exp(xJ), a rotation by x, at zero:

    >>> path = {(0,): jnp.zeros((2, 2)), (1,): jnp.array([[0.0, -1], [1, 0]])}
    >>> print(formulas.hybrid_step(jmf.expm, path, (2,), 1e-8))
    [[-1.  0.]
     [ 0. -1.]]
    """
    check_step(step)
    path, alpha = as_path(derivatives, alpha)
    result = corner(F, path, alpha, [(1, 0)] * (sum(alpha) - 1) + [(step, -step)])
    return result / _power(step, min(sum(alpha), 1), result)


def finite_difference(F: MatrixFunction, derivatives: Derivatives, alpha: Sequence[int], step: float) -> Array:
    """Central differences, from 2ᵏ values of F at order k. Orders above 10 are refused.

    Args:
        F: A function of a matrix. It may be a black box.
        derivatives: A's partial derivatives by multi-index, each of shape (..., n, n). Missing ones are zero.
        alpha: How often to differentiate in each variable.
        step: The real number h.

    Returns:
        An array of shape (..., n, n).

    NaN:
        Where F gives it.

    The second derivative of exp(xJ), a rotation by x, at zero:

    >>> path = {(0,): jnp.zeros((2, 2)), (1,): jnp.array([[0.0, -1], [1, 0]])}
    >>> print(formulas.finite_difference(jmf.expm, path, (2,), 1e-4))
    [[-1.  0.]
     [ 0. -1.]]
    """
    check_step(step)
    checks.check_callable(F, "F", "jaxmatfun.expm")
    path, alpha = as_path(derivatives, alpha)
    k, base = sum(alpha), path[(0,) * len(alpha)]
    check_cost("the order of the central difference", k, MOST_LEVELS)

    def point(signs: Sequence[int]) -> Array:
        """The sum, over subsets S of the differentiations, of A's derivative in S times the steps in S."""
        weights = dict.fromkeys(path, 0)
        for chosen in itertools.product((0, 1), repeat=k):
            subset = list(itertools.compress(variables(alpha), chosen))
            if (index := tuple(map(subset.count, range(len(alpha))))) in path:
                weights[index] += math.prod(itertools.compress(signs, chosen))
        terms = (weights[i] * jnp.asarray(step, base.dtype) ** sum(i) * path[i] for i in reversed(path))
        return sum(terms, jnp.zeros_like(base))

    scale = _power(2 * step, k, base)
    return (
        sum(math.prod(signs) * jnp.asarray(F(point(signs))) for signs in itertools.product((1, -1), repeat=k)) / scale
    )


def _power(step: float, k: int, like: Array) -> Array:
    info = jnp.finfo(like.dtype)
    if (value := checks.concrete(step)) is not None and k * math.log2(abs(float(value))) < info.minexp:
        raise ValueError(f"step {step:g} to the power {k} underflows to zero in {info.dtype}. Use a larger step.")
    return jnp.asarray(step, info.dtype) ** k
