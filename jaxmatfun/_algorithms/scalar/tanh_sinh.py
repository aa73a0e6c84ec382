"""Integrals of f′ along straight paths, by the tanh-sinh rule.

Its nodes crowd at the ends of a path, which is where the slope of an f that levels off is largest.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._algorithms.scalar.function import ScalarFunction
from jaxmatfun._algorithms.scalar.local_series import MISMATCH
from jaxmatfun._core import dense, loops
from jaxmatfun._core.binding.algorithm import Parameters

# The rule's variable runs from -4 to 4, which comes within 10⁻³⁷ of the ends.
_REACH = 4
# The nodes that each round adds. At least two rounds are run, as fewer nodes could all miss a narrow peak of f′.
_NODES_IN_A_ROUND = 32
# The most rounds. An exponential tail takes a few hundred nodes, and 2048 resolve an f′ with 100 waves.
_MOST_ROUNDS = 64


class Paths(NamedTuple):
    start: Array  # (..., 1, 1)
    ends: Array  # (..., n, 1)


class Sums(NamedTuple):
    integrals: Array  # for each parameter term
    sizes: Array  # of the integrand: what its rounding errors add up to, in units of roundoff
    error: Array  # by how much the last doubling of the nodes changed the integrals
    rounds: Array


class _Running(NamedTuple):
    """Totals over the rounds so far."""

    integrals: Array
    sizes: Array
    coarser: Array  # the integrals when the count of rounds was last a power of two
    rounds: Array

    @property
    def is_whole_rule(self) -> Array:
        return (self.rounds & (self.rounds - 1)) == 0

    @property
    def error(self) -> Array:
        change = functools.reduce(jnp.add, jnp.abs(self.integrals - 2 * self.coarser))
        return jnp.where(change <= MISMATCH * dense.unit_roundoff(change.dtype) * self.sizes, 0, change)


def converged(f: ScalarFunction, paths: Paths, parameters: Parameters, zeros: Array) -> Sums:
    """The nodes double until the integrals stand still. The error is then zero. `zeros` has the integrals' type."""

    def add_round(last: _Running) -> _Running:
        terms = _terms(f, paths, parameters, last.rounds)
        integrals = last.integrals + jnp.sum(terms, axis=-1, keepdims=True)
        sizes = last.sizes + jnp.sum(functools.reduce(jnp.add, jnp.abs(terms)), axis=-1, keepdims=True)
        return _Running(integrals, sizes, jnp.where(last.is_whole_rule, last.integrals, last.coarser), last.rounds + 1)

    def is_open(state: _Running) -> Array:
        is_moving = jnp.any(state.error > 0) & (state.rounds < _MOST_ROUNDS)
        return (state.rounds < 2) | ~state.is_whole_rule | is_moving

    last = loops.while_loop(is_open, add_round, _Running(zeros, zeros[0].real, zeros, jnp.zeros((), jnp.int32)))
    share = _share(last.rounds, zeros)
    return Sums(last.integrals * share, last.sizes * share, last.error * share, last.rounds)


def transposable(f: ScalarFunction, paths: Paths, parameters: Parameters, zeros: Array, rounds: Array) -> Array:
    """The integrals for parameters that may be transposed. That takes a loop of known length, which stores nothing."""

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def add_round(k: Array, total: Array) -> Array:
        return lax.cond(
            k < rounds, lambda: total + jnp.sum(_terms(f, paths, parameters, k), axis=-1, keepdims=True), lambda: total
        )

    total: Array = loops.fori_loop(np.int32(0), np.int32(_MOST_ROUNDS), add_round, zeros)
    return total * _share(rounds, zeros)


def _share(rounds: Array, like: Array) -> Array:
    return 1 / rounds.astype(like.real.dtype)


def _terms(f: ScalarFunction, paths: Paths, parameters: Parameters, k: Array) -> Array:
    """What the nodes of round k add to the sums, along the last axis."""
    start, ends = paths
    offsets, weights = (lax.dynamic_index_in_dim(table.astype(ends.real.dtype), k, keepdims=False) for table in _rule())
    offsets, weights = (lax.expand_dims(x, range(ends.ndim - 1)) for x in (offsets, weights))
    # A node is placed from the nearer end, which keeps the digits of its distance.
    places = jnp.where(offsets > 0, start, ends) + offsets * (ends - start)
    return f.taylor(places, jnp.ones_like(places.real), 2, parameters)[:, 1] * (weights * (ends - start))


@functools.cache
def _rule() -> tuple[np.ndarray, np.ndarray]:
    """Each round's offsets from the nearer end, and weights. The mean of the first 2ᵏ rounds is a whole rule."""
    shares = np.arange(_NODES_IN_A_ROUND) / _NODES_IN_A_ROUND
    while len(shares) < _NODES_IN_A_ROUND * _MOST_ROUNDS:
        shares = np.concatenate([shares, shares + 0.5 / len(shares)])
    t = _REACH * (2 * shares.reshape(_MOST_ROUNDS, -1) - 1)
    distances = 1 / (1 + np.exp(np.pi * np.sinh(np.abs(t))))
    weights = 2 * _REACH / _NODES_IN_A_ROUND * np.pi * np.cosh(t) * distances * (1 - distances)
    return np.where(t < 0, distances, -distances), weights
