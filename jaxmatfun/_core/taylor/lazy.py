"""Power series whose terms are separate arrays, each found when it is first asked for. Known zeros cost nothing.

`LazyBox` has the arithmetic of `Box`, so the recurrences of `elementary` become straight-line code on it.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp

from jaxmatfun._core.block_rows.series import Box
from jaxmatfun._core.block_rows.table import Index, subtract


class _Zero:
    """A term that is known to vanish."""

    __array_ufunc__ = None  # so that NumPy's numbers leave a product with it to the methods here

    def __add__(self, other: Any) -> Any:
        return other

    def __sub__(self, other: Any) -> Any:
        return -other

    def __mul__(self, _: Any = None) -> "_Zero":
        return self

    __radd__ = __rsub__ = __add__
    __rmul__ = __truediv__ = __neg__ = __mul__


ZERO = _Zero()
# An array, or `ZERO`.
Term = Any
_PENDING = object()


class NotUnrolledError(Exception):
    """The program needs the general interpreter."""


class Lazy:
    """A series. Its first term also has the index 0."""

    __array_ufunc__ = None

    def __init__(self, first: Term, find: Callable[[Index], Term] = lambda _: ZERO) -> None:
        self.first, self._find = first, find
        self.found: dict[Index, Term] = {}

    def __getitem__(self, index: Any) -> Term:
        if index == 0 or not any(index):
            return self.first
        if index not in self.found:
            self.found[index] = _PENDING
            self.found[index] = self._find(index)
        if self.found[index] is _PENDING:
            raise NotUnrolledError  # a rule that is not linear in its tangents
        return self.found[index]

    def __mul__(self, factor: Any) -> "Lazy":
        return Lazy(times(self.first, factor), lambda index: times(self[index], factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Lazy":
        return Lazy(self.first / divisor, lambda index: self[index] / divisor)

    def __sub__(self, other: "Lazy") -> "Lazy":
        return Lazy(self.first - other.first, lambda index: self[index] - other[index])


@dataclasses.dataclass(frozen=True)
class LazyBox:
    degree: int
    shake: Callable[[Term], Term] = lambda term: term  # applied to each term that a recurrence finds

    def constant(self, value: Term) -> Lazy:
        return Lazy(value)

    def starting_at(self, first: Term, x: Lazy) -> Lazy:
        return Lazy(first, x.__getitem__)

    def multiply(self, a: Lazy, b: Lazy) -> Lazy:
        return Lazy(a.first * b.first, lambda index: convolve(index, a, b))

    def solve(self, first: Any, rule: Callable[..., Any]) -> Any:
        def find(place: int, index: Index) -> Term:
            for each in unknowns:
                each.found[index] = ZERO
            terms = rule(index, sum(index), jax.tree.unflatten(tree, unknowns), functools.partial(convolve, index))
            for each, term in zip(unknowns, jax.tree.leaves(terms), strict=True):
                each.found[index] = term if term is ZERO else self.shake(term)
            return unknowns[place].found[index]

        firsts, tree = jax.tree.flatten(first)
        unknowns = [Lazy(term, functools.partial(find, place)) for place, term in enumerate(firsts)]
        return jax.tree.unflatten(tree, unknowns)

    def rate(self, x: Lazy) -> Lazy:
        return Lazy(ZERO, lambda index: times(x[index], sum(index)))

    def integrate(self, rate: Lazy, first: Term) -> Lazy:
        return Lazy(first, lambda index: times(rate[index], 1 / sum(index)))

    def where(self, condition: Any, a: Lazy, b: Lazy) -> Lazy:
        def choose(index: Any) -> Term:
            both = [0 if term is ZERO else term for term in (a[index], b[index])]
            return ZERO if a[index] is b[index] is ZERO else jnp.where(condition, *both)

        return Lazy(choose(0), choose)

    def by_degrees(self, y: Lazy, x: Lazy, factor: Callable[[Any, Any], Any]) -> Lazy:
        def term(index: Index) -> Term:
            # A later term of x may not exist yet, and cannot change this one of y.
            none = jnp.array(jnp.inf, jnp.finfo(x.first.dtype).dtype)
            degrees = (jnp.where(x[i] != 0, sum(i), none) for i in _below(index)[1:] if x[i] is not ZERO)
            return y[index] * factor(sum(index), functools.reduce(jnp.minimum, degrees, none))

        return Lazy(y.first, term)

    def fold(self, step: Callable[[Lazy, Any], Lazy], start: Lazy, numbers: Iterable[Any]) -> Lazy:
        return functools.reduce(step, numbers, start)


def line(point: Term, step: Term) -> Lazy:
    """point + step t, in the first variable t."""
    return Lazy(point, lambda index: step if sum(index) == index[0] == 1 else ZERO)


def convolve(index: Index, a: Lazy, b: Lazy, multiply: Callable[[Term, Term], Term] = operator.mul) -> Term:
    """A term of a product. Of each pair the lower term is asked for first, and if it vanishes the other is not."""
    total: Term = ZERO
    for i in _below(index):
        j = subtract(index, i)
        if (a[i] if sum(i) <= sum(j) else b[j]) is not ZERO and a[i] is not ZERO and b[j] is not ZERO:
            total += multiply(a[i], b[j])
    return total


def times(term: Term, factor: Any) -> Term:
    return term if isinstance(factor, int | float) and factor == 1 else term * factor


def _below(index: Index) -> tuple[Index, ...]:
    return Box(tuple(degree + 1 for degree in index)).indices
