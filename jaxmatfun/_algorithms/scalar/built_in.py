"""The package's own scalar functions, with their first divided differences and Taylor terms in closed form.

Two points that are far apart take the plain quotient. Near ones take the mean of the slopes at both ends, times a
factor that depends on their gap d alone, as tanh(d/2) / (d/2) for exp. No pair needs a transcendental function.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from numpy.polynomial import Polynomial

from jaxmatfun._core import dense
from jaxmatfun._core.taylor import elementary, lazy

# Each level of the continued fractions gains this many bits on the near pairs, whose gap is at most one, or for the
# logarithm whose ratio is at most two. A far pair's quotient then loses under two bits.
_BITS_PER_LEVEL = 5


class ClosedForm(Protocol):
    """Points x are columns. The parameters have shape (..., 1, 1), and `values` are f(x)."""

    def __call__(self, x: Array, *parameters: Array) -> Array: ...

    def step(self, x: Array, *parameters: Array) -> Array:
        """A power of two over which the terms do not grow."""

    def terms(self, x: Array, values: Array, step: Array, count: int, *parameters: Array) -> list[Array]:
        """Those of f(x + step t), from the first power of t up to below `count`."""

    def differences(self, x: Array, values: Array, *parameters: Array) -> tuple[Array, Array]:
        """The numerators and the denominators of f[xᵢ, xⱼ]."""


@dataclasses.dataclass(frozen=True)
class Wave:
    """A solution of f″ = sign f, by its name in `elementary.CYCLES`."""

    name: str
    sign: int

    def __call__(self, x: Array, *_: Array) -> Array:
        return elementary.CYCLES[self.name](x)[0]

    def step(self, x: Array, *_: Array) -> Array:
        return jnp.ones_like(x.real)

    def terms(self, x: Array, values: Array, step: Array, count: int, *_: Array) -> list[Array]:
        cycle = elementary.CYCLES[self.name](x)
        return [cycle[k % len(cycle)] * (step**k * (1 / math.factorial(k))) for k in range(1, count)]

    def differences(self, x: Array, values: Array, *_: Array) -> tuple[Array, Array]:
        gaps, (halves,) = x.mT - x, self.terms(x, values, jnp.full_like(x.real, 0.5), 2)
        mean = (halves + halves.mT) * _tanh_over_argument(self.sign * gaps**2 / 4)
        return _near_or_far(dense.magnitude(gaps) <= 1, mean, 1, values.mT - values, gaps)


@dataclasses.dataclass(frozen=True)
class Tangent:
    """The solution of f′ = 1 - sign f² through the origin: tanh, or tan for the sign -1."""

    sign: int

    def __call__(self, x: Array, *_: Array) -> Array:
        return jnp.tanh(x) if self.sign > 0 else jnp.tan(x)

    def step(self, x: Array, *_: Array) -> Array:
        return jnp.ones_like(x) if self.sign > 0 else _below(1 / (1 + jnp.abs(jnp.tan(x))))

    def terms(self, x: Array, values: Array, step: Array, count: int, *_: Array) -> list[Array]:
        series = elementary.tangent(lazy.LazyBox(count - 1), lazy.line(x, step), self.sign)
        return [series[k,] for k in range(1, count)]

    def differences(self, x: Array, values: Array, *_: Array) -> tuple[Array, Array]:
        """The rise is sinh(d) / (cosh xᵢ cosh xⱼ), or the same with sin and cos."""
        gaps, square = x.mT - x, self.sign * (x.mT - x) ** 2 / 4
        if self.sign > 0:
            # Between two points in one tail, the rise is that of the distances from the limit.
            decay, sides = jnp.exp(-jnp.abs(x)), jnp.where(x < 0, -1, 1).astype(x.dtype)
            secants = 2 * decay / (1 + decay**2)
            tails = sides * decay * secants
            rises = (sides.mT - sides) - (tails.mT - tails)
        else:
            secants, rises = 1 / jnp.cos(x), values.mT - values
        ratio = _tanh_over_argument(square)
        return _near_or_far(jnp.abs(gaps) <= 1, secants * secants.mT * ratio, 1 - ratio**2 * square, rises, gaps)


@dataclasses.dataclass(frozen=True)
class Fermi:
    """1 / (1 + exp(x)), which is (1 - tanh(x/2)) / 2."""

    def __call__(self, x: Array, *_: Array) -> Array:
        return jax.nn.sigmoid(-x)

    def step(self, x: Array, *_: Array) -> Array:
        return jnp.full_like(x, 2)

    def terms(self, x: Array, values: Array, step: Array, count: int, *_: Array) -> list[Array]:
        return [-term / 2 for term in Tangent(1).terms(x / 2, values, step / 2, count)]

    def differences(self, x: Array, values: Array, *_: Array) -> tuple[Array, Array]:
        rises, runs = Tangent(1).differences(x / 2, values)
        return rises, -4 * runs


@dataclasses.dataclass(frozen=True)
class Logarithm:
    """log x in this dtype, or with a parameter c, log(c x)."""

    dtype: Any

    def __call__(self, x: Array, *parameters: Array) -> Array:
        return jnp.log(math.prod(parameters, start=x).astype(self.dtype))

    def step(self, x: Array, *_: Array) -> Array:
        return _below(x)

    def terms(self, x: Array, values: Array, step: Array, count: int, *_: Array) -> list[Array]:
        return [(-step / x) ** k * (-1 / k) for k in range(1, count)]

    def differences(self, x: Array, values: Array, *_: Array) -> tuple[Array, Array]:
        """With the midpoint m, the rise is 2 atanh(d / 2m)."""
        # Large logarithms would cancel, so the powers of two are counted apart.
        powers, rests = dense.exponent(x).astype(x.dtype), self(x / _below(x))
        gaps, rises = x.mT - x, (powers.mT - powers) * math.log(2) + (rests.mT - rests)
        middles = x + gaps / 2
        ratio = _continued_fraction(lambda k: -(k**2), (gaps / middles) ** 2 / 4)
        return _near_or_far(1.5 * jnp.abs(gaps) <= jnp.abs(middles), ratio, middles, rises, gaps)


@dataclasses.dataclass(frozen=True)
class Power:
    """x^p in this dtype. The exponent is `fixed`, or else the parameter."""

    dtype: Any
    fixed: tuple[float, ...] = ()

    def __call__(self, x: Array, *parameters: Array) -> Array:
        (p,) = self.fixed or parameters
        return x.astype(self.dtype) ** p

    def step(self, x: Array, *parameters: Array) -> Array:
        (p,) = self.fixed or parameters
        return _below(x / jnp.maximum(jnp.abs(p), 1))

    def terms(self, x: Array, values: Array, step: Array, count: int, *parameters: Array) -> list[Array]:
        (p,), share = self.fixed or parameters, step / x
        terms = [values]
        for k in range(count - 1):
            terms.append(terms[-1] * (share * ((p - k) / (k + 1))))
        return terms[1:]

    def differences(self, x: Array, values: Array, *parameters: Array) -> tuple[Array, Array]:
        """By the chain rule through exp(p log x)."""
        (p,), gaps, (rises, runs) = self.fixed or parameters, x.mT - x, Logarithm(self.dtype).differences(x, values)
        spans = p * rises * (gaps / runs)
        mean = (values + (values.mT - values) / 2) * (p * rises * _tanh_over_argument(spans**2 / 4))
        return _near_or_far(dense.magnitude(spans) <= 1, mean, runs, values.mT - values, gaps)


def _near_or_far(is_near: Array, rise: Array, run: Array | int, far_rise: Array, gaps: Array) -> tuple[Array, Array]:
    return jnp.where(is_near, rise, far_rise), jnp.where(is_near, run, gaps)


def _below(x: Array) -> Array:
    return dense.power_of_two(dense.exponent(x), x.dtype)


def _tanh_over_argument(square: Array) -> Array:
    """tanh(t) / t from t², by Lambert's fraction. For a negative square that is tan |t| / |t|."""
    return _continued_fraction(lambda _: 1, square)


def _continued_fraction(weight: Callable[[int], int], z: Array) -> Array:
    """1 / (1 + w₁ z / (3 + w₂ z / (5 + ...))), as a quotient of two polynomials."""
    levels = math.ceil(jnp.finfo(z.dtype).nmant / _BITS_PER_LEVEL)
    above, below = Polynomial([1]), Polynomial([2 * levels - 1])
    for k in range(levels - 1, 0, -1):
        above, below = below, (2 * k - 1) * below + Polynomial([0, weight(k)]) * above

    def at_z(polynomial: Polynomial) -> Any:
        *coefficients, total = (polynomial.coef / below.coef[0]).tolist()
        for coefficient in reversed(coefficients):
            total = total * z + coefficient
        return total

    return at_z(above) / at_z(below)
