"""The differences of an f that has levelled off, as integrals of its slope.

In double precision tanh(12) and tanh(20) agree to ten digits, so their difference has six. But derivatives of tanh(A)
consist of such differences alone. They are those of f minus a constant, whose values are integrals of f′ from one
eigenvalue to the others, and keep all of their digits.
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

# f has levelled off if it is this many times its changes. Below that, the integrals' rounding takes most of the gain.
_TOLERATED_LOSS = 128
# The nodes of the tanh-sinh rule run from -4 to 4, which comes within 10⁻³⁷ of the ends. They crowd there, as f′ does.
_REACH = 4
# Fewer nodes may all miss where f′ lives. An exponential tail takes a few hundred, and the most resolve 100 waves.
_FEWEST_NODES, _MOST_NODES = 64, 2048


def without_constant(
    f: ScalarFunction, points: Array, found: Expansion, parameters: Parameters
) -> tuple[Expansion, Array | None]:
    """The expansion of f minus a constant, and that constant for each shift. It is zero unless f has levelled off."""
    if not f.may_level_off or f.extension == "odd" or points.shape[-2] == 1:
        return found, None
    is_level, zeros = _is_level(points, found), jnp.zeros_like(found.terms[:, 0, ..., :1, :])

    def integrated() -> tuple[Expansion, Array]:
        generic = varied_generically(parameters, points.ndim - 2)
        u, sums = kernels.unit_roundoff(points.dtype), _converged(f, points, generic, found, is_level)
        rises = _with_nodes(f, points, parameters, found, sums.nodes) if parameters.vary else sums.integrals
        # Rounding a node's place changes f′ as rounding a point changes f.
        of_places = jnp.abs(points) * jnp.sum(jnp.abs(found.generic_terms[:, 1]), axis=0) / found.steps
        noise = kernels.largest(2 * sums.sizes + of_places + sums.error / u)
        # An integral misses a jump of f, and on a complex path it may pass a pole on the wrong side.
        values = found.generic_terms[:, 0]
        miss = jnp.sum(jnp.abs(values - values[..., :1, :] - sums.integrals), axis=0)
        is_better = is_level & kernels.everywhere(
            (miss <= MISMATCH * u * kernels.largest(found.noise)) & (4 * noise < found.noise)
        )

        def with_values(terms: Array, values: Array) -> Array:
            return jnp.concatenate([jnp.where(is_better, values[:, None], terms[:, :1]), terms[:, 1:]], axis=1)

        terms = with_values(found.terms, rises), with_values(found.generic_terms, sums.integrals)
        constants = jnp.where(is_better, found.terms[:, 0, ..., :1, :], zeros)
        return Expansion(*terms, found.steps, jnp.where(is_better, noise, found.noise)), constants

    levelled, constants = rare.branch(is_level, integrated, (found, zeros))
    return levelled if parameters.vary else levelled._replace(terms=levelled.generic_terms), constants


def with_constants(rows: list[Row], constants: Array | None) -> list[Row]:
    """The rows of f, from those of f minus the constants. Any rows beyond the shifts' own stay as they are."""
    if constants is None:
        return rows
    return [row.shift(constants[i].astype(row.dtype)) if i < len(constants) else row for i, row in enumerate(rows)]


def _is_level(points: Array, found: Expansion) -> Array:
    """Whether f's changes are small beside f, on a spectrum too wide for its series."""
    sizes, values = functools.reduce(jnp.add, jnp.abs(found.generic_terms)), found.generic_terms[:, 0]
    spans, count = kernels.size_of(points - points[..., :1, :]) / found.steps, len(sizes)
    # A slope counts as far as it lasts, since the values of a wave may agree by chance.
    lasting = sizes[1] * jnp.fmin(spans, sizes[1] / sizes[2])
    change = kernels.largest(functools.reduce(jnp.add, jnp.abs(values - values[..., :1, :])) + lasting)
    # From both ends of a gap, the series errs by about the square of its last term.
    tail = (sizes[-2] + sizes[-1] * spans) * spans ** (count - 2)
    is_wide = tail > math.sqrt(kernels.unit_roundoff(points.dtype)) * change
    return jnp.any(is_wide & (sizes[0] > _TOLERATED_LOSS * change), axis=-2, keepdims=True)


class _Sums(NamedTuple):
    integrals: Array  # for each shift
    sizes: Array  # of the integrand: what its rounding errors add up to, in units of roundoff
    error: Array  # by how much the last doubling of the nodes changed the integrals
    nodes: Array


def _at_node(f: ScalarFunction, points: Array, parameters: Parameters, k: Array, nodes: Array) -> Array:
    """What node k adds to the integrals of f′ from the first point to each."""
    real, start = points.real.dtype, points[..., :1, :]
    spacing = 2 * _REACH / nodes.astype(real)
    t = k.astype(real) * spacing - _REACH
    # A node is placed from the nearer end, which keeps the digits of its distance.
    share, lengths = lax.logistic(-math.pi * jnp.sinh(jnp.abs(t))), points - start
    places = jnp.where(t < 0, start + share * lengths, points - share * lengths)
    weight = spacing * math.pi * jnp.cosh(t) * share * (1 - share)
    return f.taylor(places, jnp.ones_like(places.real), 2, parameters)[:, 1] * (weight * lengths)


def _converged(f: ScalarFunction, points: Array, generic: Parameters, like: Expansion, wanted: Array) -> _Sums:
    """The nodes double until the integrals stand still. The error is then zero."""
    tolerance = MISMATCH * kernels.unit_roundoff(points.dtype)

    def add_node(k: Array, state: _Sums) -> _Sums:
        terms = _at_node(f, points, generic, 2 * k + 1, state.nodes)
        return state._replace(integrals=state.integrals + terms, sizes=state.sizes + jnp.sum(jnp.abs(terms), axis=0))

    def double(last: _Sums) -> _Sums:
        halved = _Sums(last.integrals / 2, last.sizes / 2, last.error, 2 * last.nodes)
        found = lax.fori_loop(jnp.zeros_like(last.nodes), last.nodes, add_node, halved)
        change = jnp.sum(jnp.abs(found.integrals - last.integrals), axis=0)
        return found._replace(error=jnp.where(change <= tolerance * kernels.largest(found.sizes), 0, change))

    def is_open(state: _Sums) -> Array:
        return (jnp.any(wanted & (state.error > 0)) | (state.nodes < _FEWEST_NODES)) & (state.nodes < _MOST_NODES)

    zeros = jnp.zeros_like(like.steps)
    start = _Sums(jnp.zeros_like(like.generic_terms[:, 0]), zeros, zeros, jnp.ones((), jnp.int32))
    return lax.while_loop(is_open, double, start)


def _with_nodes(f: ScalarFunction, points: Array, parameters: Parameters, like: Expansion, nodes: Array) -> Array:
    """The integrals for parameters that may be transposed. That takes a loop of known length, which stores nothing."""

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def add_node(k: Array, total: Array) -> Array:
        return lax.cond(k < nodes, lambda: total + _at_node(f, points, parameters, k, nodes), lambda: total)

    found: Array = lax.fori_loop(np.int32(1), np.int32(_MOST_NODES), add_node, jnp.zeros_like(like.terms[:, 0]))
    return found
