"""The exponential of small matrices as two native kernels: one makes the plan, and one retraces it on block rows.

They follow the other modules here step by step, and take every threshold from them.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmatfun._algorithms.general import balancing, directions, judge
from jaxmatfun._algorithms.general.squaring import doubt, iterate, scaling
from jaxmatfun._algorithms.general.squaring.polynomial import COEFFICIENTS
from jaxmatfun._core import dense
from jaxmatfun._core.backend import library
from jaxmatfun._core.binding.algorithm import Plan
from jaxmatfun._core.block_rows.table import Index, Table

# In the column of decisions: the early halvings, the factor, all halvings and the replaced squarings.
NUMBERS_BEFORE_BALANCING = 4


class _Policy(NamedTuple):
    """What follows the coefficients in `native/exponential/policy.h`, in the same order."""

    degree: int
    decayed: float
    order: int
    cube_order: int
    norm_order: int
    cube_bound: float
    norm_bound: float
    safe_bits: int
    faint_share: float
    most_sweeps: int
    slack_bits: int
    doubtful_size: float
    doubtful_cancellation: float
    nudge: float
    agreement: float
    closeness: float
    most_replaced: int


def _numbers(dtype: Any, order: int) -> list[float]:
    bits = jnp.finfo(dtype).bits
    policy = _Policy(
        degree=scaling.DEGREE,
        decayed=iterate.DECAYED,
        order=max(order, scaling.CUBE_ORDER),
        cube_order=scaling.CUBE_ORDER,
        norm_order=scaling.NORM_ORDER,
        cube_bound=scaling.CUBE_BOUND[bits],
        norm_bound=scaling.NORM_BOUND[bits],
        safe_bits=scaling.safe_bits(dtype),
        faint_share=scaling.faint_share(dtype),
        most_sweeps=balancing.MOST_SWEEPS,
        slack_bits=balancing.SLACK_BITS,
        doubtful_size=scaling.doubtful_size(dtype),
        doubtful_cancellation=scaling.doubtful_cancellation(dtype),
        nudge=judge.NUDGE * dense.product_roundoff(dtype),
        agreement=judge.AGREEMENT,
        closeness=doubt.closeness(dtype),
        most_replaced=doubt.MOST_REPLACED,
    )
    return [*COEFFICIENTS, *policy]


def plan(a: Array, order: int) -> Plan:
    n, real = a.shape[-1], jnp.finfo(a.dtype).dtype
    results = (n, n, a.dtype), (NUMBERS_BEFORE_BALANCING + n, 1, real)
    return Plan(*library.call("exponential_plan", [a], results, numbers=_numbers(a.dtype, order)))


def blocks(table: Table, given: Mapping[Index, Array], wanted: Sequence[Index], plan: Plan) -> Sequence[Array]:
    dtype, n = plan.value.dtype, plan.value.shape[-1]
    variables, slack = directions.scalable(table, dtype)
    held = [0, *(sum(1 << bit for bit, v in enumerate(variables) if index[v]) for index in table.indices)]
    places = sorted(given, key=table.position)
    integers = library.flattened(
        *table.flattened, [*map(table.position, places)], [*map(table.position, wanted)], held, [slack]
    )
    operands = [*(given[index] for index in places), plan.decisions]
    return library.call("exponential_blocks", operands, [(n, n, dtype)] * len(wanted), integers, _numbers(dtype, 0))
