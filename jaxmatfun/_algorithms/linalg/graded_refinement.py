"""`eigh`'s result for a graded matrix, tested and refined by products until its small eigenvalues are accurate too.

Rounding an entry of a semidefinite A changes it by at most u dᵢ dⱼ, where d² is the diagonal. An eigenpair (λ, v) is
exact for such a change of A if entry i of A v - λ v is of the size u dᵢ ‖d ∘ v‖. That takes one product to test.
LAPACK's result passes as it is if the small channels are dead and come last, as it then never mixes them with the rest.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._algorithms.linalg import device_solvers, graded
from jaxmatfun._core import dense, loops

# The most rounds. Each resolves a factor of about 1000 in the eigenvalues. At n = 512 it costs a hundredth of Jacobi's
# method.
_MOST_ROUNDS = 8


class _Round(NamedTuple):
    vectors: Array
    residuals: Array  # A V - V Λ
    values: Array  # a row, as are the sizes
    sizes: Array  # ‖d ∘ v‖, or √λ if that is more. Its square is the scale on which rounding moves λ
    drift: Array  # the orthogonality that the steps have cost
    is_open: Array
    number: Array


def refined(a: Array, vectors: Array, wanted: Array) -> tuple[Array, Array, Array]:
    """Eigenvalues, eigenvectors, and whether they are accurate, with no eigenvalue near zero but a dead channel's."""
    a, lift = graded.lifted(a)
    scales, level = jnp.sqrt(dense.diagonal(a).real), graded.tolerance(a)

    def advance(last: _Round) -> _Round:
        # The first round only tests.
        vectors, drift = lax.cond(
            last.number > 0, lambda: _improved(a, last, level), lambda: (last.vectors, last.drift)
        )
        images, squares = dense.matmul(a, vectors), dense.squared_modulus(vectors)
        lengths, forms, sizes = map(_column_sums, (squares, (vectors.conj() * images).real, squares * scales**2))
        values, sizes = forms / lengths, jnp.sqrt(jnp.maximum(sizes, forms))
        residuals = images - vectors * values
        passes = dense.everywhere(jnp.abs(residuals) <= level * scales * sizes)
        return _Round(vectors, residuals, values, sizes, drift, last.is_open & ~passes, last.number + 1)

    row = jnp.zeros_like(scales.mT)
    start = _Round(vectors, vectors, row, row, row[..., :1], wanted, jnp.zeros((), jnp.int32))
    last = loops.while_loop(lambda state: jnp.any(state.is_open) & (state.number <= _MOST_ROUNDS), advance, start)
    is_sound = dense.everywhere(last.values >= graded.RANK_MARGIN * level * last.sizes**2) & (last.drift <= level)
    return dense.times_power_of_two(last.values.mT, -lift), last.vectors, wanted & ~last.is_open & is_sound


def _improved(a: Array, last: _Round, level: float) -> tuple[Array, Array]:
    """Better vectors, and their drift. A member of the batch that has passed keeps its own.

    Pairs of distant eigenvalues turn by first-order perturbation theory, as in Ogita and Aishima's refinement.
    Pairs that are close, or need a large angle, are tangled. They lie among the small eigenvalues, and get an `eigh` of
    their own, which the large ones cannot disturb.
    """
    couplings = dense.matmul(dense.Adjoint(last.vectors), last.residuals)
    gaps, heights, scales = last.values - last.values.mT, jnp.abs(couplings), last.sizes * last.sizes.mT
    # An angle errs by a rounding of the scale over the gap, and the vectors' orthogonality with it.
    is_distant = scales < 4 * jnp.abs(gaps)
    # The square of an angle is left out, and 64 of the largest that pass make up the drift that is allowed.
    is_gentle = (is_distant & (heights < math.sqrt(level) / 8 * jnp.abs(gaps))) | dense.on_diagonal(a.shape[-1])
    knots = jnp.where(~is_gentle & (heights > level / 2 * scales) & last.is_open, 1, jnp.zeros_like(heights))
    tangled = _column_sums(knots) + jnp.sum(knots, axis=-1)[..., None, :] > 0
    turns = is_distant & ~(tangled & tangled.mT) & last.is_open
    angles = jnp.where(turns, couplings, 0) / jnp.where(turns, gaps, 1)
    vectors = last.vectors + dense.matmul(last.vectors, angles)
    drift = last.drift + dense.largest(_column_sums(dense.squared_modulus(angles)))
    return lax.cond(jnp.any(tangled), lambda: _untangled(a, vectors, last.values, tangled), lambda: vectors), drift


def _column_sums(a: Array) -> Array:
    return jnp.sum(a, axis=-2, keepdims=True)


def _untangled(a: Array, vectors: Array, values: Array, tangled: Array) -> Array:
    """The vectors, in another order, with A diagonalised among the tangled ones, as far as those fit into half."""
    half = (a.shape[-1] + 1) // 2
    order = jnp.argsort(jnp.where(tangled, -values, jnp.inf), axis=-1)
    vectors = jnp.take_along_axis(vectors, order, -1, mode="clip")
    tangled = jnp.arange(half, dtype=jnp.int32) < jnp.sum(tangled, axis=-1, keepdims=True, dtype=jnp.int32)
    chosen = jnp.where(tangled, vectors[..., :half], 0)
    block, _ = dense.tamed(dense.matmul(dense.Adjoint(chosen), dense.matmul(a, chosen)), near_one=True)
    # The places that are left over get an eigenvalue above all of the block's, so they stay last.
    filler = dense.diagonal_matrix(jnp.where(tangled, 0, 1 + 2 * dense.frobenius_norm(block)).mT)
    turned = dense.matmul(chosen, device_solvers.eigh(block + filler)[1])
    return jnp.concatenate([jnp.where(tangled, turned, vectors[..., :half]), vectors[..., half:]], axis=-1)
