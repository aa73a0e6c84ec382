"""The response at frequencies, order by order, from the motion of the levels themselves.

The density is P = W P₀ W⁻¹, where i dW/dt = F W - W Λ, and Λ is any motion inside the inert clusters. As a block row,
with ω_S the sum of the frequencies of a set S of perturbations, and T any other subset of S that is not empty:

    ω_S W_S - [H, W_S] + Λ_S = F_S + Σ (F_T W_(S-T) - W_(S-T) Λ_T),        P_S = [W_S, P₀] - Σ P_T W_(S-T).

The first gives W_S between clusters and Λ_S inside them. So no gap inside an inert cluster is divided by, and ω_S = 0
is regular. With a Fock matrix, F_S depends on P_S, which makes that equation a linear system.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._algorithms.linalg import krylov
from jaxmatfun._core import dense
from jaxmatfun._core.binding import placement
from jaxmatfun.quantum._coupling import Coupling
from jaxmatfun.quantum._frame import Frame
from jaxmatfun.quantum._groups import Groups

# The preconditioner divides by ω less a gap of H, but never by less than this share of ω. A Fock matrix moves the true
# poles away from those gaps.
_LEAST_DETUNING = 1 / 32
# The solver for frequencies among the poles, where the equation is indefinite. With 16 shadows it takes about twice the
# steps of a method that stores every direction.
_AMID_POLES = krylov.InducedDimensions(16)


class Interaction(NamedTuple):
    coupling: Coupling
    groups: Groups
    noise: Array | int  # the factor by which the basis magnifies rounding


class _Blocks(NamedTuple):
    """The blocks of W, Λ and F for several sets of perturbations, along the first axis."""

    w: Array
    inert: Array  # Λ
    fock: Array
    density: Array


def sums_of(frequencies: Sequence[Array]) -> list[Array]:
    """For each order, ω_S for its sets along the first axis."""
    return [
        placement.stack(jnp.broadcast_arrays(*(sum(frequencies[j] for j in s) for s in sets)))
        for sets in _sets_by_order(len(frequencies))
    ]


def evolve(frame: Frame, perturbations: Array, sums: Sequence[Array], interaction: Interaction | None) -> Array:
    """The highest block of P, in the frame. The perturbations lie along the first axis."""
    sets, v = _sets_by_order(len(sums)), frame.operator_in(perturbations)
    if len(sums) > 1:
        # A multiple of the identity does nothing, and its powers would have to cancel.
        v -= dense.on_diagonal(v.shape[-1]) * dense.trace(v) / v.shape[-1]
    known, places = _solve(frame, v, v, None, sums[0], interaction), list(sets[0])
    for level, frequency in zip(sets[1:], sums[1:], strict=True):
        # For each set, the places of its subsets, in the order of their bits. The complements run the other way.
        parts = np.array([[places.index(t) for t in _proper_subsets(s)] for s in level]).T
        lower, w = jax.tree.map(lambda x, parts=parts: x[parts], known), known.w[parts[::-1]]
        drive = jnp.sum(dense.matmul(lower.fock, w) - dense.matmul(w, lower.inert), axis=0)
        density = -jnp.sum(dense.matmul(lower.density, w), axis=0)
        fock = jnp.zeros_like(density)
        if interaction is not None:
            row = frame.density_out(jnp.concatenate([lower.density, density[None]]))
            fock = frame.operator_in(interaction.coupling.at_any_order(list(row)))
        new = _solve(frame, drive + fock, fock, density, frequency, interaction)
        known, places = jax.tree.map(lambda *both: jnp.concatenate(both), known, new), [*places, *level]
    return known.density[-1]


def _sets_by_order(count: int) -> list[list[tuple[int, ...]]]:
    return [list(itertools.combinations(range(count), order)) for order in range(1, count + 1)]


def _proper_subsets(s: tuple[int, ...]) -> list[tuple[int, ...]]:
    return [tuple(j for bit, j in enumerate(s) if bits >> bit & 1) for bits in range(1, 2 ** len(s) - 1)]


def _solve(
    frame: Frame, drive: Array, fock: Array, density: Array | None, frequency: Array, interaction: Interaction | None
) -> _Blocks:
    """The blocks of one order, from the parts of the right side, of F and of P that lower orders give."""
    equation = _Equation(frame.transposable(), frequency, interaction)
    at_rest = dataclasses.replace(equation, frame=frame.at_rest())
    shape = jnp.broadcast_shapes(drive.shape, frequency.shape, frame.is_active.shape, frame.differences.shape)
    right_side = jnp.broadcast_to(jnp.where(frame.is_active, drive, 0), shape).astype(jnp.result_type(drive, frequency))
    operators: list[krylov.Linear] = [equation, at_rest]
    if placement.varying(right_side):
        # JAX makes all that a linear solve closes over vary as its right side does. A linearised map's constants do.
        operators = [jax.linearize(operator, right_side)[1] for operator in operators]
    w = lax.custom_linear_solve(
        operators[0],
        right_side,
        lambda _, b: at_rest.solve(operators[1], b),
        lambda _, b: at_rest.solve(lambda x: jax.linear_transpose(operators[1], b)(x)[0], b),
    )
    own = frame.with_density(w)
    induced = jnp.zeros_like(w) if interaction is None else _induced(frame, interaction, own)
    inert = jnp.where(frame.is_active, 0, drive + induced)
    return _Blocks(w, inert, fock + induced, own if density is None else own + density)


def _induced(frame: Frame, interaction: Interaction, density: Array) -> Array:
    return frame.operator_in(interaction.coupling.first_order(frame.density_out(density)))


@dataclasses.dataclass(frozen=True, eq=False)
class _Equation:
    """The map from W_S to the right side. It is the identity inside the inert clusters."""

    frame: Frame
    frequency: Array
    interaction: Interaction | None

    def __call__(self, w: Array) -> Array:
        frame, active = self.frame, jnp.where(self.frame.is_active, w, 0)
        y = frame.detuned(active, self.frequency)
        if self.interaction is not None:
            y -= _induced(frame, self.interaction, frame.with_density(active))
        return jnp.where(frame.is_active, y, w)

    def solve(self, operator: krylov.Linear, b: Array) -> Array:
        """Solves with this map or with its transpose, which have the same diagonal."""
        frame, detuning = self.frame, self.frequency - self.frame.gaps
        if self.interaction is None:
            # XLA's complex division would take three times as long. In this unit no square overflows.
            unit = 1 / (dense.magnitude(self.frequency) + dense.largest(frame.gaps))
            squares = dense.squared_modulus(detuning * unit)
            factor = jnp.where(squares > (frame.doubts * unit) ** 2, unit, jnp.nan) / squares
            return jnp.where(frame.is_active, b * (detuning * unit).conj() * factor, b)
        least = jnp.maximum(_LEAST_DETUNING * jnp.abs(self.frequency), frame.doubts)
        scales = 1 / jnp.where(frame.is_active, jnp.where(dense.magnitude(detuning) > least, detuning, least), 1)
        space = krylov.Space(self.interaction.groups.total, self.interaction.noise, is_complex_linear=True)
        return scales * krylov.iterate(lambda x: operator(scales * x), b, space, _AMID_POLES)
