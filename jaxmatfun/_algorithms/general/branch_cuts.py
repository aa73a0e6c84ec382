"""Roots, the logarithm, powers and the sign: an iteration, with a Schur form behind it."""

import dataclasses
import functools
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxmatfun._algorithms.general import judge, verdict
from jaxmatfun._algorithms.general.balancing import Normalised, Scales
from jaxmatfun._core import dense
from jaxmatfun._core.binding.algorithm import Parameters, Plan, Variation
from jaxmatfun._core.block_rows.block_row import BlockRow


class FastWay(Protocol):
    """An iteration. Its results are those of the balanced matrix before it was divided by 4^power."""

    def attempt(self, normal: Normalised, variation: Variation, /) -> verdict.Attempt: ...

    def expand(self, normal: Normalised, parameters: Parameters, decisions: Any, /) -> list[BlockRow]: ...


class Found(NamedTuple):
    """What a safe way makes of A."""

    value: Array
    decisions: Any
    doubt: Array
    schur_vectors: Array
    exists: Array | bool = True  # if not, A is real and the value is the real part of a complex one
    # Whether f has a zero slope at zero, as a power above one has. Such an f needs no digit of a tiny eigenvalue, and
    # gains nothing from balancing.
    is_flat_at_zero: Array | bool = False


class SafeWay(Protocol):
    floor: float  # the size below which its result counts as zero

    def evaluate(self, normal: Normalised, variation: Variation, /) -> Found: ...

    def blank(self, value: Array, a: Array, /) -> Any:
        """Zeros in the shapes of the plan's decisions."""

    def expand(self, normal: Normalised, parameters: Parameters, decisions: Any, /) -> list[BlockRow]: ...


@dataclasses.dataclass(frozen=True)
class Safeguarded:
    """A fast way with a safe one behind it. Without a safe way, a result that is not trusted is NaN."""

    fast: FastWay
    safe: SafeWay | None

    def plan(self, a: Array, variation: Variation) -> Plan:
        normal, safe = Normalised.of(BlockRow.of(a), Scales.of(a)), self.safe
        attempt = self.fast.attempt(normal, variation)
        needs_a_residual = normal.scales.is_far_from_the_user_s & jnp.logical_not(attempt.is_scale_free)
        recheck = verdict.Recheck(needs_a_residual, functools.partial(normal.holds_for_the_user, attempt.value))
        attempt = attempt._replace(value=normal.restore(BlockRow.of(attempt.value)).base)
        value, choice = verdict.decide(
            attempt,
            None if safe is None else functools.partial(_safely, safe, a, normal.scales, variation),
            None if safe is None else (normal.scales, safe.blank(attempt.value, a)),
            recheck,
        )
        return Plan(value, (normal.scales, choice))

    def expand(self, x: BlockRow, parameters: Parameters, decisions: tuple[Scales, verdict.Choice]) -> list[BlockRow]:
        def expand(way: FastWay | SafeWay, scales: Scales, decisions: Any) -> list[BlockRow]:
            normal = Normalised.of(x, scales)
            return [normal.restore(result) for result in way.expand(normal, parameters, decisions)]

        (scales, choice), safe = decisions, self.safe
        fast = expand(self.fast, scales, choice.fast)
        return fast if safe is None else verdict.follow(choice, fast, lambda: expand(safe, *choice.safe))


def _safely(way: SafeWay, a: Array, balanced: Scales, variation: Variation) -> Plan:
    """The safe way's plan, in the balanced or the user's coordinates, whichever is more accurate.

    A Schur form is accurate in norm only, so its coordinates matter. The decisions start with those that it took.
    """

    def evaluate(trial: judge.Trial) -> judge.Evaluation:
        assert trial.is_balanced is not None
        assert trial.is_nudged_in_norm is not None
        scales = balanced.only_where(trial.is_balanced, a)
        normal = Normalised.of(BlockRow.of(a), scales)
        found = way.evaluate(normal._replace(x=BlockRow.of(trial.nudged(normal.x.base))), variation)
        # A nudge in norm is there to measure the condition, also if it takes a tiny eigenvalue below zero.
        y = found.value * dense.nan_unless(found.exists | trial.is_nudged_in_norm, a.dtype)
        value = normal.restore(BlockRow.of(y)).base
        growth = jnp.where(found.is_flat_at_zero, normal.magnification(y), 0)
        if variation.order:
            growth = jnp.maximum(growth, normal.mixing(found.schur_vectors, y) ** (variation.order + 1))
        bound = growth * dense.unit_roundoff(a.dtype)
        return judge.Evaluation(Plan(value, (scales, found.decisions)), value, found.doubt, normal.residual(y), bound)

    return judge.confirmed(evaluate, a.dtype, way.floor, is_rescaled=balanced.is_far_from_the_user_s)
