"""W(t), the integral of exp(sA) Q exp(sAᴴ) up to t: a short step by Taylor's series, and W(2t) = W(t) + E W(t) Eᴴ.

JAX differentiates the steps in A and Q, and `Elapsed` gives the derivatives in t. Van Loan's block form would hold
exp(-tAᴴ), which overflows or cancels for a stiff A.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._algorithms.general import judge, verdict
from jaxmatfun._algorithms.general.balancing import balance, rebalance, spread
from jaxmatfun._algorithms.general.squaring.exponential import Exponential
from jaxmatfun._algorithms.general.squaring.iterate import Iterate
from jaxmatfun._algorithms.general.squaring.scaling import Shape
from jaxmatfun._core import dense, loops
from jaxmatfun._core.binding import placement, primitive
from jaxmatfun._core.binding.accumulation import accumulate, batch_maximum
from jaxmatfun._core.binding.algorithm import WithOrder
from jaxmatfun._core.binding.elapsed import Elapsed
from jaxmatfun._core.binding.linear import transposable
from jaxmatfun._core.block_rows.block_row import BlockRow
from jaxmatfun._core.settings import under_own_settings

# The first step h is so short that the map X -> h (AX + XAᴴ) has at most this norm. It may also carry one factor of a
# derivative, or of a chain of entries, which counts as one more unit of norm.
_NORM_OF_A_STEP = 0.5
# The terms of that step's series, by the bits of the dtype. The first one left out is at most 1.5^k / k!, which is
# below rounding.
_TERMS = {64: 21, 32: 13}
# The most doublings, which covers t ‖A‖ up to 10^77. A gradient stores 2 √256 = 32 iterates.
_MOST_DOUBLINGS = 256


class _Steps(NamedTuple):
    balancing: Array
    counts: Array  # of the doublings; negative if there are too many


def gramian(a: Array, q: Array, t: Array) -> Array:
    """W(t). The arguments have equally many batch axes, and t has shape (..., 1, 1)."""
    now = lax.stop_gradient(t)
    steps = primitive.freeze(WithOrder(_plan), a, now)

    def of_q(q: Array) -> Array:
        w, cancelled = _integral(q, a, t, steps)
        return w * primitive.freeze(_digits_left, w, a, q, now, *steps, cancelled)

    return transposable(of_q, q)


def _plan(order: int, a: Array, t: Array) -> _Steps:
    # A huge entry of A can pass on an entry of W that has underflowed. So A is balanced, down to its own rates.
    roots = jnp.sqrt(dense.magnitude(a))
    rate = jnp.maximum(dense.largest(roots * roots.mT), 1 / jnp.abs(t))
    d, _ = balance(a, dense.largest(roots) ** 2 > verdict.TOLERATED_LOSS**2 * rate, floor=rate)
    sizes = dense.magnitude(rebalance(BlockRow.of(a), d).base)
    norm = jnp.maximum(*(dense.largest(jnp.sum(sizes, axis, keepdims=True)) for axis in (-2, -1)))
    # An entry that A's own do not link directly is reached through a chain of them, from either side.
    links = jnp.where(dense.on_diagonal(a.shape[-1]), jnp.inf, sizes)
    is_chained = (dense.smallest(links) < dense.largest(sizes) / verdict.TOLERATED_LOSS**2) | (spread(d) > 1)
    factors = jnp.where(is_chained, 2 * (a.shape[-1] - 1), 0) + order
    by_norm = jnp.log2(norm * (2 / _NORM_OF_A_STEP)) + jnp.log2(jnp.abs(t))
    counts = jnp.ceil(jnp.maximum(by_norm, jnp.log2(factors.astype(norm.dtype))))
    return _Steps(d, jnp.where(counts <= _MOST_DOUBLINGS, counts.clip(0), -1).astype(np.int32))


@jax.jit
@under_own_settings
@placement.automatic
def _integral(q: Array, a: Array, t: Array, steps: _Steps) -> tuple[Array, Array]:
    """W(t) with its derivatives, and the factor by which the squarings have cancelled."""
    like = placement.varying_with(q, (a, t))
    q, a, t, steps = placement.local((q, a, t, steps), like)
    w, cancelled = _by_balancing(q, a, lax.stop_gradient(t), steps)
    # The value alone is made Hermitian, as a direction need not be.
    fixed = lax.stop_gradient(w)
    value = jnp.where(dense.everywhere(q == dense.adjoint(q)), dense.hermitian_part(fixed), fixed)
    operands = (jnp.broadcast_to(x, w.shape[:-2] + x.shape[-2:]) for x in (t, a, q))
    (since_now,) = Elapsed(_integrand, like=(2,)).integral(*operands)
    return placement.retyped(value + (w - fixed) + since_now, placement.varying(like)), cancelled


def _integrand(t: Array, a: Array, q: Array) -> list[Array]:
    e = primitive.apply(Exponential(), a * t)
    return [dense.sandwich(e, q, dense.adjoint(e))]


def _by_balancing(q: Array, a: Array, t: Array, steps: _Steps) -> tuple[Array, Array]:
    powers, sizes = dense.exponent(steps.balancing), dense.magnitude(lax.stop_gradient(q))
    powers = powers + powers.mT
    # Balancing could take Q out of range, so one more power of two brings its largest entry near one.
    is_wanted = (spread(steps.balancing) > 1) & (sizes > 0)
    largest = dense.largest(jnp.where(is_wanted, dense.exponent(sizes) - powers, np.iinfo(np.int32).min))
    powers += jnp.where(jnp.any(is_wanted, (-2, -1), keepdims=True), largest, 0)
    a = rebalance(BlockRow.of(a), steps.balancing).base
    w, cancelled = _doubled(dense.times_power_of_two(q, -powers), a, t, steps.counts)
    return dense.times_power_of_two(w, powers), cancelled


def _doubled(q: Array, a: Array, t: Array, counts: Array) -> tuple[Array, Array]:
    h = dense.times_power_of_two(t, -counts) * dense.nan_unless(counts >= 0, t.dtype)
    x, first = a * h, q * h

    def add_term(sums: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        w, y = sums
        onward = dense.matmul(x, w) + dense.matmul(w, dense.adjoint(x))
        return (first + onward / (k + 1), (x + dense.matmul(x, y)) / k), None

    start = jnp.zeros_like(first + 0 * x), jnp.zeros_like(x)
    w, y = loops.scan(add_term, start, np.arange(_TERMS[jnp.finfo(a.dtype).bits], 0, -1, dtype=t.dtype))[0]

    def double(number: Array, state: tuple[Array, Iterate], waits: Array) -> tuple[tuple[Array, Iterate], tuple[()]]:
        # A member with fewer steps sits out the first, when nothing is near overflow.
        (w, iterate), is_running = state, number >= waits
        e = iterate.whole().base
        return (
            jnp.where(is_running, w + dense.sandwich(e, w, dense.adjoint(e)), w),
            iterate.squared(is_running),
        ), ()

    most, state = batch_maximum(jnp.max(counts)), (w, Iterate.above_identity(BlockRow.of(y)))
    (w, last), _ = accumulate(double, most, _MOST_DOUBLINGS, state, (), most - counts)
    return w, lax.stop_gradient(last).cancellation()


def _digits_left(w: Array, a: Array, q: Array, t: Array, balancing: Array, counts: Array, cancelled: Array) -> Array:
    """A factor that is NaN where W is not finite, or is in doubt and other roundings give another first digit."""
    shape, is_finite = Shape.of(a), dense.everywhere(jnp.isfinite(w))
    doubt = shape._replace(size=shape.size * jnp.abs(t)).is_doubtful(cancelled) & is_finite

    def again(trial: judge.Trial) -> Array:
        return _by_balancing(q, trial.nudged(a, absolute=True), t, _Steps(balancing, counts))[0]

    return judge.digits_left(w, doubt, again) * dense.nan_unless(is_finite, w.dtype)
