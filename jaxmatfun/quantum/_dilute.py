"""How an added particle spreads where particles and holes are dilute: in a cold gap, and with no level or all filled.

Those on each side of mu then form a Gibbs state. An exponential finds it to relative accuracy, with no diagonalisation.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._algorithms.general.squaring.exponential import Exponential
from jaxmatfun._core import dense, loops
from jaxmatfun._core.binding import primitive
from jaxmatfun.quantum import _recursive
from jaxmatfun.quantum._thermal import Ensemble


class Spread(NamedTuple):
    derivative: Array  # of the density in the count, where particles and holes are dilute
    is_dilute: Array
    in_range: Array


def spread(ensemble: Ensemble, shift: Array, count: Array, edges: tuple[Array, Array]) -> Spread:
    """The density's derivative in the count. `edges` tells where no level is filled, and where all are."""
    (is_empty, is_full), system, u = edges, ensemble.system, dense.product_roundoff(count.dtype)
    p, identity = _recursive.BY_RECURSION.density(ensemble, shift), dense.on_diagonal(ensemble.h.shape[-1])
    square = dense.matmul(p, p)
    is_dilute = is_empty | is_full | _recursive.is_dilute(ensemble, shift)
    below = jnp.where(is_empty | is_full, is_full & identity, 3 * square - 2 * dense.matmul(square, p))
    sides = ensemble.basis.restricted(jnp.stack([identity - below, below]))
    z = jnp.where(is_dilute, ensemble.exponent(shift), 0)
    # What is not on a side lies above all its levels, and is projected out afterwards.
    top = system.largest(jnp.sum(jnp.abs(lax.stop_gradient(z)), axis=-1, keepdims=True))
    energies = primitive.symmetrise(dense.matmul(sides, jnp.stack([z, -z])) + top * (identity - sides))
    lowest = system.smallest(primitive.freeze(_about_lowest, energies))
    states = dense.matmul(sides, primitive.apply(Exponential(), lowest * identity - energies))
    sums = system.total(dense.trace(states.real))
    sums = jnp.where(jnp.stack([is_full, is_empty]) | ~is_dilute, 1, sums)
    # The product of the numbers of particles and of holes does not depend on mu. The count sets their difference.
    excess = lax.stop_gradient(count - system.total(jnp.round(dense.trace(sides[1].real))))
    excess = jnp.where(jnp.abs(excess) <= 16 * u * lax.stop_gradient(count) * (system.weights is not None), 0, excess)
    log_ratio = jnp.sum(jnp.log(sums) - lowest, axis=0) - 2 * jnp.log(jnp.where(excess == 0, 1, jnp.abs(excess)))
    lead = jnp.sign(excess) * lax.rsqrt(1 + 4 * jnp.exp(jnp.minimum(log_ratio, -2 * math.log(u))))
    lead = jnp.where(is_empty, 1, jnp.where(is_full, -1, lead))
    found = primitive.symmetrise(jnp.sum(jnp.stack([1 + lead, 1 - lead]) / 2 * states / sums, axis=0))
    # Deeper in a gap, mu's own derivative overflows, and no count can be told from a whole one that follows this.
    in_range = is_empty | is_full | (excess != 0) | (jnp.mean(lowest, axis=0) < math.log(jnp.finfo(count.dtype).max))
    return Spread(found, is_dilute, in_range)


def _about_lowest(k: Array) -> Array:
    """The lowest eigenvalue, to within a few units: the mean in a high power of I - K / c, which is about exp(-K)."""
    size = dense.largest(jnp.sum(jnp.abs(k), axis=-1, keepdims=True))
    squarings = jnp.where(jnp.isfinite(size), dense.exponent(size).clip(0) + 2, 0)

    def square(x: Array, _: Array) -> Array:
        return dense.matmul(x, x) / dense.total(dense.squared_modulus(x))

    x = loops.repeat(square, dense.on_diagonal(k.shape[-1]) - k * dense.power_of_two(-squarings, k.dtype), squarings)
    return dense.total((x * k.mT).real)
