"""The tangents, by double-angle steps on a quotient that stays finite.

Sine over cosine overflows, or loses the small eigenvalues beside the large. Doubling tanh itself fails
when a halved argument lands on a pole, as half of iπ does. So each step keeps W = S / (C + γS), with γ
chosen to keep the denominator away from singular. The last has γ = 0.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxmatfun._algorithms.general import judge
from jaxmatfun._algorithms.general.squaring.scaling import Scaled, Scaling, measure, scale_down
from jaxmatfun._algorithms.general.squaring.trigonometric import taylor_pair
from jaxmatfun._algorithms.linalg.inversion import invert, invert_by_products
from jaxmatfun._core import dense, loops
from jaxmatfun._core.binding.algorithm import Plan, Variation
from jaxmatfun._core.block_rows.block_row import BlockRow, where

# The γ of a tilted step. The denominator is singular where tanh is -1/γ. With γ near a half that is near ±2, far from
# both ±1 and the poles.
_TILT = 0.45
# A step is tilted only if that shrinks the denominator's inverse by this factor, since γ = 0 keeps odd and even parts
# apart.
_CLEAR_GAIN = 4


@dataclasses.dataclass(frozen=True)
class Tangent:
    """On a `real_spectrum`, the hyperbolic tangent's denominators lie between I and 2I, and products invert them."""

    hyperbolic: bool
    real_spectrum: bool = False

    def plan(self, a: Array, variation: Variation) -> Plan:
        def evaluate(z: Array) -> judge.Evaluation:
            measured = measure(z, variation.order)
            y, hump = _by_doubling(measured.scaled, real_spectrum=self.real_spectrum)
            plan = measured.plan(y, jnp.tanh)
            return judge.Evaluation(plan, plan.value, measured.shape.is_doubtful(hump))

        z = a if self.hyperbolic else 1j * a
        if self.real_spectrum:
            plan = evaluate(z).plan
        else:
            plan = judge.confirmed(lambda trial: evaluate(trial.nudged(z, absolute=True)), z.dtype, floor=1)
        return plan._replace(value=self._turned_back(plan.value, a))

    def __call__(self, x: BlockRow, scaling: Scaling) -> BlockRow:
        scaled = scale_down(x if self.hyperbolic else x * 1j, scaling)
        y = scaled.restore(_by_doubling(scaled, real_spectrum=self.real_spectrum)[0])
        return y.map(lambda block: self._turned_back(block, x.base))

    def _turned_back(self, y: Array, like: Array) -> Array:
        return y if self.hyperbolic else -1j * y if dense.is_complex(like) else y.imag


def _by_doubling(scaled: Scaled, *, real_spectrum: bool) -> tuple[BlockRow, Array]:
    """The hyperbolic tangent, and the factor by which its steps may have cancelled."""

    def divide_and_double(state: tuple[BlockRow, BlockRow, Array], left: Array) -> tuple[BlockRow, BlockRow, Array]:
        c, s, hump = state
        tilt, denominator_inverse = (
            (0.0, invert_by_products(c.base)) if real_spectrum else _choose_tilt(c.base, s.base, left > 1)
        )
        w = s @ (c + s * tilt).inverse(denominator_inverse)
        square = w @ w
        doubled_c = (square * (1 + tilt**2) - w * (2 * tilt)).shift(1)
        # The tilt keeps W's eigenvalues moderate, so what a diagonal entry has beyond that cancels.
        hump = jnp.where(left > 1, jnp.maximum(hump, dense.squared_modulus(dense.diagonal(w.base))), hump)
        return doubled_c, where(left > 1, 2 * (w - square * tilt), where(left > 0, w, s)), hump

    c, s = taylor_pair(scaled, 1)
    _, y, hump = loops.repeat(
        divide_and_double, (c.shift(1), s, jnp.zeros_like(s.base.real[..., :1])), scaled.halvings + 1
    )
    return y, dense.largest(hump)


def _choose_tilt(c: Array, s: Array, free: Array) -> tuple[Array, Array]:
    """γ, and the inverse of C + γS."""
    inverses, _ = invert(jnp.stack([c, c + _TILT * s, c - _TILT * s]))
    level, up, down = jnp.nan_to_num(dense.total(jnp.abs(inverses)), nan=jnp.inf, posinf=jnp.inf)
    tilted = free & (level > _CLEAR_GAIN * jnp.minimum(up, down))
    tilt = jnp.where(up < down, _TILT, jnp.full_like(level, -_TILT)) * tilted
    return tilt, jnp.where(tilted, jnp.where(up < down, inverses[1], inverses[2]), inverses[0])
