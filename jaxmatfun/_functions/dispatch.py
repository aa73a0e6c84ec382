"""The steps that all public matrix functions share."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._algorithms.hermitian.daleckii_krein import DaleckiiKrein
from jaxmatfun._algorithms.linalg.rank import Semidefinite, decompose_with_cutoff
from jaxmatfun._algorithms.scalar.function import ScalarFunction
from jaxmatfun._core import checks, dense
from jaxmatfun._core.binding import primitive
from jaxmatfun._core.binding.eager import lazily_compiled
from jaxmatfun._core.binding.report import report
from jaxmatfun._core.settings import own_settings, rounded_as
from jaxmatfun._functions.traces import trace_of


@dataclasses.dataclass(frozen=True)
class Route:
    """An algorithm, and the work on A alone that all its derivatives share."""

    algorithm: Any
    setup: Callable[[Array], Sequence[Array]] | None = None
    real_valued: bool = False  # on every real number, so that a Hermitian matrix has a Hermitian result
    method: str = "auto"  # as the user chose it
    facts: tuple[tuple[str, Any], ...] = ()  # any others that a message needs


@lazily_compiled("name", "route", "hermitian", "complex_valued", "traced")
def evaluate(
    a: Array,
    *parameters: Array,
    name: str,
    route: Route,
    hermitian: bool,
    complex_valued: bool = False,
    traced: bool = False,
    rtol: Array | None = None,
) -> Array:
    """The parameters start with as many batch axes as `a`. If `traced`, the result is the trace.

    An `rtol` is for a route `on_the_support`, whose test of the eigenvalues it replaces.
    """
    with own_settings(), rounded_as(a):
        x = checks.widen(a)
        if x.size == 0:
            empty = dense.to_complex(x) if complex_valued else a
            return jnp.sum(empty, axis=(-2, -1)) if traced else empty
        x = primitive.hermitian_input(x) if hermitian else x
        algorithm, arguments = route.algorithm, list(parameters)
        if rtol is None:
            frozen = primitive.freeze(route.setup, x) if route.setup else ()
        else:
            # The eigenvalues that are dropped keep their values, which enter the derivatives.
            *frozen, cutoff, harmless = primitive.freeze(decompose_with_cutoff, x, rtol)
            arguments += [cutoff[..., 0, 0], harmless[..., 0, 0]]
            algorithm = DaleckiiKrein(algorithm.f.extended("zero").above_a_cutoff(arguments, a.ndim - 2))
        z = dense.to_complex(x) if complex_valued else x
        y = (trace_of if traced else primitive.apply)(algorithm, z, frozen, arguments)
        given = {"A": checks.widen(a), "p" if name == "powm" else "what f closes over": parameters}
        y = report(name, a.ndim - 2, y, given, is_block_row=not traced, **_facts(route, hermitian, y))
        # This also symmetrises cotangents, which the algorithms rely on.
        if hermitian and not (traced or complex_valued) and (route.real_valued or not dense.is_complex(y)):
            y = primitive.symmetrise(y)
        y = y[..., 0, 0] if traced else y
        return y if complex_valued or y.dtype == a.dtype else y.astype(a.dtype)


def _facts(route: Route, hermitian: bool, result: Array) -> dict[str, Any]:
    """What a message must know of the call."""
    facts = {"method": route.method, "hermitian": ("A",) * hermitian, "is_real": not dense.is_complex(result)}
    return facts | {"semidefinite": isinstance(route.setup, Semidefinite), **dict(route.facts)}


def with_batch_axes(parameters: Sequence[Any], rank: int) -> list[Array]:
    return [checks.with_rank(p, rank + np.ndim(p)) for p in parameters]


def as_route_flags(hermitian: Any, semidefinite: Any) -> tuple[bool, bool]:
    """A semidefinite matrix is Hermitian."""
    hermitian, semidefinite = checks.as_flag(hermitian, "hermitian"), checks.as_flag(semidefinite, "semidefinite")
    return hermitian or semidefinite, semidefinite


def as_cutoff(rtol: Any, a: Array, semidefinite: bool, method: Any = None) -> Array | None:
    if rtol is None:
        return None
    if not semidefinite:
        raise ValueError("rtol is a cutoff for the eigenvalues of a semidefinite A. Pass semidefinite=True with it.")
    if method == "products":
        raise ValueError('rtol needs the eigenvalues, which method="products" does not find. Leave out one of the two.')
    return checks.as_share(rtol, "rtol", a)


def on_the_support(f: ScalarFunction, method: str = "auto", *, may_be_smooth: bool = False) -> Route:
    """The route for a semidefinite matrix, with f taken as zero near the eigenvalues that count as zero.

    If it `may_be_smooth`, f is tested at zero, and keeps its own derivatives if it passes through the origin.
    """
    algorithm = DaleckiiKrein(f.extended("smooth" if may_be_smooth else "zero"))
    return Route(algorithm, Semidefinite(method == "fast"), not dense.is_complex(f), method)
