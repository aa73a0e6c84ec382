"""Approximations with a step h. The error of each is O(h²)."""

import itertools
import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmatfun import _checks as checks
from jaxmatfun._dense import kernels
from jaxmatfun._derivatives.paths import Derivatives, as_path, variables
from jaxmatfun._tracing.traced import MatrixFunction
from jaxmatfun.formulas._blocks import MOST_LEVELS, corner
from jaxmatfun.formulas._guards import apply_to_general, check_cost, check_step


def regular_complex_step(F: MatrixFunction, A: ArrayLike, E: ArrayLike, step: float) -> Array:
    """Im F(A + ihE) / h, for real A and E, and an F that is real on real input.

    >>> print(formulas.regular_complex_step(jmf.expm, [[0.0]], [[2.0]], 1e-20).round(6))
    [[2.]]
    """
    check_step(step)
    a, e = checks.common_matrices({"A": A, "E": E})
    if kernels.is_complex(a):
        raise TypeError(
            "the regular complex step needs real A and E, got complex input. "
            "Use formulas.complex_step, which has an imaginary unit of its own."
        )
    h = _power(step, 1, a)
    return jnp.asarray(apply_to_general(F, a + 1j * (h * e))).imag / h


def complex_step(F: MatrixFunction, derivatives: Derivatives, alpha: Sequence[int], step: float) -> Array:
    """The block, or multicomplex, step: every level is [[X, h∂X], [−h∂X, X]]. The input may be complex.

    >>> print(formulas.complex_step(jmf.cosm, {(0,): [[0]], (1,): [[3]]}, (2,), 1e-8).round(6))
    [[-9.]]
    """
    check_step(step)
    path, alpha = as_path(derivatives, alpha)
    result = corner(F, path, alpha, [(step, -step)] * sum(alpha))
    return result / _power(step, sum(alpha), result)


def hybrid_step(F: MatrixFunction, derivatives: Derivatives, alpha: Sequence[int], step: float) -> Array:
    """The block upper triangular form, with a complex step at its last level only.

    >>> print(formulas.hybrid_step(jmf.cosm, {(0,): [[0]], (1,): [[3]]}, (2,), 1e-8).round(6))
    [[-9.]]
    """
    check_step(step)
    path, alpha = as_path(derivatives, alpha)
    result = corner(F, path, alpha, [(1, 0)] * (sum(alpha) - 1) + [(step, -step)])
    return result / _power(step, min(sum(alpha), 1), result)


def finite_difference(F: MatrixFunction, derivatives: Derivatives, alpha: Sequence[int], step: float) -> Array:
    """Central differences, from 2ᵏ values of F. Orders above 10 are refused.

    >>> print(formulas.finite_difference(jmf.cosm, {(0,): [[0]], (1,): [[3]]}, (2,), 1e-4).round(4))
    [[-9.]]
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
