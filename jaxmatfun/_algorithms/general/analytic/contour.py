"""Any analytic function, by Cauchy's integral on a circle. It needs only inverses, so it runs anywhere."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._algorithms.general.analytic import cauchy
from jaxmatfun._algorithms.general.inversion import inverse
from jaxmatfun._algorithms.scalar import expansion, parameter_terms, validity
from jaxmatfun._algorithms.scalar.function import ScalarFunction
from jaxmatfun._core import dense, loops
from jaxmatfun._core.binding.algorithm import Parameters, Plan, Variation
from jaxmatfun._core.block_rows.block_row import BlockRow

# The circle's radius is at least this many times the bound on the spectrum's.
_CLEARANCE = 1.25
# The spectral radius is bounded by the 32nd root of ‖A³²‖, which takes this many squarings. Far from normal, that bound
# is too large by only the 32nd root of the powers' growth.
_SQUARINGS = 5
# So many Taylor terms beyond the order are summed apart from the integral, where they would cancel.
_TERMS_APART = 6
# f is taken as analytic in a disc if its negative Fourier modes on the circle are within this many roundings.
_MISMATCH = 32


class Circle(NamedTuple):
    centre: Array
    radius: Array
    is_free: Array  # whether it is well clear of the spectrum


def plan(f: ScalarFunction, a: Array, variation: Variation) -> Plan:
    """The value is NaN unless f is analytic on a disc around the spectrum."""
    centre = dense.to_complex(dense.trace(a)) / a.shape[-1]
    generic = expansion.varied_generically(variation.parameters, a.ndim - 2)
    x = BlockRow.of(dense.to_complex(a)).shift(-centre)
    circle = Circle(centre, *_choose_radius(f, x.base, centre, variation.order, generic))
    (y,) = expand(f, BlockRow.of(a), Parameters(generic.bases, generic.bases), circle)
    return Plan(y.base, circle)


def _turns(dtype: np.dtype, order: int) -> np.ndarray:
    """The nodes on the unit circle. There are so many that 1 / _CLEARANCE to that power is below rounding."""
    count = (192 if jnp.finfo(dtype).bits == 64 else 96) + 16 * order
    return np.exp(2j * np.pi * (np.arange(count) + 0.5) / count).astype(dtype)[:, None]


def expand(f: ScalarFunction, x: BlockRow, parameters: Parameters, circle: Circle) -> list[BlockRow]:
    """f(X), for each parameter term."""
    is_real, (centre, radius, is_free) = not dense.is_complex(x), circle
    x = x.map(dense.to_complex).filled().shift(-centre)
    turns = _turns(x.dtype, x.order)
    count, generic = len(turns), expansion.varied_generically(parameters, centre.ndim - 2)

    def samples_for(parameters: Parameters) -> Array:
        nodes = centre + radius * turns
        return f.taylor(nodes, nodes, 1, parameters)[:, 0] / count

    # The first terms of f's series are summed apart, and the integral gives the rest over X to that power.
    # Otherwise a derivative that is small because X is, as the sine's second is, would drown in f's rounding.
    split, own, generic_samples = x.order + _TERMS_APART, samples_for(parameters), samples_for(generic)
    sample = jnp.sum(generic_samples, axis=0, keepdims=True)
    height = count * dense.largest(jnp.abs(sample[0]))
    series, by_sums = f.taylor(centre, radius, split, generic), _fourier_terms(generic_samples, turns, split)
    # Where f's formula cancels at the centre, its series does too, and the circle's terms are the better.
    sound = jnp.abs(jnp.sum(series - by_sums, axis=0)) <= _MISMATCH * dense.unit_roundoff(x.dtype) * height
    terms = jnp.where(sound, series, by_sums)
    if parameters.vary:
        moved = jnp.where(sound, f.taylor(centre, radius, split, parameters), _fourier_terms(own, turns, split))
        terms, own = (
            parameter_terms.joined(moved, jnp.sum(terms, axis=0, keepdims=True)),
            parameter_terms.joined(own, sample),
        )
    scaled = x * (-1 / radius)
    weights = [jnp.moveaxis(w, -2, 0)[..., None] for w in (*(own * _powers(turns, 1 - split)), turns / count)]
    found = cauchy.integral(lambda at: cauchy.Node(inverse(scaled.shift(at[0])), at[1]), (turns[:, 0], weights))
    results = [
        loops.scan(lambda y, c: ((-scaled @ y).shift(c), None), result, first, reverse=True)[0]
        for result, first in zip(found.results, terms, strict=True)
    ]

    error = found.spread_of_one * (math.sqrt(count) * dense.product_roundoff(x.dtype)) + found.miss_of_one
    # On a circle that the spectrum forces, f may be far larger than f(A), and all digits cancel.
    natural = jnp.where(is_free, height, validity.magnitudes(results[-1]).base)
    factors = validity.factors(error * height, results[-1], validity.natural_sizes(x, natural, radius))
    if is_real:
        # The nodes are in conjugate pairs, and so must f's values be. With a cut in between they are not.
        asymmetry = count * dense.largest(jnp.abs(sample[0] - sample[0, ..., ::-1, :].conj()))
        factors = factors * dense.nan_unless(asymmetry <= dense.unit_roundoff(x.dtype) ** 0.5 * height, x.dtype)
    results = [result.map(jnp.multiply, factors) for result in results[: len(parameters.wanted_terms)]]
    return [(result.map(jnp.real) if is_real else result).filled() for result in results]


def _fourier_terms(samples: Array, turns: np.ndarray, count: int) -> Array:
    """The first Taylor terms, in units of the radius, from samples on the circle that carry its weight."""
    return jnp.stack([jnp.sum(samples * _powers(turns, -j), axis=-2, keepdims=True) for j in range(count)], axis=1)


def _powers(turns: np.ndarray, j: int) -> np.ndarray:
    """The nodes to the power j. They are computed from the angles, so that each is rounded only once."""
    return np.exp(2j * np.pi * ((np.arange(len(turns)) + 0.5) * j % len(turns)) / len(turns)).astype(turns.dtype)[
        :, None
    ]


def _choose_radius(f: ScalarFunction, x: Array, centre: Array, order: int, generic: Parameters) -> tuple[Array, Array]:
    """The candidate of least predicted error, NaN if there is none, and whether it is well clear of the spectrum."""
    real, turns = centre.real.dtype, _turns(x.dtype, 0)
    log_norms = _log_norms_of_powers(x)
    spectrum = jnp.exp(log_norms[-1])
    scales = [(_CLEARANCE * spectrum, 1.15 ** np.arange(16)), (jnp.abs(centre), 0.6 ** np.arange(1, 13))]
    scales.append((jnp.ones_like(spectrum), 2.0 ** np.arange(6, -22, -1)))
    radii = jnp.concatenate([scale * factors.astype(real)[:, None] for scale, factors in scales], axis=-2)
    radii = jnp.maximum(radii, _CLEARANCE * spectrum)

    count = len(turns)
    nodes = (centre + radii * turns.T).reshape(*radii.shape[:-2], -1, 1)
    samples = f.taylor(nodes, nodes, 1, generic)[:, 0]
    samples = samples.reshape(*samples.shape[:-2], -1, count)
    noise = f.values_and_noise(nodes, generic)[1].reshape(samples.shape[1:])
    height = jnp.max(jnp.abs(samples), axis=-1, keepdims=True) + jnp.mean(noise, axis=-1, keepdims=True)
    # A singularity inside shows as negative modes or a wrong mean. One just outside aliases into them.
    angles = np.outer(np.arange(count) + 0.5, np.arange(count // 8)) % count
    modes = jnp.matmul(samples, (np.exp(2j * np.pi * angles / count) / count).astype(x.dtype), precision="highest")
    at_centre = f.taylor(centre, centre, 1, generic)[:, 0]
    miss = jnp.max(jnp.abs(modes[..., 1:]), axis=-1, keepdims=True) + jnp.abs(modes[..., :1] - at_centre)
    analytic = jnp.all((miss <= _MISMATCH * dense.unit_roundoff(real) * height) & jnp.isfinite(height), axis=0)

    # On a wider circle, where f is larger, the same singularity may hide below rounding.
    analytic = radii < dense.smallest(jnp.where(analytic | (radii == 0), jnp.inf, radii))

    powers = 2.0 ** np.arange(_SQUARINGS + 1, dtype=real).reshape(-1, *(1,) * radii.ndim)
    growth = jnp.max(powers * (log_norms - jnp.log(radii)), axis=0).clip(0) - jnp.log1p(-spectrum / radii)
    log_height = jnp.log(jnp.max(height, axis=0) + jnp.finfo(real).tiny)
    cost = jnp.where(analytic & (radii > 0), log_height + (order + 1) * growth - order * jnp.log(radii), jnp.inf)
    best = dense.smallest(cost)
    radius = dense.largest(jnp.where(cost == best, radii, 0)) * dense.nan_unless(jnp.isfinite(best), real)
    return radius, radius > 4 * spectrum


def _log_norms_of_powers(a: Array) -> Array:
    """log ||A^k||^(1/k) for k = 1, 2, 4, ..., along a new first axis. Each bounds the spectral radius."""

    def square(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        power, log_norm = state
        peak = dense.largest(jnp.abs(power))
        power = power / jnp.where(peak > 0, peak, 1)
        log_norm = log_norm + jnp.log(peak) / k
        return (dense.matmul(power, power), log_norm), log_norm + jnp.log(dense.frobenius_norm(power)) / k

    start = a, jnp.zeros((*a.shape[:-2], 1, 1), a.real.dtype)
    return loops.scan(square, start, 2 ** np.arange(_SQUARINGS + 1).astype(a.real.dtype))[1]
