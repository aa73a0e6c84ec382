"""The Taylor terms of f at the eigenvalues: in units that keep them in range, and recovered where they cancel."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._binding.algorithm import Parameters
from jaxmatfun._dense import kernels
from jaxmatfun._scalar import local
from jaxmatfun._scalar.function import ScalarFunction

_MOST_SHRINKS = 40
# Terms are recovered from samples if they have lost more than this factor.
_TOLERATED_LOSS = 32
_SAMPLES = 32
_MOST_HALVINGS = 80


class Expansion(NamedTuple):
    """Both tables have shape (shifts, count, ..., n, 1), and hold the terms in t of f(point + step t)."""

    terms: Array
    probed: Array  # for parameters that vary in a fixed direction, on which all is decided
    steps: Array  # powers of two
    noise: Array  # a bound on the rounding error of f's value, in units of roundoff


def expand(f: ScalarFunction, points: Array, count: int, order: int, parameters: Parameters) -> Expansion:
    """The terms up to `order` are accurate or NaN. Where f has no value it has none, whatever its formula says."""
    probe = local.probe(parameters, points.ndim - 2)
    values, noise = f.values_and_noise(points, parameters)
    (probed, errors), steps = _in_range(f, points, count, probe)
    terms = f.taylor(points, steps, count, parameters) if parameters.vary else probed
    if parameters.vary:
        # A derivative in a parameter has its own size, and may cancel down from that nearby.
        noise = noise + jnp.sum(jnp.abs(probed[:, 0]), axis=0)
    found = Expansion(terms, probed, steps, noise)
    if errors is not None:
        found = _mended(f, points, found, errors, min(order, count - 2), parameters)
    steps = found.steps * kernels.nan_unless(jnp.isfinite(values), points.dtype)
    return found._replace(terms=found.terms if parameters.vary else found.probed, steps=steps)


def _in_range(
    f: ScalarFunction, points: Array, count: int, probe: Parameters
) -> tuple[tuple[Array, Array | None], Array]:
    """The terms with their errors, and the steps, which shrink from the longest until no term overflows."""
    info = jnp.finfo(points.dtype)
    shape = jnp.broadcast_shapes(points.shape, *((*p.shape[: points.ndim - 2], 1, 1) for p in probe.bases))
    table = jnp.zeros((len(probe.shifts), count, *shape), f.dtype)

    def attempt(
        state: tuple[tuple[Array, Array | None], Array, Array, int],
    ) -> tuple[tuple[Array, Array | None], Array, Array, int]:
        _, steps, shrink, tries = state
        steps = steps * kernels.power_of_two(-shrink, points.dtype)
        table, errors = f.taylor_with_errors(points, steps, count, probe)
        first_bad = jnp.zeros(shape, np.int32)
        for k in reversed(range(count)):
            first_bad = jnp.where(functools.reduce(jnp.logical_and, map(jnp.isfinite, table[:, k])), first_bad, k)
        room = info.maxexp - kernels.exponent(functools.reduce(jnp.maximum, jnp.abs(table[:, 0]))).clip(0)
        return (table, errors), steps, jnp.where(first_bad > 0, 1 + 2 * room // (3 * first_bad.clip(1)), 0), tries + 1

    start = (
        (table, table.real if f.may_cancel else None),
        jnp.broadcast_to(local.longest_step(points), shape),
        jnp.zeros(shape, np.int32),
        0,
    )
    return lax.while_loop(lambda s: (s[3] == 0) | (jnp.any(s[2] > 0) & (s[3] < _MOST_SHRINKS)), attempt, start)[:2]


def _mended(
    f: ScalarFunction, points: Array, found: Expansion, errors: Array, order: int, parameters: Parameters
) -> Expansion:
    u, count, span = kernels.unit_roundoff(points.dtype), found.terms.shape[1], local.longest_step(points)
    sizes, errors = jnp.sum(jnp.abs(found.probed), axis=0), jnp.sum(errors, axis=0)
    # A term that vanishes by chance is judged by its neighbours, or by f's own size over the spectrum's.
    natural = [
        sizes[k] + jnp.sqrt(sizes[k - 1]) * jnp.sqrt(sizes[k + 1]) + found.noise * (found.steps / span) ** k
        for k in range(1, order + 1)
    ]
    loss = functools.reduce(jnp.maximum, (errors[k] / size for k, size in enumerate(natural, start=1)))
    doubt = jnp.isfinite(sizes[0]) & ~(loss <= _TOLERATED_LOSS * u) & (sum(errors[1 : order + 1]) != 0)

    def mend() -> Expansion:
        probe = local.probe(parameters, points.ndim - 2)
        radius, kept, level = _resolved(f, points, count, probe, doubt, sizes[0] + found.noise)
        to_terms = _transforms(count, kernels.is_complex(points))[2]

        def from_samples(parameters: Parameters) -> Array:
            return _applied(to_terms, jnp.where(kept, _coefficients(f, points, radius, count, parameters), 0))

        probed = from_samples(probe)
        error = level * jnp.sum(
            kept * np.abs(to_terms[order]).astype(level.dtype).reshape(-1, *(1,) * level.ndim), axis=0
        )
        # An error that is not finite marks an isolated point, such as that of a guard.
        better = doubt & (radius > 0) & ~(errors[order] <= error * (found.steps / radius) ** order)
        # If f is truly singular there, it means what its branch says. But terms without digits are no use.
        spoilt = kernels.nan_unless(~(doubt & (loss > math.sqrt(u)) & jnp.isfinite(loss)), points.dtype)
        later = local.degrees_of(probed) > 0

        def chosen(new: Array, old: Array) -> Array:
            return jnp.where(later, jnp.where(better, new, old * spoilt), old)

        terms = chosen(from_samples(parameters) if parameters.vary else probed, found.terms)
        return Expansion(terms, chosen(probed, found.probed), jnp.where(better, radius, found.steps), found.noise)

    return lax.cond(jnp.any(doubt), mend, lambda: found)


def _resolved(
    f: ScalarFunction, points: Array, count: int, probe: Parameters, wanted: Array, noise: Array
) -> tuple[Array, Array, Array]:
    """The longest radius on which samples resolve f, or zero. Which coefficients then count, and their rounding."""
    u, nodes = kernels.unit_roundoff(points.dtype), _transforms(count, kernels.is_complex(points))[0]
    at_centre = _transforms(count, kernels.is_complex(points))[2][:1]
    value = f.taylor(points, points, 1, probe)

    def halve(state: tuple[Array, Array, Array, Array, int]) -> tuple[Array, Array, Array, Array, int]:
        radius, _, _, waiting, tries = state
        radius = jnp.where(waiting, radius / 2, radius)
        coefficients = _coefficients(f, points, radius, count, probe)
        sizes = jnp.sum(jnp.abs(coefficients), axis=0)
        level = u * (
            jnp.sum(sizes, axis=0)
            + jnp.mean(f.values_and_noise(_placed(points, radius, nodes), probe)[1], axis=-1, keepdims=True)
        )
        miss = jnp.sum(jnp.abs(_applied(at_centre, coefficients) - value), axis=(0, 1))
        resolved = (jnp.max(sizes[-len(nodes) // 4 :], axis=0) <= 2 * level) & (miss <= 16 * (level + u * noise))
        # On a wide interval f may be so large that nothing is left of its value here.
        return (
            radius,
            sizes > level,
            level,
            waiting & ~(resolved & (level <= 64 * u * (noise + sizes[1] + sizes[2]))),
            tries + 1,
        )

    radius = jnp.broadcast_to(8 * local.longest_step(points), wanted.shape)
    start = radius, jnp.zeros((len(nodes), *wanted.shape), bool), radius, wanted, 0
    radius, kept, level, waiting, _ = lax.while_loop(lambda s: jnp.any(s[3]) & (s[4] < _MOST_HALVINGS), halve, start)
    # Beside a jump or a singularity, samples agree only once they are too close to tell anything.
    informative = jnp.any(kept[1:], axis=0) & (radius > u**0.25 * local.longest_step(points) * (points == 0))
    return jnp.where(waiting | ~informative, 0, radius), kept, level


def _placed(points: Array, radius: Array, nodes: np.ndarray) -> Array:
    return points + radius * nodes.astype(points.dtype)


def _coefficients(f: ScalarFunction, points: Array, radius: Array, count: int, parameters: Parameters) -> Array:
    """Chebyshev's on an interval, or Fourier's on a circle, along the second axis."""
    nodes, to_coefficients, _ = _transforms(count, kernels.is_complex(points))
    places = _placed(points, radius, nodes)
    return _applied(to_coefficients, jnp.moveaxis(f.taylor(places, places, 1, parameters)[:, 0], -1, 1)[..., None])


def _applied(matrix: np.ndarray, table: Array) -> Array:
    return jnp.einsum("kj,sj...->sk...", matrix.astype(table.dtype), table, precision=jax.lax.Precision.HIGHEST)


@functools.cache
def _transforms(count: int, on_circle: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes that avoid the centre, the map from samples to coefficients, and from those to Taylor terms."""
    size = 2 * _SAMPLES if on_circle else _SAMPLES
    degrees, halves = np.arange(size)[:, None], 2 * np.arange(size) + 1
    if on_circle:
        return (
            np.exp(1j * np.pi * halves / size),
            np.exp(-1j * np.pi * (degrees * halves % (2 * size)) / size) / size,
            np.eye(count, size),
        )
    to_terms = np.zeros((max(count, size), size))
    for j in range(size):
        to_terms[: j + 1, j] = np.polynomial.chebyshev.cheb2poly(np.eye(size)[j])
    cosines = np.cos(np.pi * (degrees * halves % (4 * size)) / (2 * size))
    return cosines[1], cosines * np.where(degrees, 2, 1) / size, to_terms[:count]
