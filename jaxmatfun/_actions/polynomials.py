"""Sums of c_k P_k(X) B, for X = (A - centre) / radius and P_k a power or a Chebyshev polynomial."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._actions import spectrum
from jaxmatfun._binding.cotangents import store_cotangent
from jaxmatfun._binding.loops import accumulate


class Scaled(NamedTuple):
    operator: Any
    centre: Array
    radius: Array

    def __call__(self, x: Array) -> Array:
        return (self.operator(x) - self.centre * x) * (1 / self.radius)


def chebyshev_sum(x: Scaled, b: Array, coefficients: Array, count: Array) -> tuple[Array, Array]:
    """The sum of the first `count` terms or one more, and the norm of the last T_k(X) B over that of B.

    The coefficients have shape (an even number of terms, ...), and those axes lead the result's.
    """

    def step(number: Array, pair: tuple[Array, Array], constants: Any) -> Any:
        # Two terms a step, so that each vector keeps its place in memory.
        (x, coefficients), (even, odd) = constants, pair
        first, second = lax.dynamic_slice_in_dim(coefficients, 2 * number, 2)
        even_next = store_cotangent(2 * x(odd) - even)
        return (even_next, 2 * x(even_next) - odd), _times(first, even) + _times(second, odd)

    def undo(_: Array, pair: tuple[Array, Array], constants: Any) -> tuple[Array, Array]:
        # The recurrence is as stable backwards as forwards, so a gradient stores nothing.
        odd = 2 * constants[0](pair[0]) - pair[1]
        return 2 * constants[0](odd) - pair[0], odd

    zero = _times(jnp.zeros_like(coefficients[0]), jnp.zeros_like(b))
    (last, _), total = accumulate(
        step, (count + 1) // 2, len(coefficients) // 2, (b, x(b)), zero, (x, coefficients), undo
    )
    return total, _growth(last, b)


def power_sum(x: Scaled, b: Array, coefficients: Array, count: Array) -> tuple[Array, Array]:
    """The same with powers of X."""

    def step(number: Array, power: Array, constants: Any) -> Any:
        return constants[0](power), _times(constants[1][number], power)

    zero = _times(jnp.zeros_like(coefficients[0]), jnp.zeros_like(b))
    last, total = accumulate(step, count, len(coefficients), b, zero, (x, coefficients))
    return total, _growth(last, b)


def _growth(last: Array, first: Array) -> Array:
    size = spectrum.norm(lax.stop_gradient(first))
    return spectrum.norm(lax.stop_gradient(last)) / jnp.where(size == 0, 1, size)


def _times(numbers: Array, vector: Array) -> Array:
    return numbers.reshape(numbers.shape + (1,) * vector.ndim) * vector
