"""The sign function: determinant-scaled Newton steps, then Newton–Schulz steps.

On a whole block row, the first inverse magnifies rounding by the condition of A once for each order, even where
the sign is well conditioned. So the blocks are found one by one from S^2 = I and [X, S] = 0, and the
iteration serves at first order only, as the solver of a Sylvester equation.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmatfun._algorithms.general import verdict
from jaxmatfun._algorithms.general.balancing import Normalised
from jaxmatfun._algorithms.general.iterations.convergence import Iteration, StepCounts
from jaxmatfun._algorithms.linalg.inversion import invert, is_nonsingular
from jaxmatfun._core import dense, loops
from jaxmatfun._core.binding.algorithm import Parameters, Variation
from jaxmatfun._core.block_rows.block_row import Block, BlockRow, product
from jaxmatfun._core.block_rows.table import make_table

# Residuals, in roundings: the value's is trusted below the first, and a Sylvester equation's is refined to the second.
_TRUSTED_RESIDUAL = 8
_REFINED_RESIDUAL = 4
# The most passes of refinement, each of which costs a whole iteration. A matrix that needs more takes the Schur form.
_MOST_REFINEMENTS = 4


class _Decisions(NamedTuple):
    s: Array
    steps: StepCounts  # none where there is no equation to solve


@dataclasses.dataclass(frozen=True)
class IteratedSign:
    def attempt(self, normal: Normalised, variation: Variation) -> verdict.Attempt:
        a, n, u = normal.x.base, normal.x.n, dense.product_roundoff(normal.x.dtype)
        finite = dense.everywhere(jnp.isfinite(a))
        s, steps, _ = _ITERATION.converge(a, finite)
        residual = dense.frobenius_norm(_commutator(a, s)) / (dense.frobenius_norm(a) * dense.frobenius_norm(s))
        trusted = (residual < _TRUSTED_RESIDUAL * u) & (verdict.departure(s) < verdict.TOLERATED_LOSS)
        # With all eigenvalues on one side the sign is ±I nearby, and its derivatives are exactly zero.
        mean = dense.trace(s).real / n
        definite = trusted & (jnp.abs(mean) > 1 - 1 / n)
        s = jnp.where(definite, jnp.sign(mean) * dense.on_diagonal(n), s)
        if variation.order:
            trusted &= definite | _refinement_converges(a, s)
        steps = StepCounts(*(jnp.where(trusted & ~definite, count, 0) for count in steps))
        return verdict.Attempt(s, _Decisions(s, steps), trusted | ~finite)

    def expand(self, normal: Normalised, _: Parameters, decisions: _Decisions) -> list[BlockRow]:
        s, steps = decisions

        def term(x_left: Block, s_left: Array, x_right: Block, s_right: Array) -> Array:
            # One array carries both sums: [X, S] fixes the part that anticommutes with S, and S^2 the rest.
            crossing = product(s_left, x_right) - product(x_left, s_right)
            return _part(s, crossing, -1) + _part(s, dense.matmul(s_left, s_right), 1)

        def finish(block: Array, terms: Block) -> Array:
            terms = terms + jnp.zeros_like(block)
            crossing = _solve_commutator(normal.x.base, s, _commutator(s, block) + _part(s, terms, -1), steps)
            return crossing - dense.matmul(s, _part(s, terms, 1)) / 2

        return [normal.x.recur(s, term, finish)]


def _refinement_converges(a: Array, s: Array) -> Array:
    """Whether the passes of `_solve_commutator` can reach rounding. Each leaves about u cond(A)² of the error."""
    condition = dense.frobenius_norm(a) * dense.frobenius_norm(invert(a)[0]) / a.shape[-1]
    u = dense.product_roundoff(a.dtype)
    return u * condition**2 < u ** (1 / _MOST_REFINEMENTS)


def _solve_commutator(a: Array, s: Array, c: Array, steps: StepCounts) -> Array:
    """The Y with [A, Y] = C, where both anticommute with S. It is the sign's derivative along S C / 2."""
    u, active = dense.product_roundoff(a.dtype), steps.polish > 0
    table = make_table([(1,)], [(1,)])

    def is_above(tolerance: float, y: Array, residual: Array) -> Array:
        scale = dense.frobenius_norm(a) * dense.largest(jnp.abs(y)) * dense.total(dense.squared_modulus(s))
        return active & (dense.largest(jnp.abs(residual)) > tolerance * u * scale / a.shape[-1])

    def refine(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        y, residual, count = state
        change = _ITERATION.retrace(BlockRow(a, (dense.matmul(s, residual) / 2,), table), steps).upper[0]
        y = y + jnp.where(active, change, 0)
        return y, _part(s, c - _commutator(a, y), -1), count + 1

    def is_open(state: tuple[Array, Array, int]) -> Array:
        y, residual, count = state
        return (count == 0) | (jnp.any(is_above(_REFINED_RESIDUAL, y, residual)) & (count < _MOST_REFINEMENTS))

    y, residual, _ = loops.while_loop(is_open, refine, (0 * c, c, 0))
    return y * dense.nan_unless(~is_above(verdict.TOLERATED_LOSS, y, residual), a.dtype)


def _commutator(a: Array, b: Array) -> Array:
    return dense.matmul(a, b) - dense.matmul(b, a)


def _part(s: Array, m: Array, parity: int) -> Array:
    """The part of M that commutes with S, or for parity -1 anticommutes."""
    return (m + parity * dense.sandwich(s, m, s)) / 2


def _newton(s: BlockRow) -> tuple[BlockRow, Array, tuple[Array, Array]]:
    inverse, log_determinant = invert(s.base)
    scale = jnp.exp(-log_determinant / s.n)
    new = s * (scale / 2) + s.inverse(inverse) * (0.5 / scale)
    regular = dense.nan_unless(is_nonsingular(s.base, inverse), s.dtype)
    return new, dense.matmul(new.base, new.base) * regular, (inverse, inverse)


def _newton_schulz(s: BlockRow) -> tuple[BlockRow, Array]:
    residual = (s @ s).shift(-1)
    return s - 0.5 * (s @ residual), dense.frobenius_norm(residual.base)


_ITERATION = Iteration(_newton, _newton_schulz)
