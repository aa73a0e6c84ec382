"""Cauchy's integral around a whole spectrum, for a matrix whose clusters cannot be parted without loss.

Parting clusters magnifies the rounding of f's values by the condition of the new basis, once for the value and again
for each order. An integral magnifies it only by the resolvent on its path. That path is the convex hull of a disc
around each eigenvalue, so it stays as far from the spectrum as f's singularities allow.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._algorithms.general.analytic import cauchy
from jaxmatfun._algorithms.general.schur import basis
from jaxmatfun._algorithms.scalar import expansion
from jaxmatfun._algorithms.scalar.function import ScalarFunction
from jaxmatfun._algorithms.scalar.local_series import MISMATCH
from jaxmatfun._core import dense
from jaxmatfun._core.binding.algorithm import Parameters
from jaxmatfun._core.block_rows.block_row import BlockRow

# A disc covers this share of the way from its eigenvalue to a singularity of f.
_SHARE_OF_THE_REACH = 0.7
# The hull is found in so many directions, and each of its sides is measured at so many points.
_DIRECTIONS, _POINTS_ON_A_SIDE = 24, 12
# The path is cut into this many panels, each with a Gauss rule of so many nodes, by the bits of the dtype. That reaches
# rounding on a path 25 times as long as its distance from the spectrum, which is enough for eigenvalues whose distances
# from one singularity span a factor of 1000.
_PANELS, _NODES_ON_A_PANEL = 40, {32: 7, 64: 14}

# Each term is rounded in its node, in f, in its weight and in the resolvent. Four roundings add up to twice one.
_ROUNDINGS = 2


def expand(
    f: ScalarFunction, t: BlockRow, parameters: Parameters, reach: Array, height: Array
) -> tuple[list[BlockRow], BlockRow]:
    """For a filled block row with a triangular base: a block row for each table, as Parlett's method has, and the last
    one's error.

    `reach` is the distance from each eigenvalue within which f is analytic, and of about the size `height`. The error
    is infinite if f is not analytic inside the path.
    """
    eigenvalues = dense.diagonal(t.base)
    generic = expansion.varied_generically(parameters, max(eigenvalues.ndim, reach.ndim) - 2)
    gauss = np.polynomial.legendre.leggauss(_NODES_ON_A_PANEL[jnp.finfo(t.dtype).bits])
    positions, shares = (x.astype(reach.dtype) for x in gauss)

    def sample(points: Array) -> Array:
        return jnp.sum(f.taylor(points, points, 1, generic)[:, 0], axis=0)

    def path(is_tight: Array) -> tuple[Array, ...]:
        ends = _panel_ends(eigenvalues, _SHARE_OF_THE_REACH * reach, is_tight)
        halves, column = _to_the_next(ends) / 2, (*ends.shape[:-2], _PANELS * len(positions), 1)
        z = (ends + halves * lax.expand_dims(1 + positions, range(ends.ndim - 1))).reshape(column)
        weights = (halves * lax.expand_dims(shares, range(ends.ndim - 1)) * (1j / (2 * np.pi))).reshape(column)
        terms = weights * sample(z)
        miss = jnp.abs(jnp.sum(terms.mT / (eigenvalues - z.mT), axis=-1, keepdims=True) - sample(eigenvalues))
        return dense.everywhere(miss <= MISMATCH * dense.unit_roundoff(t.dtype) * height), z, weights, terms

    paths = jax.vmap(path)(jnp.array([False, True]))
    is_analytic, *nodes = (jnp.where(paths[0][0], both[0], both[1]) for both in paths)

    def node_at(place: Array) -> cauchy.Node:
        z, weight, term = (lax.dynamic_slice_in_dim(x, place, 1, axis=-2) for x in nodes)
        varied = [weight * value for value in f.taylor(z, z, 1, parameters)[:, 0]] if parameters.vary else []
        return cauchy.Node(basis.inverse(t.shift(-z).filled()), [*varied, term, weight])

    found = cauchy.integral(node_at, np.arange(_PANELS * len(positions), dtype=np.int32))

    def error(spread: Array, spread_of_one: Array, miss_of_one: Array) -> Array:
        share = _ROUNDINGS * dense.unit_roundoff(t.dtype) + miss_of_one / jnp.where(miss_of_one > 0, spread_of_one, 1)
        return jnp.where(is_analytic, spread * share, jnp.inf)

    return found.results, found.spread.map(error, found.spread_of_one, found.miss_of_one)


def _panel_ends(eigenvalues: Array, radii: Array, is_tight: Array) -> Array:
    """Points along the path, anticlockwise, at distances in proportion to those from the spectrum."""
    points = _drawn_in(_hull(eigenvalues, radii, is_tight), eigenvalues, radii, is_tight)
    steps = _to_the_next(points)
    lengths = jnp.abs(steps) / jnp.min(jnp.abs(points + steps / 2 - eigenvalues.mT), axis=-1, keepdims=True)
    covered = jnp.cumsum(lengths, axis=-2) - lengths
    wanted = dense.total(lengths) * (np.arange(_PANELS, dtype=radii.dtype) / _PANELS)[:, None]
    last = jnp.sum(covered.mT <= wanted, axis=-1, keepdims=True, dtype=np.int32) - 1
    point, step, start, length = (
        jnp.take_along_axis(x, last, -2, mode="clip") for x in (points, steps, covered, lengths)
    )
    return point + step * ((wanted - start) / jnp.where(length > 0, length, 1))


def _hull(centres: Array, radii: Array, is_even: Array) -> Array:
    """Points on the convex hull of these discs: evenly, or crowding towards its corners, where a small disc may be."""
    directions = np.exp(2j * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS).astype(centres.dtype)[:, None]
    corners = _where_least(-(centres.mT * directions.conj()).real - radii.mT, centres.mT + radii.mT * directions)
    even = np.arange(_POINTS_ON_A_SIDE, dtype=radii.dtype) / _POINTS_ON_A_SIDE
    shares = jnp.where(is_even, even, even**3 / (even**3 + (1 - even) ** 3))
    sides = corners + _to_the_next(corners) * lax.expand_dims(shares, range(corners.ndim - 1))
    return sides.reshape(*sides.shape[:-2], _DIRECTIONS * _POINTS_ON_A_SIDE, 1)


def _drawn_in(points: Array, centres: Array, radii: Array, is_tight: Array) -> Array:
    """The points, drawn towards the nearest disc by up to half its radius, away from any singularity between two.

    If that still takes one in, a tight path goes all the way, to the disc of the nearest eigenvalue.
    """
    offsets = points - centres.mT
    gaps = jnp.abs(offsets) - radii.mT
    pulls = jnp.clip(gaps, 0, jnp.where(is_tight, jnp.inf, radii.mT / 2))
    return points - _where_least(jnp.where(is_tight, jnp.abs(offsets), gaps), offsets / jnp.abs(offsets) * pulls)


def _where_least(keys: Array, values: Array) -> Array:
    return jnp.take_along_axis(values, jnp.argmin(keys, axis=-1, keepdims=True), axis=-1, mode="clip")


def _to_the_next(points: Array) -> Array:
    return jnp.roll(points, -1, axis=-2) - points
