"""Which primitives have a series of their own, and how their operands are handed over."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._core import jaxprs, private
from jaxmatfun._core.block_rows.series import Box, Series
from jaxmatfun._core.taylor import elementary, special
from jaxmatfun._core.taylor.program import Program, Step

BILINEAR = frozenset({"mul", "dot_general", "conv_general_dilated"})
# The interpreter would find that these are linear from their rules, but tracing a rule takes time.
LINEAR = frozenset({"neg", "broadcast_in_dim", "reshape", "transpose", "squeeze", "convert_element_type"})
ROOTS = {"sqrt": 1 / 2, "rsqrt": -1 / 2, "cbrt": 1 / 3}
_ADDITIVE = frozenset({"add", "sub", "add_any"})


def expand(box: Box, step: Step, operands: Sequence[Any], *, flat_is_constant: bool, are_lines: bool) -> Array | None:
    """The terms of the step's one result, of which the first may be wrong. None if it has no recurrence.

    `are_lines` promises that the series among the operands are linear in the first variable, and hold no other.
    """
    name, first, last = step.name, operands[0], operands[-1]
    varying = [isinstance(x, Series) for x in operands]

    def term_by_term(*terms: Any) -> Array:
        return jax.vmap(lambda *xs: step(*xs)[0], [0 if v else None for v in varying])(*terms)

    def like_result(x: Any) -> Array:
        like = step.types[0]
        if isinstance(x, Series) and (x.terms.shape[1:], x.terms.dtype) == (like.shape, like.dtype):
            return x.terms
        return jax.vmap(lambda term: jnp.broadcast_to(term, like.shape).astype(like.dtype))(box.terms(x))

    if are_lines and name in elementary.CYCLES:
        return elementary.of_a_line(box, last.terms, name)
    if name in special.UNARY:
        return special.UNARY[name](box, last.terms)
    if name in BILINEAR and all(varying):
        return box.multiply(first.terms, last.terms, lambda a, b: step(a, b)[0])
    if name in BILINEAR or (name in LINEAR and len(operands) == 1) or (name == "div" and not varying[1]):
        return term_by_term(*(x.terms if v else x for x, v in zip(operands, varying, strict=True)))
    if name in _ADDITIVE:
        return term_by_term(*(x.terms if v else jnp.zeros_like(x) for x, v in zip(operands, varying, strict=True)))
    if name == "polygamma" and not varying[0]:
        return special.polygamma(box, like_result(last), like_result(first)[0])
    return nonlinear(box, step, operands, like_result, is_fixed=not varying[-1], flat_is_constant=flat_is_constant)


def nonlinear(
    box: elementary.AnyBox,
    step: Step,
    operands: Sequence[Any],
    terms_of: Callable[[Any], elementary.Terms],
    *,
    is_fixed: bool,
    flat_is_constant: bool,
) -> elementary.Terms | None:
    """`expand` for quotients, powers and the elementary functions, on either box. `is_fixed` is of the last operand."""
    name, first, last = step.name, operands[0], operands[-1]
    if name in elementary.UNARY:
        return elementary.UNARY[name](box, terms_of(first))
    if name == "div":
        return elementary.divide(box, terms_of(first), terms_of(last))
    if name not in (*ROOTS, "integer_pow", "pow"):
        return None
    x = terms_of(first)
    if name in ROOTS:
        return elementary.power(box, x, ROOTS[name], step(x[0])[0], flat_is_constant)
    if name == "integer_pow":
        return elementary.integer_power(box, x, step.params["y"])
    if not is_fixed:
        return elementary.varying_power(box, x, terms_of(last))
    p = terms_of(last)[0]
    if isinstance(last, private.Tracer) or np.ndim(last):
        return elementary.any_power(box, x, p, flat_is_constant)
    if (known := complex(last)).imag == 0 and known.real.is_integer():
        return elementary.integer_power(box, x, int(known.real))
    return elementary.power(box, x, p, x[0] ** p, flat_is_constant)


def is_affine(step: Step, operands: Sequence[Any]) -> bool:
    """Whether a step is affine in the series among its operands."""
    varying = [isinstance(x, Series) for x in operands]
    is_scaling = (step.name == "mul" and not all(varying)) or (step.name == "div" and not varying[1])
    return is_scaling or step.name in LINEAR | _ADDITIVE


def is_singular(step: Step, is_fixed: bool) -> bool:
    """Whether its recurrence divides by a value that may be small. `is_fixed` is of the last operand."""
    if step.name == "div":
        return not is_fixed
    return step.name in (*ROOTS, "log", "log1p", "pow") or (step.name == "integer_pow" and step.params["y"] < 0)


def takes_roots(program: Program) -> bool:
    """Whether it holds a fractional power, whose series at zero depends on more terms than it has."""
    inner = jaxprs.walk(body for step in program.steps for body in jaxprs.bodies(step.params))
    return any(each.primitive.name in ("sqrt", "cbrt", "pow") for each in (*program.steps, *inner))
