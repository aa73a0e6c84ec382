"""Structure-preserving doubling (Anderson 1978; Chu, Fan and Lin 2005), for the correction to a trial solution.

The correction D solves a Riccati equation too, D = H + Aᴴ D (I + G D)⁻¹ A, where H is the residual and A the closed
loop. Each step gives the A, G and H of a horizon twice as long. A then tends to zero, which shows that the corrected
closed loop is stable, and H tends to D. For a small H this is Smith's doubling, and the correction is Newton's.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._algorithms.linalg.inversion import invert
from jaxmatfun._core import dense, loops
from jaxmatfun._core.dense import adjoint, hermitian_part, matmul, sandwich

# The doubling stops once the terms of G H reach 1 / u to this power. Until then I + G H keeps a third of its digits.
_MOST_COUPLING = 2 / 3
# The most doublings, for each bit of the dtype. One doubling covers a factor of two between the fastest and the slowest
# mode, so in single precision they may lie 1e20 apart.
_STEPS_PER_BIT = 3
# Up to this size an inverse costs no more than the test that would spare it.
_LARGEST_TO_INVERT_ALWAYS = 8


class Doubled(NamedTuple):
    correction: Array  # without convergence, that of the longest horizon that could be trusted
    has_converged: Array
    coupling: Array  # the size of G H. If it is small, the closed loop was stable before the correction too
    steps: Array
    time_step: Array  # the first horizon is twice this, in continuous time


class _Horizon(NamedTuple):
    shifted: Array  # A - I. Adding the identity would round away the slow modes
    g: Array
    h: Array
    coupling: Array
    steps: Array
    is_running: Array
    has_converged: Array


def solve(a: Array, g: Array, h: Array, wanted: Array, *, is_continuous: bool) -> Doubled:
    """The correction D. In continuous time its equation is H + AᴴD + D A = D G D."""
    u, identity = dense.product_roundoff(a.dtype), dense.on_diagonal(a.shape[-1])
    most_steps, no_steps = _STEPS_PER_BIT * jnp.finfo(a.dtype).nmant, jnp.zeros(wanted.shape, np.int32)
    first, time_power, cost_power = _cayley(a, g, h) if is_continuous else ((a - identity, g, h), no_steps, no_steps)

    def double(state: _Horizon) -> _Horizon:
        shifted, g, h = state[:3]
        coupling = dense.total(dense.magnitude(g) * dense.magnitude(h))
        a, product = shifted + identity, matmul(g, h)
        inverse = _inverse_of_one_plus(product, state.is_running)
        controlled = matmul(inverse, shifted - product)  # (I + G H)⁻¹ A - I
        shifted += matmul(a, controlled)
        g += hermitian_part(sandwich(a, matmul(inverse, g), adjoint(a)))
        longer = h + hermitian_part(sandwich(dense.Adjoint(a), h, controlled + identity))
        is_sound = state.is_running & (coupling < u**-_MOST_COUPLING) & dense.everywhere(jnp.isfinite(longer))
        # What is left of the sum is quadratic in A.
        has_decayed = is_sound & (dense.total(dense.squared_modulus(shifted + identity)) <= u)
        return _Horizon(
            shifted,
            g,
            jnp.where(is_sound, longer, h),
            jnp.where(is_sound, coupling, state.coupling),
            state.steps + is_sound,
            is_sound & ~has_decayed & (state.steps < most_steps),
            state.has_converged | has_decayed,
        )

    start = _Horizon(*first, jnp.zeros(wanted.shape, a.real.dtype), no_steps, wanted, jnp.zeros_like(wanted))
    last = loops.while_loop(lambda state: jnp.any(state.is_running), double, start)
    correction, time_step = dense.times_power_of_two(last.h, cost_power), dense.power_of_two(time_power, a.dtype)
    return Doubled(correction, last.has_converged, last.coupling, last.steps, time_step)


def _inverse_of_one_plus(p: Array, wanted: Array) -> Array:
    """(I + P)⁻¹. In a refinement P is mostly so small that three terms of the series do, ten times as fast."""
    identity = dense.on_diagonal(p.shape[-1])
    if p.shape[-1] <= _LARGEST_TO_INVERT_ALWAYS:
        return invert(p + identity)[0]
    is_small = ~wanted | (dense.frobenius_norm(p) < dense.product_roundoff(p.dtype) ** (1 / 3))
    return lax.cond(jnp.all(is_small), lambda: identity + matmul(p, p - identity), lambda: invert(p + identity)[0])


def _cayley(a: Array, g: Array, h: Array) -> tuple[tuple[Array, Array, Array], Array, Array]:
    """A discrete equation with the same solution, and the powers of two that are its units of time and of cost.

    The step is so short that N = [[A, -G], [H, Aᴴ]] has a norm below one. So I - N is always well conditioned.
    """
    n, entries = a.shape[-1], dense.magnitude(a)
    of_a, of_g, of_h = (
        dense.largest(jnp.sum(m, axis=-1, keepdims=True))
        for m in (entries + entries.mT, dense.magnitude(g), dense.magnitude(h))
    )
    time_power = -2 - dense.exponent(jnp.maximum(of_a, 4 * jnp.sqrt(of_g) * jnp.sqrt(of_h)))
    residual_power = dense.exponent(of_h) + 3
    a = a * dense.power_of_two(time_power, a.dtype)
    g, h = (
        dense.times_power_of_two(g, 2 * time_power + residual_power),
        dense.times_power_of_two(h, -residual_power),
    )
    # The blocks of 2 (I - N)⁻¹ N, by elimination.
    resolvent = adjoint(invert(dense.on_diagonal(n) - a)[0])
    g = matmul(g, resolvent)
    a -= matmul(g, h)
    inverse = 2 * invert(dense.on_diagonal(n) - a)[0]
    blocks = matmul(inverse, a), matmul(inverse, g), sandwich(resolvent, h, inverse)
    return blocks, time_power, time_power + residual_power
