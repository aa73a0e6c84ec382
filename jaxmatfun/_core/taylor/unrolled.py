"""Short power series as straight-line code, which XLA fuses into a few passes over the points.

On lazy series, y' = rule(x, x') needs no iteration even if the rule mentions y: term k of y asks only for the terms
of y below k.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmatfun._core.block_rows.series import Box
from jaxmatfun._core.block_rows.table import Index
from jaxmatfun._core.taylor import control, effects, recurrences, special
from jaxmatfun._core.taylor.custom_rules import is_same_function
from jaxmatfun._core.taylor.jitter import Jitter
from jaxmatfun._core.taylor.lazy import ZERO, Lazy, LazyBox, NotUnrolledError, Term, convolve, times
from jaxmatfun._core.taylor.program import Program, Step, is_inexact
from jaxmatfun._core.tracing.fingerprint import fingerprint

# Past this many expansions of rules, straight-line code is slower to compile than the loops of the interpreter.
_MOST_RULES = 60
_LEFT_TO_THE_INTERPRETER = frozenset({*control.RULES, *special.UNARY, "polygamma"})


@dataclasses.dataclass
class Unrolled:
    """Runs a scalar function, inside a primitive."""

    box: Box
    jitter: Jitter | None = None
    _known: dict[Hashable, list[tuple[Step, list[Any]]]] = dataclasses.field(default_factory=dict)
    _rules: Iterator[int] = dataclasses.field(default_factory=itertools.count)

    def run(self, program: Program, arguments: Sequence[Any], *, is_rule: bool = False) -> list[Any]:
        def apply(step: Step, *operands: Any) -> list[Any]:
            varying = [isinstance(x, Lazy) for x in operands]
            expand = any(varying) and program.needs_series(step)
            # Equal steps share their series, which is what lets a rule mention its own function.
            same = self._known.setdefault((step.computation, expand, fingerprint(operands)), [])
            for other, results in same:
                if is_same_function(step, other, self.box.degree):
                    return results
            results = self._expand(step, operands, is_rule) if expand else step(*self._values(step, operands))
            if self.jitter and any(varying) and not is_rule:
                results = self.jitter.guard(step, varying, results)
            same.append((step, results))
            return results

        return program.run(arguments, apply)

    def _values(self, step: Step, operands: Sequence[Any]) -> list[Any]:
        return [
            _or_zeros(x.first, aval) if isinstance(x, Lazy) else x
            for x, aval in zip(operands, step.operand_types, strict=True)
        ]

    def _expand(self, step: Step, operands: Sequence[Any], is_rule: bool) -> list[Any]:
        if (
            step.name in _LEFT_TO_THE_INTERPRETER
            or "call" in step.params
            or step.name.startswith(("custom_vjp", "call_hi"))
        ):
            raise NotUnrolledError
        values = self._values(step, operands)
        results = [self.jitter.value(step, y) if self.jitter and not is_rule else y for y in step(*values)]
        # A series that is linear in a rule's tangents has no first term.
        is_tangent = any(isinstance(x, Lazy) and x.first is ZERO for x in operands)
        if find := self._recurrence(step, operands):
            return [Lazy(ZERO if is_tangent else results[0], lambda index: _like(find(index), step.types[0]))]
        moving = [i for i, x in enumerate(operands) if isinstance(x, Lazy)]
        if step.has_custom_rule and not step.params["symbolic_zeros"]:
            # JAX would hand the rule arrays of zeros for the others, which are not known to vanish.
            moving = sorted(
                {*moving, *(i for i, x in enumerate(step.operand_types) if i >= step.closed_over and is_inexact(x))}
            )
        terms = self._from_rule(step, operands, values, moving)
        places = iter(range(len(results)))
        return [
            Lazy(ZERO if is_tangent else y, functools.partial(terms, next(places))) if is_inexact(aval) else y
            for y, aval in zip(results, step.types, strict=True)
        ]

    def _from_rule(
        self, step: Step, operands: Sequence[Any], values: list[Any], moving: list[int]
    ) -> Callable[[int, Index], Term]:
        """Term `index` of each inexact result. See `Interpreter._from_rule`."""

        @functools.cache
        def rule() -> Program:
            return effects.sealed(step.rule(values, moving))

        @functools.cache
        def linear(index: Index) -> list[Term]:
            terms = [_lifted(operands[i])[index] for i in moving]
            if all(term is ZERO for term in terms):
                return [ZERO] * len(step.types)
            return rule().run(
                [*values, *(_or_zeros(t, step.operand_types[i]) for t, i in zip(terms, moving, strict=True))]
            )

        @functools.cache
        def rates(v: int) -> list[Any]:
            if next(self._rules) > _MOST_RULES:
                raise NotUnrolledError
            return self.run(rule(), [*operands, *(_rate(_lifted(operands[i]), v) for i in moving)], is_rule=True)

        def term(place: int, index: Index) -> Term:
            if rule().smooth_registers.isdisjoint(range(len(values), len(values) + len(moving))):
                return ZERO
            if rule().smooth_registers.isdisjoint(moving):
                return linear(index)[place]
            v = next(v for v, degree in enumerate(index) if degree)
            rate = rates(v)[place]
            return times(rate[index], 1 / index[v]) if isinstance(rate, Lazy) else ZERO

        return term

    def _recurrence(self, step: Step, operands: Sequence[Any]) -> Callable[[Index], Term] | None:
        """How to find a term of the result, for the primitives that have a way of their own."""
        name, a, b = step.name, _lifted(operands[0]), _lifted(operands[-1])
        if name in recurrences.BILINEAR:
            return lambda index: convolve(index, a, b, lambda p, q: step(p, q)[0])
        if name in recurrences.LINEAR and len(operands) == 1:
            return lambda index: ZERO if a[index] is ZERO else step(a[index])[0]
        if name in ("add", "add_any", "sub"):
            return lambda index: a[index] - b[index] if name == "sub" else a[index] + b[index]
        box, is_fixed = LazyBox(self.box.degree), not isinstance(operands[-1], Lazy)
        if (jitter := self.jitter) and recurrences.is_singular(step, is_fixed):
            box = LazyBox(self.box.degree, jitter.term)
            if name == "div":
                operands = [Lazy(a.first, lambda index: ZERO if a[index] is ZERO else jitter.term(a[index])), b]

        def terms_of(x: Any) -> Lazy:
            return x if isinstance(x, Lazy) else Lazy(jnp.asarray(x, step.types[0].dtype))

        found = recurrences.nonlinear(box, step, operands, terms_of, is_fixed=is_fixed, flat_is_constant=True)
        return None if found is None else found.__getitem__


def _lifted(x: Any) -> Lazy:
    return x if isinstance(x, Lazy) else Lazy(x)


def _rate(x: Lazy, v: int) -> Lazy:
    return Lazy(ZERO, lambda index: times(x[index], index[v]) if index[v] else ZERO)


def _like(term: Term, aval: Any) -> Term:
    return ZERO if term is ZERO else jnp.broadcast_to(term, aval.shape).astype(aval.dtype)


def _or_zeros(term: Term, aval: Any) -> Array:
    return jnp.zeros(aval.shape, aval.dtype) if term is ZERO else term
