"""The logarithm, by square roots until A is near I, and then a series."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._algorithms.general import verdict
from jaxmatfun._algorithms.general.balancing import Normalised
from jaxmatfun._algorithms.general.inversion import inverse
from jaxmatfun._algorithms.general.iterations import near_identity
from jaxmatfun._algorithms.general.iterations.convergence import StepCounts
from jaxmatfun._algorithms.general.iterations.roots import iterated_root, retraced_root
from jaxmatfun._algorithms.linalg.inversion import invert, is_nonsingular
from jaxmatfun._core import dense, loops
from jaxmatfun._core.binding.algorithm import Parameters, Variation
from jaxmatfun._core.block_rows.block_row import BlockRow, where

# The logarithm is trusted if the last root's `verdict.departure` is below this. A normal matrix near I has under 3. The
# inverse and the series lose about the square of the departure.
_TRUSTED_DEPARTURE = 30
# Derivatives feel the logarithm on a disc that reaches zero. Without a root, that disc can enter the left half-plane,
# where the series diverges. Each order then cancels by a factor of up to 1.2, which makes ten at this order.
_HIGHEST_ORDER_WITHOUT_A_ROOT = 12


class Roots(NamedTuple):
    """A / 2^centre is near I after `taken` square roots."""

    centre: Array
    taken: Array
    first: StepCounts
    later: StepCounts  # the most that any other root took, which is far fewer


@dataclasses.dataclass(frozen=True)
class IteratedLogarithm:
    def attempt(self, normal: Normalised, variation: Variation) -> verdict.Attempt:
        (log, roots, trusted, _), _ = iterated_logarithm(normal.x.base, variation.order)
        return verdict.Attempt(BlockRow.of(log).shift(normal.log_scale).base, roots, trusted)

    def expand(self, normal: Normalised, _: Parameters, roots: Roots) -> list[BlockRow]:
        return [retraced_logarithm(normal.x, roots).shift(normal.log_scale)]


def iterated_logarithm(a: Array, order: int) -> tuple[verdict.Attempt, Array]:
    """The logarithm of a balanced matrix of moderate size, and its condition ‖A‖ ‖A⁻¹‖ / n in the Frobenius norm."""
    # The eigenvalues are centred on one. A power of two leaves a matrix near I as it is.
    n, (a_inverse, log_determinant) = a.shape[-1], invert(a)
    condition = dense.frobenius_norm(a) * dense.frobenius_norm(a_inverse) / n
    nonsingular, finite = is_nonsingular(a, a_inverse), dense.everywhere(jnp.isfinite(a))
    mean = jnp.where(nonsingular, log_determinant, 0) / (n * math.log(2))
    centre = jnp.round(mean).astype(np.int32).clip(jnp.finfo(a.dtype).minexp // 4)
    a = a * (dense.power_of_two(-centre, a.dtype) * dense.nan_unless(nonsingular, a.dtype))

    def take_root(state: tuple[Array, Array, Roots]) -> tuple[Array, Array, Roots]:
        a, far, roots = state
        root, steps, trusted, _ = iterated_root(a, order, wanted=far)
        a, is_first = jnp.where(far, root * dense.nan_unless(trusted, a.dtype), a), roots.taken == 0
        first = StepCounts(*(jnp.where(is_first, new, old) for new, old in zip(steps, roots.first, strict=True)))
        later = StepCounts(
            *(jnp.where(is_first, 0, jnp.maximum(*both)) for both in zip(steps, roots.later, strict=True))
        )
        roots = Roots(centre, roots.taken + far, first, later)
        return a, far & near_identity.needs_a_root(a, roots.taken), roots

    zero = jnp.zeros_like(centre)
    far = nonsingular if order > _HIGHEST_ORDER_WITHOUT_A_ROOT else near_identity.needs_a_root(a, 0)
    start = a, far, Roots(centre, zero, StepCounts(zero, zero), StepCounts(zero, zero))
    a, _, roots = loops.while_loop(lambda state: jnp.any(state[1]), take_root, start)
    trusted = ~finite | (verdict.departure(a) <= _TRUSTED_DEPARTURE)
    return verdict.Attempt(_from_last_root(BlockRow.of(a), roots).base, roots, trusted), condition


def retraced_logarithm(x: BlockRow, roots: Roots) -> BlockRow:
    def take_root(x: BlockRow, left: Array) -> BlockRow:
        counts = (jnp.where(left == roots.taken, *both) for both in zip(roots.first, roots.later, strict=True))
        return where(left > 0, retraced_root(x, StepCounts(*(jnp.where(left > 0, count, 0) for count in counts))), x)

    return _from_last_root(loops.repeat(take_root, x * dense.power_of_two(-roots.centre, x.dtype), roots.taken), roots)


def _from_last_root(x: BlockRow, roots: Roots) -> BlockRow:
    y = near_identity.logarithm(x, roots.taken, inverse) * dense.power_of_two(roots.taken, x.dtype)
    return y.shift(roots.centre.astype(x.base.real.dtype) * math.log(2))
