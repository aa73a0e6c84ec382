"""The exponential, by scaling and squaring."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._algorithms.general.squaring import doubt, twin
from jaxmatfun._algorithms.general.squaring.iterate import Iterate
from jaxmatfun._algorithms.general.squaring.polynomial import horner_expm1, taylor_expm1
from jaxmatfun._algorithms.general.squaring.scaling import Scaled, Scaling, measure, scale_down
from jaxmatfun._core import dense
from jaxmatfun._core.backend import native
from jaxmatfun._core.binding.algorithm import Plan, Variation
from jaxmatfun._core.block_rows.block_row import LARGE, BlockRow

# The squarings that an accelerator takes untested: enough for a norm of about 4.
_USUAL_SQUARINGS = 2


@dataclasses.dataclass(frozen=True)
class Exponential:
    """The exponential. Its plan keeps the scaling, and how many squarings are taken as steps.

    They are one column, since a `scan` would store and load each array of its own in every step.
    """

    blocks_in_one_kernel = staticmethod(twin.blocks)

    def plan(self, a: Array, variation: Variation) -> Plan:
        if native.takes(a):
            return twin.plan(a, variation.order)
        measured = measure(a, variation.order)
        last = scaled_exponential(measured.scaled)
        value, scaling = measured.plan(last.whole(), jnp.exp)
        value, replaced = doubt.judged(measured.shape, value, last.cancellation(), lambda: measured.scaled)
        return Plan(value, _packed(scaling, replaced))

    def __call__(self, x: BlockRow, decisions: Array) -> BlockRow:
        scaling, replaced = _unpacked(decisions)
        scaled = scale_down(x, scaling)
        return doubt.follow(x, scaling, replaced, scaled.restore(scaled_exponential(scaled).whole()))


def _packed(scaling: Scaling, replaced: Array) -> Array:
    counts = scaling.halvings, replaced.astype(scaling.factor.dtype)
    return jnp.concatenate([scaling.early, scaling.factor, *counts, scaling.balancing], axis=-2)


def _unpacked(column: Array) -> tuple[Scaling, Array]:
    ends = np.arange(twin.NUMBERS_BEFORE_BALANCING) + 1
    early, factor, halvings, replaced, balancing = jnp.split(column, ends, axis=-2)
    return Scaling(balancing, early, factor, halvings), replaced.astype(np.int32)


def scaled_exponential(scaled: Scaled) -> Iterate:
    x = scaled.x
    # A tiny real product costs no more than the sums that would save one.
    is_cheap = dense.is_many_tiny(x.base.shape, dense.TINY_PRODUCT) and not dense.is_complex(x)
    polynomial = horner_expm1 if is_cheap else taylor_expm1
    y = polynomial(x, scaled.square, scaled.cube).filled()
    return Iterate.above_identity(y).squared_repeatedly(
        scaled.halvings, peeled=x.order > 0 and x.n >= LARGE, usual=_USUAL_SQUARINGS
    )
