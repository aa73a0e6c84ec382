"""Where an operator's spectrum lies, from a few products with a fixed random vector. All of it is constant."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._algorithms.actions.operators import Operator
from jaxmatfun._core import dense, loops
from jaxmatfun._core.backend import choice
from jaxmatfun._core.binding import placement

# The power method's estimate after this many steps falls short of the true radius by less than the margin.
_POWER_STEPS = 24
_POWER_MARGIN = 1.15
# The bits that a round of the search for an eigenvalue finds on the CPU, whose vectors hold about 16 points.
_BITS_ON_THE_CPU = 4
# A round takes a pivot for each Lanczos step. Most calls take no more steps than this, and so one piece.
_PIVOTS_IN_A_PIECE = 32
# Rounding moves an eigenvalue by up to this many roundings of the largest.
ROUNDINGS = 8


class Interval(NamedTuple):
    """The extreme Ritz values, which lie inside the spectrum's range, and how much further that may reach."""

    low: Array
    high: Array
    margin: Array


class _Lanczos(NamedTuple):
    before: Array
    vector: Array
    diagonal: Array
    beside: Array
    taken: Array
    # Gershgorin's bounds on the tridiagonal matrix so far
    low: Array
    high: Array


class _Bracket(NamedTuple):
    """Where the lowest eigenvalues of a matrix and of its negative lie, and the last pivots at the points between."""

    low: Array
    width: Array
    pivots: Array


def steps_for(operator: Operator, like: Array, share: Array) -> Array:
    """The number of Lanczos steps after which the margin is this share of the spectrum's width."""
    return (_confidence(operator, like) * lax.rsqrt(share) + 1) / 2


def _confidence(operator: Operator, like: Array) -> Array:
    # Kuczyński and Woźniakowski (1992): the chance of a relative error above ε is below 1.65 √n exp(-√ε (2k - 1)).
    return 0.5 * jnp.log(jnp.asarray(operator.size(like), like.real.dtype)) + math.log(1.65 / 0.01)


def lanczos_interval(operator: Operator, like: Array, count: Callable[[Array], Any], most: int) -> Interval:
    """After count(a bound on the width) Lanczos steps, at most `most`. Lost orthogonality only repeats Ritz values."""

    def advance(state: _Lanczos) -> _Lanczos:
        k, vector = state.taken, state.vector
        image = operator(vector) - state.beside[k] * state.before
        alpha = operator.inner(vector, image).real
        image = image - alpha * vector
        beta = operator.norm(image)
        reach = state.beside[k] + beta
        low, high = jnp.minimum(state.low, alpha - reach), jnp.maximum(state.high, alpha + reach)
        # Past an invariant subspace there is nothing to find: a random vector has met every eigenvalue.
        beta = jnp.where(beta <= ROUNDINGS * dense.unit_roundoff(like.dtype) * jnp.maximum(-low, high), 0, beta)
        diagonal, beside = state.diagonal.at[k].set(alpha), state.beside.at[k + 1].set(beta)
        return _Lanczos(vector, image / jnp.where(beta > 0, beta, 1), diagonal, beside, k + 1, low, high)

    def wanted(state: _Lanczos) -> Array:
        return jnp.asarray(count(jnp.maximum(state.high - state.low, 0)), like.real.dtype)

    def is_open(state: _Lanczos) -> Array:
        k = state.taken
        return (k.astype(like.real.dtype) < jnp.minimum(wanted(state), most)) & ((k == 0) | (state.beside[k] > 0))

    start, zeros = operator.random(like, 0), jnp.zeros(most + 1, like.real.dtype)
    first = _Lanczos(0 * start, start, zeros, zeros, jnp.zeros((), np.int32), zeros[0] + jnp.inf, zeros[0] - jnp.inf)
    last = loops.while_loop(is_open, advance, first, operator.pace(like, 1).within(most))
    size = jnp.maximum(-last.low, last.high)
    low, high = _extreme_eigenvalues(last.diagonal, last.beside, last.taken, size)
    # An early stop has the exact ends, but takes a margin too: derivatives of T_k are largest at the very ends.
    steps = jnp.where(last.beside[last.taken] > 0, last.taken.astype(size.dtype), wanted(last))
    share = (_confidence(operator, like) / (2 * steps - 1)) ** 2
    return Interval(low, high, share * (high - low) + ROUNDINGS * operator.roundoff * jnp.maximum(-low, high))


def disc(operator: Operator, like: Array, is_wanted: Array) -> tuple[Array, Array]:
    """The mean eigenvalue, and about the most that the operator less that mean stretches a vector."""
    start = operator.random(like, 0)
    centre = operator.inner(start, operator(start))

    def advance(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        image = operator(state[0]) - centre * state[0]
        gain = operator.norm(image)
        return image / jnp.where(gain > 0, gain, 1), jnp.maximum(gain, state[1])

    count, pace = operator.most(jnp.where(is_wanted, _POWER_STEPS, 0)), operator.pace(like, 1).within(_POWER_STEPS)
    gain = loops.fori_loop(0, count, advance, (start, 0 * centre.real), pace)[1]
    return centre, _POWER_MARGIN * gain + ROUNDINGS * operator.roundoff * jnp.abs(centre)


def one_signed_disc(operator: Operator, like: Array, t: Array) -> tuple[Array, Array]:
    """A centre that leaves no negative entry in t (A - centre), as for a rate matrix, and a norm of what is left.

    The norm is infinite if there is no such centre, or A's entries are not known.
    """
    if dense.is_complex(like) or not hasattr(operator.product, "sums"):
        return jnp.zeros((), like.dtype), jnp.full((), jnp.inf, like.real.dtype)
    sums, sign = operator.product.sums(len(like)), jnp.where(t < 0, -1, jnp.ones_like(t))
    lowest = jnp.min(sign * sums.diagonal)
    norm = jnp.minimum(jnp.max(sign * sums.of_rows), jnp.max(sign * sums.of_columns)) - lowest
    norm = jnp.where(
        jnp.all(sign * sums.off_diagonal >= 0), norm + ROUNDINGS * operator.roundoff * jnp.abs(lowest), jnp.inf
    )
    return placement.retyped(sign * lowest, ()), placement.retyped(norm, ())


def _extreme_eigenvalues(diagonal: Array, beside: Array, count: Array, bound: Array) -> tuple[Array, Array]:
    """The lowest and the highest eigenvalue of a tridiagonal matrix, by testing at which shifts it is definite.

    The highest is found as the lowest of the negative matrix.
    """
    info, scale = jnp.finfo(diagonal.dtype), jnp.where(bound > 0, bound, 1)
    # An infinite entry leaves a matrix as definite as it was, so the pivots may run past the last row.
    padded = jnp.where(lax.iota(np.int32, len(diagonal)) < count, jnp.stack([diagonal, -diagonal]) / scale, jnp.inf)
    squares, pieces = (beside / scale) ** 2, lax.div(count - 1, np.int32(_PIVOTS_IN_A_PIECE)) + 1

    def take_piece(number: Array, state: _Bracket) -> _Bracket:
        """One loop runs through the pieces of all rounds, so that an accelerator need not wait in each round."""
        piece, width = lax.rem(number, pieces), state.width / (state.pivots.shape[1] + 1)
        shifts = state.low + width * np.arange(1, state.pivots.shape[1] + 1, dtype=info.dtype)

        def pivot(place: Array, previous: Array) -> Array:
            k = jnp.minimum(piece * _PIVOTS_IN_A_PIECE + place, count)
            return jnp.where(previous > 0, padded[:, k, None] - shifts - squares[k] / previous, -1)

        pivots = loops.fori_loop(np.int32(0), np.int32(_PIVOTS_IN_A_PIECE), pivot, state.pivots)
        low = state.low + width * jnp.sum(pivots > 0, axis=1, keepdims=True).astype(info.dtype)
        narrowed, continued = _Bracket(low, width, jnp.ones_like(pivots)), state._replace(pivots=pivots)
        return jax.tree.map(functools.partial(jnp.where, piece == pieces - 1), narrowed, continued)

    # From a width of four down to an eighth of a rounding.
    bits = _BITS_ON_THE_CPU if choice.expects_the_cpu() else loops.BITS_AT_ONCE
    rounds, ones = -(-(info.nmant + 5) // bits), jnp.ones((2, 2**bits - 1), info.dtype)
    start = _Bracket(-2 * ones[:, :1], 4 * ones[0, 0], ones)
    pace = loops.EVERY_STEP if bits == _BITS_ON_THE_CPU else loops.Pace(rounds, rounds)
    lowest = loops.fori_loop(np.int32(0), rounds * pieces, take_piece, start, pace).low[:, 0] * bound
    return lowest[0], jnp.maximum(-lowest[1], lowest[0])
