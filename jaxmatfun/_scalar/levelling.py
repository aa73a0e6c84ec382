"""The differences of an f that has levelled off, as integrals of its slope.

In double precision tanh(12) and tanh(20) agree to ten digits, so their difference has six. But derivatives of tanh(A)
consist of such differences alone. They are those of f minus a constant, whose values are integrals of f′ from one
eigenvalue to the others, and keep all of their digits.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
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
        sets = [varied_generically(parameters, points.ndim - 2), *([parameters] if parameters.vary else [])]
        rises, noise = _rises(f, points, sets, found, is_level)
        # An integral misses a jump of f, and on a complex path it may pass a pole on the wrong side.
        values, u = found.generic_terms[:, 0], kernels.unit_roundoff(points.dtype)
        miss = jnp.sum(jnp.abs(values - values[..., :1, :] - rises[0]), axis=0)
        is_better = is_level & kernels.everywhere(
            (miss <= MISMATCH * u * kernels.largest(found.noise)) & (4 * noise < found.noise)
        )

        def with_values(terms: Array, values: Array) -> Array:
            return jnp.concatenate([jnp.where(is_better, values[:, None], terms[:, :1]), terms[:, 1:]], axis=1)

        terms, generic = with_values(found.terms, rises[-1]), with_values(found.generic_terms, rises[0])
        constants = jnp.where(is_better, found.terms[:, 0, ..., :1, :], zeros)
        return Expansion(terms, generic, found.steps, jnp.where(is_better, noise, found.noise)), constants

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
    integrals: list[Array]  # for each set of parameters, with the shifts along the first axis
    sizes: Array  # of the first set's integrand: what its rounding errors add up to, in units of roundoff
    error: Array  # by how much the last doubling of the nodes changed the first set's integrals
    nodes: Array


def _rises(
    f: ScalarFunction, points: Array, sets: list[Parameters], like: Expansion, wanted: Array
) -> tuple[list[Array], Array]:
    """f at the points minus f at the first, for each set of parameters, and the error in units of roundoff."""
    u, real, start = kernels.unit_roundoff(points.dtype), like.steps.dtype, points[..., :1, :]
    lengths = jnp.broadcast_to(points - start, like.steps.shape)

    def add_node(k: Array, state: _Sums) -> _Sums:
        spacing = 2 * _REACH / state.nodes.astype(real)
        t = (2 * k.astype(real) + 1) * spacing - _REACH
        # A node is placed from the nearer end, which keeps the digits of its distance.
        share = lax.logistic(-math.pi * jnp.sinh(jnp.abs(t)))
        places = jnp.where(t < 0, start + share * lengths, points - share * lengths)
        steps = lengths * (spacing * math.pi * jnp.cosh(t) * share * (1 - share))
        terms = [f.taylor(places, jnp.ones_like(like.steps), 2, p)[:, 1] * steps for p in sets]
        integrals = [known + term for known, term in zip(state.integrals, terms, strict=True)]
        return state._replace(integrals=integrals, sizes=state.sizes + jnp.sum(jnp.abs(terms[0]), axis=0))

    def double(last: _Sums) -> _Sums:
        halved = _Sums([known / 2 for known in last.integrals], last.sizes / 2, last.error, 2 * last.nodes)
        found = lax.fori_loop(jnp.zeros_like(last.nodes), last.nodes, add_node, halved)
        return found._replace(error=jnp.sum(jnp.abs(found.integrals[0] - last.integrals[0]), axis=0))

    def is_rough(state: _Sums) -> Array:
        return state.error > MISMATCH * u * kernels.largest(state.sizes)

    def is_open(state: _Sums) -> Array:
        return (jnp.any(wanted & is_rough(state)) | (state.nodes < _FEWEST_NODES)) & (state.nodes < _MOST_NODES)

    zeros, nothing = jnp.zeros_like(like.steps), [jnp.zeros_like(t[:, 0]) for t in (like.generic_terms, like.terms)]
    last = lax.while_loop(is_open, double, _Sums(nothing[: len(sets)], zeros, zeros, jnp.ones((), jnp.int32)))
    # Rounding a node's place changes f′ as rounding a point changes f.
    of_places = jnp.abs(points) * jnp.sum(jnp.abs(like.generic_terms[:, 1]), axis=0) / like.steps
    return last.integrals, kernels.largest(2 * last.sizes + of_places + jnp.where(is_rough(last), last.error / u, 0))
