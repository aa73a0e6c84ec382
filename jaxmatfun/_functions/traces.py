"""tr f(A), whose gradient is f'(A)ᵀ. So each of its derivatives costs one order less than that of f(A)."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxmatfun._binding import placement, primitive
from jaxmatfun._binding.algorithm import Family, Parameters
from jaxmatfun._binding.two_way import restrict
from jaxmatfun._dense import kernels
from jaxmatfun._scalar.function import ScalarFunction
from jaxmatfun._settings import under_own_settings


class Spectral(Family, Protocol):
    """An algorithm for a scalar function, which can also sum it over the eigenvalues."""

    @property
    def f(self) -> ScalarFunction: ...

    def trace(self, a: Array, parameters: Parameters, /, *frozen: Array) -> Array: ...


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def trace_of(algorithm: Spectral, a: Array, frozen: Sequence[Array], parameters: Sequence[Array]) -> Array:
    """Of shape (..., 1, 1) and A's dtype."""
    return primitive.freeze(_Sum(algorithm, len(frozen)), a, *frozen, *parameters)[0]


@functools.partial(trace_of.defjvp, symbolic_zeros=True)
@under_own_settings
def _trace_of_jvp(algorithm: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (a, frozen, parameters), (change, _, changes) = primals, tangents
    value = trace_of(algorithm, a, frozen, parameters)
    slope = jnp.zeros_like(value)
    if not isinstance(change, SymbolicZero):
        derivative = dataclasses.replace(algorithm, f=algorithm.f.derivative(parameters, a.ndim - 2))
        gradient = placement.placed_like(_function_of(derivative, a, frozen, parameters).mT, change)
        slope += jnp.sum(gradient * change, axis=(-2, -1), keepdims=True)
    if moving := [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]:
        by_parameters = restrict(
            lambda *ps: [kernels.trace(placement.whole(_function_of(algorithm, a, frozen, ps)))], parameters, moving
        )
        slope += jax.jvp(by_parameters, [parameters[i] for i in moving], [changes[i] for i in moving])[1][0]
    # Where there is no value there is no derivative, though f' may be finite.
    return value, slope * kernels.nan_unless(~jnp.isnan(value), value.dtype)


def _function_of(algorithm: Any, a: Array, frozen: Sequence[Array], parameters: Sequence[Array]) -> Array:
    y = primitive.apply(algorithm, a, frozen, parameters)
    # The kernel for a real f of a Hermitian matrix relies on Hermitian cotangents.
    return y if kernels.is_complex(algorithm.f) else primitive.symmetrise(y)


@dataclasses.dataclass(frozen=True)
class _Sum:
    algorithm: Spectral
    count: int

    def __call__(self, a: Array, *others: Array) -> list[Array]:
        frozen, bases = others[: self.count], others[self.count :]
        total = self.algorithm.trace(a, Parameters(bases, bases), *frozen)
        batch = jnp.broadcast_shapes(*(x.shape[: a.ndim - 2] for x in (a, *others)))
        return [jnp.broadcast_to(total, (*batch, 1, 1)).astype(a.dtype)]
