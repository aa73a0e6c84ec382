"""The exponential, by scaling and squaring."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._algorithms.general.squaring import doubt, twin
from jaxmatfun._algorithms.general.squaring.iterate import Iterate
from jaxmatfun._algorithms.general.squaring.polynomial import horner_expm1, taylor_expm1
from jaxmatfun._algorithms.general.squaring.scaling import Scaled, Scaling, measure, scale_down
from jaxmatfun._core import dense, rare
from jaxmatfun._core.backend import choice, native
from jaxmatfun._core.binding.algorithm import Plan, Variation
from jaxmatfun._core.block_rows.block_row import LARGE, BlockRow

# The squarings that an accelerator takes untested: enough for a norm of about 4.
_USUAL_SQUARINGS = 2


@dataclasses.dataclass(frozen=True)
class Exponential:
    """The exponential. Its plan keeps the scaling, and how many squarings are taken as steps.

    They are one column, since a `scan` would store and load each array of its own in every step.
    """

    kernel = "exponential_blocks"
    blocks_in_one_kernel = staticmethod(twin.blocks)

    def plan(self, a: Array, variation: Variation) -> Plan:
        # Portable derivatives share their products with a portable plan.
        if native.pays(self.kernel if variation.order else "exponential_plan", a):
            return twin.plan(a, variation.order)
        return (rare.with_one_wait(_plan) if _waits_for_launches(a) else _plan)(a, variation.order)

    def __call__(self, x: BlockRow, decisions: Array) -> BlockRow:
        scaling, replaced = _unpacked(decisions)
        scaled = scale_down(x, scaling)
        return doubt.follow(x, scaling, replaced, scaled.restore(scaled_exponential(scaled).whole()))


def _plan(a: Array, order: int) -> Plan:
    measured = measure(a, order)
    last = scaled_exponential(measured.scaled)
    value, scaling = measured.plan(last.whole(), jnp.exp)
    value, replaced = doubt.judged(measured.shape, value, last.cancellation(), lambda: measured.scaled)
    return Plan(value, _packed(scaling, replaced))


def _packed(scaling: Scaling, replaced: Array) -> Array:
    counts = scaling.halvings, replaced.astype(scaling.factor.dtype)
    return jnp.concatenate([scaling.early, scaling.factor, *counts, scaling.balancing], axis=-2)


def _unpacked(column: Array) -> tuple[Scaling, Array]:
    ends = np.arange(twin.NUMBERS_BEFORE_BALANCING) + 1
    early, factor, halvings, replaced, balancing = jnp.split(column, ends, axis=-2)
    return Scaling(balancing, early, factor, halvings), replaced.astype(np.int32)


def scaled_exponential(scaled: Scaled) -> Iterate:
    x = scaled.x
    # A tiny real product costs the CPU no more than the sums that would save one.
    is_cheap = dense.is_many_tiny(x.base.shape, dense.TINY_PRODUCT) and not dense.is_complex(x) and choice.is_cpu()
    y = (horner_expm1 if is_cheap else taylor_expm1)(x, scaled.square, scaled.cube).filled()
    power, left = Iterate.above_identity(y), scaled.halvings
    if not _waits_for_launches(x.base):
        return power.squared_repeatedly(left, peeled=x.order > 0 and x.n >= LARGE, usual=_USUAL_SQUARINGS)
    for _ in range(_USUAL_SQUARINGS):
        power, left = power.squared(left > 0), left - 1
    return lax.cond(jnp.any(left > 0), lambda: power.squared_repeatedly(left), lambda: power)


def _waits_for_launches(a: Array) -> bool:
    """Whether these matrices take an accelerator less time than its waits, and a loop's counter and copies, do."""
    return dense.is_many_tiny(a.shape, dense.TINY_PRODUCT) and choice.is_accelerator()
