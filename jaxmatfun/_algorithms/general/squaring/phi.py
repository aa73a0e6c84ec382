"""The functions φ_k(z) = Σ z^j / (j + k)!, by a Taylor polynomial and doubling steps. Nothing is divided by A."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._algorithms.general import judge
from jaxmatfun._algorithms.general.squaring import doubt
from jaxmatfun._algorithms.general.squaring.iterate import Iterate, cancellation
from jaxmatfun._algorithms.general.squaring.scaling import (
    DEGREE,
    NORM_BOUND,
    NORM_ORDER,
    Scaled,
    Scaling,
    measure,
    scale_down,
)
from jaxmatfun._core import dense, loops
from jaxmatfun._core.binding.algorithm import Plan, Variation
from jaxmatfun._core.block_rows.block_row import BlockRow, where


@dataclasses.dataclass(frozen=True)
class Phi:
    """Finds all of φ_0 to φ_top. Its frozen array holds the wanted k, along a batch axis of its own."""

    top: int
    has_exponential: bool  # whether φ_0 is wanted

    def plan(self, a: Array, variation: Variation, wanted: Array) -> Plan:
        def evaluate(trial: judge.Trial) -> judge.Evaluation:
            measured = measure(trial.nudged(a, absolute=True), variation.order)
            results, hump = self._all(measured.scaled)
            value, scaling = measured.plan(_chosen(results, wanted))
            # The exponential may have decayed below its errors where the others have not.
            cancelled = cancellation(hump, _chosen(results, wanted).base)
            is_doubtful = measured.shape.is_doubtful(cancelled) & (wanted > 0)
            own = measured.shape, measured.plan(results[0]).value, cancellation(hump, results[0].base)
            return judge.Evaluation(Plan(value, (scaling, *own)), value, is_doubtful)

        value, (scaling, shape, exp, cancelled) = judge.confirmed(evaluate, a.dtype)
        if not self.has_exponential:
            return Plan(value, (scaling, None))
        exp, replaced = doubt.judged(shape, exp, cancelled, lambda: scale_down(BlockRow.of(a), scaling))
        return Plan(jnp.where(wanted == 0, exp, value), (scaling, replaced))

    def __call__(self, x: BlockRow, decisions: tuple[Scaling, Array], wanted: Array) -> BlockRow:
        scaled = scale_down(x, decisions[0])
        exp, *rest = map(scaled.restore, self._all(scaled)[0])
        return _chosen([doubt.follow(x, *decisions, exp) if self.has_exponential else exp, *rest], wanted)

    def _all(self, scaled: Scaled) -> tuple[list[BlockRow], Array]:
        """Each k! φ_k, and the exponential's hump."""
        less_one, rest = _polynomials(scaled.x, scaled.square, scaled.cube, self.top)

        def double(state: tuple[Iterate, list[BlockRow]], left: Array) -> tuple[Iterate, list[BlockRow]]:
            e, rest = state
            return e.squared(left > 0), _doubled(lambda phi: e.y @ phi + phi * e.ones, rest, left)

        last, rest = loops.repeat(double, (Iterate.above_identity(less_one), rest), scaled.halvings)
        return [last.whole(), *rest], last.hump

    def on_diagonal(self, u: BlockRow, wanted: Array) -> BlockRow:
        """φ_k of a block row with a diagonal base, whose exponential is known at each step."""
        bound = NORM_BOUND[jnp.finfo(u.dtype).bits]
        excess = (dense.largest(jnp.abs(u.base)) + max(u.order - NORM_ORDER, 0)) / bound
        halvings = jnp.where(jnp.isfinite(excess), (dense.exponent(excess) + 1).clip(0), 0)
        x = u * dense.power_of_two(-halvings, u.dtype)
        less_one, rest = _polynomials(x, x @ x, x @ x @ x, self.top)

        def double(state: tuple[BlockRow, list[BlockRow]], left: Array) -> tuple[BlockRow, list[BlockRow]]:
            y, rest = state
            square = (y @ y).replace(base=jnp.exp(u.base * dense.power_of_two(1 - left, u.dtype)))
            return where(left > 0, square, y), _doubled(y.__matmul__, rest, left)

        y, rest = loops.repeat(double, (less_one.shift(1), rest), halvings)
        return _chosen([y, *rest], wanted)


def _polynomials(x: BlockRow, x2: BlockRow, x3: BlockRow, top: int) -> tuple[BlockRow, list[BlockRow]]:
    """exp(X) - I, and k! φ_k(X) for k from one, which all start at I."""

    def three_terms(c: Any) -> BlockRow:
        return (c[2] * x2 + c[1] * x).shift(c[0])

    top = max(top, 1)
    c = np.array([1 / math.perm(top + j, j) for j in range(DEGREE)], x.base.real.dtype).reshape(-1, 3)
    start = (three_terms(c[-1]) + 0 * x3).filled()
    results = [loops.scan(lambda y, c: (x3.times(y, stored=True) + three_terms(c), None), start, c[-2::-1])[0]]
    for k in range(top, 1, -1):
        results.insert(0, (x @ results[0] * (1 / k)).shift(1))
    return x @ results[0], results


def _doubled(times_exponential: Callable[[BlockRow], BlockRow], results: list[BlockRow], left: Array) -> list[BlockRow]:
    """2^k φ_k(2X) = exp(X) φ_k(X) + the sum over j from 1 to k of φ_j(X) / (k - j)!, for the block rows k! φ_k."""
    return [
        where(
            left > 0,
            sum(
                (results[j - 1] * (math.comb(k, j) / 2**k) for j in range(1, k + 1)),
                times_exponential(result) * 2.0**-k,
            ),
            result,
        )
        for k, result in enumerate(results, start=1)
    ]


def _chosen(results: list[BlockRow], wanted: Array) -> BlockRow:
    chosen = jax.tree.map(jnp.zeros_like, results[0])
    for k, result in enumerate(results):
        chosen = where(wanted == k, result * (1 / math.factorial(k)), chosen)
    return chosen
