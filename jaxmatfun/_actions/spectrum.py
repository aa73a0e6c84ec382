"""Where an operator's spectrum lies, from a few products with a fixed random vector. All of it is constant."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._dense import kernels

_POWER_STEPS = 24
_POWER_MARGIN = 1.15
_SECTIONS = 16


class Interval(NamedTuple):
    """The extreme Ritz values, which lie inside the spectrum's range, and how much further that may reach."""

    low: Array
    high: Array
    margin: Array


def inner(x: Array, y: Array) -> Array:
    return _across_devices(lax.psum, jnp.sum(x.conj() * y))


def norm(x: Array) -> Array:
    peak = _across_devices(lax.pmax, jnp.max(kernels.magnitude(x)))
    scale = kernels.power_of_two(-kernels.exponent(peak), x.dtype)
    return jnp.sqrt(inner(x * scale, x * scale).real) / scale


def passes_for(operator: Any, like: Array, *, hermitian: bool) -> Array:
    """Whether a function is linear, and Hermitian if it is said to be, on two random vectors."""
    x, y = _random(like, 1), _random(like, 2)
    factor = 0.6 + 0.8j if kernels.is_complex(like) else -0.7
    ax, ay, both = lax.map(operator, jnp.stack([x, y, x + factor * y]))
    tolerance = 100 * kernels.product_roundoff(like.dtype) * (norm(ax) + norm(ay))
    linear = norm(both - ax - factor * ay) <= 100 * tolerance
    return linear & (jnp.abs(inner(x, ay) - inner(ax, y)) <= tolerance) if hermitian else linear


def lanczos_interval(operator: Any, like: Array, count: Array | int, most: int) -> Interval:
    """After `count` Lanczos steps, at most `most`. Lost orthogonality only repeats Ritz values."""
    u = kernels.product_roundoff(like.dtype)

    def advance(state: Any) -> Any:
        before, vector, diagonal, beside, k, size = state
        image = operator(vector) - beside[k] * before
        alpha = inner(vector, image).real
        image = image - alpha * vector
        size = jnp.maximum(size, jnp.abs(alpha) + beside[k])
        # Past an invariant subspace there is nothing to find: a random vector has met every eigenvalue.
        beta = norm(image)
        beta = jnp.where(beta <= 16 * u * size, 0, beta)
        return (
            vector,
            image / jnp.where(beta > 0, beta, 1),
            diagonal.at[k].set(alpha),
            beside.at[k + 1].set(beta),
            k + 1,
            size,
        )

    start, zeros = _random(like, 0), jnp.zeros(most + 1, like.real.dtype)
    state = 0 * start, start, zeros, zeros, jnp.zeros((), np.int32), zeros[0]
    *_, diagonal, beside, k, size = lax.while_loop(
        lambda s: (s[4] < count) & ((s[4] == 0) | (s[3][s[4]] > 0)), advance, state
    )
    low, high = _extreme_eigenvalues(diagonal, beside, k, size + jnp.max(beside))
    # Kuczyński and Woźniakowski (1992): the chance of a larger relative error is below 1.65 √n exp(-√ε (2k - 1)).
    # An early stop has the exact ends, but takes that margin too: derivatives of T_k are largest at the very ends.
    exponent = 0.5 * jnp.log(jnp.asarray(like.size, low.dtype)) + math.log(1.65 / 0.01)
    share = (exponent / jnp.asarray(2 * count - 1, low.dtype)) ** 2
    return Interval(low, high, share * (high - low) + 32 * u * size)


def disc(operator: Any, like: Array) -> tuple[Array, Array]:
    """The mean eigenvalue, and about the most that the operator less that mean stretches a vector."""
    start = _random(like, 0)
    centre = inner(start, operator(start))

    def advance(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        image = operator(state[0]) - centre * state[0]
        gain = norm(image)
        return image / jnp.where(gain > 0, gain, 1), jnp.maximum(gain, state[1])

    return centre, _POWER_MARGIN * lax.fori_loop(0, _POWER_STEPS, advance, (start, 0 * centre.real))[1]


def _extreme_eigenvalues(diagonal: Array, beside: Array, count: Array, bound: Array) -> tuple[Array, Array]:
    """Of a tridiagonal matrix, by testing at which shifts it is definite. The highest is the lowest of its negative."""
    info, scale = jnp.finfo(diagonal.dtype), jnp.where(bound > 0, bound, 1)
    signs = np.array([[1], [-1]], info.dtype)

    def narrow(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        low, width = state[0], state[1] / _SECTIONS
        shifts = low + width * np.arange(1, _SECTIONS, dtype=info.dtype)

        def pivot(k: Array, previous: Array) -> Array:
            return jnp.where(
                previous > 0, signs * diagonal[k] / scale - shifts - (beside[k] / scale) ** 2 / previous, -1
            )

        definite = lax.fori_loop(np.int32(0), count, pivot, jnp.ones_like(shifts)) > 0
        return low + width * jnp.sum(definite, axis=1, keepdims=True).astype(info.dtype), width

    start = jnp.full((2, 1), -2, info.dtype) + 0 * scale, jnp.asarray(4, info.dtype)
    lowest = lax.fori_loop(0, info.nmant // 4 + 2, narrow, start)[0][:, 0] * bound
    return lowest[0], jnp.maximum(-lowest[1], lowest[0])


def _random(like: Array, seed: int) -> Array:
    """A unit vector, placed as `like` is: a hash of each entry's place. `jax.random` fails in an x64 context."""
    devices = [lax.axis_index(axis) for axis in sorted(jax.typeof(like).manual_axis_type.varying)]
    places = [lax.broadcasted_iota(np.uint32, like.shape, axis) for axis in range(like.ndim)]
    bits = jnp.asarray(seed + 1, np.uint32)
    for number in [*devices, *places]:
        bits = bits * np.uint32(0x9E3779B1) + number.astype(np.uint32)
        for factor in (0x85EBCA6B, 0xC2B2AE35):
            bits = (bits ^ (bits >> np.uint32(16))) * np.uint32(factor)
    x = jnp.zeros_like(like) + (bits.astype(like.real.dtype) * 2.0**-31 - 1).astype(like.dtype)
    return x / jnp.sqrt(inner(x, x).real)


def _across_devices(reduce: Any, number: Array) -> Array:
    """Inside `shard_map`, B is a part of the vector, and all parts must take the same steps."""
    axes = tuple(sorted(jax.typeof(number).manual_axis_type.varying))
    return reduce(number, axes) if axes else number
