"""The Taylor series of a scalar function at many points, and how far each can be used."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._core import dense, loops

# The first two axes of a table.
_SHIFT, _DEGREE = 0, 1
# Convergence is judged on several, as symmetry can make two in three vanish.
_TAIL_TERMS = 3
# A series has failed at a point if it misses f by this many times the expected error. A sound one reaches about 8.
MISMATCH = 64
# The true error of a quotient is about this share of the bound on its rounding.
AGREEMENT = 0.25
# Up to this many terms Horner's rule is unrolled, which fuses it into one pass.
_MOST_UNROLLED = 24


@dataclasses.dataclass(frozen=True)
class LocalSeries:
    """The terms in t of f(point + step t). A parameter term is one term of f's own series in its parameters."""

    terms: Array  # (parameter term, degree, ..., n, 1)
    steps: Array  # (..., n, 1)

    @property
    def count(self) -> int:
        return self.terms.shape[_DEGREE]

    def term(self, degree: int) -> Array:
        return self.terms[:, degree]

    def log2_sizes(self, start: int, stop: int) -> Array:
        """log2 of the moduli of the terms with a degree in this range."""
        return jnp.log2(jnp.abs(self.terms[:, start:stop]))

    def radius_below(self, log2_limits: Array, log2_terms: Array, first_degree: int) -> Array:
        """The largest distance at which each of these late terms is below one of the limits, for all parameter terms.

        The limits stand for terms of degree 0, 1, ... Term m equals limit j at t = (limit / term)^(1 / (m - j)).
        """
        limits, terms = jnp.expand_dims(log2_limits, _DEGREE), jnp.expand_dims(log2_terms, _DEGREE + 1)
        degrees_apart = first_degree + degrees_of(log2_terms)[:, None] - degrees_of(log2_limits)
        crossings = jnp.where(jnp.isneginf(terms), jnp.inf, (limits - terms) / degrees_apart)
        return self.steps * jnp.exp2(jnp.min(jnp.max(crossings, axis=_DEGREE + 1), axis=(_SHIFT, _DEGREE)))

    def converged_radius(self, order: int = 0) -> Array:
        """Within it the last terms are below the rounding of the leading ones.

        In a derivative of some order, term m weighs (m choose order) and rounding 2^order.
        """
        weight = max(math.log2(math.comb(self.count - 1, order)) - order, 0)
        rounding = self.log2_sizes(0, self.count // 2) + (math.log2(dense.unit_roundoff(self.terms.dtype)) - weight)
        tail = self.count - _TAIL_TERMS
        return self.radius_below(rounding, self.log2_sizes(tail, self.count), tail)

    def moderate_radius(self) -> Array:
        """Within it no later term is above the first ones. For a pole it is about the distance."""
        first = _TAIL_TERMS + 1
        return self.radius_below(self.log2_sizes(0, first), self.log2_sizes(first, self.count), first)

    def fitted_to(self, radius: Array) -> "LocalSeries":
        """The same series with steps just under the radius. On that scale the terms decay evenly."""
        steps = dense.power_of_two(dense.exponent(radius), self.steps.dtype)
        power = degrees_of(self.terms).astype(np.int32) * (dense.exponent(steps) - dense.exponent(self.steps))
        return LocalSeries(dense.times_power_of_two(self.terms, power), steps)

    def at(self, t: Array) -> tuple[Array, Array, Array]:
        """For each parameter term: the sum at t steps from each point, its derivative in t, and the sum of the terms'
        moduli.
        """

        def horner(sums: tuple[Array, Array, Array], c: Array) -> tuple[tuple[Array, Array, Array], None]:
            value, slope, size = sums
            return (value * t + c, slope * t + value, size * jnp.abs(t) + jnp.abs(c)), None

        zero = jnp.zeros(jnp.broadcast_shapes(self.term(0).shape, t.shape), jnp.result_type(self.terms, t))
        by_degree = jnp.moveaxis(self.terms, _DEGREE, 0)
        unroll = self.count <= _MOST_UNROLLED
        return loops.scan(horner, (zero, zero, zero.real), by_degree, reverse=True, unroll=unroll)[0]


def tail(terms: Sequence[Array] | Array, t: Array, ends: int) -> Array:
    """An estimate of a series' size at t beyond its last terms, if it is taken from one end of a gap or from both.

    The terms are taken in pairs, as those of an even or an odd function vanish in turn. From both ends it is the last
    term squared, over the third. If the terms fall by a factor x each, that is f's size times x^(2 count - 6).
    """
    last = (jnp.abs(terms[-2]) + jnp.abs(terms[-1] * t)) * jnp.abs(t) ** (len(terms) - 2)
    if ends == 1:
        return last
    return last * (last / ((jnp.abs(terms[2]) + jnp.abs(terms[3] * t)) * t * t + last + jnp.finfo(t.dtype).tiny))


def error_over_tail(dtype: Any, ends: int) -> float:
    """The two-point rule errs by x^(2 count - 1), which is x⁵ below its `tail`.

    At the border of the near pairs x^(2 count) is a rounding u, with count about 12. So x⁵ is about u^0.2.
    """
    return dense.unit_roundoff(dtype) ** (0.2 if ends == 2 else 0)


def is_near(miss: Array, error: Array, rounding: Array, bound: Array) -> Array:
    """The test of a pair of points, at every order: whether a series may take the place of their quotient.

    The series `miss`es f's rise by so much, and its truncation `error` is so large. It must be as good as the
    quotient's `rounding`. If it has converged, it is the better unless it misses by far more than the `bound` on that,
    which shows a kink.
    """
    return miss <= jnp.where(error <= rounding, MISMATCH * bound, AGREEMENT * rounding)


def degrees_of(terms: Array) -> Array:
    """0, 1, 2, ..., ready to broadcast with the terms of a series."""
    return jnp.arange(terms.shape[_DEGREE], dtype=terms.real.dtype).reshape(-1, *(1,) * (terms.ndim - 2))


def longest_step(points: Array) -> Array:
    """A power of two that spans all points, and one at least, so that no term underflows for lack of it."""
    span = dense.largest(jnp.abs(points)).clip(0.25)
    return dense.power_of_two(dense.exponent(span) + 2, points.dtype)
