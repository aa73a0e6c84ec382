"""The polar factor and the square root of plain matrices, by odd polynomials."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._algorithms.linalg import eigh
from jaxmatfun._algorithms.products import schedule
from jaxmatfun._core import dense, loops
from jaxmatfun._core.binding.primitive import symmetrise

# The first round of steps covers singular values down to this share of the smallest that a random matrix of the same
# shape would have.
_RARER = 1 / 4
# A step triples the digits, so the last may start from an error of u to this power. That start is what is checked.
_LAST_START = 1 / 3


def polar_factor(a: Array, *, is_hermitian: bool = False) -> Array:
    """The polar factor of a tall or square matrix. NaN if its rank is not full beyond rounding."""
    m, n = a.shape[-2:]

    def step(x: Array, polynomial: Array) -> tuple[Array, Array]:
        gram = _gram(x)
        x = dense.matmul(x, _even_part(polynomial, gram, dense.matmul(gram, gram)))
        # A rounding error that is not Hermitian would grow with the small eigenvalues, and turn their vectors.
        return symmetrise(x) if is_hermitian else x, gram

    x, _, _ = _normalised(a)
    typical = (math.sqrt(m) - math.sqrt(n - 1)) / (math.sqrt(m) + math.sqrt(n))
    return _converged(step, x, _RARER * typical / _overshoot(n), eigh.rounding_share(n, a.dtype) / _overshoot(n))


def roughly_polar(a: Array, tolerance: float) -> Array:
    """A fixed polynomial in A over its norm, which brings singular values from `tolerance` on that near to one."""
    x, gram, square = _normalised(a)
    # The rest of the tolerance is for rounding.
    for number, polynomial in enumerate(schedule.steps(tolerance / _overshoot(a.shape[-1]), 0.75 * tolerance)):
        if number:
            gram = _gram(x)
            square = dense.matmul(gram, gram)
        x = dense.matmul(x, _even_part(polynomial.astype(a.real.dtype), gram, square))
    return x


def roots(a: Array) -> tuple[Array, Array]:
    """The square root of a Hermitian matrix and its inverse, as the sign of [[0, A], [I, 0]]. NaN unless definite."""
    n, peak = a.shape[-1], dense.size_of(a)
    half = dense.power_of_two(-(dense.exponent(peak) >> 1), a.dtype)
    a = a * half * half
    size = jnp.sqrt(dense.frobenius_norm(dense.matmul(a, a)))

    def step(pair: Array, polynomial: Array) -> tuple[Array, Array]:
        product = dense.matmul(pair[1], pair[0])
        even = _even_part(polynomial, product, dense.matmul(product, product))
        return jnp.stack([dense.matmul(pair[0], even), dense.matmul(even, pair[1])]), product

    start, least = jnp.stack([a / size, dense.on_diagonal(n) + 0 * a]), math.sqrt(eigh.rounding_share(n, a.dtype))
    # The roots of a covariance's eigenvalues are the singular values of a sample, often about twice as tall as wide.
    root, inverse = _converged(step, start, _RARER / 6 / _overshoot(n), least / _overshoot(n))
    return root * jnp.sqrt(size) / half, inverse * lax.rsqrt(size) * half


def _gram(x: Array) -> Array:
    return dense.matmul(dense.adjoint(x), x)


def _even_part(polynomial: Array | np.ndarray, gram: Array, square: Array) -> Array:
    return polynomial[0] * dense.on_diagonal(gram.shape[-1]) + polynomial[1] * gram + polynomial[2] * square


def _normalised(a: Array) -> tuple[Array, Array, Array]:
    """A over the fourth root of ‖(AᴴA)²‖, and the two products that this took, for the result."""
    peak = dense.size_of(lax.stop_gradient(a))
    a = a * dense.power_of_two(-dense.exponent(peak) - max(a.shape[-2:]).bit_length() // 2, a.dtype)
    gram = _gram(a)
    square = dense.matmul(gram, gram)
    total = dense.total(dense.squared_modulus(square))
    scale = jnp.where(total == 0, 1, total) ** -0.125
    return a * scale, gram * scale**2, square * scale**4


def _overshoot(n: int) -> float:
    """The most by which that norm exceeds the largest singular value."""
    return n**0.125


class _Progress(NamedTuple):
    x: Array
    is_open: Array
    taken: Array


def _converged(step: Callable[[Array, Array], tuple[Array, Array]], start: Array, usual: float, least: float) -> Array:
    """Rounds of steps, until the product that a step returns is I. NaN if values below `least` keep it from that."""
    u, n, real = dense.product_roundoff(start.dtype), start.shape[-1], start.real.dtype
    table, ends = _rounds(usual, least, u**_LAST_START / math.sqrt(n))
    polynomials, is_end = jnp.asarray(table, real), jnp.asarray(ends)

    def advance(state: _Progress) -> _Progress:
        new, product = step(state.x, polynomials[state.taken])
        # The product has twice the error of a value, and each of its entries has its own rounding.
        miss = dense.frobenius_norm(product - dense.on_diagonal(n))
        is_done = is_end[state.taken] & (miss <= 2 * u**_LAST_START + u * n)
        return _Progress(jnp.where(state.is_open, new, state.x), state.is_open & ~is_done, state.taken + 1)

    is_open = jnp.ones(jax.eval_shape(lambda x: dense.trace(step(x, polynomials[0])[1]), start).shape, bool)
    last = loops.while_loop(
        lambda state: jnp.any(state.is_open) & (state.taken < len(polynomials)),
        advance,
        _Progress(start, is_open, jnp.zeros((), np.int32)),
    )
    return last.x * dense.nan_unless(~last.is_open, real)


@functools.lru_cache
def _rounds(usual: float, least: float, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """The steps, and which of them end a round. Each round reaches as far again as all before it, down to `least`."""
    rounds: list[np.ndarray] = []
    reach, gain = max(usual, least), 1.0
    while True:
        rounds.append(np.vstack([schedule.steps(min(reach * gain, 0.5), tolerance), schedule.NEWTON_SCHULZ]))
        if reach <= least:
            return np.vstack(rounds), np.concatenate(
                [np.arange(len(polynomials)) == len(polynomials) - 1 for polynomials in rounds]
            )
        gain *= schedule.gain(rounds[-1])
        reach = max(min(1 / gain, 0.1) ** 2, least)
