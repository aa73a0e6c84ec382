"""The differences of an f that has levelled off, as integrals of its slope.

In double precision tanh(12) and tanh(20) agree to ten digits, so their difference has six. But derivatives of tanh(A)
consist of such differences alone. They are those of f minus a constant, whose values are integrals of f′ from one
eigenvalue, the anchor, to the others, and keep all of their digits.

Only part of the spectrum need be level. A third eigenvalue at -10⁸ adds a slope of 10⁻⁸, which is too small to hide the
loss. The anchor then lies where the loss is worst, and eigenvalues off its plateau keep their plain values.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._binding.algorithm import Parameters
from jaxmatfun._dense import kernels, rare
from jaxmatfun._rows.row import Row
from jaxmatfun._scalar.expansion import Expansion, varied_generically
from jaxmatfun._scalar.function import ScalarFunction
from jaxmatfun._scalar.local_series import MISMATCH

# The roundings of f's steepest slope by which a quotient may err. Below that, the integrals' own take most of the gain.
_TOLERATED_LOSS = 128
# The factor by which the bound on the error must fall for the integrals to be used.
_LEAST_GAIN = 4
# The nodes of the tanh-sinh rule run from -4 to 4, which comes within 10⁻³⁷ of the ends. They crowd there, as f′ does.
_REACH = 4
# Fewer nodes may all miss where f′ lives. An exponential tail takes a few hundred, and the most resolve 100 waves.
_FEWEST_NODES, _MOST_NODES = 64, 2048


def without_constant(
    f: ScalarFunction, points: Array, found: Expansion, parameters: Parameters, *, ends: int
) -> tuple[Expansion, Array | None]:
    """The expansion of f minus a constant, and that constant for each shift. It is zero unless f has levelled off.

    The caller bridges a gap with series from one or two `ends`, and takes a quotient where those do not converge.
    """
    if not f.may_level_off or f.extension == "odd" or points.shape[-2] == 1:
        return found, None
    sizes, unchanged = _Sizes.of(found, ends), (found, jnp.zeros_like(found.terms[:, 0, ..., :1, :]))
    steepest = kernels.largest(sizes.terms[1] / found.steps)
    # No integral removes the noise that rounding the point causes. Only noise far above that counts.
    removable = jnp.where(found.noise > _TOLERATED_LOSS * jnp.abs(points) * steepest, found.noise, sizes.terms[0])

    def examined() -> tuple[Expansion, Array]:
        weights = _quotient_weights(points, found, sizes, steepest)
        losses = _losses(weights, removable)
        is_level = kernels.largest(losses) > _TOLERATED_LOSS
        return rare.branch(is_level, lambda: anchored(weights, losses, is_level), unchanged)

    def anchored(weights: Array, losses: Array, is_level: Array) -> tuple[Expansion, Array]:
        worst = lax.argmax(losses, losses.ndim - 2, np.int32)[..., None]
        is_anchor = np.arange(points.shape[-2], dtype=np.int32)[:, None] == worst
        levelled, constants = _integrated(f, points, found, parameters, is_anchor, is_level)
        # The constant adds its rounding to values off the plateau, which may cost more there than it gains here.
        before, after = (kernels.largest(_losses(weights, terms.noise)) for terms in (found, levelled))
        is_better = is_level & (_LEAST_GAIN * after < before)
        chosen = jax.tree.map(functools.partial(jnp.where, is_better), (levelled, constants), unchanged)
        return chosen[0], chosen[1]

    # This test needs no pairs: it asks whether a series fails at a gap across which a quotient loses too much.
    span = 2 * kernels.size_of(points - points[..., :1, :])
    is_suspect = sizes.is_too_wide(jnp.fmin(removable / (_TOLERATED_LOSS * steepest), span), steepest)
    levelled, constants = rare.branch(is_suspect, examined, unchanged)
    return levelled if parameters.vary else levelled._replace(terms=levelled.generic_terms), constants


def with_constants(rows: list[Row], constants: Array | None) -> list[Row]:
    """The rows of f, from those of f minus the constants. Any rows beyond the shifts' own stay as they are."""
    if constants is None:
        return rows
    return [row.shift(constants[i].astype(row.dtype)) if i < len(constants) else row for i, row in enumerate(rows)]


class _Sizes(NamedTuple):
    """The moduli of f's Taylor terms, added up over the shifts."""

    terms: Array
    steps: Array
    ends: int

    @staticmethod
    def of(found: Expansion, ends: int) -> "_Sizes":
        return _Sizes(functools.reduce(jnp.add, jnp.abs(found.generic_terms)), found.steps, ends)

    def is_too_wide(self, gaps: Array, steepest: Array) -> Array:
        """Whether the series errs by more than a rounding of the steepest slope."""
        t = gaps / self.steps
        error = (self.terms[-2] + self.terms[-1] * t) * t ** (len(self.terms) - 3)
        if self.ends == 2:
            # The second end squares the relative error of a series that converges.
            error = error * jnp.fmin(1, error / (self.terms[1] + self.terms[2] * t))
        return error > kernels.unit_roundoff(t.dtype) * steepest * self.steps


def _quotient_weights(points: Array, found: Expansion, sizes: _Sizes, steepest: Array) -> Array:
    """For each pair that needs a quotient, one over its gap and over the steepest slope or chord. Otherwise zero."""
    u, values = kernels.unit_roundoff(points.dtype), found.generic_terms[:, 0]
    gaps, rises = kernels.magnitude(points.mT - points), jnp.sum(kernels.magnitude(values.mT - values), axis=0)
    chords = jnp.where(gaps > 0, (rises - MISMATCH * u * (found.noise + found.noise.mT)) / gaps, 0)
    steepest = jnp.maximum(steepest, kernels.largest(chords))
    return jnp.where(sizes.is_too_wide(gaps, steepest), 1 / (gaps * steepest), 0)


def _losses(weights: Array, noise: Array) -> Array:
    """For each point, its worst quotient's error in roundings of the steepest slope."""
    return kernels.largest(jnp.where(weights > 0, jnp.maximum(noise, noise.mT) * weights, 0), (-1,))


def _integrated(
    f: ScalarFunction, points: Array, found: Expansion, parameters: Parameters, is_anchor: Array, wanted: Array
) -> tuple[Expansion, Array]:
    """The expansion of f minus its value at the anchor, and that value."""

    def at_anchor(x: Array) -> Array:
        return jnp.sum(jnp.where(is_anchor, x, 0), axis=-2, keepdims=True)

    u, values, start = kernels.unit_roundoff(points.dtype), found.generic_terms[:, 0], at_anchor(points)
    plain, plain_noise = values - at_anchor(values), found.noise + at_anchor(found.noise)
    on_plateau = wanted & (_LEAST_GAIN * jnp.sum(jnp.abs(plain), axis=0) < plain_noise)
    paths = _Paths(start, jnp.where(on_plateau, points, start))
    sums = _converged(f, paths, varied_generically(parameters, points.ndim - 2), found)
    # Rounding a node's place changes f′ as rounding a point changes f.
    of_places = jnp.abs(points) * jnp.sum(jnp.abs(found.generic_terms[:, 1]), axis=0) / found.steps
    noise = 2 * sums.sizes + of_places + at_anchor(of_places) + sums.error / u
    # An integral misses a jump of f, and on a complex path it may pass a pole on the wrong side.
    miss = jnp.sum(jnp.abs(plain - sums.integrals), axis=0)
    is_sound = on_plateau & (miss <= MISMATCH * u * plain_noise) & (noise < plain_noise)

    def with_values(terms: Array, integrals: Array) -> Array:
        new = jnp.where(is_sound, integrals, terms[:, 0] - at_anchor(terms[:, 0]))
        return jnp.concatenate([new[:, None], terms[:, 1:]], axis=1)

    terms = generic = with_values(found.generic_terms, sums.integrals)
    if parameters.vary:
        terms = with_values(found.terms, _with_nodes(f, paths, parameters, found, sums.nodes))
    return Expansion(terms, generic, found.steps, jnp.where(is_sound, noise, plain_noise)), at_anchor(found.terms[:, 0])


class _Paths(NamedTuple):
    start: Array
    ends: Array


class _Sums(NamedTuple):
    integrals: Array  # for each shift
    sizes: Array  # of the integrand: what its rounding errors add up to, in units of roundoff
    error: Array  # by how much the last doubling of the nodes changed the integrals
    nodes: Array


def _at_node(f: ScalarFunction, paths: _Paths, parameters: Parameters, k: Array, nodes: Array) -> Array:
    """What node k adds to the integrals of f′ along the paths."""
    (start, ends), real = paths, paths.ends.real.dtype
    spacing = 2 * _REACH / nodes.astype(real)
    t = k.astype(real) * spacing - _REACH
    # A node is placed from the nearer end, which keeps the digits of its distance.
    share, lengths = lax.logistic(-math.pi * jnp.sinh(jnp.abs(t))), ends - start
    places = jnp.where(t < 0, start + share * lengths, ends - share * lengths)
    weight = spacing * math.pi * jnp.cosh(t) * share * (1 - share)
    return f.taylor(places, jnp.ones_like(places.real), 2, parameters)[:, 1] * (weight * lengths)


def _converged(f: ScalarFunction, paths: _Paths, generic: Parameters, like: Expansion) -> _Sums:
    """The nodes double until the integrals stand still. The error is then zero."""
    tolerance = MISMATCH * kernels.unit_roundoff(paths.ends.dtype)

    def add_node(k: Array, state: _Sums) -> _Sums:
        terms = _at_node(f, paths, generic, 2 * k + 1, state.nodes)
        return state._replace(integrals=state.integrals + terms, sizes=state.sizes + jnp.sum(jnp.abs(terms), axis=0))

    def double(last: _Sums) -> _Sums:
        halved = _Sums(last.integrals / 2, last.sizes / 2, last.error, 2 * last.nodes)
        found = lax.fori_loop(jnp.zeros_like(last.nodes), last.nodes, add_node, halved)
        change = jnp.sum(jnp.abs(found.integrals - last.integrals), axis=0)
        return found._replace(error=jnp.where(change <= tolerance * found.sizes, 0, change))

    def is_open(state: _Sums) -> Array:
        return (jnp.any(state.error > 0) | (state.nodes < _FEWEST_NODES)) & (state.nodes < _MOST_NODES)

    zeros = jnp.zeros_like(like.steps)
    start = _Sums(jnp.zeros_like(like.generic_terms[:, 0]), zeros, zeros, jnp.ones((), jnp.int32))
    return lax.while_loop(is_open, double, start)


def _with_nodes(f: ScalarFunction, paths: _Paths, parameters: Parameters, like: Expansion, nodes: Array) -> Array:
    """The integrals for parameters that may be transposed. That takes a loop of known length, which stores nothing."""

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def add_node(k: Array, total: Array) -> Array:
        return lax.cond(k < nodes, lambda: total + _at_node(f, paths, parameters, k, nodes), lambda: total)

    found: Array = lax.fori_loop(np.int32(1), np.int32(_MOST_NODES), add_node, jnp.zeros_like(like.terms[:, 0]))
    return found
