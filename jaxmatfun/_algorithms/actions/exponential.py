"""exp(tA) B in equal steps, each a polynomial in A: Chebyshev's, or Taylor's for a spectrum that fills a disc."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._algorithms.actions import coefficients, ladder, spectrum
from jaxmatfun._algorithms.actions.coefficients import Coefficients
from jaxmatfun._algorithms.actions.operators import Operator
from jaxmatfun._algorithms.actions.polynomials import (
    MOST_GROWTH,
    Recurrence,
    ScaledOperator,
    chebyshev_sum,
    general_sum,
)
from jaxmatfun._core import loops
from jaxmatfun._core.binding import placement, primitive
from jaxmatfun._core.binding.accumulation import accumulate
from jaxmatfun._core.binding.algorithm import WithOrder
from jaxmatfun._core.binding.partial_rules import summary
from jaxmatfun._core.block_rows.table import MAX_ORDER

# The fewest Lanczos steps. They bound the spectrum to within a few percent, and a tighter bound would save no more
# products than it costs.
_FEWEST_LANCZOS_STEPS = 24
# A step is kept so short that the safety margin around the spectrum lets the exponential, and so its rounding errors,
# grow by at most e to this power.
_MOST_EXCESS = 3
# No step takes fewer products than this, which bounds the number of steps.
_SHORTEST_SERIES = 16
# If `max_products` leaves room only for the terms that the value needs, derivatives up to this order still keep half of
# their digits, in single precision too.
_ORDER_OF_A_CUT_SERIES = 3
# The products that Taylor steps take for each unit of |t| times the radius: in general, and where no terms cancel.
_TERMS_PER_RADIUS, _ONE_SIGNED_TERMS_PER_RADIUS = 9, 1.6
# One step is exact for derivatives up to MAX_ORDER. A Taylor coefficient of a higher order k is spread over this many
# times k steps. The terms that put ten of its factors into one step are then a share of 16^-10 / 10! for each step,
# which is below rounding.
_STEPS_PER_ORDER = 16


class _Hermitian(NamedTuple):
    """How steps are taken for a Hermitian operator: by Chebyshev's series. `_General` has the same methods."""

    x: ScaledOperator
    margin: Array

    @staticmethod
    def of(operator: Operator, like: Array, times: Array, max_products: int) -> "_Hermitian":
        """Bounds the spectrum by Lanczos steps.

        A decaying exponential needs the slowest eigenvalue to within a few times 1 / t. That takes about half as many
        steps as the series has terms.
        """
        most = max(max_products, _FEWEST_LANCZOS_STEPS)

        def count(width: Array) -> Array:
            wanted = spectrum.steps_for(operator, like, _MOST_EXCESS / (jnp.abs(times.real) * width))
            # Past `most` the series is too long as well, and that time's answer is NaN at once.
            return jnp.max(jnp.where(wanted <= most, wanted, 0), initial=_FEWEST_LANCZOS_STEPS)

        low, high, margin = spectrum.lanczos_interval(operator, like, count, most)
        return _Hermitian(ScaledOperator(operator, (high + low) / 2, (high - low) / 2 + margin), margin)

    def steps_needed(self, times: Array) -> Array:
        by_table = jnp.where(
            coefficients.is_damped(times), 0, jnp.abs(times) * self.x.radius / coefficients.TABLE_RADIUS
        )
        # The margin's own rounding is not worth a second step.
        return jnp.maximum(by_table, jnp.abs(times.real) * self.margin / (_MOST_EXCESS + 1))

    def series(self, t: Array) -> Coefficients:
        z = t * self.x.radius
        return coefficients.of_chebyshev(z).times(_at_end(self.x, t, z, coefficients.side_of(t)))

    def degrees(self, t: Array) -> tuple[Array, Array]:
        """For each time, the number of terms for derivatives of every order, and the number for the value."""
        return coefficients.chebyshev_count(coefficients.of_chebyshev(t * self.x.radius))

    def step(self, weights: Coefficients, degrees: "_Degrees", b: Array, limit: int) -> tuple[Array, Array]:
        """The sum, and whether its last term bears out where the spectrum was taken to be."""
        total, growth = chebyshev_sum(self.x, b, weights, degrees.of_batch, limit)
        return total, growth <= MOST_GROWTH


class _General(NamedTuple):
    x: ScaledOperator
    length: Array  # of the longest Chebyshev step; zero for Taylor's series
    terms: Array  # in such a step
    may_cancel: Array  # whether Taylor's series can. If not, it is the method of uniformisation

    @staticmethod
    def of(operator: Operator, like: Array, times: Array, _: int) -> "_General":
        longest = times.ravel()[_first(jnp.abs(times.ravel()) == jnp.max(jnp.abs(times)))]
        in_one_direction = jnp.all(_shares_a_direction(times, longest) | (times == 0))
        lowest, norm = spectrum.one_signed_disc(operator, like, longest)
        norm, bits = jnp.where(in_one_direction, norm, jnp.inf), jnp.finfo(times.dtype).bits
        # One such step costs less than finding a better one does.
        looks_further = ~(norm * jnp.abs(longest) <= coefficients.ONE_SIGNED_RADIUS[bits])
        centre, radius = spectrum.disc(operator, like, looks_further)
        rung = ladder.highest_rung(operator, like, centre, radius, longest, in_one_direction & looks_further)
        pace = jnp.where(rung.length > 0, rung.terms.astype(radius.dtype) / rung.length, _TERMS_PER_RADIUS * radius)
        may_cancel = looks_further & ~(_ONE_SIGNED_TERMS_PER_RADIUS * norm < pace)
        x = ScaledOperator(
            operator, jnp.where(may_cancel, rung.centre, lowest), jnp.where(may_cancel, rung.radius, norm)
        )
        return _General(x, jnp.where(may_cancel, rung.length, 0), rung.terms, may_cancel)

    def steps_needed(self, times: Array) -> Array:
        bits = jnp.finfo(times.dtype).bits
        reach = jnp.where(self.may_cancel, coefficients.POWER_RADIUS[bits], coefficients.ONE_SIGNED_RADIUS[bits])
        return jnp.abs(times) / jnp.where(self.length > 0, self.length, reach / self.x.radius)

    def series(self, t: Array) -> Coefficients:
        is_flat, z, side = self.length > 0, t * self.x.radius, coefficients.side_of(t)
        chebyshev = coefficients.chebyshev_table(jnp.where(is_flat, z, 0))
        table = jnp.where(is_flat, chebyshev, coefficients.of_powers(jnp.where(is_flat, 0, z)))
        return Coefficients(table * _at_end(self.x, t, z, jnp.where(is_flat, side, 0)))

    def degrees(self, t: Array) -> tuple[Array, Array]:
        of_powers = coefficients.power_count(coefficients.of_powers(t * self.x.radius), self.may_cancel)
        count = jnp.where(self.length > 0, self.terms, of_powers)
        return count, count

    def step(self, weights: Coefficients, degrees: "_Degrees", b: Array, _: int) -> tuple[Array, Array]:
        recurrence = Recurrence((self.length > 0).astype(self.length.dtype), degrees.own)
        usual = coefficients.POWER_TERMS[jnp.finfo(b.dtype).bits]
        total, growth = general_sum(self.x, b, weights.table, degrees.of_batch, recurrence, usual)
        sizes = jnp.abs(lax.stop_gradient(weights.table))
        return total, sizes[degrees.own - 1] * growth <= self.x.operator.roundoff * jnp.max(sizes, axis=0)


def _at_end(x: ScaledOperator, t: Array, z: Array, side: Array) -> Array:
    """exp(t (centre + side radius)). A long phase must undo that of the coefficients' own z, rounding and all."""
    if not jnp.iscomplexobj(t):
        return jnp.exp(t * (x.centre + side * x.radius))
    return jnp.exp(t * x.centre + side * z.real) * jnp.exp(1j * side * z.imag)


class _Degrees(NamedTuple):
    own: Array
    of_batch: Array  # under `vmap`


class _Schedule(NamedTuple):
    """Times in one direction of the complex plane share the steps of the longest, which leads them."""

    lengths: Array  # of the leader's steps
    first: Array  # the number of the leader's first step
    counts: Array  # of its steps; zero for a time that is no leader
    taken_in: Array  # the step in which each time is reached
    rests: Array  # what is left of it there


class Steps(NamedTuple):
    """What is decided before the series starts. All but the method have the shape of t."""

    method: Any
    counts: Array  # real numbers, as they may be huge
    degree_for_all: Array  # the orders of derivatives
    degree_for_value: Array

    @staticmethod
    def of(operator: Operator, b: Array, t: Array, *, hermitian: bool, max_products: int) -> "Steps":
        """The method, the number of steps and their degrees, for t of shape () or (k,)."""
        fixed, like, times = lax.stop_gradient((operator, b, jnp.where(jnp.isfinite(t), t, 0)))
        by_order = primitive.freeze(WithOrder(_by_order), summary((operator, t), times.real.dtype)[None, None])
        fewest, widest_ratio = (placement.retyped(x[0, 0], ()) for x in by_order)
        method: Any = (_Hermitian if hermitian else _General).of(fixed, like, times, max_products)
        # A = 0 has derivatives too. The floor keeps their factors of 1 / radius in range, and those of t radius.
        sizes = jnp.maximum(jnp.abs(times), 1)
        longest = jnp.minimum(jnp.max(sizes), widest_ratio * jnp.min(jnp.where(times == 0, jnp.inf, sizes)))
        floor = 2.0 ** -(jnp.finfo(b.dtype).maxexp // (MAX_ORDER + 1)) / longest
        method = method._replace(x=method.x._replace(radius=jnp.maximum(method.x.radius, floor)))
        counts = jnp.ceil(jnp.maximum(jnp.nan_to_num(method.steps_needed(times), nan=0), fewest))
        is_sound = jnp.isfinite(method.x.radius) & jnp.isfinite(lax.stop_gradient(t))
        return Steps(method, jnp.where(is_sound, counts, jnp.nan), *method.degrees(times / counts))

    @property
    def products(self) -> Array:
        """The products that each time would take by itself. NaN where the input is not finite."""
        return self.counts * self.degree_for_all.astype(self.counts.dtype)


def _by_order(order: int, like: Array) -> tuple[Array, Array]:
    """The fewest steps, and the widest ratio of two times whose power of that order stays in range."""
    ratio = 2.0 ** (jnp.finfo(like.dtype).maxexp // (2 * order)) if order else np.inf
    return jnp.full_like(like, 1 if order <= MAX_ORDER else _STEPS_PER_ORDER * order), jnp.full_like(like, ratio)


def exponential(operator: Operator, b: Array, t: Array, steps: Steps, max_products: int) -> tuple[Array, Array]:
    """exp(tA) B, and for each time the highest order of derivatives that is accurate. A failure has order -1."""
    method, real = steps.method._replace(x=steps.method.x._replace(operator=operator)), steps.counts.dtype
    limit = max_products // _SHORTEST_SERIES + 1
    allowed = max_products // jnp.fmin(steps.counts, limit + 1).astype(np.int32)
    affordable = (steps.degree_for_value <= allowed) & (steps.counts <= limit)
    degree = jnp.max(jnp.where(affordable, jnp.minimum(steps.degree_for_all, allowed), 0)).astype(np.int32)
    t, counts = jnp.where(affordable, t, 0), jnp.where(affordable, steps.counts, 0).astype(np.int32)
    degrees = _Degrees(degree, operator.most(degree))

    def alarm(holds: Array) -> Array:
        return jnp.where(holds, 0, 1).astype(real)

    def to_one_time(_: Array, vector: Array, constants: Any) -> Any:
        method, weights, degrees = constants
        found, holds = method.step(weights, degrees, vector, max_products)
        return found, alarm(holds)

    def to_many_times(number: Array, vector: Array, constants: Any) -> Any:
        method, onward, outputs, degrees, b, (first, counts, taken_in) = constants
        leader = _first((first <= number) & (number < first + counts))
        is_reached, is_ahead = taken_in == number, (number < taken_in) & (taken_in < first[leader] + counts[leader])
        reached = outputs.times(is_reached.astype(counts.dtype))
        weights = jax.tree.map(lambda x, y: jnp.concatenate([x[..., leader, None], y], axis=-1), onward, reached)
        found, holds = method.step(weights, degrees, jnp.where(number == first[leader], b, vector), max_products)
        holds = jnp.broadcast_to(holds, len(found))
        # A vector that has overflowed must not reach the times that are done, as it would through a weight of zero.
        results = jnp.where(lax.expand_dims(is_reached, range(1, found.ndim)), found[1:], 0)
        return found[0], (results, alarm(jnp.where(is_reached, holds[1:], holds[0] | ~is_ahead)))

    calm = jnp.zeros(t.shape, real)
    if t.ndim:
        # Forwards and backwards may each take the most steps.
        schedule, limit = _schedule(t, jnp.maximum(counts, 1)), 2 * limit
        affordable &= schedule.taken_in < limit
        count = operator.most(jnp.max(jnp.where(affordable, schedule.taken_in + 1, 0)))
        constants = method, method.series(schedule.lengths), method.series(schedule.rests), degrees, b, schedule[1:4]
        nothing = lax.broadcast(jnp.zeros_like(b), t.shape)
        _, (result, alarms) = accumulate(to_many_times, count, limit, b, (nothing, calm), constants)
    else:
        # Under `vmap` all take the batch's largest number of steps, each as short as that makes it.
        count = operator.most(counts)
        weights = method.series(t / jnp.maximum(count, 1).astype(real))
        result, alarms = accumulate(to_one_time, count, limit, b, calm, (method, weights, degrees))
    order = jnp.where(steps.degree_for_all <= degree, jnp.inf, np.array(_ORDER_OF_A_CUT_SERIES, real))
    return result, jnp.where(affordable & (alarms == 0), order, -1)


def _shares_a_direction(times: Array, others: Array) -> Array:
    def direction(t: Array) -> Array:
        return t / jnp.where(t == 0, 1, jnp.abs(t))

    # Far above the rounding of single precision, and too small an angle to change a step's length.
    return jnp.abs(direction(times) - direction(others)) < 1e-6


def _first(flags: Array) -> Array:
    """The place of the first true flag along the last axis.

    It is in int32, since JAX lowers an argmax late, when an x64 context may have ended.
    """
    return lax.argmax(flags, flags.ndim - 1, np.int32)


def _schedule(t: Array, needed: Array) -> _Schedule:
    times = lax.stop_gradient(t)
    sizes = jnp.abs(times)
    reach, places = needed + sizes / (1 + 2 * jnp.max(sizes)), lax.iota(np.int32, len(t))

    def take_one_direction(leaders: Array) -> Array:
        left = jnp.where(leaders < 0, reach, -1)
        leader = _first(~(left < jnp.max(left)) & (leaders < 0))
        # What needs only one step can be reached from the start of any other's first.
        follows = _shares_a_direction(times, times[leader]) | (needed == 1) | (places == leader)
        return jnp.where((leaders < 0) & follows, leader, leaders)

    leaders = loops.while_loop(lambda leaders: jnp.any(leaders < 0), take_one_direction, 0 * needed - 1)
    counts = jnp.zeros_like(needed).at[leaders].set(needed[leaders])
    first, lengths = jnp.cumsum(counts) - counts, times / needed.astype(sizes.dtype)
    whole = jnp.floor(sizes / jnp.where(sizes > 0, jnp.abs(lengths[leaders]), 1)).astype(np.int32)
    whole = jnp.where(needed == 1, 0, jnp.minimum(whole, needed[leaders] - 1))
    return _Schedule(lengths, first, counts, first[leaders] + whole, t - whole.astype(sizes.dtype) * lengths[leaders])
