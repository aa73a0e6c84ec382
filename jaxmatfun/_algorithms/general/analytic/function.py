"""An analytic function of a general matrix, by the method that the user chose."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmatfun._algorithms.general import verdict
from jaxmatfun._algorithms.general.analytic import contour, parlett, series
from jaxmatfun._algorithms.general.directions import Directions
from jaxmatfun._algorithms.scalar.function import ScalarFunction
from jaxmatfun._core import dense, rare
from jaxmatfun._core.binding.algorithm import Parameters, Plan, Variation
from jaxmatfun._core.block_rows.block_row import BlockRow

METHODS = ("auto", "schur", "contour")


@dataclasses.dataclass(frozen=True)
class Analytic:
    """`f` takes complex arguments."""

    f: ScalarFunction
    method: str

    def plan(self, a: Array, variation: Variation) -> Plan:
        if self.method == "contour":
            return contour.plan(self.f, a, variation)
        if not self._tries_a_series:
            return parlett.plan(self.f, a, variation)
        attempt = series.attempt(self.f, a, variation._replace(order=min(variation.order, series.HIGHEST_ORDER)))
        attempt = attempt._replace(trusted=attempt.trusted & (variation.order <= series.HIGHEST_ORDER))
        return Plan(
            *verdict.decide(attempt, lambda: parlett.plan(self.f, a, variation), parlett.blank(attempt.value, a))
        )

    def expand(self, x: BlockRow, parameters: Parameters, decisions: Any) -> list[BlockRow]:
        size = dense.exponent(dense.largest(jnp.abs(x.base)))
        directions = Directions.of(x, jnp.minimum(size, 0), jnp.maximum(size, 0))
        x = directions.apply(x)
        if self.method == "contour":
            results = contour.expand(self.f, x, parameters, decisions)
        elif not self._tries_a_series:
            results = parlett.expand(self.f, x, parameters, decisions)
        else:
            fast = series.expand(self.f, x, parameters, decisions.fast)
            results = verdict.follow(decisions, fast, lambda: parlett.expand(self.f, x, parameters, decisions.safe))
        return [directions.undo(result) for result in results]

    def trace(self, a: Array, parameters: Parameters) -> Array:
        if not self._tries_a_series:
            return parlett.trace(self.f, a, parameters)
        value, _, trusted, _ = series.attempt(self.f, a, Variation(0, parameters))
        total = dense.trace(value)
        return rare.branch(~trusted, lambda: jnp.where(trusted, total, parlett.trace(self.f, a, parameters)), total)

    @property
    def _tries_a_series(self) -> bool:
        """Only the eigenvalues can show which pieces of a piecewise f count."""
        return self.method == "auto" and self.f.is_one_formula
