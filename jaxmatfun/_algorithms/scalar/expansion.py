"""The Taylor terms of f at the eigenvalues: in units that keep them in range, and recovered where they cancel."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._algorithms.scalar.function import ScalarFunction
from jaxmatfun._algorithms.scalar.local_series import MISMATCH, degrees_of, longest_step
from jaxmatfun._core import dense, loops, rare
from jaxmatfun._core.binding.algorithm import Parameters
from jaxmatfun._core.block_rows.series import Series

# The most times that a step shrinks. Each brings at least one more term into range. Those left out of it are NaN.
_MOST_SHRINKS = 40
# Up to this many terms a chain of choices is quicker than a reduction, as it fuses. A longer one is slow to compile.
_MOST_CHOICES = 16
# Terms are recovered from samples if they have lost more than this factor.
_TOLERATED_LOSS = 32
# The number of those samples. They resolve f to double precision on a third of its radius of convergence.
_SAMPLES = 32
# The most halvings of the samples' radius. They reach 10^-24 of the spectrum's size, which is below its rounding.
_MOST_HALVINGS = 80


class Expansion(NamedTuple):
    """The terms in t of f(point + step t). Both tables have shape (parameter terms, count, ..., n, 1)."""

    terms: Array
    generic_terms: Array  # the same with the parameters `varied_generically`. All is decided on these
    steps: Array  # powers of two
    noise: Array  # a bound on the rounding error of f's value, in units of roundoff


def expand(f: ScalarFunction, points: Array, count: int, order: int, parameters: Parameters) -> Expansion:
    """The terms up to `order` are accurate or NaN. Where f has no value it has none, whatever its formula says."""
    if closed := f.closed_form(count, parameters):
        steps = closed.step(points, *parameters.bases)
        # Where f is taken as zero, any step will do.
        steps = jnp.where(points == 0, longest_step(points), steps) if f.extension else steps
        terms = f.taylor(points, steps, count, parameters)
        noise = jnp.abs(terms[0, 0]) + jnp.abs(points / steps * terms[0, 1])
        return Expansion(terms, terms, steps * dense.nan_unless(jnp.isfinite(terms[0, 0]), points.dtype), noise)
    generic = varied_generically(parameters, points.ndim - 2)
    values, noise = f.values_and_noise(points, parameters)
    (generic_terms, errors), steps = in_range(f, points, count, generic, longest_step(points))
    terms = f.taylor(points, steps, count, parameters) if parameters.vary else generic_terms
    if parameters.vary:
        # A derivative in a parameter has its own size, and may cancel down from that nearby.
        noise = noise + jnp.sum(jnp.abs(generic_terms[:, 0]), axis=0)
    found = Expansion(terms, generic_terms, steps, noise)
    if errors is not None:
        found = _mended(f, points, found, errors, min(order, count - 2), parameters)
    steps = found.steps * dense.nan_unless(jnp.isfinite(values), points.dtype)
    return found._replace(terms=found.terms if parameters.vary else found.generic_terms, steps=steps)


def varied_generically(parameters: Parameters, rank: int) -> Parameters:
    """The parameters, varied in a fixed pseudo-random direction.

    Radii are judged on this. The given direction must not enter, or derivatives stop being linear in
    it. Nor does f alone do: x + w log(x) is a polynomial at w = 0, and its derivative in w is not.
    """
    generator = np.random.default_rng(0)

    def generic(base: Array) -> Series:
        shape = (parameters.box.size - 1, *(1,) * rank, *base.shape[rank:])
        weights = generator.uniform(0.5, 1, shape) * generator.choice([-1, 1], shape)
        sizes = jnp.where(base == 0, 1, jnp.abs(base))
        return Series(jnp.concatenate([base[None], (sizes * weights).astype(base.dtype)]))

    pairs = zip(parameters.bases, parameters.values, strict=True)
    values = tuple(generic(base) if isinstance(value, Series) else base for base, value in pairs)
    return dataclasses.replace(parameters, values=values)


class _Shrinking(NamedTuple):
    terms: Array
    errors: Array | None
    steps: Array
    bits: Array  # by which each step must shrink next
    tries: Any


def in_range(
    f: ScalarFunction, points: Array, count: int, generic: Parameters, longest: Array
) -> tuple[tuple[Array, Array | None], Array]:
    """The terms with their errors, and the steps, which shrink from the longest until no term overflows."""
    info = jnp.finfo(points.dtype)
    shape = jnp.broadcast_shapes(points.shape, *((*p.shape[: points.ndim - 2], 1, 1) for p in generic.bases))

    def attempt(last: _Shrinking) -> _Shrinking:
        steps = last.steps * dense.power_of_two(-last.bits, points.dtype)
        table, errors = f.taylor_with_errors(points, steps, count, generic)
        first_bad = _first_out_of_range(table)
        # If term k is the first to overflow, the terms grow by headroom / k bits each. Taking off all of that could
        # make the last ones underflow, so two thirds go.
        headroom = info.maxexp - dense.exponent(functools.reduce(jnp.maximum, jnp.abs(table[:, 0]))).clip(0)
        bits = jnp.where(first_bad > 0, 1 + 2 * headroom // (3 * first_bad.clip(1)), 0)
        # At a branch point no step helps, and one that has underflowed would make f look constant.
        return _Shrinking(table, errors, steps, jnp.minimum(bits, dense.exponent(steps) - info.minexp), last.tries + 1)

    def is_open(state: _Shrinking) -> Array:
        return (state.tries == 0) | (jnp.any(state.bits > 0) & (state.tries < _MOST_SHRINKS))

    zeros, steps = jnp.zeros((len(generic.wanted_terms), count, *shape), f.dtype), jnp.broadcast_to(longest, shape)
    first = _Shrinking(zeros, zeros.real if f.may_cancel else None, steps, jnp.zeros(shape, np.int32), 0)
    if rare.is_hopeful():
        last = attempt(first)
        rare.report(last.bits > 0)
    else:
        last = loops.while_loop(is_open, attempt, first)
    return (last.terms, last.errors), last.steps


def _first_out_of_range(table: Array) -> Array:
    """The degree of the first term that is not finite for some parameter term, or zero if there is none."""
    # A complex term's modulus may overflow while both of its parts are finite.
    is_finite, count = functools.reduce(jnp.logical_and, jnp.isfinite(dense.magnitude(table))), table.shape[1]
    if count > _MOST_CHOICES:
        degrees = lax.broadcasted_iota(np.int32, is_finite.shape, 0)
        return jnp.min(jnp.where(is_finite, count, degrees), axis=0) % count
    first = jnp.zeros(is_finite.shape[1:], np.int32)
    for k in reversed(range(count)):
        first = jnp.where(is_finite[k], first, k)
    return first


def _mended(
    f: ScalarFunction, points: Array, found: Expansion, errors: Array, order: int, parameters: Parameters
) -> Expansion:
    """Where f's formula has cancelled, its terms come from samples on a wider interval or circle, if those do better.

    Samples at radius r with rounding e give term k to e / r^k, which is compared with the formula's own error.
    """
    u, count, span = dense.unit_roundoff(points.dtype), found.terms.shape[1], longest_step(points)
    sizes, errors = jnp.sum(jnp.abs(found.generic_terms), axis=0), jnp.sum(errors, axis=0)
    # Rounding the point itself costs f and its terms this factor.
    inherent = 1 + jnp.fmin(jnp.abs(points) * sizes[1] / (found.steps * sizes[0]), 1000)
    # A term that vanishes by chance is judged by its neighbours, or by f's own size over the spectrum's.
    # A neighbour that has cancelled is huge, and would excuse any error.
    sound = jnp.sqrt(jnp.where(errors > math.sqrt(u) * sizes, 0, sizes))
    natural = [
        inherent * (sizes[k] + sizes[0] * (found.steps / span) ** k) + sound[k - 1] * sound[k + 1]
        for k in range(1, order + 1)
    ]
    loss = functools.reduce(jnp.maximum, (errors[k] / size for k, size in enumerate(natural, start=1)))
    # An error that is not finite marks an isolated point, such as that of a guard.
    isolated = ~jnp.isfinite(sum(errors[: order + 1]))
    doubt = jnp.isfinite(sizes[0]) & (isolated | (loss > _TOLERATED_LOSS * u))

    def mend() -> Expansion:
        generic = varied_generically(parameters, points.ndim - 2)
        # At a guard, JAX's derivative of the formula says nothing of f' either.
        slack = jnp.where(isolated & f.is_derivative, jnp.inf, found.noise)
        fit = _best_fit(f, points, count, order, generic, doubt, slack)
        to_terms = _transforms(count, dense.is_complex(points))[2]

        def from_samples(parameters: Parameters) -> Array:
            return _applied(to_terms, jnp.where(fit.kept, _coefficients(f, points, fit.radius, count, parameters), 0))

        # Beside a true singularity, samples agree only once they are too close to tell anything.
        gain = jnp.log2(errors[order]) - order * jnp.log2(found.steps) - fit.log_error
        wins = jnp.where(isolated, fit.radius > u**0.25 * span, gain > 1)
        better = doubt & wins & (fit.log_error < jnp.inf) & (isolated | (jnp.log2(loss) - gain < math.log2(u) / 2))
        # At such an isolated point f means what its branch says. But terms without digits are of no use.
        spoilt = doubt & ~isolated & (loss > math.sqrt(u)) & (degrees_of(found.generic_terms) >= (not f.is_derivative))

        def chosen(new: Array, old: Array) -> Array:
            return jnp.where(better, new, old * dense.nan_unless(~spoilt, points.dtype))

        generic_terms = from_samples(generic)
        terms = chosen(from_samples(parameters) if parameters.vary else generic_terms, found.terms)
        steps, noise = jnp.where(better, fit.radius, found.steps), jnp.where(better, 4 * fit.level / u, found.noise)
        return Expansion(terms, chosen(generic_terms, found.generic_terms), steps, noise)

    return rare.branch(doubt, mend, found)


class _Fit(NamedTuple):
    radius: Array
    kept: Array  # which coefficients stand above their rounding
    level: Array  # that rounding
    log_error: Array  # of the term of the order asked for; infinite if the samples never resolved f


class _Halving(NamedTuple):
    best: _Fit
    radius: Array
    waiting: Array
    tries: Any


def _best_fit(
    f: ScalarFunction, points: Array, count: int, order: int, generic: Parameters, wanted: Array, slack: Array
) -> _Fit:
    """Halve the radius until samples resolve f, and on while the error falls. `slack` is the noise of f's value."""
    u, (nodes, _, to_terms) = dense.unit_roundoff(points.dtype), _transforms(count, dense.is_complex(points))
    value = f.taylor(points, points, 1, generic)
    gains = np.abs(to_terms[order]).astype(slack.dtype).reshape(-1, *(1,) * wanted.ndim)

    def halve(state: _Halving) -> _Halving:
        best, radius, waiting, tries = state
        coefficients = _coefficients(f, points, radius, count, generic)
        sizes = jnp.sum(jnp.abs(coefficients), axis=0)
        noise = jnp.mean(f.values_and_noise(_placed(points, radius, nodes), generic)[1], axis=-1, keepdims=True)
        level = u * (jnp.sum(sizes, axis=0) + noise) / 4
        miss = jnp.sum(jnp.abs(_applied(to_terms[:1], coefficients) - value), axis=(0, 1))
        # The last quarter of the coefficients is rounding, and the fit passes through f's value at the centre.
        resolved = (jnp.max(sizes[-len(nodes) // 4 :], axis=0) <= 8 * level) & (miss <= MISMATCH * (level + u * slack))
        kept = sizes > level
        log_error = jnp.log2(level * jnp.maximum(jnp.sum(kept * gains, axis=0), 1)) - order * jnp.log2(radius)
        gained = waiting & resolved & (log_error < best.log_error)
        best = jax.tree.map(functools.partial(jnp.where, gained), _Fit(radius, kept, level, log_error), best)
        return _Halving(best, radius / 2, waiting & (gained | (best.log_error == jnp.inf)), tries + 1)

    radius = jnp.broadcast_to(4 * longest_step(points), wanted.shape)
    nothing = _Fit(radius, jnp.zeros((len(nodes), *wanted.shape), bool), radius, radius * jnp.inf)
    start = _Halving(nothing, radius, wanted, 0)
    return loops.while_loop(lambda state: jnp.any(state.waiting) & (state.tries < _MOST_HALVINGS), halve, start).best


def _placed(points: Array, radius: Array, nodes: np.ndarray) -> Array:
    return points + radius * nodes.astype(points.dtype)


def _coefficients(f: ScalarFunction, points: Array, radius: Array, count: int, parameters: Parameters) -> Array:
    """Chebyshev's on an interval, or Fourier's on a circle, along the second axis."""
    nodes, to_coefficients, _ = _transforms(count, dense.is_complex(points))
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
