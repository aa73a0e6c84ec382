"""The tangents, by double-angle steps on a quotient that stays finite.

Sine over cosine overflows, or loses the small eigenvalues beside the large. Doubling tanh itself fails
when a halved argument lands on a pole, as half of iπ does. So each step keeps W = S / (C + γS), with γ
chosen to keep the denominator away from singular. The last has γ = 0.
"""

import jax.numpy as jnp
from jax import Array

from jaxmatfun._dense import kernels
from jaxmatfun._dense.inversion import invert
from jaxmatfun._general import trust
from jaxmatfun._general.scaling import restore, scale_down
from jaxmatfun._general.trigonometric import taylor_pair
from jaxmatfun._rows.row import Row, repeat, where

_TILT = 0.45
# γ = 0 keeps odd and even parts apart, so it is left only for a clear gain.
_CLEAR_GAIN = 4


def hyperbolic_tangent(x: Row) -> Row:
    def evaluate(a: Array, _: Array) -> tuple[Row, Array, Array]:
        y, doubt = _by_doubling(x.replace(base=a), real_spectrum=False)
        return y, y.base, doubt

    return trust.confirmed(evaluate, x.base, floor=1, absolute=True)


def tanh_on_real_spectrum(x: Row) -> Row:
    """No denominator is ever near singular there."""
    return _by_doubling(x, real_spectrum=True)[0]


def _by_doubling(x: Row, *, real_spectrum: bool) -> tuple[Row, Array]:
    """The hyperbolic tangent, and whether it is in doubt."""

    def divide_and_double(state: tuple[Row, Row, Array], left: Array) -> tuple[Row, Row, Array]:
        c, s, hump = state
        tilt, denominator_inverse = (
            (0.0, invert(c.base)[0]) if real_spectrum else _choose_tilt(c.base, s.base, left > 1)
        )
        w = s @ (c + s * tilt).inverse(denominator_inverse)
        square = w @ w
        doubled_c = (square * (1 + tilt**2) - w * (2 * tilt)).shift(1)
        # The tilt keeps W's eigenvalues moderate, so what a diagonal entry has beyond that cancels.
        hump = jnp.where(left > 1, jnp.maximum(hump, kernels.squared_modulus(kernels.diagonal(w.base))), hump)
        return doubled_c, where(left > 1, 2 * (w - square * tilt), where(left > 0, w, s)), hump

    scaled = scale_down(x)
    c, s = taylor_pair(scaled, 1)
    _, y, hump = repeat(divide_and_double, (c.shift(1), s, jnp.zeros_like(x.base.real[..., :1])), scaled.halvings + 1)
    return restore(y, x, scaled, jnp.tanh), scaled.is_doubtful(kernels.largest(hump))


def tangent(x: Row) -> Row:
    y = hyperbolic_tangent(x.map(lambda block: 1j * block))
    return y.map(lambda block: -1j * block if kernels.is_complex(x) else block.imag)


def _choose_tilt(c: Array, s: Array, free: Array) -> tuple[Array, Array]:
    """γ, and the inverse of C + γS."""
    inverses, _ = invert(jnp.stack([c, c + _TILT * s, c - _TILT * s]))
    level, up, down = jnp.nan_to_num(kernels.total(jnp.abs(inverses)), nan=jnp.inf, posinf=jnp.inf)
    tilted = free & (level > _CLEAR_GAIN * jnp.minimum(up, down))
    tilt = jnp.where(tilted, jnp.where(up < down, _TILT, -_TILT), 0).astype(level.dtype)
    return tilt, jnp.where(tilted, jnp.where(up < down, inverses[1], inverses[2]), inverses[0])
