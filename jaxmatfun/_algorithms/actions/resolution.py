"""A function's Chebyshev series on an interval: its degree, and up to which order its derivatives hold."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._algorithms.scalar.function import ScalarFunction
from jaxmatfun._core import dense, loops
from jaxmatfun._core.binding.algorithm import Parameters
from jaxmatfun._core.binding.known_derivative import is_inexact, restrict
from jaxmatfun._core.block_rows.table import MAX_ORDER

# The rounding of many samples mostly averages out, to about this share of one's. So a fifth more coefficients are
# known than stand above a sample's rounding, which a derivative needs, as it weighs the last ones more.
_AVERAGED = 1 / 256
_MORE = 5


class Resolution(NamedTuple):
    """A degree above the limit means that the series does not converge within it."""

    low: Array
    high: Array
    degree: Array
    height: Array  # the largest |f|
    noise: Array  # the error of f's series
    smooth_in_parameters: Array


class Sampler(NamedTuple):
    f: ScalarFunction
    parameters: Sequence[Array]
    limit: int  # of the degree

    def nodes(self, low: Array, high: Array) -> Array:
        """Chebyshev's of the first kind, each from the nearer end, where f may be steep."""
        count = 2 ** (self.limit + self.limit // 4).bit_length()
        shares = jnp.sin(jnp.arange(1, count, 2, dtype=low.dtype) * (np.pi / (4 * count))) ** 2
        return jnp.concatenate([high - (high - low) * shares, low + (high - low) * shares[::-1]])

    def samples(self, low: Array, high: Array) -> Array:
        return jax.vmap(lambda x: self.f.code.program.run([*self.parameters, x])[0])(self.nodes(low, high))

    def coefficients(self, found: Resolution) -> Array:
        """An even number of them, zero from the degree on."""
        count = self.limit + self.limit % 2
        return jnp.where(jnp.arange(count) < found.degree, _transformed(self.samples(found.low, found.high))[:count], 0)

    def resolve(self, low: Array, high: Array) -> Resolution:
        """The degree at which f's coefficients fall to their rounding, and its derivative's in the parameters."""
        columns = self.f.values_and_noise(self.nodes(low, high)[:, None], Parameters(tuple(self.parameters), ()))
        values, noise = (column[:, 0] for column in columns)
        (own, error), smooth, peak = self._degree(values, noise), jnp.asarray(True), jnp.max(jnp.abs(values))
        if moving := [i for i, p in enumerate(self.parameters) if is_inexact(p)]:
            # x + w log(x) is a line at w = 0, and its derivative in w is not.
            moved, generic = [self.parameters[i] for i in moving], np.random.default_rng(0).uniform
            nudges = [(generic(0.5, 1, p.shape) * jnp.where(p == 0, 1, p)).astype(p.dtype) for p in moved]
            sample = restrict(lambda *ps: [self._replace(parameters=ps).samples(low, high)], self.parameters, moving)
            (slopes,) = jax.jvp(sample, moved, nudges)[1]
            cancellation = jnp.fmax(jnp.max(noise) / jnp.where(peak > 0, peak, 1), 1)
            other, _ = self._degree(slopes, 4 * (noise + jnp.abs(slopes) * cancellation))
            smooth = other <= self.limit
            own = jnp.where(smooth, jnp.maximum(own, other), own)
        return Resolution(low, high, own, peak, error, smooth)

    def _degree(self, samples: Array, noise: Array) -> tuple[Array, Array]:
        """The degree that these samples call for, and the error that the series is then left with."""
        sizes, places = jnp.abs(_transformed(samples)), jnp.arange(len(samples), dtype=np.int32)
        level = 2 * dense.unit_roundoff(sizes.dtype) * jnp.max(noise) + jnp.finfo(sizes.dtype).tiny
        last = jnp.max(jnp.where(sizes <= level, 0, places))
        known = jnp.max(jnp.where((sizes <= level * _AVERAGED) | (places > last + last // _MORE + 1), last, places))
        degree = jnp.where(last < self.limit, jnp.minimum(known + 1, self.limit), self.limit + 1)
        # The terms that are left out, which from there on are mostly the noise that those kept have too.
        left_out = jnp.where((places >= degree) & (places < 2 * degree), sizes / level, 0)
        return degree, level * jnp.sqrt(jnp.sum(left_out**2) + _AVERAGED**2)


def highest_order(coefficients: Array, found: Resolution, room: tuple[Array, Array]) -> Array:
    """The last order whose derivatives keep half of their digits, beside the size of f's own.

    `room` is the distance from the spectrum to the interval's low and high end. At a share δ of the radius from an
    end, derivative i of T_N grows by N / √(2δ), and by N² / (2i - 1) at most. So does the error of a series of degree
    N. Inside the interval f's derivatives are about the sums of |c_j| j^k, and at an end they may be far larger.
    """
    real = found.low.dtype
    n, shares = found.degree.astype(real), jnp.arange(len(coefficients), dtype=real) / found.degree.astype(real)
    coefficients = coefficients / found.noise
    sizes, at_ends = (
        jnp.abs(coefficients),
        jnp.stack([jnp.where(np.arange(len(shares)) % 2, -1, 1), jnp.ones(len(shares), int)]) * coefficients,
    )
    delta = jnp.clip(jnp.stack(room) * 2 / (found.high - found.low), 0, 0.5)
    tolerance = math.sqrt(dense.unit_roundoff(real))

    def next_order(state: tuple[Array, Array, Array], i: Array) -> tuple[tuple[Array, Array, Array], Array]:
        # All in units of the error's growth so far at each end, which keeps them in range.
        sizes, at_ends, holds = state
        growth = jnp.minimum(lax.rsqrt(2 * delta), jnp.maximum(n / (2 * i - 1), 1))[:, None]
        sizes = sizes * shares / growth
        at_ends = at_ends * ((shares**2 * n - (i - 1) ** 2 / n) / (2 * i - 1) / growth)
        natural = jnp.maximum(jnp.sum(sizes, axis=1), jnp.abs(jnp.sum(at_ends, axis=1)))
        holds &= jnp.all(tolerance * natural >= 1)
        return (sizes, at_ends, holds), holds

    start = jnp.stack([sizes, sizes]), at_ends, found.degree > 0
    _, holds = loops.scan(next_order, start, jnp.arange(1, MAX_ORDER + 1, dtype=real))
    return jnp.sum(holds).astype(real)


def _transformed(samples: Array) -> Array:
    """The coefficients, by a cosine transform."""
    if dense.is_complex(samples):
        return lax.complex(_transformed(samples.real), _transformed(samples.imag))
    count, k = len(samples), jnp.arange(len(samples), dtype=samples.dtype)
    transform = jnp.fft.rfft(jnp.concatenate([samples, samples[::-1]]))[:count]
    angles = k * (np.pi / (2 * count))
    return (transform.real * jnp.cos(angles) + transform.imag * jnp.sin(angles)) / jnp.where(k == 0, 2 * count, count)
