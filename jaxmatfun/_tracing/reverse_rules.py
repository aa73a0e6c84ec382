"""Functions with a `jax.custom_vjp` rule, which JAX can differentiate in reverse mode only."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.extend.core.primitives import closed_call_p

from jaxmatfun._binding import two_way
from jaxmatfun._tracing.fingerprint import is_jaxpr, opened


def own_code(primitive: Any, params: dict[str, Any]) -> Callable[..., list[Array]] | None:
    """The function behind a `custom_vjp` call, without its rule. None for any other operation."""
    if primitive.name == "custom_vjp_call":
        return jaxpr_as_fun(params["call_jaxpr"])
    # The form that it takes under `jax_custom_vjp3`.
    call: Any = params.get("_prim")
    if type(call).__name__ == "CustomVJPTraced":
        return lambda *operands: jax.tree.leaves(call.expand(*jax.tree.unflatten(call.in_tree, operands)))
    return None


def without_rules(jaxpr: Any) -> Any:
    """The jaxpr with each such function's own code in its place. The same object if there is none."""
    return _replace_calls(jaxpr, lambda _, code: code)


def in_both_modes(jaxpr: Any) -> Any:
    """The jaxpr with rules kept for reverse mode. Forward mode warns, and differentiates the function's own code."""

    def replacement(equation: Any, code: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
        def with_rule(*operands: Array) -> list[Array]:
            return equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))

        def code_alone(*operands: Array) -> list[Array]:
            return jaxpr_as_fun(without_rules(jax.make_jaxpr(code)(*operands)))(*operands)

        def pull_back(operands: Sequence[Array], moving: Sequence[int], cotangents: list[Array]) -> list[Array]:
            def backward(operands: Sequence[Array], cotangents: list[Array]) -> Any:
                restricted = two_way.restrict(with_rule, operands, moving)
                return jax.vjp(restricted, *(operands[i] for i in moving))[1](cotangents)

            # A rule usually calls its own function, which a Hessian then meets in forward mode.
            return jaxpr_as_fun(in_both_modes(jax.make_jaxpr(backward)(operands, cotangents)))(*operands, *cotangents)

        return two_way.combine(code_alone, pull_back)

    return _replace_calls(jaxpr, replacement)


def _replace_calls(value: Any, replacement: Callable[[Any, Any], Callable[..., list[Array]]]) -> Any:
    """Rewrite a jaxpr, or the jaxprs in a primitive's parameter, at every depth."""
    rewrite = functools.partial(_replace_calls, replacement=replacement)
    if isinstance(value, tuple):
        items = [rewrite(item) for item in value]
        return value if _same(items, value) else getattr(value, "_make", tuple)(items)
    if not is_jaxpr(value):
        return value

    def rewrite_equation(equation: Any) -> Any:
        if code := own_code(equation.primitive, equation.params):
            call = jax.make_jaxpr(replacement(equation, code))(*(atom.aval for atom in equation.invars))
            return equation.replace(primitive=closed_call_p, params={"call_jaxpr": rewrite(call)})
        if equation.primitive.name == "custom_jvp_call":
            return equation  # its own code is never differentiated
        params = {name: rewrite(param) for name, param in equation.params.items()}
        return equation if _same(params.values(), equation.params.values()) else equation.replace(params=params)

    equations = [rewrite_equation(equation) for equation in value.eqns]
    if _same(equations, value.eqns):
        return value
    inner = opened(value).replace(eqns=equations)
    return inner if opened(value) is value else ClosedJaxpr(inner, value.consts)


def _same(these: Any, those: Any) -> bool:
    return all(a is b for a, b in zip(these, those, strict=True))
