"""Reading and rewriting traced code, on every JAX that we support."""

from collections.abc import Callable, Iterable
from typing import Any

from jax.extend.core import ClosedJaxpr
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


def rewritten(value: Any, replacement: Callable[[Any], Any]) -> Any:
    """A jaxpr, or a primitive's parameter, with its equations replaced at every depth. The same object if none is.

    replacement(equation) gives the one to put in its place, or None to have the jaxprs inside it searched.
    """
    if isinstance(value, tuple):
        items = [rewritten(item, replacement) for item in value]
        return value if _same(items, value) else getattr(value, "_make", tuple)(items)
    if not is_jaxpr(value):
        return value

    def rewrite(equation: Any) -> Any:
        if (found := replacement(equation)) is not None:
            return found
        params = {name: rewritten(param, replacement) for name, param in equation.params.items()}
        return equation if _same(params.values(), equation.params.values()) else equation.replace(params=params)

    equations = [rewrite(equation) for equation in value.eqns]
    if _same(equations, value.eqns):
        return value
    inner = opened(value).replace(eqns=equations)
    return inner if opened(value) is value else ClosedJaxpr(inner, value.consts)


def _same(these: Iterable[Any], those: Iterable[Any]) -> bool:
    return all(a is b for a, b in zip(these, those, strict=True))
