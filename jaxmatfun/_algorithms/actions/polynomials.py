"""Sums of c_k P_k(X) B, for X = (A - centre) / radius and P_k a Chebyshev polynomial or a power."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._algorithms.actions.coefficients import Coefficients
from jaxmatfun._algorithms.actions.operators import Operator
from jaxmatfun._core.binding.accumulation import accumulate
from jaxmatfun._core.binding.cotangents import store_cotangent

# With the spectrum between -1 and 1, no Chebyshev term exceeds the first. One that does so by this factor shows that
# the bounds were wrong. Below it the series still holds, as the degree has room for the derivatives' weight.
MOST_GROWTH = 100


class ScaledOperator(NamedTuple):
    operator: Operator
    centre: Array
    radius: Array

    def __call__(self, x: Array) -> Array:
        return (self.operator(x) - self.centre * x) * (1 / self.radius)


class Recurrence(NamedTuple):
    """P_(k+1) = (1 + b) X P_k - b P_(k-1), with b one for Chebyshev's polynomials and zero for powers."""

    b: Array
    last: Array  # the terms stop changing here, since a batch's other members may need more than stay in range


def chebyshev_sum(
    x: ScaledOperator, b: Array, coefficients: Coefficients, count: Array, limit: int
) -> tuple[Array, Array]:
    """For a Hermitian X: the sum of the first `count` terms or one more, and the norm of the last over that of B.

    Other axes of the coefficients lead the result's.
    """

    def step(number: Array, pair: tuple[Array, Array], constants: Any) -> Any:
        # Two terms a step, so that each vector keeps its place in memory.
        (x, coefficients), (even, odd) = constants, pair
        even_next = store_cotangent(2 * x(odd) - even)
        return (even_next, 2 * x(even_next) - odd), _combined(coefficients.pair(number), pair)

    def undo(_: Array, pair: tuple[Array, Array], constants: Any) -> tuple[Array, Array]:
        # The recurrence is as stable backwards as forwards, so a gradient stores nothing.
        odd = 2 * constants[0](pair[0]) - pair[1]
        return 2 * constants[0](odd) - pair[0], odd

    steps, most, zero = (count + 1) // 2, (limit + 1) // 2, _zero_sum(coefficients, b)
    (last, _), total = accumulate(step, steps, most, (b, x(b)), zero, (x, coefficients), undo, x.operator.pace(b, 2))
    return total, _growth(x, last, b)


def general_sum(
    x: ScaledOperator, b: Array, table: Array, count: Array, recurrence: Recurrence, usual_count: int
) -> tuple[Array, Array]:
    """`chebyshev_sum` for any X. Its terms may grow or shrink, so a gradient takes checkpoints and undoes nothing."""

    def step(number: Array, pair: tuple[Array, Array], constants: Any) -> Any:
        (x, table, (weight, own_count)), (even, odd) = constants, pair
        is_running = 2 * number < own_count
        ahead, back = jnp.where(is_running, 1 + weight, 0), jnp.where(is_running, weight, -1)
        even_next = store_cotangent(ahead * x(odd) - back * even)
        terms = jnp.where(is_running, Coefficients(table).pair(number), 0)
        return (even_next, ahead * x(even_next) - back * odd), _combined(terms, pair)

    steps, zero, pace = (count + 1) // 2, _zero_sum(Coefficients(table), b), x.operator.pace(b, 2, usual_count)
    (last, _), total = accumulate(step, steps, len(table) // 2, (b, x(b)), zero, (x, table, recurrence), pace=pace)
    return total, _growth(x, last, b)


def _growth(x: ScaledOperator, last: Array, first: Array) -> Array:
    size = x.operator.norm(lax.stop_gradient(first))
    return x.operator.norm(lax.stop_gradient(last)) / jnp.where(size == 0, 1, size)


def _combined(numbers: Array, pair: tuple[Array, Array]) -> Array:
    first, second = numbers.reshape(numbers.shape + (1,) * pair[0].ndim)
    return first * pair[0] + second * pair[1]


def _zero_sum(coefficients: Coefficients, b: Array) -> Array:
    return _combined(jnp.zeros_like(coefficients.table[:2]), (jnp.zeros_like(b),) * 2)
