"""The basis in which a response is found: H's eigenvectors, turned along with H so that it stays block diagonal.

Eigenvectors have no derivatives at a degenerate level, but the subspace of a cluster of levels has. So the frame is U Z,
with U frozen and Z = I + X, where X joins different clusters and keeps them apart as H moves. X is zero at the point itself,
as is every other `motion` here. They exist for their derivatives alone.

A cluster is inert if the density is a multiple of the identity on it, so that no motion inside it matters. At zero
temperature there are two, the occupied and the empty levels. At finite temperature they are those far below μ, those far above,
and each level that stands alone. Without these, a small frequency ω would cost a factor of 1 / ω in each derivative.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._binding import implicit, placement
from jaxmatfun._binding.known_derivative import change_of, constant, with_derivative
from jaxmatfun._dense import kernels
from jaxmatfun.quantum import _levels, _thermal
from jaxmatfun.quantum._filling import Filling, Occupations
from jaxmatfun.quantum._levels import Spectrum

# Levels that lie this many times 1 / β apart are never one cluster, or a cold gap would not part them. The density's own
# derivatives grow by β an order, so these are no larger.
_WIDEST_LINK = 16
_BELOW, _ABOVE, _ABSENT = -1, -2, -3


class Motion(NamedTuple):
    """Each is zero at the point. None does not move."""

    turn: Array | None = None  # Z - I
    inverse_turn: Array | None = None  # Z⁻¹ - I
    hamiltonian: Array | None = None  # in the frame, less its value
    density: Array | None = None


def vanishing_product(a: Array, b: Array) -> Array:
    """a @ b, where one of the two is a motion. Only a derivative has to multiply."""
    zeros = placement.varying_with(jnp.zeros(jnp.broadcast_shapes(a.shape, b.shape), jnp.result_type(a, b)), (a, b))
    return with_derivative(_change_of_product, zeros, (a, b))


def _change_of_product(value: Array, factors: tuple[Array, Array], changes: Any) -> Array:
    return change_of(lambda factors: kernels.matmul(*factors), factors, changes)[0].astype(value.dtype)


@dataclasses.dataclass(frozen=True)
class Frame:
    vectors: Array  # U, in the user's basis
    gaps: Array  # ε_i - ε_j
    doubts: Array  # how far rounding may have moved each gap
    differences: Array  # f_j - f_i. NaN if there is no density
    is_active: Array  # for the pairs that are not in one inert cluster
    is_cold: Array  # whether no level is filled in part
    motion: Motion
    product: Callable[[Array, Array], Array] = vanishing_product

    @staticmethod
    def of(filling: Filling, slowest: Array) -> "Frame":
        """`slowest` is the least modulus of any sum of the frequencies."""
        problem, spectrum, basis = filling.problem, filling.spectrum, filling.basis
        assert spectrum is not None
        values, u, gaps = spectrum.values, spectrum.vectors, spectrum.values - spectrum.values.mT
        if problem.beta is None:
            inside, has_gap = _levels.occupied(spectrum, problem.mu, problem.n_occupied)
            filled = inside.astype(values.dtype)
            differences = jnp.where(has_gap, filled.mT - filled, jnp.nan)
            clusters = _Clusters(jnp.where(inside, _BELOW, _ABOVE), jnp.asarray(True), jnp.asarray(True))
        else:
            occupations = filling.occupations()
            differences = _differences(constant(occupations)._replace(scale=1), values, gaps)
            clusters = _Clusters.of(spectrum, constant(occupations), differences, slowest)
        labels = jnp.where(spectrum.present, clusters.labels, _ABSENT)
        moved = kernels.sandwich(kernels.adjoint(u), filling.h - lax.stop_gradient(filling.h), u)
        motion = _follow(moved, values, labels == labels.mT)
        if problem.beta is not None:
            p = occupations.in_eigenbasis(kernels.diagonal_matrix(values) + motion.hamiltonian).density()
            motion = motion._replace(density=_as_motion(p))
            differences *= 1 if occupations.scale is None else lax.stop_gradient(occupations.scale)
        return Frame(
            u if basis.w is None else kernels.matmul(kernels.adjoint(basis.w), u),
            gaps,
            spectrum.doubts + spectrum.doubts.mT,
            differences,
            ~clusters.are_inert_together() & spectrum.present & spectrum.present.mT,
            clusters.is_cold,
            motion,
        )

    def at_rest(self) -> "Frame":
        return dataclasses.replace(self, motion=Motion())

    def transposable(self) -> "Frame":
        """For the operator of a linear solve, which JAX only runs to differentiate it."""
        return dataclasses.replace(self, product=kernels.matmul)

    def operator_in(self, x: Array) -> Array:
        x = kernels.sandwich(kernels.adjoint(self.vectors), x, self.vectors)
        return self._between(self.motion.inverse_turn, x, self.motion.turn)

    def density_out(self, x: Array) -> Array:
        x = self._between(self.motion.turn, x, self.motion.inverse_turn)
        return kernels.sandwich(self.vectors, x, kernels.adjoint(self.vectors))

    def with_density(self, x: Array) -> Array:
        """The commutator [X, P]."""
        return self._plus_commutator(x * self.differences, x, self.motion.density)

    def detuned(self, x: Array, frequency: Array) -> Array:
        """ωX - [H, X]."""
        return self._plus_commutator(x * (frequency - self.gaps), x, self.motion.hamiltonian)

    def _plus_commutator(self, y: Array, x: Array, motion: Array | None) -> Array:
        return y if motion is None else y + (self.product(x, motion) - self.product(motion, x))

    def _between(self, left: Array | None, x: Array, right: Array | None) -> Array:
        if left is None or right is None:
            return x
        x = x + self.product(left, x)
        return x + self.product(x, right)


def _differences(occupations: Occupations, values: Array, gaps: Array) -> Array:
    """From the Loewner matrix, as a plain subtraction would cancel for near levels, and for all when it is hot."""
    diagonal = kernels.diagonal_matrix(values)
    return -jax.jvp(lambda h: occupations.in_eigenbasis(h).density(), (diagonal,), (gaps,))[1]


class _Clusters(NamedTuple):
    labels: Array  # of each level
    is_inert: Array
    is_cold: Array

    @staticmethod
    def of(spectrum: Spectrum, occupations: Occupations, differences: Array, slowest: Array) -> "_Clusters":
        """Neighbours are linked if they are nearer than the slowest frequency."""
        ensemble, values, present = occupations.ensemble, spectrum.values, spectrum.present
        smearing, z = ensemble.smearing, _thermal.levels(ensemble, occupations.shift)
        # Levels are deep if their tails are two roundings below the largest difference of occupations.
        negligible = 2 * smearing.negligible(z.dtype)
        is_deep = smearing.fall(0, jnp.abs(z)) + jnp.log(kernels.largest(jnp.abs(differences))) > negligible
        is_cold = kernels.everywhere(is_deep | ~present)
        if ensemble.system.filling_may_vary:
            # An added particle goes to the edges of a gap, however deep they are.
            is_deep &= smearing.fall(_thermal.depth_of(ensemble, occupations.shift), jnp.abs(z)) > negligible
        is_filled = z < 0 if occupations.is_full is None else (z < 0) != occupations.is_full

        rows, columns = kernels.index_grid(values.shape[-2])
        is_lower = ((values.mT < values) | ((values.mT == values) & (columns < rows))) & present & present.mT
        clearances = jnp.abs(values - values.mT) - (spectrum.doubts + spectrum.doubts.mT)
        link = jnp.minimum(slowest, _WIDEST_LINK / ensemble.beta)
        starts, ends = (
            jnp.min(jnp.where(side, clearances, jnp.inf), axis=-1, keepdims=True) > link
            for side in (is_lower, is_lower.mT)
        )
        is_below = values <= kernels.largest(jnp.where(is_deep & is_filled & ends & present, values, -jnp.inf))
        is_above = values >= kernels.smallest(jnp.where(is_deep & ~is_filled & starts & present, values, jnp.inf))
        labels = jnp.sum(starts.mT & (values.mT <= values), axis=-1, keepdims=True)
        labels = jnp.where(is_below, _BELOW, jnp.where(is_above, _ABOVE, labels))
        return _Clusters(labels, is_below | is_above | (starts & ends), is_cold)

    def are_inert_together(self) -> Array:
        return self.is_inert & (self.labels == self.labels.mT)


def _follow(moved: Array, values: Array, together: Array) -> Motion:
    """For the Hamiltonian diag(values) + moved."""
    zeros = placement.varying_with(jnp.zeros(together.shape, moved.dtype), (moved, together))
    turn = implicit.solution(_mixing, implicit.ByInverse(_unmix), zeros, moved, (values, together))
    inverse_turn = with_derivative(_change_of_inverse, zeros, turn)
    return Motion(turn, inverse_turn, _as_motion(_blocks(turn, moved, together)))


def _blocks(turn: Array, moved: Array, together: Array) -> Array:
    return jnp.where(together, moved + kernels.matmul(moved, turn), 0)


def _mixing(turn: Array, moved: Array, frozen: tuple[Array, Array]) -> Array:
    """HZ - Z diag(blocks) between clusters, and X inside them."""
    values, together = frozen
    pushed = moved + kernels.matmul(moved, turn) + (values - values.mT) * turn
    return jnp.where(together, turn, pushed - kernels.matmul(turn, _blocks(turn, moved, together)))


def _unmix(change: Array, frozen: tuple[Array, Array]) -> Array:
    values, together = frozen
    return change / jnp.where(together, 1, values - values.mT)


def _change_of_inverse(inverse_turn: Array, _: Array, change: Array) -> Array:
    inverse = inverse_turn + kernels.on_diagonal(change.shape[-1])
    return -kernels.sandwich(inverse, change, inverse)


def _as_motion(x: Array) -> Array:
    """x less its value, which is never computed."""
    return with_derivative(_same_change, jnp.zeros_like(x), x)


def _same_change(_value: Array, _given: Array, change: Array) -> Array:
    return change
