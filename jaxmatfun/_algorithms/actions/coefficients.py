"""The series of exp(z x), in Chebyshev polynomials and in powers, and how many of its terms count."""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._core import dense, loops
from jaxmatfun._core.binding.known_derivative import with_derivative
from jaxmatfun._core.block_rows.table import MAX_ORDER

# The number of coefficients that are computed. More would allow longer steps, but every call pays for each of them.
TABLE_TERMS = 512
# The largest |z| for which that many Chebyshev terms reach rounding. For Taylor's series the limit is cancellation
# instead, which costs a factor of about exp(|z|) / √(2π|z|).
TABLE_RADIUS = 360
POWER_RADIUS = {64: 5, 32: 3}
# The terms that a step of that length takes, rounded up to a multiple of 16.
POWER_TERMS = {64: 48, 32: 32}
# The largest |z| of a Taylor step whose terms are all positive. The number of terms limits it in double precision, and
# overflow in single precision.
ONE_SIGNED_RADIUS = {64: 300, 32: 60}
# z is damped if its real part is this share of its modulus, which is within 45° of the real axis. Chebyshev's
# coefficients then fall like a Gaussian, long before their degree reaches |z|.
_DAMPED = 0.7
# Away from the interval's ends, each derivative weighs the last Chebyshev terms by about 4 more.
ORDER_WEIGHT = 4.0**MAX_ORDER
# Debye's expansion has its next term below 1e-17 beyond the table's radius.
_DEBYE_TERMS = 7


class Coefficients(NamedTuple):
    """The coefficients of a series, of shape (terms, ...).

    Where `z` is not zero, the series is too long for the table, and each coefficient comes from Debye's formula.
    """

    table: Array
    z: Array | None = None
    factor: Array | None = None  # of the formula

    def pair(self, number: Array) -> Array:
        """Terms 2 number and 2 number + 1."""
        found = lax.dynamic_slice_in_dim(self.table, 2 * number, 2)
        found = jnp.where(2 * number < len(self.table), found, 0)
        if self.z is None or self.factor is None:
            return found
        k = _along_first(np.arange(2), self.z) + (2 * number).astype(self.z.real.dtype)
        is_long, side = self.z != 0, side_of(self.z)
        terms = _debye(k, jnp.where(is_long, side * self.z, TABLE_RADIUS)) * jnp.where(k % 2, side, 1)
        return jnp.where(is_long, terms * jnp.where(k > 0, 2, 1) * self.factor, found)

    def times(self, factor: Array) -> "Coefficients":
        return Coefficients(self.table * factor, self.z, None if self.factor is None else self.factor * factor)


def side_of(z: Array) -> Array:
    """1 or -1: the end of [-1, 1] at which exp(z x) is largest."""
    return lax.stop_gradient(jnp.where(z.real < 0, -1, 1).astype(z.real.dtype))


def is_damped(z: Array) -> Array:
    return jnp.abs(z.real) >= _DAMPED * jnp.abs(z)


def of_chebyshev(z: Array) -> Coefficients:
    """The Chebyshev coefficients of exp(z (x - side)), for a z that is damped or within the table's radius."""
    is_long = is_damped(z) & (jnp.abs(z) > TABLE_RADIUS)
    return Coefficients(chebyshev_table(jnp.where(is_long, 0, z)), jnp.where(is_long, z, 0), jnp.ones_like(z))


def chebyshev_table(z: Array) -> Array:
    """The first TABLE_TERMS of those coefficients. They are right if the last ones are negligible."""
    return _scaled_bessel(z, side_of(z)) * _along_first(np.append(1, np.full(TABLE_TERMS - 1, 2)), z)


def of_powers(z: Array) -> Array:
    """z^k / k!."""
    divisors = _along_first(np.arange(1, TABLE_TERMS), z)
    return with_derivative(_slope_of_powers, _running_products(lax.stop_gradient(z) / divisors), z)


def _slope_of_powers(terms: Array, _: Array, change: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(terms[:1]), terms[:-1]]) * change


def _running_products(factors: Array) -> Array:
    """One, the first factor, the product of the first two, and so on. A GPU would launch a scan's steps one by one."""
    one = jnp.ones_like(factors[:1])
    products = lax.platform_dependent(
        cpu=lambda: loops.scan(lambda product, factor: (product * factor,) * 2, one[0], factors)[1],
        default=lambda: lax.cumprod(factors),
    )
    return jnp.concatenate([one, products])


def chebyshev_count(c: Coefficients) -> tuple[Array, Array]:
    """For each z, the number of terms for derivatives of every order, and for the value alone."""
    assert c.z is not None
    for_value = _last_above(c.table, 1) + 1
    for_all = jnp.minimum(jnp.maximum(_last_above(c.table, 1 / ORDER_WEIGHT) + 1, for_value + MAX_ORDER), TABLE_TERMS)
    # The terms from k on add up to under exp(-L) / √(πL), where L is about k² Re(1 / z) / 2.
    digits = -math.log(dense.unit_roundoff(c.z.dtype))
    by_formula = _gaussian_count(c.z, digits + math.log(ORDER_WEIGHT)), _gaussian_count(c.z, digits - 2)
    return jnp.maximum(for_all, by_formula[0]), jnp.maximum(for_value, by_formula[1])


def _gaussian_count(z: Array, exponent: float) -> Array:
    size = jnp.where(z == 0, 1, jnp.abs(z))
    count = jnp.sqrt(2 * exponent * size * (size / jnp.abs(z.real))) * (1 + exponent / (8 * size))
    return jnp.ceil(jnp.where(z == 0, 0, jnp.fmin(count, 2**30))).astype(np.int32)


def power_count(coefficients: Array, may_cancel: Array) -> Array:
    """The number of Taylor terms for every order. A derivative of order j needs j more than the value."""
    shares = coefficients / jnp.where(may_cancel, 1, jnp.max(jnp.abs(coefficients), axis=0))
    return jnp.minimum(_last_above(shares, 1) + MAX_ORDER + 1, TABLE_TERMS)


def _last_above(coefficients: Array, share: float) -> Array:
    counts = jnp.abs(coefficients) > share * dense.unit_roundoff(coefficients.dtype)
    return jnp.max(jnp.where(counts, lax.broadcasted_iota(np.int32, counts.shape, 0), 0), axis=0)


def _scaled_bessel(z: Array, side: Array) -> Array:
    """exp(-side z) I_k(z)."""
    fixed = lax.stop_gradient(z)
    terms = lax.platform_dependent(fixed, cpu=_by_continued_fraction, default=_by_doubling)
    # exp(side z) = I_0 + 2 (side I_1 + I_2 + side I_3 + ...)
    terms /= terms[0] + 2 * (side * jnp.sum(terms[1::2], axis=0) + jnp.sum(terms[2::2], axis=0))
    return with_derivative(_bessel_slope, terms, (z, side))


def _by_continued_fraction(z: Array) -> Array:
    """A multiple of the I_k(z), from the continued fraction of the ratios I_k / I_(k-1). Tiny terms stay accurate."""
    tiny = jnp.finfo(z.dtype).eps ** 2

    def ratio(above: Array, k: Array) -> tuple[Array, Array]:
        divisor = 2 * k + z * above
        return (z / jnp.where(divisor == 0, tiny, divisor),) * 2

    ratios = loops.scan(ratio, jnp.zeros_like(z), jnp.arange(1, TABLE_TERMS, dtype=z.real.dtype), reverse=True)[1]
    return _running_products(ratios)


def _by_doubling(z: Array) -> Array:
    """The same in nine steps. (I_k, I_(k+1)) is [[2 (k + 1) / z, 1], [1, 0]] times the next such pair.

    Each step doubles the number of those matrices that every k has multiplied. They soon leave the dtype's range, so
    each is held over a power of two.
    """
    k = _along_first(np.arange(TABLE_TERMS), z)
    # So small a z has I_1 at the bottom of the range, and nothing after it.
    power = jnp.maximum(dense.exponent(dense.magnitude(z)), jnp.finfo(z.dtype).minexp + 1)
    unit = dense.power_of_two(power, z.dtype)
    corner = 2 * (k + 1) / jnp.where(z == 0, 1, z / unit)
    matrices = jnp.stack(jnp.broadcast_arrays(corner, unit, unit, 0 * corner)).reshape(2, 2, *corner.shape)
    identity = np.eye(2, dtype=bool).reshape(2, 2, *(1,) * k.ndim)

    def double(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (matrices, powers), reach = state, 1 << step
        has_partner = k + reach.astype(k.dtype) < TABLE_TERMS
        later = jnp.where(has_partner, jnp.roll(matrices, -reach, axis=2), identity)
        products = matrices[:, :1] * later[:1] + matrices[:, 1:] * later[1:]
        excess = dense.exponent(jnp.max(dense.magnitude(products), axis=(0, 1)))
        powers += excess + jnp.where(has_partner, jnp.roll(powers, -reach, axis=0), 0)
        return products * dense.power_of_two(-excess, z.dtype), powers

    start = matrices, jnp.broadcast_to(-power, corner.shape)
    matrices, powers = loops.fori_loop(np.int32(0), np.int32(math.log2(TABLE_TERMS)), double, start)
    terms = dense.times_power_of_two(matrices[0, 0], powers - jnp.max(powers, axis=0))
    return jnp.where(z == 0, k == 0, terms)


def _bessel_slope(terms: Array, given: tuple[Array, Array], changes: tuple[Array, None]) -> Array:
    below, above = jnp.concatenate([terms[1:2], terms[:-1]]), jnp.concatenate([terms[1:], 0 * terms[:1]])
    return ((below + above) / 2 - given[1] * terms) * changes[0]


def _debye(k: Array, z: Array) -> Array:
    """exp(-z) I_k(z) for a large damped z with a positive real part, by Debye's uniform expansion."""
    q = k / z
    root = jnp.sqrt(1 + q * q)
    half_angle, inverse = q / (1 + root), 1 / (z * root)
    p_squared, total = (q / root) ** 2, 0 * root
    for polynomial in reversed(_debye_polynomials()):
        total = total * inverse + _horner(polynomial, p_squared)
    return jnp.exp(k * (half_angle - jnp.log1p(q + q * half_angle))) * jnp.sqrt(inverse / (2 * np.pi)) * total


def _horner(coefficients: list[float], x: Array) -> Any:
    return coefficients[0] + x * _horner(coefficients[1:], x) if len(coefficients) > 1 else coefficients[0]


@functools.cache
def _debye_polynomials() -> list[list[float]]:
    """u_j(p) / p^j in powers of p², from u_(j+1) = p² (1 - p²) u_j' / 2 + the integral of (1 - 5p²) u_j / 8."""
    p, u, polynomials = np.polynomial.Polynomial([0, 1]), np.polynomial.Polynomial([1]), []
    for j in range(_DEBYE_TERMS):
        polynomials.append(u.coef[j::2].tolist())
        u = p**2 * (1 - p**2) * u.deriv() / 2 + ((1 - 5 * p**2) * u).integ() / 8
    return polynomials


def _along_first(vector: np.ndarray, like: Array) -> np.ndarray:
    return vector.astype(like.real.dtype).reshape(-1, *(1,) * like.ndim)
