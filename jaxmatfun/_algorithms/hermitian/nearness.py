"""Which pairs of eigenvalues are near enough for a Taylor series of f to replace a difference quotient.

Take f = max(exp(x), 2) and the eigenvalues 0.8, 0.801 and 0.6. The series at 0.8 is that of exp, and converges to
rounding well past both of the others. But it misses f at 0.6, which shows a kink in between. So its radius shrinks to a
share of that distance: 0.801 is near and takes the series, and 0.6 is far and takes the quotient.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._algorithms.scalar import expansion, levelling
from jaxmatfun._algorithms.scalar.function import ScalarFunction
from jaxmatfun._algorithms.scalar.local_series import MISMATCH, LocalSeries, is_near, longest_step, tail
from jaxmatfun._core import dense
from jaxmatfun._core.backend import cpu
from jaxmatfun._core.binding.algorithm import Parameters


class Neighbourhoods(NamedTuple):
    near: Array  # (..., n, n): whether eigenvalue i's series is used at eigenvalue j
    series: LocalSeries
    generic_terms: Array  # as in `Expansion`, for the same steps
    smooth_radius: Array  # (..., n, 1): what f's terms allow, before any kink is looked for
    constants: Array | None  # what the series leave out of an f that has levelled off


def term_count(order: int, dtype: np.dtype) -> int:
    """More terms widen the radius, and each order divides once more by a gap that large."""
    if jnp.finfo(dtype).bits == 32:
        return 8 + 2 * order + 3 * max(order - 3, 0)
    return 16 + 2 * order + 7 * max(order - 3, 0)


def find_neighbourhoods(f: ScalarFunction, points: Array, parameters: Parameters, order: int) -> Neighbourhoods:
    """Every length comes from f itself. An absolute threshold would fail on a rescaled matrix or a steep f."""
    found = expansion.expand(f, points, term_count(order, points.dtype), order, parameters)
    found, constants = levelling.without_constant(f, points, found, parameters, ends=1)
    generic, gaps = LocalSeries(found.generic_terms, found.steps), points.mT - points
    distances = jnp.abs(gaps)

    # Short of the nearest neighbour nothing cancels, and a shorter step would only underflow.
    stable_radius = jnp.fmax(_cancellation_radius(generic, found.noise, order), _nearest(distances, distances > 0) / 2)
    smooth_radius = jnp.fmin(jnp.minimum(generic.converged_radius(order), stable_radius), longest_step(points))
    generic = generic.fitted_to(smooth_radius)

    noise = found.noise
    if parameters.vary:
        # The noise is that of f. A derivative in a parameter may cancel down from its size nearby.
        span = jnp.minimum(smooth_radius, dense.largest(jnp.abs(points)))
        noise = noise + generic.at(span / generic.steps)[2]
    agrees, fails = _compared_with_f(generic, gaps, noise)

    # A third eigenvalue beyond a kink acts on a near pair like a pole, so keep well inside it.
    share = dense.unit_roundoff(points.dtype) ** (1 / (generic.count - order))
    radius = jnp.minimum(smooth_radius, share * _nearest(distances, fails))
    generic = generic.fitted_to(radius)
    own = LocalSeries(found.terms, found.steps).fitted_to(radius) if parameters.vary else generic
    own = LocalSeries(own.terms, own.steps * dense.nan_unless(jnp.isfinite(found.steps), points.dtype))
    near = cpu.settled(((distances <= radius) & agrees).astype(radius.dtype)) > 0
    return Neighbourhoods(near, own, generic.terms, smooth_radius, constants)


def _nearest(distances: Array, among: Array) -> Array:
    return jnp.min(jnp.where(among, distances, jnp.inf), axis=-1, keepdims=True)


def _cancellation_radius(series: LocalSeries, noise: Array, order: int) -> Array:
    """Where the series' rounding error in a divided difference of this order passes that of the quotients."""
    first_late = order + 2
    of_quotients = jnp.maximum(series.log2_sizes(0, 1), jnp.log2(noise)) + order
    limits = jnp.concatenate([of_quotients, series.log2_sizes(1, first_late)], axis=1) + 2
    weights = np.log2([float(math.comb(m, order)) for m in range(first_late, series.count)]).astype(limits.dtype)
    late = series.log2_sizes(first_late, series.count) + weights.reshape(-1, *(1,) * noise.ndim)
    return series.radius_below(limits, late, first_late)


def _compared_with_f(series: LocalSeries, gaps: Array, noise: Array) -> tuple[Array, Array]:
    """Whether the series at i serves at j, and whether it misses f or f' there by more than truncation explains."""
    t, count = gaps / series.steps, series.count
    value, slope, size = series.at(t)
    true_value, true_slope = series.term(0).mT, (series.term(1) / series.steps).mT
    miss = jnp.abs(value - true_value) + jnp.abs(slope * t - true_slope * gaps) / count
    truncation = tail(jnp.moveaxis(series.terms, 1, 0), t, ends=1)
    rounding = dense.unit_roundoff(t.dtype) * (noise + noise.mT + size)
    fails = miss > MISMATCH * rounding + 4 * jnp.nan_to_num(truncation, posinf=jnp.inf)
    return jnp.all(is_near(miss, truncation, rounding, rounding) | (gaps == 0), axis=0), jnp.any(fails, axis=0)
