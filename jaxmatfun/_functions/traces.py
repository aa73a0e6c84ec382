"""tr f(A), whose gradient is f'(A)ᵀ. So each of its derivatives costs one order less than that of f(A)."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxmatfun._algorithms.scalar.function import ScalarFunction
from jaxmatfun._core import dense
from jaxmatfun._core.binding import placement, primitive
from jaxmatfun._core.binding.algorithm import Family, Parameters
from jaxmatfun._core.binding.known_derivative import change_of, with_derivative


class Spectral(Family, Protocol):
    """An algorithm for a scalar function, which can also sum it over the eigenvalues."""

    @property
    def f(self) -> ScalarFunction: ...

    @property
    def trace(self) -> Callable[..., Array]:
        """trace(a, parameters, *frozen)."""


def trace_of(algorithm: Spectral, a: Array, frozen: Sequence[Array], parameters: Sequence[Array]) -> Array:
    """tr f(A), of shape (..., 1, 1) and in A's dtype."""
    (value,) = primitive.freeze(_Sum(algorithm, len(frozen)), a, *frozen, *parameters)
    return with_derivative(_Slope(algorithm), value, (a, tuple(frozen), tuple(parameters)))


@dataclasses.dataclass(frozen=True)
class _Slope:
    algorithm: Any

    def __call__(self, value: Array, given: Any, changes: Any) -> Array:
        (a, frozen, parameters), (of_a, _, of_parameters) = given, changes
        slope = jnp.zeros_like(value)
        if of_a is not None:
            derivative = dataclasses.replace(self.algorithm, f=self.algorithm.f.derivative(parameters, a.ndim - 2))
            gradient = placement.placed_like(_function_of(derivative, a, frozen, parameters).mT, of_a)
            slope += jnp.sum(gradient * of_a, axis=(-2, -1), keepdims=True)
        if jax.tree.leaves(of_parameters):

            def trace_at(parameters: Sequence[Array]) -> Array:
                return dense.trace(placement.whole(_function_of(self.algorithm, a, frozen, parameters)))

            slope += change_of(trace_at, parameters, of_parameters)[0]
        return slope


def _function_of(algorithm: Any, a: Array, frozen: Sequence[Array], parameters: Sequence[Array]) -> Array:
    y = primitive.apply(algorithm, a, frozen, parameters)
    # The algorithm for a real f of a Hermitian matrix relies on Hermitian cotangents.
    return y if dense.is_complex(algorithm.f) else primitive.symmetrise(y)


@dataclasses.dataclass(frozen=True)
class _Sum:
    algorithm: Spectral
    count: int

    def __call__(self, a: Array, *others: Array) -> list[Array]:
        frozen, bases = others[: self.count], others[self.count :]
        total = self.algorithm.trace(a, Parameters(bases, bases), *frozen)
        batch = jnp.broadcast_shapes(*(x.shape[: a.ndim - 2] for x in (a, *others)))
        return [jnp.broadcast_to(total, (*batch, 1, 1)).astype(a.dtype)]
