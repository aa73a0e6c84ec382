"""Roots, the logarithm, powers and the sign: an iteration, with a Schur form behind it."""

import dataclasses
from typing import Any, Protocol

from jax import Array

from jaxmatfun._binding.algorithm import Parameters, Plan, Variation
from jaxmatfun._general import verdict
from jaxmatfun._general.balancing import Normalised, Scales
from jaxmatfun._rows.row import Row


class FastWay(Protocol):
    """Results are those of the undivided row."""

    def attempt(self, normal: Normalised, variation: Variation, /) -> verdict.Attempt: ...

    def rows(self, normal: Normalised, parameters: Parameters, decisions: Any, /) -> list[Row]: ...


class SafeWay(Protocol):
    def plan(self, normal: Normalised, variation: Variation, /) -> Plan: ...

    def blank(self, value: Array, a: Array, /) -> Any:
        """Zeros in the shapes of the plan's decisions."""

    def rows(self, normal: Normalised, parameters: Parameters, decisions: Any, /) -> list[Row]: ...


@dataclasses.dataclass(frozen=True)
class Safeguarded:
    """Without a safe way, what the fast one cannot be trusted with is NaN."""

    fast: FastWay
    safe: SafeWay | None

    @property
    def has_few_products(self) -> bool:
        return getattr(self.fast, "has_few_products", False)

    def plan(self, a: Array, variation: Variation) -> Plan:
        normal, safe = Normalised.of(Row.of(a), Scales.of(a)), self.safe
        attempt = self.fast.attempt(normal, variation)
        if safe is None:
            value, choice = verdict.fast_or_nan(attempt)
        else:
            value, choice = verdict.decide(attempt, lambda: safe.plan(normal, variation), safe.blank(attempt.value, a))
        return Plan(normal.restore(Row.of(value)).base, (normal.scales, choice))

    def expand(self, x: Row, parameters: Parameters, decisions: tuple[Scales, verdict.Choice]) -> list[Row]:
        (scales, choice), safe = decisions, self.safe
        normal = Normalised.of(x, scales)
        rows = self.fast.rows(normal, parameters, choice.fast)
        if safe is not None:
            rows = verdict.follow(choice, rows, lambda: safe.rows(normal, parameters, choice.safe))
        return [normal.restore(row) for row in rows]
