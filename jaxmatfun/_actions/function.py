"""f(A) B for a Hermitian A and a smooth f, by its Chebyshev series on bounds of the spectrum."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._actions import spectrum
from jaxmatfun._actions.exponential import MOST_GROWTH
from jaxmatfun._actions.polynomials import Scaled, chebyshev_sum, power_sum
from jaxmatfun._binding.algorithm import Parameters
from jaxmatfun._binding.loops import batch_maximum
from jaxmatfun._binding.partial_rules import scale_derivatives
from jaxmatfun._binding.two_way import restrict
from jaxmatfun._dense import kernels
from jaxmatfun._scalar import expansion
from jaxmatfun._scalar.function import ScalarFunction
from jaxmatfun._scalar.local_series import LocalSeries, longest_step

_FEWEST_LANCZOS_STEPS = 32
_MOST_LANCZOS_STEPS = 2048
# The margin around the spectrum may raise f's size by this factor, and its degree to this multiple of the steps.
_MOST_RISE = 8
_DEGREE_PER_STEP = 16
# A spectrum on which f needs no more than this degree is short beside f's own scale, or is a single point.
# Chebyshev coefficients would lose the derivatives there, so f's Taylor series of this length is summed.
_LOW_DEGREE = {64: 18, 32: 8}
_TAYLOR_TERMS = {64: 40, 32: 24}


class _Resolution(NamedTuple):
    """A degree that is the limit means that the series does not converge within it."""

    degree: Array
    height: Array
    smooth_in_parameters: Array


def function_times(
    operator: Any, b: Array, f: ScalarFunction, parameters: Sequence[Array], bounds: Any, max_products: int
) -> Array:
    """NaN if f's series is too long, or the bounds are wrong."""
    fixed, like, frozen = lax.stop_gradient((operator, b, tuple(parameters)))
    limit = max_products + max_products % 2
    if bounds is None:
        low, high, found = _find_bounds(fixed, like, f, frozen, limit)
        valid = jnp.asarray(True)
    else:
        low, high = lax.stop_gradient(bounds)
        inside = spectrum.lanczos_interval(fixed, like, _FEWEST_LANCZOS_STEPS, _FEWEST_LANCZOS_STEPS)
        slack = 64 * kernels.product_roundoff(b.dtype) * jnp.maximum(jnp.abs(low), jnp.abs(high))
        valid, found = (
            (low - slack <= inside.low) & (inside.high <= high + slack),
            _resolve(f, frozen, low, high, limit),
        )
    centre, radius = (high + low) / 2, (high - low) / 2
    factor = kernels.nan_unless(found.smooth_in_parameters, b.dtype)
    parameters = [scale_derivatives(p, factor.astype(p.dtype)) if _is_inexact(p) else p for p in parameters]
    terms, step, converges = _taylor_terms(f, parameters, centre, radius)
    is_short = converges & (found.degree <= _LOW_DEGREE[jnp.finfo(b.dtype).bits])
    valid &= is_short | ((found.degree < limit) & (radius > 0))

    def count_where(wanted: Array, count: Any) -> Array:
        return batch_maximum(jnp.where(wanted, count, 0).astype(np.int32))

    scale = jnp.where(is_short, 1, radius)
    weights = _chebyshev_coefficients(_samples(f, parameters, centre, radius, limit))[:limit]
    weights = jnp.where(~is_short & (jnp.arange(limit) < found.degree), weights, 0)
    # Each sum gets nothing to work on where the other serves.
    long, growth = chebyshev_sum(
        Scaled(operator, centre, scale),
        jnp.where(is_short, 0, b),
        weights,
        count_where(valid & ~is_short, found.degree),
    )
    short, _ = power_sum(
        Scaled(operator, centre, step),
        jnp.where(is_short, b, 0),
        jnp.where(is_short, terms, 0),
        count_where(is_short, len(terms)),
    )
    return (long + short) * kernels.nan_unless(valid & (growth <= MOST_GROWTH), b.dtype)


def _find_bounds(
    operator: Any, like: Array, f: ScalarFunction, parameters: Sequence[Array], limit: int
) -> tuple[Array, Array, _Resolution]:
    """More Lanczos steps shrink the margin, until f is tame on it. A root or a logarithm may need many."""

    def attempt(
        state: tuple[Array, Array, Array, _Resolution, Array],
    ) -> tuple[Array, Array, Array, _Resolution, Array]:
        count = 4 * state[0]
        low, high, margin = spectrum.lanczos_interval(operator, like, count, _MOST_LANCZOS_STEPS)
        found = _resolve(f, parameters, low - margin, high + margin, limit)
        inner_height = jnp.max(
            jnp.abs(_samples(f, parameters, (high + low) / 2, (high - low) / 2, _DEGREE_PER_STEP**2))
        )
        tame = (found.degree < jnp.minimum(_DEGREE_PER_STEP * count, limit)) & (
            found.height <= _MOST_RISE * inner_height
        )
        return count, low - margin, high + margin, found, tame | ~jnp.isfinite(inner_height) | (found.degree <= 1)

    zero = jnp.zeros((), like.real.dtype)
    nothing = _Resolution(jnp.zeros((), np.int32), zero, jnp.asarray(False))
    start = jnp.asarray(_FEWEST_LANCZOS_STEPS // 4, np.int32), zero, zero, nothing, jnp.asarray(False)
    return lax.while_loop(lambda state: ~state[4] & (state[0] < _MOST_LANCZOS_STEPS), attempt, start)[1:4]


def _resolve(f: ScalarFunction, parameters: Sequence[Array], low: Array, high: Array, limit: int) -> _Resolution:
    """The degree at which f's coefficients fall to their rounding, and those of its derivative in the parameters."""
    centre, radius, u = (high + low) / 2, (high - low) / 2, kernels.unit_roundoff(low.dtype)
    nodes = _nodes(centre, radius, limit)
    values, noise = (column[:, 0] for column in f.values_and_noise(nodes[:, None], Parameters(tuple(parameters), ())))

    def degree(samples: Array, noise: Array) -> Array:
        sizes, places = jnp.abs(_chebyshev_coefficients(samples)), jnp.arange(len(nodes), dtype=np.int32)
        level = 2 * u * jnp.max(noise) + jnp.finfo(low.dtype).tiny
        last = jnp.max(jnp.where(sizes <= level, 0, places))
        # The rounding of many samples mostly averages out. So some more coefficients are known, which a
        # derivative needs, as it weighs the last ones more.
        return jnp.minimum(
            jnp.max(jnp.where((sizes <= level / 256) | (places > last + last // 5 + 1), last, places)) + 1, limit
        )

    own, smooth = degree(values, noise), jnp.asarray(True)
    if moving := [i for i, p in enumerate(parameters) if _is_inexact(p)]:
        # x + w log(x) is a line at w = 0, and its derivative in w is not.
        generic = np.random.default_rng(0).uniform
        nudges = [
            (generic(0.5, 1, parameters[i].shape) * jnp.where(parameters[i] == 0, 1, parameters[i])).astype(
                parameters[i].dtype
            )
            for i in moving
        ]
        sample = restrict(lambda *ps: [_samples(f, ps, centre, radius, limit)], parameters, moving)
        (slopes,) = jax.jvp(sample, [parameters[i] for i in moving], nudges)[1]
        peak = jnp.max(jnp.abs(values))
        other = degree(
            slopes, 4 * (noise + jnp.abs(slopes) * jnp.fmax(jnp.max(noise) / jnp.where(peak > 0, peak, 1), 1))
        )
        own, smooth = jnp.where(other < limit, jnp.maximum(own, other), own), other < limit
    return _Resolution(own, jnp.max(jnp.abs(values)), smooth)


def _taylor_terms(
    f: ScalarFunction, parameters: Sequence[Array], centre: Array, radius: Array
) -> tuple[Array, Array, Array]:
    """f's terms at the centre, their unit, and whether they are sound and converge well within the radius."""
    point, count = centre.reshape(1, 1), _TAYLOR_TERMS[jnp.finfo(centre.dtype).bits]
    frozen = lax.stop_gradient(tuple(parameters))
    (table, errors), steps = expansion.in_range(f, point, count, Parameters(frozen, frozen), longest_step(point))
    series = LocalSeries(table, steps)
    converged = jnp.fmin(series.converged_radius(), longest_step(point))
    sound = jnp.all(jnp.isfinite(table))
    if errors is not None:
        sound &= jnp.sum(errors[:, :4]) <= 1000 * kernels.unit_roundoff(centre.dtype) * jnp.sum(jnp.abs(table[:, :4]))
    steps = series.fitted_to(converged).steps
    terms = f.taylor(point, steps, count, Parameters(tuple(parameters), tuple(parameters)))
    return terms.ravel(), steps[0, 0], sound & (radius <= converged[0, 0])


def _nodes(centre: Array, radius: Array, limit: int) -> Array:
    count = 2 ** (limit + limit // 4).bit_length()
    return centre + radius * jnp.sin(jnp.arange(count - 1, -count, -2, dtype=centre.dtype) * (np.pi / (2 * count)))


def _samples(f: ScalarFunction, parameters: Sequence[Array], centre: Array, radius: Array, limit: int) -> Array:
    return jax.vmap(lambda x: f.code.program.run([*parameters, x])[0])(_nodes(centre, radius, limit))


def _chebyshev_coefficients(samples: Array) -> Array:
    """From the values at Chebyshev's nodes of the first kind, by a cosine transform."""
    if kernels.is_complex(samples):
        return lax.complex(_chebyshev_coefficients(samples.real), _chebyshev_coefficients(samples.imag))
    count, k = len(samples), jnp.arange(len(samples), dtype=samples.dtype)
    transform = jnp.fft.rfft(jnp.concatenate([samples, samples[::-1]]))[:count]
    angles = k * (np.pi / (2 * count))
    return (transform.real * jnp.cos(angles) + transform.imag * jnp.sin(angles)) / jnp.where(k == 0, 2 * count, count)


def _is_inexact(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)
