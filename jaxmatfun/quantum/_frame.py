"""The basis in which a response is found: H's eigenvectors, turned along with H so that it stays block diagonal.

Eigenvectors have no derivatives at a degenerate level, but the subspace of a cluster of levels has. So the frame is
U Z, with U frozen and Z = I + X, where X joins different clusters and keeps them apart as H moves. X is zero at the
point itself, as is every other `motion` here. They exist for their derivatives alone.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._core import dense
from jaxmatfun._core.binding import implicit
from jaxmatfun._core.binding.known_derivative import change_of, constant, with_derivative
from jaxmatfun.quantum import _levels
from jaxmatfun.quantum._clusters import LevelClusters
from jaxmatfun.quantum._filling import Filling, Occupations


class Motion(NamedTuple):
    """How the frame, H and the density move. Each is zero at the point, and None if it does not move."""

    turn: Array | None = None  # Z - I
    inverse_turn: Array | None = None  # Z⁻¹ - I
    hamiltonian: Array | None = None  # in the frame, less its value
    density: Array | None = None


def vanishing_product(a: Array, b: Array) -> Array:
    """a @ b, where one of the two is a motion. Only a derivative has to multiply."""
    return with_derivative(_change_of_product, jnp.zeros_like(a) + jnp.zeros_like(b), (a, b))


def _change_of_product(value: Array, factors: tuple[Array, Array], changes: Any) -> Array:
    return change_of(lambda factors: dense.matmul(*factors), factors, changes)[0].astype(value.dtype)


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
            clusters = LevelClusters.of_a_projector(inside)
        else:
            occupations = filling.occupations()
            differences = _differences(constant(occupations)._replace(scale=None), values, gaps)
            clusters = LevelClusters.when_warm(spectrum, constant(occupations), differences, slowest)
        together = jnp.where(
            spectrum.present & spectrum.present.mT, clusters.together, spectrum.present == spectrum.present.mT
        )
        moved = dense.sandwich(dense.adjoint(u), filling.h - lax.stop_gradient(filling.h), u)
        motion = _follow(moved, values, together)
        if problem.beta is not None:
            assert motion.hamiltonian is not None
            p = occupations.in_eigenbasis(dense.diagonal_matrix(values) + motion.hamiltonian).density()
            motion = motion._replace(density=_as_motion(p))
            differences *= 1 if occupations.scale is None else lax.stop_gradient(occupations.scale)
        return Frame(
            u if basis.w is None else dense.matmul(dense.adjoint(basis.w), u),
            gaps,
            spectrum.doubts + spectrum.doubts.mT,
            differences,
            ~clusters.inert & spectrum.present & spectrum.present.mT,
            clusters.is_cold,
            motion,
        )

    def at_rest(self) -> "Frame":
        return dataclasses.replace(self, motion=Motion())

    def transposable(self) -> "Frame":
        """This frame with plain products, for the operator of a linear solve, which JAX must transpose."""
        return dataclasses.replace(self, product=dense.matmul)

    def operator_in(self, x: Array) -> Array:
        x = dense.sandwich(dense.adjoint(self.vectors), x, self.vectors)
        return self._between(self.motion.inverse_turn, x, self.motion.turn)

    def density_out(self, x: Array) -> Array:
        x = self._between(self.motion.turn, x, self.motion.inverse_turn)
        return dense.sandwich(self.vectors, x, dense.adjoint(self.vectors))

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
    """The differences of the occupations, from the Loewner matrix.

    A plain subtraction would cancel for near levels, and at a high temperature for all.
    """
    diagonal = dense.diagonal_matrix(values)
    return -jax.jvp(lambda h: occupations.in_eigenbasis(h).density(), (diagonal,), (gaps,))[1]


def _follow(moved: Array, values: Array, together: Array) -> Motion:
    """The motion of the frame that keeps diag(values) + moved block diagonal."""
    zeros = jnp.zeros_like(moved) + jnp.zeros_like(together, moved.dtype)
    turn = implicit.solution(_mixing, implicit.ByInverse(_unmix), zeros, moved, (values, together))
    inverse_turn = with_derivative(_change_of_inverse, zeros, turn)
    return Motion(turn, inverse_turn, _as_motion(_blocks(turn, moved, together)))


def _blocks(turn: Array, moved: Array, together: Array) -> Array:
    return jnp.where(together, moved + dense.matmul(moved, turn), 0)


def _mixing(turn: Array, moved: Array, frozen: tuple[Array, Array]) -> Array:
    """HZ - Z diag(blocks) between clusters, and X inside them."""
    values, together = frozen
    pushed = moved + dense.matmul(moved, turn) + (values - values.mT) * turn
    return jnp.where(together, turn, pushed - dense.matmul(turn, _blocks(turn, moved, together)))


def _unmix(change: Array, frozen: tuple[Array, Array]) -> Array:
    values, together = frozen
    return change / jnp.where(together, 1, values - values.mT)


def _change_of_inverse(inverse_turn: Array, _: Array, change: Array) -> Array:
    inverse = inverse_turn + dense.on_diagonal(change.shape[-1])
    return -dense.sandwich(inverse, change, inverse)


def _as_motion(x: Array) -> Array:
    """x less its value, which is never computed."""
    return with_derivative(_same_change, jnp.zeros_like(x), x)


def _same_change(_value: Array, _given: Array, change: Array) -> Array:
    return change
