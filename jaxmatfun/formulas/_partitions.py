"""The multi-sets S and T of partitions of a multi-index, and the sum of Fréchet derivatives over S."""

import collections
import itertools
import operator
from collections.abc import Sequence

from jax import Array

from jaxmatfun._core.block_rows.table import Index, subtract
from jaxmatfun._core.tracing.traced import MatrixFunction
from jaxmatfun._functions.derivatives.named import frechet
from jaxmatfun._functions.derivatives.paths import Derivatives, as_multi_index, as_path, variables
from jaxmatfun.formulas._guards import check_cost

# Its ordered partitions number half a million.
HIGHEST_ORDER = 8


def partitions(alpha: Sequence[int], k: int) -> tuple[tuple[Index, ...], ...]:
    """The multi-set S of partitions of alpha into k nonzero multi-indices, with repeats.

    Args:
        alpha: A multi-index. Orders above 8 are refused.
        k: The number of parts.

    Returns:
        A tuple of partitions, each a tuple of k multi-indices.

    The terms of ∂³/∂x²∂y that hold a second Fréchet derivative:

    >>> formulas.partitions((2, 1), 2)
    (((2, 0), (0, 1)), ((1, 1), (1, 0)), ((1, 1), (1, 0)))
    """
    alpha = as_multi_index(alpha, "alpha")
    check_cost("the order of the partitioned multi-index", sum(alpha), HIGHEST_ORDER)
    if not hasattr(k, "__index__"):
        raise TypeError(f"k, the number of parts, must be an integer, got {k!r}.")
    if k < 0:
        raise ValueError(f"k, the number of parts, must not be negative, got {k}.")
    if k == 0 or k > sum(alpha):
        return ()
    if k == 1:
        return ((alpha,),)
    gamma = tuple(int(v == variables(alpha)[-1]) for v in range(len(alpha)))
    beta = subtract(alpha, gamma)
    apart = [(*u, gamma) for u in partitions(beta, k - 1)]
    joined = [
        (*u[:j], tuple(map(operator.add, u[j], gamma)), *u[j + 1 :]) for u in partitions(beta, k) for j in range(k)
    ]
    return tuple(tuple(sorted(s, reverse=True)) for s in apart + joined)


def ordered_partitions(alpha: Sequence[int], k: int) -> tuple[tuple[Index, ...], ...]:
    """The multi-set T of all k! orderings of each member of S.

    Args:
        alpha: A multi-index. Orders above 8 are refused.
        k: The number of parts.

    Returns:
        A tuple of orderings, each a tuple of k multi-indices.

    The two products in the Daleckiĭ–Kreĭn sum for ∂²/∂x∂y:

    >>> formulas.ordered_partitions((1, 1), 2)
    (((1, 0), (0, 1)), ((0, 1), (1, 0)))
    """
    return tuple(t for s in partitions(alpha, k) for t in itertools.permutations(s))


def frechet_sum(F: MatrixFunction, derivatives: Derivatives, alpha: Sequence[int]) -> Array:
    """The alpha-th derivative of F(A(x)), as the sum over S of Fréchet derivatives along A's derivatives.

    Args:
        F: A function of a matrix that JAX can differentiate.
        derivatives: A's partial derivatives by multi-index, each of shape (..., n, n). Missing ones are zero.
        alpha: How often to differentiate in each variable.

    Returns:
        An array of shape (..., n, n).

    NaN:
        Where F or its derivatives give it.

    The second derivative of exp(xJ), a rotation by x, at zero:

    >>> path = {(0,): jnp.zeros((2, 2)), (1,): jnp.array([[0.0, -1], [1, 0]])}
    >>> print(formulas.frechet_sum(jmf.expm, path, (2,)))
    [[-1.  0.]
     [ 0. -1.]]
    """
    path, alpha = as_path(derivatives, alpha)
    a = path[(0,) * len(alpha)]
    members = collections.Counter(s for k in range(1, sum(alpha) + 1) for s in partitions(alpha, k))
    value = frechet(F, a)
    terms = (count * frechet(F, a, *(path[i] for i in s)) for s, count in members.items() if path.keys() >= set(s))
    return sum(terms, 0 * value) if members else value
