"""`jax.custom_jvp` rules. Each is Python code that JAX traces late, so what it does is known only by tracing it.

A rule may call functions that have rules too, without end. So rules are compared level by level.
"""

import collections
import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxmatfun._core import private
from jaxmatfun._core.settings import established_primitives, own_settings
from jaxmatfun._core.taylor.program import Program, Step, is_inexact

# Rules are read this many levels down at each call, to tell programs apart and to find what they close over.
_LEVELS_READ = 3
# Two rules that agree in this many traces, nearest level first, are taken to be one.
_MOST_COMPARISONS = 64
# Rules that close over traced values are rewritten at once, so a chain of them must end.
_MOST_CONVERSIONS = 32
_REMEDY = "Pass that value as an argument of the custom_jvp function."


@dataclasses.dataclass(frozen=True)
class Keyed:
    """A program that equals another only if all their derivatives are equal. It can be static under `jit`."""

    program: Program = dataclasses.field(compare=False, repr=False)
    key: Hashable = dataclasses.field(repr=False)

    @staticmethod
    def of(program: Program) -> "Keyed":
        # Rules that go on past the levels read are equal only as the same object, which `jit` caches.
        rules = (_rule_key(step, _LEVELS_READ) or private.rule_of(step.params) for step in _custom_steps(program))
        return Keyed(program, (program.outline, *rules))


def is_same_function(step: Step, other: Step, levels: int) -> bool:
    """Whether two steps have equal values, and equal rules down to this level."""
    if step.computation != other.computation:
        return False
    pairs = collections.deque([(step, other, 1)] if step.has_custom_rule else [])
    for _ in range(_MOST_COMPARISONS):
        if not pairs:
            break
        step, other, level = pairs.popleft()
        ours, theirs = _whole_rule(step), _whole_rule(other)
        if ours.outline != theirs.outline:
            return False
        if level < levels:
            pairs.extend((a, b, level + 1) for a, b in zip(_custom_steps(ours), _custom_steps(theirs), strict=True))
    return True


def named_derivative(step: Step) -> Step | None:
    """g, if the step maps one scalar to another by the rule dy = g(x) dx, and g has a custom rule too."""
    if not step.has_custom_rule or step.closed_over or len(step.inputs) != 1 or len(step.outputs) != 1:
        return None
    (before,), (after,) = step.operand_types, step.types
    if before.shape or after.shape or before.dtype != after.dtype:
        return None
    rule = rule_if_any(step)
    if rule is None or [s.name for s in rule.steps] != ["custom_jvp_call", "mul"] or rule.steps[0].effects:
        return None
    (g, product), x, dx = rule.steps, 0, 1
    return g if g.inputs == (x,) and set(product.inputs) == {dx, *g.outputs} and len(g.outputs) == 1 else None


def trace_with_closures(function: Callable[[Array], Any], example: Any) -> Any:
    """The function's jaxpr, with the traced values that its rules close over among its constants.

    Its rules may run as late as when a primitive is lowered. By then those values are gone, unless they are operands.
    """
    traces = []

    # A new closure at each call: JAX would cache the function by identity, and miss a global that has changed.
    def recorded(x: Any) -> Any:
        traces.append(private.trace_of(x))
        return function(x)

    with established_primitives():
        jaxpr = jax.make_jaxpr(recorded)(example)
    program = Program.of(jaxpr)
    captured = {step: _captured(step, _LEVELS_READ) for step in _custom_steps(program)}
    if not any(captured.values()):
        return jaxpr
    tracers = {key: x for found in captured.values() for key, x in found.items() if private.trace_of(x) not in traces}
    known: list[tuple[Step, Any]] = []

    def apply(step: Step, *operands: Any) -> Sequence[Any]:
        if not captured.get(step):
            return step(*operands)
        return _converted(step, list(tracers), known)(list(tracers.values()), *operands)

    with own_settings():
        return jax.make_jaxpr(lambda x: program.run([x], apply))(example)


def _converted(step: Step, keys: list[int], known: list[tuple[Step, Any]]) -> Callable[..., list[Array]]:
    """The step as a `custom_jvp` function whose first argument lists the tracers with these ids.

    Its rule is the old one, traced now, with those arguments in the tracers' places. The steps inside that rule are
    converted in turn. `known` holds the conversions so far, which ends the recursion at a rule that calls itself.
    """
    for other, function in known:
        if is_same_function(step, other, _MOST_COMPARISONS):
            return function
    if len(known) == _MOST_CONVERSIONS:
        raise TypeError(f"a chain of jax.custom_jvp rules without end closes over a traced value. {_REMEDY}")
    code = jaxpr_as_fun(step.params["call_jaxpr"])
    function = jax.custom_jvp(lambda _, *operands: code(*operands))
    known.append((step, function))
    old_rule, unseen = _whole_rule(step), step.closed_over
    inner = {s: _converted(s, keys, known) for s in _custom_steps(old_rule) if _captured(s, _LEVELS_READ)}

    def rule(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[list[Array], list[Any]]:
        (held, *operands), (_, *changes) = primals, tangents
        if not _captured(step, 1).keys() <= set(keys):
            raise TypeError(f"a jax.custom_jvp rule closes over a value that the function itself computes. {_REMEDY}")
        by_id = dict(zip(keys, held, strict=True))
        bound = dataclasses.replace(old_rule, constants={i: by_id.get(id(x), x) for i, x in old_rule.constants.items()})
        arguments = [*operands[unseen:], *map(_instantiated, changes[unseen:])]
        slopes = bound.run(arguments, lambda s, *xs: inner[s](held, *xs) if s in inner else s(*xs))
        # The old rule does not see what the function's code closes over, so in that the code is differentiated.
        if hidden := {i: change for i, change in enumerate(changes[:unseen]) if not isinstance(change, SymbolicZero)}:
            more = iter(step.slope(operands, hidden))
            slopes = [y + next(more) if is_inexact(aval) else y for y, aval in zip(slopes, step.types, strict=True)]
        return function(*primals), slopes

    function.defjvp(rule, symbolic_zeros=True)
    return function


def _instantiated(tangent: Any) -> Any:
    return np.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent


def _captured(step: Step, levels: int) -> dict[int, Any]:
    """The tracers that the rule closes over, by id."""
    if levels == 0 or (rule := rule_if_any(step)) is None:
        return {}
    found = {id(x): x for x in rule.constants.values() if isinstance(x, private.Tracer)}
    return functools.reduce(lambda total, inner: total | _captured(inner, levels - 1), _custom_steps(rule), found)


def _rule_key(step: Step, levels: int) -> Hashable | None:
    """All that the rule does, or None if that is not known."""
    # With symbolic zeros it may do something else for each set of moving operands.
    if levels == 0 or step.params["symbolic_zeros"] or step.closed_over or (rule := rule_if_any(step)) is None:
        return None
    inner = [_rule_key(s, levels - 1) for s in _custom_steps(rule)]
    return None if None in inner else (rule.outline, *inner)


def rule_if_any(step: Step) -> Program | None:
    try:
        return _whole_rule(step)
    except Exception:
        # A value needs no rule. If a derivative is asked for, the interpreter reports what went wrong.
        return None


def _whole_rule(step: Step) -> Program:
    """The tangents of all results, from the operands that the rule sees and then their tangents."""
    # Going through `jax.jvp` would bind the calls inside the rule anew, which forgets what they close over.
    with established_primitives():
        jaxpr, constants, zeros = private.rule_of(step.params).call_wrapped(
            *[False] * (len(step.inputs) - step.closed_over)
        )
    program = Program.of(ClosedJaxpr(jaxpr, constants))
    # JAX leaves out the tangents that are zero. They become constants, in registers that no step uses.
    found, free = iter(program.outputs[len(zeros) :]), -1
    absent = {
        free - i: _instantiated(SymbolicZero(private.tangent_type(y))) for i, y in enumerate(step.types) if zeros[i]
    }
    outputs = tuple(free - i if zero else next(found) for i, zero in enumerate(zeros))
    return Program(program.steps, program.constants | absent, outputs).without(())


def _custom_steps(program: Program) -> list[Step]:
    return [step for step in program.steps if step.has_custom_rule]
