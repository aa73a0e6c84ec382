"""exp(tA) B in equal steps, each a polynomial in A: Chebyshev's if A is Hermitian, and otherwise Taylor's."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._actions import coefficients, spectrum
from jaxmatfun._actions.polynomials import Scaled, chebyshev_sum, power_sum
from jaxmatfun._binding.loops import accumulate, batch_maximum
from jaxmatfun._dense import kernels
from jaxmatfun._rows.table import MAX_ORDER

_LANCZOS_STEPS = 24
# The margin around the spectrum may let the exponential grow by e to this power in a step, and its errors with it.
_MOST_EXCESS = 3
# A Chebyshev term that is this many times the first shows that the bounds were wrong.
MOST_GROWTH = 100


class _Plan(NamedTuple):
    """Times in one direction of the complex plane share the steps of the longest, which leads them."""

    lengths: Array  # of the leader's steps
    first: Array  # the number of the leader's first step
    counts: Array  # of its steps; zero for a time that is no leader
    taken_in: Array  # the step in which each time is reached
    rests: Array  # what is left of it there


def exponential(operator: Any, b: Array, t: Array, *, hermitian: bool, max_products: int) -> Array:
    """For t of shape () or (k,). NaN if that takes too many products, or the series was not valid."""
    fixed, like, times = lax.stop_gradient((operator, b, t))
    if hermitian:
        low, high, margin = spectrum.lanczos_interval(fixed, like, _LANCZOS_STEPS, _LANCZOS_STEPS)
        centre, radius = (high + low) / 2, (high - low) / 2 + margin
        needed = jnp.maximum(
            jnp.abs(times) * radius / coefficients.CHEBYSHEV_RADIUS, jnp.abs(times.real) * margin / _MOST_EXCESS
        )
    else:
        centre, radius = spectrum.disc(fixed, like)
        needed = jnp.abs(times) * radius / coefficients.POWER_RADIUS[jnp.finfo(b.dtype).bits]
    # A = 0 has derivatives too. The floor keeps their factors of 1 / radius in range.
    longest = jnp.max(jnp.abs(times))
    radius = jnp.maximum(radius, 2.0 ** -(jnp.finfo(b.dtype).maxexp // (MAX_ORDER + 1)) / jnp.maximum(longest, 1))
    limit = max_products // 16 + 1
    needed = jnp.ceil(jnp.clip(jnp.nan_to_num(needed, nan=0), 1, limit + 1)).astype(np.int32)
    series = functools.partial(_series, hermitian=hermitian)
    if t.ndim:
        plan = _plan(t, needed)
        lengths, steps = jnp.concatenate([plan.lengths, lax.stop_gradient(plan.rests)]), jnp.sum(plan.counts)
    else:
        lengths, steps = times / needed.astype(radius.dtype), needed
    x = Scaled(operator, centre, radius)
    degree = series(x, lengths)[1]
    affordable = (steps <= jnp.minimum(max_products // degree, limit)) & jnp.isfinite(radius + longest)
    steps, degree = (batch_maximum(jnp.where(affordable, count, 0)) for count in (steps, degree))
    total = functools.partial(_checked_sum, hermitian=hermitian)

    def to_one_time(_: Array, vector: Array, constants: Any) -> Any:
        x, weights, degree = constants
        return total(x, weights, degree, vector)

    def to_many_times(number: Array, vector: Array, constants: Any) -> Any:
        x, onward, outputs, degree, b, (first, counts, taken_in) = constants
        leader = lax.argmax((first <= number) & (number < first + counts), 0, np.int32)
        chosen = jnp.concatenate([onward[:, leader, None], jnp.where(taken_in == number, outputs, 0)], axis=1)
        found, alarm = total(x, chosen, degree, jnp.where(number == first[leader], b, vector))
        return found[0], (found[1:], jnp.where(number < jnp.sum(counts), alarm, 0))

    calm = jnp.zeros((), radius.dtype)
    if t.ndim:
        constants = x, series(x, plan.lengths)[0], series(x, plan.rests)[0], degree, b, plan[1:4]
        _, (result, alarms) = accumulate(
            to_many_times, steps, limit, b, (jnp.zeros_like(b, shape=(len(t), *b.shape)), calm), constants
        )
    else:
        # Under `vmap` all take the batch's largest number of steps, each as short as that makes it.
        weights = series(x, t / jnp.maximum(steps, 1).astype(radius.dtype))[0]
        result, alarms = accumulate(to_one_time, steps, limit, b, calm, (x, weights, degree))
    return result * kernels.nan_unless(affordable & (alarms == 0), b.dtype)


def _series(x: Scaled, t: Array, *, hermitian: bool) -> tuple[Array, Array]:
    """The coefficients of exp(tA) in X, and how many count."""
    if hermitian:
        terms, side = coefficients.of_chebyshev(t * x.radius)
        return terms * jnp.exp(t * (x.centre + side * x.radius)), coefficients.chebyshev_count(terms)
    terms = coefficients.of_powers(t * x.radius)
    return terms * jnp.exp(t * x.centre), coefficients.power_count(terms)


def _checked_sum(x: Scaled, weights: Array, degree: Array, b: Array, *, hermitian: bool) -> tuple[Array, Array]:
    """The sum, and one if its last term shows that the spectrum was misjudged."""
    total, growth = (chebyshev_sum if hermitian else power_sum)(x, b, weights, degree)
    sizes = jnp.abs(lax.stop_gradient(weights))
    settled = jnp.all(sizes[degree - 1] * growth <= kernels.unit_roundoff(b.dtype) * jnp.max(sizes, axis=0))
    return total, jnp.where(growth <= MOST_GROWTH if hermitian else settled, 0, 1).astype(growth.dtype)


def _plan(t: Array, needed: Array) -> _Plan:
    times, places = lax.stop_gradient(t), jnp.arange(len(t), dtype=np.int32)
    sizes = jnp.abs(times)
    directions = times / jnp.where(sizes > 0, sizes, 1)
    # What needs only one step can be reached from the start of any other's first.
    shares = (jnp.abs(directions[:, None] - directions) < 1e-6) | (needed[:, None] == 1)
    reach = jnp.where(shares, needed + sizes / (1 + 2 * jnp.max(sizes)), -1)
    # Over flags and into int32: JAX lowers an argmax late, when an x64 context may have ended.
    leaders = lax.argmax(reach == jnp.max(reach, axis=1, keepdims=True), 1, np.int32)
    counts = jnp.zeros_like(needed).at[leaders].set(needed[leaders])
    first, lengths = jnp.cumsum(counts) - counts, times / needed.astype(sizes.dtype)
    whole = jnp.floor(sizes / jnp.where(sizes > 0, jnp.abs(lengths[leaders]), 1)).astype(places.dtype)
    whole = jnp.where(needed == 1, 0, jnp.minimum(whole, needed[leaders] - 1))
    return _Plan(lengths, first, counts, first[leaders] + whole, t - whole.astype(sizes.dtype) * lengths[leaders])
