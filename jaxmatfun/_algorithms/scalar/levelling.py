"""The differences of an f that has levelled off, as integrals of its slope.

In double precision tanh(12) and tanh(20) agree to ten digits, so their difference has six. But derivatives of tanh(A)
consist of such differences alone. They are those of f minus a constant, whose values are integrals of f′ from one
eigenvalue, the anchor, to the others, and keep all of their digits.

Only part of the spectrum need be level. A third eigenvalue at -10⁸ adds a slope of 10⁻⁸, which is too small to hide the
loss. The anchor then lies where the loss is worst, and eigenvalues off its plateau keep their plain values.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._algorithms.scalar import tanh_sinh
from jaxmatfun._algorithms.scalar.expansion import Expansion, varied_generically
from jaxmatfun._algorithms.scalar.function import ScalarFunction
from jaxmatfun._algorithms.scalar.local_series import MISMATCH, error_over_tail, tail
from jaxmatfun._core import dense, rare
from jaxmatfun._core.binding.algorithm import Parameters
from jaxmatfun._core.block_rows.block_row import BlockRow

# A quotient may err by this many roundings of f's steepest slope before integrals replace it. Below that, the
# integrals' own rounding would take most of the gain.
_TOLERATED_LOSS = 128
# The factor by which the bound on the error must fall for the integrals to be used.
_LEAST_GAIN = 4


class _Values(NamedTuple):
    """f minus a constant at each point, for each parameter term, and that constant."""

    own: Array
    generic: Array
    noise: Array
    constants: Array


def without_constant(
    f: ScalarFunction, points: Array, found: Expansion, parameters: Parameters, *, ends: int
) -> tuple[Expansion, Array | None]:
    """The expansion of f minus a constant, and that constant for each parameter term. It is zero unless f has levelled
    off.

    The caller bridges a gap with series from one or two `ends`, and takes a quotient where those do not converge.
    """
    if not f.may_level_off or f.extension == "odd" or points.shape[-2] == 1:
        return found, None
    plain = _Values(
        found.terms[:, 0], found.generic_terms[:, 0], found.noise, jnp.zeros_like(found.terms[:, 0, ..., :1, :])
    )
    sizes = _Sizes(functools.reduce(jnp.add, jnp.abs(found.generic_terms)), 1 / found.steps, ends)
    steepest = dense.largest(sizes.slopes)
    # No integral removes the noise that rounding the point causes. Only noise far above that counts.
    removable = jnp.where(found.noise > _TOLERATED_LOSS * jnp.abs(points) * steepest, found.noise, sizes.terms[0])

    def examined() -> _Values:
        weights = _quotient_weights(points, plain, sizes, steepest)
        losses = _losses(weights, removable)
        is_level = dense.largest(losses) > _TOLERATED_LOSS
        return rare.branch(is_level, lambda: anchored(weights, losses, is_level), plain)

    def anchored(weights: Array, losses: Array, is_level: Array) -> _Values:
        anchor = lax.argmax(losses, losses.ndim - 2, np.int32)[..., None]
        new = _integrated(f, points, parameters, plain, sizes.slopes, anchor, is_level)
        # The constant adds its rounding to values off the plateau, which may cost more there than it gains here.
        is_better = is_level & (_LEAST_GAIN * dense.largest(_losses(weights, new.noise)) < dense.largest(losses))
        return _Values(*(jnp.where(is_better, *both) for both in zip(new, plain, strict=True)))

    # This test needs no pairs: it asks whether a series fails at a gap across which a quotient loses too much.
    span = 2 * dense.size_of(points - points[..., :1, :])
    is_suspect = sizes.is_too_wide(jnp.fmin(removable / (_TOLERATED_LOSS * steepest), span), steepest)
    values = rare.branch(is_suspect, examined, plain)
    terms = generic = jnp.concatenate([values.generic[:, None], found.generic_terms[:, 1:]], axis=1)
    if parameters.vary:
        terms = jnp.concatenate([values.own[:, None], found.terms[:, 1:]], axis=1)
    return Expansion(terms, generic, found.steps, values.noise), values.constants


def with_constants(results: list[BlockRow], constants: Array | None) -> list[BlockRow]:
    """The block rows of f, from those of f minus the constants.

    Any block rows beyond the parameter terms' own stay as they are.
    """
    if constants is None:
        return results
    return [
        result.shift(constants[i].astype(result.dtype)) if i < len(constants) else result
        for i, result in enumerate(results)
    ]


class _Sizes(NamedTuple):
    """The moduli of f's Taylor terms, added up over the parameter terms."""

    terms: Array
    units: Array  # one over the steps
    ends: int

    @property
    def slopes(self) -> Array:
        return self.terms[1] * self.units

    def is_too_wide(self, gaps: Array, steepest: Array) -> Array:
        """Whether the series errs by more than a rounding of the steepest slope."""
        error = tail(self.terms, gaps * self.units, self.ends) * error_over_tail(gaps.dtype, self.ends)
        return ~(error <= dense.unit_roundoff(gaps.dtype) * steepest * gaps)


def _quotient_weights(points: Array, values: _Values, sizes: _Sizes, steepest: Array) -> Array:
    """For each pair that needs a quotient, one over its gap and over the steepest slope or chord. Otherwise zero."""
    gaps = dense.magnitude(points.mT - points)
    rises = functools.reduce(jnp.add, dense.magnitude(values.generic.mT - values.generic))
    rounding = MISMATCH * dense.unit_roundoff(points.dtype) * (values.noise + values.noise.mT)
    steepest = jnp.maximum(steepest, dense.largest(jnp.where(gaps > 0, (rises - rounding) / gaps, 0)))
    return jnp.where(sizes.is_too_wide(gaps, steepest), 1 / (gaps * steepest), 0)


def _losses(weights: Array, noise: Array) -> Array:
    """For each point, its worst quotient's error in roundings of the steepest slope."""
    return dense.largest(jnp.where(weights > 0, jnp.maximum(noise, noise.mT) * weights, 0), (-1,))


def _integrated(
    f: ScalarFunction,
    points: Array,
    parameters: Parameters,
    plain: _Values,
    slopes: Array,
    anchor: Array,
    wanted: Array,
) -> _Values:
    """f minus its value at the anchor, from integrals of f′."""

    def at_anchor(x: Array) -> Array:
        return jnp.take_along_axis(x, lax.expand_dims(anchor, range(x.ndim - anchor.ndim)), axis=-2, mode="clip")

    u, start = dense.unit_roundoff(points.dtype), at_anchor(points)
    rises, noise_of_rises = plain.generic - at_anchor(plain.generic), plain.noise + at_anchor(plain.noise)
    on_plateau = wanted & (_LEAST_GAIN * functools.reduce(jnp.add, jnp.abs(rises)) < noise_of_rises)
    paths = tanh_sinh.Paths(start, jnp.where(on_plateau, points, start))
    sums = tanh_sinh.converged(f, paths, varied_generically(parameters, points.ndim - 2), jnp.zeros_like(rises))
    # Rounding a node's place changes f′ as rounding a point changes f.
    of_places = jnp.abs(points) * slopes
    noise = 2 * sums.sizes + of_places + at_anchor(of_places) + sums.error / u
    # An integral misses a jump of f, and on a complex path it may pass a pole on the wrong side.
    miss = functools.reduce(jnp.add, jnp.abs(rises - sums.integrals))
    is_sound = on_plateau & (miss <= MISMATCH * u * noise_of_rises) & (noise < noise_of_rises)
    own = generic = jnp.where(is_sound, sums.integrals, rises)
    constants = at_anchor(plain.own)
    if parameters.vary:
        integrals = tanh_sinh.transposable(f, paths, parameters, jnp.zeros_like(plain.own), sums.rounds)
        own = jnp.where(is_sound, integrals, plain.own - constants)
    return _Values(own, generic, jnp.where(is_sound, noise, noise_of_rises), constants)
