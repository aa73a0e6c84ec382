"""Reading and rewriting traced code, on every JAX that we support."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from jax.extend.core import ClosedJaxpr, jaxprs_in_params
from jax.extend.core.primitives import closed_call_p


def is_jaxpr(value: Any) -> bool:
    return hasattr(value, "eqns")


def opened(jaxpr: Any) -> Any:
    """A jaxpr without its constants. JAX 0.12 has one class for both."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def with_constants_first(closed: Any) -> Any:
    """The jaxpr whose first arguments are what this one closes over."""
    inner = opened(closed)
    return inner.replace(constvars=[], invars=[*inner.constvars, *inner.invars])


def as_call(equation: Any, code: Any) -> Any:
    """The equation, with this closed jaxpr doing its work."""
    return equation.replace(primitive=closed_call_p, params={"call_jaxpr": code})


def bodies(params: dict[str, Any]) -> list[Any]:
    """The jaxprs among a primitive's parameters, such as a loop's test and body."""
    return list(jaxprs_in_params(params))


def walk(jaxprs: Iterable[Any], inside: Callable[[Any], Iterable[Any]] | None = None) -> Iterator[Any]:
    """Their equations at every depth, in the order in which they finish: each after those inside it.

    inside(equation) gives the jaxprs to look into, which by default are all of its `bodies`.
    """
    for jaxpr in jaxprs:
        for equation in jaxpr.eqns:
            yield from walk(bodies(equation.params) if inside is None else inside(equation), inside)
            yield equation


def with_bodies(equation: Any, change: Callable[[Any], Any]) -> Any:
    """The equation with change(jaxpr) for each jaxpr among its parameters. The same object if none changes."""

    def changed(value: Any) -> Any:
        if not isinstance(value, tuple):
            return change(value) if is_jaxpr(value) else value
        items = list(map(changed, value))
        return value if _same(items, value) else getattr(value, "_make", tuple)(items)

    params = {name: changed(value) for name, value in equation.params.items()}
    return equation if _same(params.values(), equation.params.values()) else equation.replace(params=params)


def rewritten(jaxpr: Any, replacement: Callable[[Any], Any]) -> Any:
    """The jaxpr with its equations replaced at every depth. The same object if none is.

    replacement(equation) gives the one to put in its place, or None to have the jaxprs inside it searched.
    """

    def rewrite(equation: Any) -> Any:
        found = replacement(equation)
        return with_bodies(equation, visit) if found is None else found

    # JAX caches the programs of its own functions, so most are met many times.
    @functools.cache
    def visit(jaxpr: Any) -> Any:
        equations = list(map(rewrite, jaxpr.eqns))
        if _same(equations, jaxpr.eqns):
            return jaxpr
        inner = opened(jaxpr).replace(eqns=equations)
        return inner if opened(jaxpr) is jaxpr else ClosedJaxpr(inner, jaxpr.consts)

    return visit(jaxpr)


def _same(these: Iterable[Any], those: Iterable[Any]) -> bool:
    return all(a is b for a, b in zip(these, those, strict=True))
