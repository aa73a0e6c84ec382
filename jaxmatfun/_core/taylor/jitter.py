"""A second run of a program, with other roundings where its Taylor terms may cancel.

A quotient whose denominator vanishes nearby, as in expm1(x) / x, has terms that are differences of huge
numbers. So have roots and logarithms. They also magnify the rounding of the values before them.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._core.taylor.program import Step, is_inexact

_EXACT = frozenset(
    {"select_n", "max", "min", "abs", "neg", "convert_element_type", "broadcast_in_dim", "floor", "sign"}
)


@dataclasses.dataclass
class Jitter:
    amount: Any  # relative, and zero in the run that counts
    draws: Iterator[int] = dataclasses.field(default_factory=itertools.count)

    def term(self, term: Array) -> Array:
        return term * (1 + self.amount * self._draw()).astype(term.dtype)

    def value(self, step: Step, value: Any) -> Any:
        return value if step.name in _EXACT or not is_inexact(jax.typeof(value)) else self.term(value)

    def terms(self, terms: Array) -> Array:
        pattern = np.array([0, *(self._draw() for _ in terms[1:])]).reshape(-1, *(1,) * (terms.ndim - 1))
        return terms * (1 + self.amount * pattern).astype(terms.dtype)

    def guard(self, step: Step, varying: Sequence[bool], results: list[Any]) -> list[Any]:
        """A test such as x == 0 holds at one point only, whose branch says nothing of the terms. So take the other."""
        if step.name not in ("eq", "ne") or all(varying):
            return results
        return [jnp.where(self.amount == 0, results[0], step.name == "ne")]

    def _draw(self) -> float:
        """The next number of a fixed sequence with alternating signs, and unrelated sizes from a half to one."""
        count = next(self.draws)
        return (-1) ** count * (1 + (count * math.sqrt(0.5)) % 1) / 2
