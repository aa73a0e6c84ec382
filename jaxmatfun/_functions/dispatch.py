"""The steps that all public matrix functions share."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array

from jaxmatfun import _checks as checks
from jaxmatfun._binding import primitive
from jaxmatfun._binding.algorithm import Algorithm
from jaxmatfun._dense import kernels
from jaxmatfun._settings import own_settings


@dataclasses.dataclass(frozen=True)
class Route:
    """An algorithm, and the work on A alone that all its derivatives share."""

    algorithm: Algorithm
    setup: Callable[[Array], Sequence[Array]] | None = None
    real_valued: bool = False  # on every real number, so that a Hermitian matrix has a Hermitian result


def call(name: str, A: Any, hermitian: Any, general: Route, on_hermitian: Route) -> Array:
    """A function without parameters."""
    a, hermitian = checks.as_matrix(A, "A"), checks.as_flag(hermitian, "hermitian")
    return evaluate(a, name=name, route=on_hermitian if hermitian else general, hermitian=hermitian)


@functools.partial(jax.jit, static_argnames=("name", "route", "hermitian", "complex_valued"))
def evaluate(
    a: Array, *parameters: Array, name: str, route: Route, hermitian: bool, complex_valued: bool = False
) -> Array:
    """The parameters start with as many batch axes as `a`."""
    with own_settings():
        x = checks.widen(a)
        if x.size == 0:
            return kernels.to_complex(x) if complex_valued else a
        x = primitive.symmetrise(x) if hermitian else x
        frozen = primitive.freeze(route.setup, x) if route.setup else ()
        y = primitive.apply(route.algorithm, kernels.to_complex(x) if complex_valued else x, frozen, parameters)
        y = primitive.report(name, a.ndim - 2, y, x, *parameters)
        if complex_valued:
            return y
        # This also symmetrises cotangents, which the algorithms rely on.
        return (
            primitive.symmetrise(y) if hermitian and (route.real_valued or not kernels.is_complex(y)) else y
        ).astype(a.dtype)
