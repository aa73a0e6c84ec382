"""Which pairs of eigenvalues are near enough for a Taylor series of f to replace a difference quotient."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._binding.algorithm import Parameters
from jaxmatfun._dense import kernels
from jaxmatfun._scalar import expansion, local
from jaxmatfun._scalar.function import ScalarFunction

# A series has failed at a point if it misses f by this many times the expected error.
_MISMATCH = 64


class Neighbourhoods(NamedTuple):
    near: Array  # (..., n, n): whether row i's series is used at eigenvalue j
    steps: Array  # (..., n, 1): the unit of each series' variable
    terms: Array  # as in `Expansion`
    probed: Array
    reach: Array  # (..., n, 1): the radius that f's smoothness allows


def term_count(order: int, dtype: np.dtype) -> int:
    """More terms widen the near zone, and each order divides once more by its width."""
    if jnp.finfo(dtype).bits == 32:
        return 8 + 2 * order + 3 * max(order - 3, 0)
    return 16 + 2 * order + 7 * max(order - 3, 0)


def find_neighbourhoods(f: ScalarFunction, points: Array, parameters: Parameters, order: int) -> Neighbourhoods:
    """Every length comes from f itself. An absolute threshold would fail on a rescaled matrix or a steep f."""
    count = term_count(order, points.dtype)
    terms, table, steps, noise = found = expansion.expand(f, points, count, order, parameters)
    gaps = points.mT - points
    distances = jnp.abs(gaps)

    sizes = jnp.log2(jnp.abs(table))
    nearest = jnp.min(jnp.where(distances > 0, distances, jnp.inf), axis=-1, keepdims=True)
    # Short of the nearest neighbour nothing cancels, and a shorter step would only underflow.
    cancellation_free = jnp.fmax(_log2_cancellation_radius(sizes, noise, order), jnp.log2(nearest / steps) - 1)
    log2_reach = jnp.minimum(local.log2_converged_radius(sizes, order), cancellation_free)
    reach = jnp.fmin(steps * jnp.exp2(log2_reach), local.longest_step(points))
    table, steps = local.fit_steps(table, steps, reach)

    fails = _series_fails(table, steps, gaps, noise, jnp.minimum(reach, kernels.largest(jnp.abs(points))), parameters)
    # A third eigenvalue beyond a kink acts on a near pair like a pole, so keep well inside it.
    ratio = kernels.unit_roundoff(points.dtype) ** (1 / (count - order))
    radius = jnp.minimum(reach, ratio * jnp.min(jnp.where(fails, distances, jnp.inf), axis=-1, keepdims=True))
    table, steps = local.fit_steps(table, steps, radius)
    terms = local.fit_steps(terms, found.steps, radius)[0] if parameters.vary else table
    steps = steps * kernels.nan_unless(jnp.isfinite(found.steps), points.dtype)
    return Neighbourhoods((distances <= radius) & ~fails, steps, terms, table, reach)


def _log2_cancellation_radius(sizes: Array, noise: Array, order: int) -> Array:
    """Where the series' rounding error in a divided difference of this order passes that of the quotients."""
    count = sizes.shape[1]
    quotients = jnp.maximum(sizes[:, :1], jnp.log2(noise)) + order
    limits = jnp.concatenate([quotients, sizes[:, 1 : order + 2]], axis=1) + 2
    weights = np.log2([float(math.comb(m, order)) for m in range(order + 2, count)]).astype(sizes.dtype)
    return local.log2_radius(limits, sizes[:, order + 2 :] + weights.reshape(-1, *(1,) * noise.ndim), order + 2)


def _series_fails(table: Array, steps: Array, gaps: Array, noise: Array, span: Array, parameters: Parameters) -> Array:
    """Whether the series at i misses f's value or slope at j by more than rounding and truncation explain."""
    count = table.shape[1]
    t = gaps / steps
    value, slope, size = local.polynomial_and_size(table, t)
    if parameters.vary:
        # The noise is that of f. A derivative in a parameter may cancel down from its size nearby.
        noise = noise + local.polynomial_and_size(table, span / steps)[2]
    miss = jnp.abs(value - table[:, 0].mT) + jnp.abs(slope * t - (table[:, 1] / steps).mT * gaps) / count
    tail = (jnp.abs(table[:, -2]) + jnp.abs(table[:, -1] * t)) * jnp.abs(t) ** (count - 2)
    rounding = kernels.unit_roundoff(t.dtype) * (noise + noise.mT + size)
    return jnp.any(miss > _MISMATCH * rounding + 4 * jnp.nan_to_num(tail, posinf=jnp.inf), axis=0)
