"""Whether the Taylor terms of a function may lose digits that its value keeps.

They can near a point where a part of the formula is singular and the whole is not, as in expm1(x) / x at zero. The
lists here name what is known to be harmless. Any other primitive counts as singular, also one that JAX adds later.
"""

from collections.abc import Iterable
from typing import Any

from jaxmatfun._core import jaxprs
from jaxmatfun._core.taylor.custom_rules import rule_if_any
from jaxmatfun._core.taylor.program import Program, Step

# These only move numbers, choose between them, or take sums and products.
_ARITHMETIC = frozenset(
    """abs add add_any and argmax argmin bitcast_convert_type broadcast_in_dim ceil clamp
    closed_call complex concatenate cond conj convert_element_type copy cumsum custom_jvp_call
    dot_general dynamic_slice dynamic_update_slice empty floor fma fmuladd gather ge gt imag
    integer_pow iota is_finite jit le lt max min mul neg not one_minus_square optimization_barrier
    or pad polynomial real reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem
    remat2 reshape rev round scan select_n shift_left shift_right_arithmetic shift_right_logical
    sign slice sort split square squeeze stack stop_gradient sub transpose unstack while xor""".split()  # noqa: SIM905
)
# These have no singularity on the real line.
_SMOOTH = frozenset(
    """asinh atan atanpi bessel_i0e bessel_i1e cos cosh cospi erf erfc exp exp2 exp2m1 expm1
    logistic sin sinh sinpi tanh""".split()  # noqa: SIM905
)
# Only another logarithm can cancel the singularity of one, or an exponential undo it.
_LOGARITHMS = frozenset(("log", "log1p", "log2", "log2p1"))
_EXPONENTIALS = frozenset(("cosh", "exp", "exp2", "exp2m1", "expm1", "logistic", "sinh", "tanh"))
HARMLESS = _ARITHMETIC | _SMOOTH | _LOGARITHMS


def may_cancel(program: Program) -> bool:
    """Whether f's Taylor terms may cancel.

    A test for equality is a sign of that too, as it guards a singular point. The exception is x != x, which finds a
    NaN.
    """
    steps = _varying_steps(program)
    names = names_in(steps)
    logarithms = [i for i, name in enumerate(names) if name in _LOGARITHMS]
    # The terms of a function with a custom rule come from that rule, whatever its code is.
    rules = [rule for step in steps if step.has_custom_rule and (rule := rule_if_any(step))]
    in_rules = names_in(step for rule in rules for step in _varying_steps(rule))
    return (
        not (HARMLESS | {"ne"}).issuperset(names)
        or not (HARMLESS | {"eq", "ne"}).issuperset(in_rules)
        or any(step.name == "ne" and len(set(step.inputs)) > 1 for step in steps)
        or len(logarithms) > 1
        or any(not _EXPONENTIALS.isdisjoint(names[i:]) for i in logarithms)
    )


def names_in(steps: Iterable[Any]) -> list[str]:
    """The primitives of these steps or equations and all within them, in order. A negative power is a division."""
    found = (each for step in steps for each in (*jaxprs.walk(jaxprs.bodies(step.params)), step))
    return ["div" if x.primitive.name == "integer_pow" and x.params["y"] < 0 else x.primitive.name for x in found]


def _varying_steps(program: Program) -> list[Step]:
    """The steps that depend on an argument, less any division by a constant."""
    constants = set(program.constants)
    for step in program.steps:
        if constants.issuperset(step.inputs):
            constants.update(step.outputs)
    return [s for s in program.steps if not constants.issuperset(s.inputs[-1:] if s.name == "div" else s.inputs)]
