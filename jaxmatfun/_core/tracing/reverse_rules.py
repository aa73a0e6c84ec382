"""Functions with a `jax.custom_vjp` rule, which JAX can differentiate in reverse mode only."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import jaxpr_as_fun

from jaxmatfun._core import jaxprs, private
from jaxmatfun._core.binding import two_way
from jaxmatfun._core.binding.known_derivative import restrict


def own_code(primitive: Any, params: dict[str, Any]) -> Callable[..., list[Array]] | None:
    """The function behind a `custom_vjp` call, without its rule. None for any other operation."""
    if primitive.name == "custom_vjp_call":
        return jaxpr_as_fun(params["call_jaxpr"])
    return private.code_of_new_custom_vjp(params)


def without_rules(jaxpr: Any) -> Any:
    """The jaxpr with each such function's own code in its place. The same object if there is none."""
    return _replace_calls(jaxpr, lambda _, code: code)


def in_both_modes(jaxpr: Any) -> Any:
    """The jaxpr with rules kept for reverse mode. Forward mode warns, and differentiates the function's own code."""

    def replacement(equation: Any, code: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
        def with_rule(*operands: Array) -> list[Array]:
            return private.bind_again(equation, operands)

        def code_alone(*operands: Array) -> list[Array]:
            return jaxpr_as_fun(without_rules(jax.make_jaxpr(code)(*operands)))(*operands)

        def pull_back(operands: Sequence[Array], moving: Sequence[int], cotangents: list[Array]) -> list[Array]:
            def backward(operands: Sequence[Array], cotangents: list[Array]) -> Any:
                restricted = restrict(with_rule, operands, moving)
                return jax.vjp(restricted, *(operands[i] for i in moving))[1](cotangents)

            # A rule usually calls its own function, which a Hessian then meets in forward mode.
            return jaxpr_as_fun(in_both_modes(jax.make_jaxpr(backward)(operands, cotangents)))(*operands, *cotangents)

        return two_way.combine(code_alone, pull_back)

    return _replace_calls(jaxpr, replacement)


def _replace_calls(jaxpr: Any, replacement: Callable[[Any, Any], Callable[..., list[Array]]]) -> Any:
    """The jaxpr with replacement(equation, own code) in the place of each `custom_vjp` call, at every depth."""

    def replace(equation: Any) -> Any:
        if code := own_code(equation.primitive, equation.params):
            call = jax.make_jaxpr(replacement(equation, code))(*(atom.aval for atom in equation.invars))
            return jaxprs.as_call(equation, jaxprs.rewritten(call, replace))
        # The code of a `custom_jvp` function is never differentiated.
        return equation if equation.primitive.name == "custom_jvp_call" else None

    return jaxprs.rewritten(jaxpr, replace)
