"""The exponential of small matrices as two native kernels: one makes the plan, and one retraces it on block rows.

They follow the other modules here step by step, and take every threshold from them.
"""

from collections.abc import Mapping, Sequence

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
_POLYNOMIAL = {"coefficients": COEFFICIENTS, "degree": scaling.DEGREE, "decayed": iterate.DECAYED}


def plan(a: Array, order: int) -> Plan:
    n, info = a.shape[-1], jnp.finfo(a.dtype)
    value, decisions = library.call(
        "exponential_plan",
        [a],
        [(n, n, a.dtype), (NUMBERS_BEFORE_BALANCING + n, 1, info.dtype)],
        **_POLYNOMIAL,
        order=max(order, scaling.CUBE_ORDER),
        cube_order=scaling.CUBE_ORDER,
        norm_order=scaling.NORM_ORDER,
        cube_bound=scaling.CUBE_BOUND[info.bits],
        norm_bound=scaling.NORM_BOUND[info.bits],
        safe_bits=scaling.safe_bits(a.dtype),
        faint_share=scaling.faint_share(a.dtype),
        most_sweeps=balancing.MOST_SWEEPS,
        slack_bits=balancing.SLACK_BITS,
        doubtful_size=scaling.doubtful_size(a.dtype),
        doubtful_cancellation=scaling.doubtful_cancellation(a.dtype),
        nudge=judge.NUDGE * dense.product_roundoff(a.dtype),
        agreement=judge.AGREEMENT,
        closeness=doubt.closeness(a.dtype),
        most_replaced=doubt.MOST_REPLACED,
    )
    return Plan(value, decisions)


def blocks(table: Table, given: Mapping[Index, Array], wanted: Sequence[Index], plan: Plan) -> Sequence[Array]:
    dtype, n = plan.value.dtype, plan.value.shape[-1]
    variables, slack = directions.scalable(table, dtype)
    places = sorted(given, key=table.position)
    return library.call(
        "exponential_blocks",
        [*(given[index] for index in places), plan.decisions],
        [(n, n, dtype)] * len(wanted),
        **_POLYNOMIAL,
        **table.flattened,
        given=[*map(table.position, places)],
        wanted=[*map(table.position, wanted)],
        variables=[0, *(sum(1 << bit for bit, v in enumerate(variables) if index[v]) for index in table.indices)],
        slack_bits=slack,
    )
