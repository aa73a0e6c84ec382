"""The thin singular value decomposition of a tall or square matrix, and which singular values count as zero."""

import jax.numpy as jnp
from jax import Array

from jaxmatfun._algorithms.linalg import device_solvers, jacobi
from jaxmatfun._algorithms.linalg.eigh import ordered, rounding_level
from jaxmatfun._core import dense, rare
from jaxmatfun._core.backend import cpu, native


@jacobi.with_one_wait
def decompose(a: Array, *, in_order: bool = False) -> tuple[Array, Array, Array]:
    """U, the singular values as a column, falling if `in_order`, and V. Those within rounding of zero are zero."""
    u, values, v = native.svd(a) or _portably(a, in_order)
    values = cpu.flushed(values)
    level = rounding_level(values)
    return u, jnp.where((values <= level) & (level < jnp.inf), 0, values), v


def _portably(a: Array, in_order: bool) -> tuple[Array, Array, Array]:
    is_tiny = jacobi.takes(a)
    tame, scale = dense.tamed(a, near_one=is_tiny)
    if is_tiny:
        u, values, v = jacobi.svd(tame)
        if in_order:
            falling, u, v = ordered(-values, values, u, v)
            values = falling + 0 * values
        # A column that has vanished points nowhere, so the device's solver must complete the basis.
        sound = dense.smallest(values) > rounding_level(values)
        found = device_solvers.Factorisation(u, values, v)
        u, values, v = rare.branch(jnp.isfinite(scale) & ~sound, lambda: device_solvers.svd(tame), found)
    else:
        u, values, v = device_solvers.svd(tame)
    return u, values * scale, v
