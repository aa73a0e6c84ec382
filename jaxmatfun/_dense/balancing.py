"""Diagonal similarities by powers of two, which even out a badly scaled matrix without rounding."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._dense import kernels

_MAX_SWEEPS = 200
# A row and its column may differ by this many bits before they are moved. Both hold the diagonal entry.
SLACK_BITS = 8


def balance(a: Array, wanted: Array) -> tuple[Array, Array]:
    """A column d such that a_ij d_j / d_i has rows and columns of like size, and that matrix's largest entry.

    Where balancing is not wanted they are one and zero.
    """
    info = jnp.finfo(a.dtype)
    limit = 2.0 ** -(info.minexp // 2)

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        d, _, sweeps_left = state
        sizes = jnp.where(wanted, jnp.abs(a) * (d.mT / d), 0)
        rows, columns = jnp.max(sizes, -1, keepdims=True), jnp.max(sizes, -2, keepdims=True).mT
        gap = kernels.exponent(rows) - kernels.exponent(columns)
        moves = (jnp.minimum(rows, columns) > 0) & (jnp.abs(gap) > SLACK_BITS) & (sweeps_left > 1)
        # All indices move at once, so each goes half of its way.
        step = kernels.power_of_two(jnp.where(moves, lax.div(gap, np.int32(4)), 0), a.dtype)
        moved = jnp.clip(d * step, 1 / limit, limit)
        return moved, kernels.largest(rows), jnp.where(jnp.max(jnp.abs(moved - d)) > 0, sweeps_left - 1, 0)

    sweeps = jnp.where(jnp.any(wanted), np.int32(_MAX_SWEEPS), 0)
    start = jnp.ones((*a.shape[:-1], 1), info.dtype), jnp.zeros(wanted.shape, info.dtype), sweeps
    return lax.while_loop(lambda state: state[2] > 0, sweep, start)[:2]
