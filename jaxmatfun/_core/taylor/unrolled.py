"""Short power series as straight-line code, which XLA fuses into a few passes over the points.

Each term is found when it is first asked for, and known zeros cost nothing. So y' = rule(x, x') needs no
iteration even if the rule mentions y: term k of y asks only for the terms of y below k.
"""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._core import dense, private
from jaxmatfun._core.block_rows.series import Box
from jaxmatfun._core.block_rows.table import Index, subtract
from jaxmatfun._core.taylor import control, effects, special
from jaxmatfun._core.taylor.custom_rules import is_same_function
from jaxmatfun._core.taylor.jitter import Jitter
from jaxmatfun._core.taylor.program import Program, Step, is_inexact
from jaxmatfun._core.taylor.recurrences import BILINEAR, LINEAR, ROOTS
from jaxmatfun._core.tracing.fingerprint import fingerprint

# An array, or None for a term that is known to vanish.
Term = Any
# Past this many expansions of rules, straight-line code is slower to compile than the loops of the interpreter.
_MOST_RULES = 60
_PENDING = object()


class NotUnrolledError(Exception):
    """The program needs the general interpreter."""


class Lazy:
    """A series. One that is linear in a rule's tangents has no first term."""

    def __init__(self, first: Term, find: Callable[[Index], Term]) -> None:
        self.first, self._find = first, find
        self._found: dict[Index, Term] = {}

    def __getitem__(self, index: Index) -> Term:
        if not any(index):
            return self.first
        if index not in self._found:
            self._found[index] = _PENDING
            self._found[index] = self._find(index)
        if self._found[index] is _PENDING:
            raise NotUnrolledError  # a rule that is not linear in its tangents
        return self._found[index]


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
        is_tangent = any(isinstance(x, Lazy) and x.first is None for x in operands)
        if find := self._recurrence(step, operands, results[0], lambda index: series[0][index]):
            series = [Lazy(None if is_tangent else results[0], lambda index: _like(find(index), step.types[0]))]
            return series
        moving = [i for i, x in enumerate(operands) if isinstance(x, Lazy)]
        if step.has_custom_rule and not step.params["symbolic_zeros"]:
            # JAX would hand the rule arrays of zeros for the others, which are not known to vanish.
            moving = sorted(
                {*moving, *(i for i, x in enumerate(step.operand_types) if i >= step.closed_over and is_inexact(x))}
            )
        terms = self._from_rule(step, operands, values, moving)
        places = iter(range(len(results)))
        return [
            Lazy(None if is_tangent else y, functools.partial(terms, next(places))) if is_inexact(aval) else y
            for y, aval in zip(results, step.types, strict=True)
        ]

    def _from_rule(
        self, step: Step, operands: Sequence[Any], values: list[Any], moving: list[int]
    ) -> Callable[[int, Index], Term]:
        """Term `index` of each inexact result. See `Interpreter._from_rule`."""

        @functools.cache
        def rule() -> Program:
            if step.name in _BETTER_RULES:
                return Program.trace(_BETTER_RULES[step.name], values[0], values[0])
            return effects.sealed(step.rule(values, moving))

        @functools.cache
        def linear(index: Index) -> list[Term]:
            terms = [self._lifted(operands[i])[index] for i in moving]
            if all(term is None for term in terms):
                return [None] * len(step.types)
            return rule().run(
                [*values, *(_or_zeros(t, step.operand_types[i]) for t, i in zip(terms, moving, strict=True))]
            )

        @functools.cache
        def rates(v: int) -> list[Any]:
            if next(self._rules) > _MOST_RULES:
                raise NotUnrolledError
            return self.run(rule(), [*operands, *(_rate(self._lifted(operands[i]), v) for i in moving)], is_rule=True)

        def term(place: int, index: Index) -> Term:
            if rule().smooth_registers.isdisjoint(range(len(values), len(values) + len(moving))):
                return None
            if rule().smooth_registers.isdisjoint(moving):
                return linear(index)[place]
            v = _first_variable(index)
            rate = rates(v)[place]
            return _times(rate[index], 1 / index[v]) if isinstance(rate, Lazy) else None

        return term

    def _recurrence(
        self, step: Step, operands: Sequence[Any], first: Array, y: Callable[[Index], Term]
    ) -> Callable[[Index], Term] | None:
        """How to find a term of the result y, for the primitives that have a way of their own."""
        name, a, b = step.name, *(self._lifted(x) for x in (operands[0], operands[-1]))
        if name in BILINEAR:
            return lambda index: _convolve(a.__getitem__, b.__getitem__, index, lambda p, q: step(p, q)[0])
        if name in LINEAR and len(operands) == 1:
            return lambda index: None if a[index] is None else step(a[index])[0]
        if name in ("add", "add_any", "sub"):
            return lambda index: _sum([a[index], _times(b[index], -1) if name == "sub" else b[index]])
        if name == "div":
            shake = self._shaken if isinstance(operands[1], Lazy) else lambda term: term
            return lambda index: shake(
                _over(_sum([shake(a[index]), _times(_convolve(_tail(b), y, index), -1)]), b.first)
            )
        if name in ("tanh", "logistic"):
            return _sigmoid(a, y, first, is_tanh=name == "tanh")
        if name in ROOTS:
            return self._power(a, y, ROOTS[name])
        if name not in ("pow", "integer_pow", "square"):
            return None
        p = b.first if name == "pow" else step.params.get("y", 2)
        if name == "pow" and isinstance(operands[1], Lazy):
            return self._varying_power(a, b, y)
        if isinstance(p, private.Tracer) or np.ndim(p):
            return self._any_power(a, y, p)
        if complex(p).imag == 0 and complex(p).real >= 0 and complex(p).real.is_integer():
            return _whole_power(a, int(complex(p).real)).__getitem__
        return self._power(a, y, p)

    def _power(self, x: Lazy, y: Callable[[Index], Term], p: Any) -> Callable[[Index], Term]:
        """The terms of y = x^p, from x y' = p y x'. At x = 0 they are as in `elementary.power`."""
        at_zero = x.first == 0
        relative = Lazy(None, lambda index: _over(x[index], jnp.where(at_zero, 1, x.first)))

        def term(index: Index) -> Term:
            v = _first_variable(index)
            total = _convolve(lambda i: _times(relative[i], (p + 1) * i[v] / index[v] - 1), y, index)
            if total is None:
                return None
            flat = functools.reduce(operator.and_, (x[i] == 0 for i in _below(index)[1:] if x[i] is not None))
            vanishes = (flat & (p.real > 0)) | (sum(index) < p.real)
            return self._shaken(total * dense.nan_unless(~at_zero | vanishes, x.first.dtype))

        return term

    def _any_power(self, x: Lazy, y: Callable[[Index], Term], p: Array) -> Callable[[Index], Term]:
        """`_power` for an exponent that is known only at run time, and an x that is linear in the first variable."""
        unit = tuple(int(v == 0) for v in range(len(self.box.shape)))
        general, whole = self._power(x, y, p), (p == jnp.round(p.real)) & (p.real >= 0) & (p.real <= self.box.degree)

        def term(index: Index) -> Term:
            if any(x[i] is not None for i in _below(index)[1:] if i != unit):
                raise NotUnrolledError
            if any(index[1:]) or x[unit] is None:
                return None
            k = index[0]
            binomial = functools.reduce(operator.mul, ((p - j) / (j + 1) for j in range(k)))
            # By products, which cost less than a power and do not divide by x.
            rest = functools.reduce(
                operator.mul, (jnp.where(p.real > j, x.first, 1) for j in range(k, self.box.degree)), 1
            )
            return jnp.where(whole, jnp.where(p.real < k, 0, binomial * rest * x[unit] ** k), general(index))

        return term

    def _varying_power(self, x: Lazy, p: Lazy, y: Callable[[Index], Term]) -> Callable[[Index], Term]:
        at_zero = x.first == 0
        safe = Lazy(jnp.where(at_zero, 1, x.first), x.__getitem__)
        (logarithm,) = self.run(Program.trace(jnp.log, safe.first), [safe], is_rule=True)
        exponent = Lazy(None, lambda index: _convolve(p.__getitem__, logarithm.__getitem__, index))

        def term(index: Index) -> Term:
            v, moved = _first_variable(index), [x[i] != 0 for i in _below(index)[1:] if x[i] is not None]
            exists = ~at_zero | (sum(index) < p.first.real) | ~functools.reduce(operator.or_, moved, p.first.real <= 0)
            return _times(_convolve(_rate(exponent, v).__getitem__, y, index), jnp.where(exists, 1 / index[v], jnp.nan))

        return term

    def _shaken(self, term: Term) -> Term:
        return term if term is None or self.jitter is None else self.jitter.term(term)

    @staticmethod
    def _lifted(x: Any) -> Lazy:
        return x if isinstance(x, Lazy) else Lazy(x, lambda _: None)


_LEFT_TO_THE_INTERPRETER = frozenset({*control.RULES, *special.UNARY, "polygamma"})
# JAX's rule adds one to the result, which cancels.
_BETTER_RULES = {"expm1": lambda x, dx: jnp.exp(x) * dx}


def _sigmoid(x: Lazy, y: Callable[[Index], Term], first: Array, *, is_tanh: bool) -> Callable[[Index], Term]:
    """y' = (1 - y²) x' or (y - y²) x'. The slope's first term comes from x, as these would cancel in the tails."""
    z = 2 * x.first if is_tanh else x.first
    decay = jnp.exp(jnp.where(z.real < 0, z, -z))
    linear = -2 * first if is_tanh else 1 - 2 * first

    def rest(index: Index) -> Term:
        return y(index) if any(index) else None

    slope = Lazy(
        (4 if is_tanh else 1) * decay / (1 + decay) ** 2,
        lambda index: _sum([_times(y(index), linear), _times(_convolve(rest, rest, index), -1)]),
    )

    def term(index: Index) -> Term:
        v = _first_variable(index)
        return _times(_convolve(_rate(x, v).__getitem__, slope.__getitem__, index), 1 / index[v])

    return term


def _whole_power(x: Lazy, k: int) -> Lazy:
    def product(a: Lazy, b: Lazy) -> Lazy:
        return Lazy(a.first * b.first, lambda index: _convolve(a.__getitem__, b.__getitem__, index))

    if k < 2:
        return x if k else Lazy(1, lambda _: None)
    half = _whole_power(x, k // 2)
    return product(product(half, half), x) if k % 2 else product(half, half)


def _convolve(
    a: Callable[[Index], Term], b: Callable[[Index], Term], index: Index, multiply: Any = operator.mul
) -> Term:
    """A term of a product. Of each pair the lower term is asked for first, and if it vanishes the other is not."""
    terms = []
    for i in _below(index):
        j = subtract(index, i)
        if (a(i) if sum(i) <= sum(j) else b(j)) is not None and a(i) is not None and b(j) is not None:
            terms.append(multiply(a(i), b(j)))
    return _sum(terms)


def _rate(x: Lazy, v: int) -> Lazy:
    return Lazy(None, lambda index: _times(x[index], index[v]) if index[v] else None)


def _tail(x: Lazy) -> Callable[[Index], Term]:
    return lambda index: x[index] if any(index) else None


def _below(index: Index) -> tuple[Index, ...]:
    return Box(tuple(degree + 1 for degree in index)).indices


def _first_variable(index: Index) -> int:
    return next(v for v, degree in enumerate(index) if degree)


def _sum(terms: Sequence[Term]) -> Term:
    present = [term for term in terms if term is not None]
    return functools.reduce(operator.add, present) if present else None


def _times(term: Term, factor: Any) -> Term:
    return term if term is None or (isinstance(factor, int | float) and factor == 1) else term * factor


def _over(term: Term, divisor: Any) -> Term:
    return None if term is None else term / divisor


def _like(term: Term, aval: Any) -> Term:
    return None if term is None else jnp.broadcast_to(term, aval.shape).astype(aval.dtype)


def _or_zeros(term: Term, aval: Any) -> Array:
    return jnp.zeros(aval.shape, aval.dtype) if term is None else term
