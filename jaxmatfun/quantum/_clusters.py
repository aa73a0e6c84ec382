"""The clusters of levels whose subspaces a response follows.

A cluster is inert if the density is a multiple of the identity on it, so that no motion inside it matters. At zero
temperature there are two, the occupied and the empty levels. At finite temperature they are the levels far below μ,
those far above it, and each level that stands alone. Without these, a small frequency ω would cost a factor of 1 / ω in
digits for each order and each derivative.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmatfun._core import dense
from jaxmatfun.quantum import _thermal
from jaxmatfun.quantum._filling import Occupations
from jaxmatfun.quantum._levels import Spectrum

# Levels that lie this many times 1 / β apart never share a cluster, however high the frequency. Otherwise even a cold
# gap would not part them. Derivatives of such clusters grow by β for each order, as the density's own do.
_WIDEST_LINK = 16


class LevelClusters(NamedTuple):
    together: Array  # for each pair of levels
    inert: Array  # for the pairs that lie together in an inert cluster
    is_cold: Array  # whether no level is filled in part

    @staticmethod
    def of_a_projector(inside: Array) -> "LevelClusters":
        return LevelClusters(inside == inside.mT, inside == inside.mT, jnp.asarray(True))

    @staticmethod
    def when_warm(spectrum: Spectrum, occupations: Occupations, differences: Array, slowest: Array) -> "LevelClusters":
        """Neighbours are linked if they are nearer than the slowest frequency. `differences` are of the occupations."""
        ensemble, values, present = occupations.ensemble, spectrum.values, spectrum.present
        smearing, z = ensemble.smearing, _thermal.levels(ensemble, occupations.shift)
        # A level is deep if its tail is two roundings below the largest difference.
        negligible = 2 * smearing.negligible(z.dtype)
        is_deep = smearing.fall(0, jnp.abs(z)) + jnp.log(dense.largest(jnp.abs(differences))) > negligible
        is_cold = dense.everywhere(is_deep | ~present)
        if ensemble.system.filling_may_vary:
            # An added particle goes to the edges of a gap, however deep they are.
            is_deep &= smearing.fall(_thermal.depth_of(ensemble, occupations.shift), jnp.abs(z)) > negligible
        is_filled = z < 0 if occupations.is_full is None else (z < 0) != occupations.is_full

        rows, columns = dense.index_grid(values.shape[-2])
        is_lower = ((values.mT < values) | ((values.mT == values) & (columns < rows))) & present & present.mT
        clearances = jnp.abs(values - values.mT) - (spectrum.doubts + spectrum.doubts.mT)
        room_below, room_above = (-_widest(-clearances, side) for side in (is_lower, is_lower.mT))
        # A level belongs to the deep ones for as long as some deep level on its way to μ has no link towards μ.
        filled_until = _widest(room_above.mT, (is_deep & is_filled & present).mT & (values.mT >= values))
        empty_until = _widest(room_below.mT, (is_deep & ~is_filled & present).mT & (values.mT <= values))
        alone_until = jnp.where(rows == columns, jnp.minimum(room_below, room_above), -jnp.inf)
        deep_until = jnp.maximum(*(jnp.minimum(until, until.mT) for until in (filled_until, empty_until)))

        link = jnp.minimum(slowest, _WIDEST_LINK / ensemble.beta)
        labels = jnp.sum((room_below.mT > link) & (values.mT <= values), axis=-1, keepdims=True)
        inert = jnp.maximum(deep_until, alone_until) > link
        return LevelClusters(inert | (labels == labels.mT), inert, is_cold)


def _widest(rooms: Array, among: Array) -> Array:
    return jnp.max(jnp.where(among, rooms, -jnp.inf), axis=-1, keepdims=True)
