"""Run a program on power series.

`jax.experimental.jet` has one variable, ignores `custom_jvp` rules and unrolls every recurrence.
Here a primitive without a recurrence of its own is expanded from its JVP rule.
"""

import contextlib
import dataclasses
import itertools
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmatfun._core import loops
from jaxmatfun._core.binding import primitive, two_way
from jaxmatfun._core.block_rows.series import Box, Series, value_of, with_term
from jaxmatfun._core.taylor import chains, control, effects, recurrences
from jaxmatfun._core.taylor.custom_rules import is_same_function
from jaxmatfun._core.taylor.jitter import Jitter
from jaxmatfun._core.taylor.program import Program, Step, is_inexact
from jaxmatfun._core.tracing.fingerprint import fingerprint
from jaxmatfun._core.tracing.reverse_rules import own_code

# The most rules that are expanded for one series. A rule that calls two others doubles their number with each degree,
# and this many take about a minute to trace.
_MOST_RULE_EXPANSIONS = 1000
# A chain of rules may nest once for each term. Python's default stack has room for this many, beside JAX's frames.
_ROOM_FOR_RULES, _DEFAULT_FRAMES, _FRAMES_PER_RULE = 16, 1000, 12


@dataclasses.dataclass
class _Unknown:
    """A step whose series is being found from its JVP rule, which may mention the step itself."""

    step: Step
    operands: Sequence[Any]
    guess: list[Any]
    was_read: bool = False


@dataclasses.dataclass(frozen=True)
class Interpreter:
    """`sealed` means that it runs inside a primitive, on a scalar function."""

    box: Box
    sealed: bool = False
    jitter: Jitter | None = None
    unknowns: tuple[_Unknown, ...] = ()
    expansions: Iterator[int] = dataclasses.field(default_factory=itertools.count)
    # The series that are known to be linear in the first variable, and to hold no other.
    lines: list[Series] = dataclasses.field(default_factory=list)

    def run(self, program: Program, arguments: Sequence[Any]) -> list[Any]:
        """Arguments and results are `Series`, or arrays where they are constant."""

        def apply(step: Step, *operands: Any) -> Sequence[Any]:
            if not any(isinstance(x, Series) for x in operands):
                return step(*operands)
            effects.refuse_writes(step)
            if program.needs_series(step):
                return self._expand(step, operands)
            results = step(*map(value_of, operands))
            if self.jitter and not self.unknowns:
                return self.jitter.guard(step, [isinstance(x, Series) for x in operands], results)
            return results

        return program.run(arguments, apply)

    def _expand(self, step: Step, operands: Sequence[Any]) -> Sequence[Any]:
        values = [value_of(x) for x in operands]
        if step.primitive is primitive.frozen_p:
            degrees = [self.box.degree * isinstance(x, Series) for x in operands]
            return step.primitive.bind(*values, call=step.params["call"].differentiated(degrees))
        if step.primitive is primitive.block_row_p:
            return self._matrix_function(step, operands)
        if rule := control.rule_for(step):
            return rule(self.box, self.run, step, operands)
        if code := own_code(step.primitive, step.params):
            two_way.warn_of_unused_rule()
            return self.run(Program.trace(code, *values), operands)
        if step.primitive is two_way.two_way_p:
            return self.run(Program.trace(step.params["derivative"], *values), operands)
        return self._from_recurrence(step, operands) or self._from_rule(step, operands)

    def _from_recurrence(self, step: Step, operands: Sequence[Any]) -> list[Series] | None:
        """A step's series from its own recurrence, or None if it has none. Jitter enters wherever terms may cancel."""
        values = [value_of(x) for x in operands]
        jitter = self.jitter if recurrences.is_singular(step, not isinstance(operands[-1], Series)) else None
        if jitter and step.name == "div" and isinstance(operands[0], Series):
            operands = [Series(jitter.terms(operands[0].terms)), operands[1]]
        are_lines = all(any(x is line for line in self.lines) for x in operands if isinstance(x, Series))
        terms = recurrences.expand(self.box, step, operands, flat_is_constant=self.sealed, are_lines=are_lines)
        if terms is None:
            return None
        (value,), terms = step(*values), jitter.terms(terms) if jitter else terms
        if self.jitter and not self.unknowns:
            value = self.jitter.value(step, value)
        result = Series(with_term(terms.astype(value.dtype), 0, value))
        if are_lines and recurrences.is_affine(step, operands):
            self.lines.append(result)
        return [result]

    def _from_rule(self, step: Step, operands: Sequence[Any]) -> Sequence[Any]:
        """Any step y = g(x) has a JVP rule, dy = rule(x, dx). What follows depends on what the rule reads."""
        values = [value_of(x) for x in operands]
        for unknown in self.unknowns:
            if _same(unknown.operands, operands) and is_same_function(unknown.step, step, self.box.degree):
                unknown.was_read = True
                return unknown.guess
        results = step(*values)
        if self.jitter and not self.unknowns:
            results = [self.jitter.value(step, y) for y in results]
        if (terms := chains.expand(self.box, step, operands)) is not None:
            return _merged(results, [terms])
        moving = [i for i, x in enumerate(operands) if isinstance(x, Series)]
        rule = step.rule(values, moving)
        rule = effects.sealed(rule) if self.sealed else rule
        if rule.smooth_registers.isdisjoint(range(len(values), len(values) + len(moving))):
            return results  # not dx: g is constant nearby, as `floor` is
        if rule.smooth_registers.isdisjoint(moving):
            # Not x: g is linear nearby, as a maximum or a gather is.
            higher = jax.vmap(lambda *dx: rule.run([*values, *dx]))(*(operands[i].terms[1:] for i in moving))
            return _merged(results, [jnp.concatenate([jnp.zeros_like(y[:1]), y]) for y in higher])
        # Each enclosing rule is integrated once, so this deep only the value still counts.
        if len(self.unknowns) > self.box.degree:
            return results
        with _room_for(len(self.unknowns)):
            return self._integrate(step, rule, operands, results)

    def _integrate(self, step: Step, rule: Program, operands: Sequence[Any], results: list[Any]) -> list[Any]:
        """Find y from y' = rule(x, x'), by running the rule on series and integrating term by term.

        For y = atan(x) the rule is x' / (1 + x²), and one pass is enough. A rule of tan(x) would be x' (1 + y²),
        which mentions y. With x = t, the guess y = 0 gives y' = 1, so y = t. That gives y' = 1 + t², so
        y = t + t³/3. Each pass makes at least one more term right.
        """
        if next(self.expansions) > _MOST_RULE_EXPANSIONS:
            raise ValueError(
                f"the derivative rules of '{step.name}' branch too fast to expand to degree "
                f"{self.box.degree}. Write the function with simpler operations."
            )
        rates = [self.box.rates(x.terms) for x in operands if isinstance(x, Series)]
        # What depends on x alone stays outside `vmap`, or a rule that calls on others would nest as many traces.
        of_x, linear = rule.split(range(len(operands), len(operands) + len(rates)))

        def improve(guess: list[Array]) -> tuple[list[Array], bool]:
            unknown = _Unknown(step, operands, _merged(results, guess))
            inner = dataclasses.replace(self, unknowns=(*self.unknowns, unknown))
            factors = dict(zip(of_x.outputs, inner.run(of_x, operands), strict=True))
            bound = dataclasses.replace(linear, constants=factors)

            def rates_of_y(*rates_of_x: Array) -> list[Array]:
                return [self.box.terms(y) for y in inner.run(bound, [*operands, *map(Series, rates_of_x)])]

            return [self.box.from_rates(y) for y in jax.vmap(rates_of_y)(*rates)], unknown.was_read

        start = [jnp.zeros_like(self.box.constant(y)) for y in results if is_inexact(jax.typeof(y))]
        found, mentions_itself = improve(start)
        if mentions_itself:
            found = loops.fori_loop(0, self.box.degree, lambda _, guess: improve(guess)[0], start)
        return _merged(results, found)

    def _matrix_function(self, step: Step, operands: Sequence[Any]) -> list[Series]:
        indices = self.box.indices
        given = [
            dict(zip(indices, x.terms, strict=True)) if isinstance(x, Series) else {indices[0]: x} for x in operands
        ]
        return [
            Series(jnp.stack([terms.get(index, jnp.zeros_like(terms[indices[0]])) for index in indices]))
            for terms in primitive.expand(step.params["call"], given, indices)
        ]


@contextlib.contextmanager
def _room_for(rules: int) -> Iterator[None]:
    """Python's stack is as deep as so many nested rules need, for as long as they are being traced."""
    before, needed = sys.getrecursionlimit(), _DEFAULT_FRAMES + _FRAMES_PER_RULE * (rules - _ROOM_FOR_RULES)
    if is_raised := needed > max(before, _DEFAULT_FRAMES):
        sys.setrecursionlimit(needed)
    try:
        yield
    finally:
        if is_raised:
            sys.setrecursionlimit(before)


def _merged(results: Sequence[Any], terms: Sequence[Array]) -> list[Any]:
    """The results, with the inexact ones as the first terms of these series."""
    rest = iter(terms)
    return [Series(with_term(next(rest), 0, y)) if is_inexact(jax.typeof(y)) else y for y in results]


def _same(these: Sequence[Any], those: Sequence[Any]) -> bool:
    """Constants are traced anew in a rule, so small ones are compared by value."""

    def same(a: Any, b: Any) -> bool:
        return a is b or (not isinstance(a, Series) and not isinstance(b, Series) and fingerprint(a) == fingerprint(b))

    return len(these) == len(those) and all(map(same, these, those))
