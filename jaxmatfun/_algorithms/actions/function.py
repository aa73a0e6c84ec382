"""f(A) B for a Hermitian A and a smooth f, by its Chebyshev series on bounds of the spectrum."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._algorithms.actions import spectrum
from jaxmatfun._algorithms.actions.coefficients import Coefficients
from jaxmatfun._algorithms.actions.operators import Operator
from jaxmatfun._algorithms.actions.polynomials import (
    MOST_GROWTH,
    Recurrence,
    ScaledOperator,
    chebyshev_sum,
    general_sum,
)
from jaxmatfun._algorithms.actions.resolution import Resolution, Sampler, highest_order
from jaxmatfun._algorithms.scalar import expansion
from jaxmatfun._algorithms.scalar.function import ScalarFunction
from jaxmatfun._algorithms.scalar.local_series import LocalSeries, longest_step
from jaxmatfun._core import dense, loops
from jaxmatfun._core.binding.algorithm import Parameters
from jaxmatfun._core.binding.known_derivative import is_inexact
from jaxmatfun._core.binding.partial_rules import scale_derivatives
from jaxmatfun._core.block_rows.table import MAX_ORDER

# The fewest Lanczos steps. They leave a margin of about 2% of the spectrum's width. With fewer, the margin would often
# reach a singularity of f, and cost a second round.
_FEWEST_LANCZOS_STEPS = 32
# Each round takes this many times the steps of the last, so that all the earlier ones add a third.
_ROUND = 4
# The margin around the spectrum may raise f's size by this factor, and its degree to this multiple of the steps.
_MOST_RISE = 8
_DEGREE_PER_STEP = 16
# An end of the interval is moved out by this share of its width, if that raises the degree by a quarter at most.
# Derivatives then lose a factor of 2 for each order there, and not the degree.
_ROOM = 0.05
_MOST_LONGER = 1.25
# A spectrum on which f needs no more than this degree is short beside f's own scale, or is a single point.
# Chebyshev coefficients would lose the derivatives there, so f's Taylor series of this length is summed.
_LOW_DEGREE = {64: 18, 32: 8}
_TAYLOR_TERMS = {64: 40, 32: 24}


def function_times(
    operator: Operator, b: Array, f: ScalarFunction, parameters: Sequence[Array], bounds: Any, max_products: int
) -> tuple[Array, Array]:
    """f(A) B, and the highest order of derivatives in A that is accurate. A failure has order -1."""
    fixed, like, frozen = lax.stop_gradient((operator, b, tuple(parameters)))
    sampler = Sampler(f, frozen, max_products)
    if bounds is None:
        inside, found = _find_bounds(fixed, like, sampler)
        valid = jnp.isfinite(inside.margin)
    else:
        low, high = lax.stop_gradient(bounds)
        inside = spectrum.lanczos_interval(fixed, like, lambda _: _FEWEST_LANCZOS_STEPS, _FEWEST_LANCZOS_STEPS)
        slack = spectrum.ROUNDINGS**2 * fixed.roundoff * jnp.maximum(jnp.abs(low), jnp.abs(high))
        valid, found = (low - slack <= inside.low) & (inside.high <= high + slack), sampler.resolve(low, high)
        inside = spectrum.Interval(
            jnp.maximum(low, inside.low - inside.margin), jnp.minimum(high, inside.high + inside.margin), 0 * low
        )
    terms, short, converges = _taylor_terms(f, _smooth(parameters, found), found)
    is_short = converges & (found.degree <= _LOW_DEGREE[jnp.finfo(b.dtype).bits])
    found = _with_room(sampler, found, inside, valid & ~is_short)
    centre, radius = (found.high + found.low) / 2, (found.high - found.low) / 2
    valid &= is_short | ((found.degree <= max_products) & (radius > 0))

    def count_where(wanted: Array, count: Any) -> Array:
        return operator.most(jnp.where(wanted, count, 0).astype(np.int32))

    # Each sum gets nothing to work on where the other serves.
    weights = sampler._replace(parameters=_smooth(parameters, found)).coefficients(found)
    weights, x = jnp.where(is_short, 0, weights), ScaledOperator(operator, centre, jnp.where(is_short, 1, radius))
    count = count_where(valid & ~is_short, found.degree)
    by_chebyshev, growth = chebyshev_sum(x, jnp.where(is_short, 0, b), Coefficients(weights), count, max_products)
    count, powers = count_where(is_short, len(terms)), Recurrence(0 * radius, jnp.asarray(len(terms), np.int32))
    by_taylor, _ = general_sum(
        ScaledOperator(operator, *short),
        jnp.where(is_short, b, 0),
        jnp.where(is_short, terms, 0),
        count,
        powers,
        usual_count=0,
    )
    order = highest_order(lax.stop_gradient(weights), found, (inside.low - found.low, found.high - inside.high))
    return by_chebyshev + by_taylor, jnp.where(
        valid & (growth <= MOST_GROWTH), jnp.where(is_short, MAX_ORDER, order), -1
    )


def _smooth(parameters: Sequence[Array], found: Resolution) -> list[Array]:
    """The parameters, with NaN derivatives if no Chebyshev series resolves f's derivative in them."""
    factor = dense.nan_unless(found.smooth_in_parameters, found.low.dtype)
    return [scale_derivatives(p, factor.astype(p.dtype)) if is_inexact(p) else p for p in parameters]


class _Search(NamedTuple):
    steps: Array
    inside: spectrum.Interval
    found: Resolution
    is_in_doubt: (
        Array  # whether any margin will do. The next round tries the Ritz values' own range, and takes no steps
    )
    is_done: Array


def _find_bounds(operator: Operator, like: Array, sampler: Sampler) -> tuple[spectrum.Interval, Resolution]:
    """More Lanczos steps shrink the margin, until f is tame on it. A root or a logarithm may need many."""
    most = max(sampler.limit, _FEWEST_LANCZOS_STEPS)

    def attempt(state: _Search) -> _Search:
        probes = state.is_in_doubt
        steps = jnp.where(probes, state.steps, _ROUND * state.steps)
        inside = spectrum.lanczos_interval(operator, like, lambda _: jnp.where(probes, 0, steps), most)
        low, high, margin = inside = jax.tree.map(lambda old, new: jnp.where(probes, old, new), state.inside, inside)
        found = sampler.resolve(jnp.where(probes, low, low - margin), jnp.where(probes, high, high + margin))
        inner_height = jnp.max(jnp.abs(sampler._replace(limit=_DEGREE_PER_STEP**2).samples(low, high)))
        fails, is_low = found.degree > sampler.limit, found.height <= _MOST_RISE * inner_height
        is_tame, is_last = ~fails & is_low & (found.degree < _DEGREE_PER_STEP * steps), steps >= most
        is_done = is_tame | is_last | ~jnp.isfinite(inner_height + margin) | (found.degree <= 1)
        found = found._replace(degree=jnp.where(is_low | (found.degree <= 1), found.degree, sampler.limit + 1))
        return _Search(steps, inside, found, fails & ~probes, jnp.where(probes, fails, is_done))

    zero, no = jnp.zeros((), like.real.dtype), jnp.asarray(False)
    nothing = Resolution(zero, zero, jnp.zeros((), np.int32), zero, zero, no)
    start = _Search(
        jnp.asarray(_FEWEST_LANCZOS_STEPS // _ROUND, np.int32), spectrum.Interval(zero, zero, zero), nothing, no, no
    )
    last = loops.while_loop(lambda state: ~state.is_done, attempt, start)
    return last.inside, last.found


def _with_room(sampler: Sampler, found: Resolution, inside: spectrum.Interval, wanted: Array) -> Resolution:
    """The series on a wider interval, with both ends moved away from the spectrum if f allows it, or else one."""
    room = _ROOM * (found.high - found.low)
    low, high = jnp.minimum(found.low, inside.low - room), jnp.maximum(found.high, inside.high + room)
    lows, highs = jnp.stack([low, found.low, low]), jnp.stack([high, high, found.high])
    longest = jnp.minimum(_MOST_LONGER * found.degree.astype(room.dtype) + 4, sampler.limit)

    def attempt(state: tuple[Resolution, Array]) -> tuple[Resolution, Array]:
        best, i = state
        wider = sampler.resolve(lows[i], highs[i])
        holds = (wider.degree.astype(room.dtype) <= longest) & (wider.height <= 2 * found.height)
        holds &= wider.smooth_in_parameters | ~found.smooth_in_parameters
        return jax.tree.map(lambda new, old: jnp.where(holds, new, old), wider, best), jnp.where(
            holds, len(lows), i + 1
        )

    # The margin of the fewest Lanczos steps is room enough.
    is_tight = jnp.minimum(inside.low - found.low, found.high - inside.high) < room / 8
    first = jnp.where(wanted & is_tight & (found.degree <= sampler.limit), 0, len(lows)).astype(np.int32)
    return loops.while_loop(lambda state: state[1] < len(lows), attempt, (found, first))[0]


def _taylor_terms(
    f: ScalarFunction, parameters: Sequence[Array], found: Resolution
) -> tuple[Array, tuple[Array, Array], Array]:
    """f's terms at the interval's centre, that centre and their unit, and whether they are sound and cover it."""
    centre, radius = (found.high + found.low) / 2, (found.high - found.low) / 2
    point, count = centre.reshape(1, 1), _TAYLOR_TERMS[jnp.finfo(centre.dtype).bits]
    frozen = lax.stop_gradient(tuple(parameters))
    (table, errors), steps = expansion.in_range(f, point, count, Parameters(frozen, frozen), longest_step(point))
    series = LocalSeries(table, steps)
    converged = jnp.fmin(series.converged_radius(), longest_step(point))
    sound = jnp.all(jnp.isfinite(table))
    if errors is not None:
        sound &= jnp.sum(errors[:, :4]) <= 1000 * dense.unit_roundoff(centre.dtype) * jnp.sum(jnp.abs(table[:, :4]))
    steps = series.fitted_to(converged).steps
    terms = f.taylor(point, steps, count, Parameters(tuple(parameters), tuple(parameters)))
    return terms.ravel(), (centre, steps[0, 0]), sound & (radius <= converged[0, 0])
