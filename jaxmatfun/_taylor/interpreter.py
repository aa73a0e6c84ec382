"""Run a program on power series.

`jax.experimental.jet` has one variable, ignores `custom_jvp` rules and unrolls every recurrence.
Here a primitive without a recurrence of its own is expanded from its JVP rule.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._binding import primitive
from jaxmatfun._rows.series import Box, Series, value_of
from jaxmatfun._taylor import control, elementary
from jaxmatfun._taylor.program import Program, Step

_BILINEAR = frozenset({"mul", "dot_general", "conv_general_dilated"})
# These only spare the general test for linearity its tracing.
_LINEAR = frozenset({"add", "sub", "neg", "add_any", "broadcast_in_dim", "reshape", "transpose", "select_n"})
_MOST_RULE_EXPANSIONS = 1000


@dataclasses.dataclass
class _Pending:
    """A step whose series is being found from its JVP rule, which may mention the step itself."""

    step: Step
    operands: Sequence[Any]
    guess: list[Any]
    was_read: bool = False


@dataclasses.dataclass(frozen=True)
class Interpreter:
    box: Box
    pending: tuple[_Pending, ...] = ()
    expansions: Iterator[int] = dataclasses.field(default_factory=itertools.count)

    def run(self, program: Program, arguments: Sequence[Any]) -> list[Any]:
        """Arguments and results are `Series`, or arrays where they are constant."""
        return program.run(arguments, self._apply)

    def _apply(self, step: Step, *operands: Any) -> Sequence[Any]:
        if not any(isinstance(x, Series) for x in operands):
            return step(*operands)
        if step.primitive is primitive.frozen_p or not any(map(_is_inexact, step.types)):
            return step(*map(value_of, operands))
        if step.primitive is primitive.report_p:
            (value,) = step(*map(value_of, operands))
            return [Series(operands[0].terms.at[0].set(value)) if isinstance(operands[0], Series) else value]
        if step.primitive is primitive.row_p:
            return self._matrix_function(step, operands)
        if step.primitive.name in control.RULES:
            return control.RULES[step.primitive.name](self.box, self.run, step, operands)
        terms = self._by_recurrence(step, operands)
        if terms is not None:
            (value,) = step(*map(value_of, operands))
            return [Series(terms.astype(value.dtype).at[0].set(value))]
        return self._by_jvp_rule(step, operands)

    def _by_recurrence(self, step: Step, operands: Sequence[Any]) -> Array | None:
        name, box, last = step.primitive.name, self.box, operands[-1]
        if name in elementary.UNARY:
            return elementary.UNARY[name](box, last.terms)
        if name == "integer_pow":
            return elementary.integer_power(box, last.terms, step.params["y"])
        if name in _BILINEAR and all(isinstance(x, Series) for x in operands):
            return box.multiply(operands[0].terms, last.terms, lambda a, b: step(a, b)[0])
        if name not in ("div", "pow") or (name == "div" and not isinstance(last, Series)):
            return None
        like = step.types[0]
        a, b = (
            jax.vmap(lambda term: jnp.broadcast_to(term, like.shape).astype(like.dtype))(box.terms(x)) for x in operands
        )
        if name == "div":
            return elementary.divide(box, a, b)
        if isinstance(last, Series):
            return elementary.varying_power(box, a, b)
        if not isinstance(last, jax.core.Tracer) and np.ndim(last) == 0 and (p := complex(last)) == int(p.real):
            return elementary.integer_power(box, a, int(p.real))
        return elementary.power(box, a, b[0])

    def _by_jvp_rule(self, step: Step, operands: Sequence[Any]) -> Sequence[Any]:
        for outer in self.pending:
            if _same(outer.operands, operands) and outer.step.operation == step.operation:
                outer.was_read = True
                return outer.guess
        values = [value_of(x) for x in operands]
        results = step(*values)
        varied = [i for i, x in enumerate(operands) if isinstance(x, Series)]
        moving = [i for i, aval in enumerate(step.types) if _is_inexact(aval)]

        def slope(values: Sequence[Any], tangents: Sequence[Array]) -> list[Array]:
            def restricted(*xs: Array) -> list[Array]:
                outputs = step(*_replaced(values, varied, xs))
                return [outputs[i] for i in moving]

            return jax.jvp(restricted, [values[i] for i in varied], list(tangents))[1]

        tangents = [values[i] for i in varied]
        if step.primitive.name not in _LINEAR:
            rule = Program.trace(slope, values, tangents)
            if not rule.reads(range(len(values), len(values) + len(varied))):
                return results
            if _is_curved(slope, values, varied):
                # Each enclosing rule is integrated once, so this deep only the value still counts.
                too_deep = len(self.pending) > self.box.degree
                return results if too_deep else self._integrate(step, rule, operands, results, moving)
        higher = jax.vmap(lambda *ts: slope(values, ts))(*(operands[i].terms[1:] for i in varied))
        series = [Series(jnp.concatenate([results[i][None], rest])) for i, rest in zip(moving, higher, strict=True)]
        return _replaced(results, moving, series)

    def _integrate(
        self, step: Step, rule: Program, operands: Sequence[Any], results: list[Any], moving: list[int]
    ) -> list[Any]:
        """Solve y' = rule(x, x'). If the rule mentions y, each pass makes one more degree right."""
        if next(self.expansions) > _MOST_RULE_EXPANSIONS:
            raise ValueError(
                f"the derivative rules of '{step.primitive.name}' branch too fast to expand to degree "
                f"{self.box.degree}. Write the function with simpler operations."
            )
        rates = [Series(self.box.rate(x.terms)) for x in operands if isinstance(x, Series)]

        def improve(guess: list[Any]) -> tuple[list[Any], bool]:
            entry = _Pending(step, operands, _replaced(results, moving, guess))
            slopes = dataclasses.replace(self, pending=(*self.pending, entry)).run(rule, [*operands, *rates])
            pairs = zip(slopes, moving, strict=True)
            return [Series(self.box.integrate(self.box.terms(s), results[i])) for s, i in pairs], entry.was_read

        start = [Series(self.box.constant(results[i])) for i in moving]
        found, mentions_itself = improve(start)
        if mentions_itself:
            found = lax.fori_loop(0, self.box.degree, lambda _, guess: improve(guess)[0], start)
        return _replaced(results, moving, found)

    def _matrix_function(self, step: Step, operands: Sequence[Any]) -> list[Series]:
        indices = self.box.indices
        given = [
            dict(zip(indices, x.terms, strict=True)) if isinstance(x, Series) else {indices[0]: x} for x in operands
        ]
        return [
            Series(jnp.stack([terms.get(index, jnp.zeros_like(terms[indices[0]])) for index in indices]))
            for terms in primitive.expand(step.params["call"], given, indices)
        ]


def _is_curved(slope: Callable[..., list[Array]], values: Sequence[Any], varied: Sequence[int]) -> bool:
    """False for what is linear near the point, such as a maximum, a choice or a gather."""

    def curvature(nudges: list[Array], values: Sequence[Any], tangents: list[Array]) -> list[Array]:
        point = [values[i] for i in varied]
        return jax.jvp(lambda *xs: slope(_replaced(values, varied, xs), tangents), point, nudges)[1]

    like = [values[i] for i in varied]
    return Program.trace(curvature, like, values, like).reads(range(len(varied)))


def _is_inexact(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.inexact)


def _same(these: Sequence[Any], those: Sequence[Any]) -> bool:
    return len(these) == len(those) and all(a is b for a, b in zip(these, those, strict=True))


def _replaced(items: Sequence[Any], positions: Sequence[int], replacements: Sequence[Any]) -> list[Any]:
    new = dict(zip(positions, replacements, strict=True))
    return [new.get(i, item) for i, item in enumerate(items)]
