"""A^p = A^k exp((p - k) log A), with k the whole part of p. Differentiable in p."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._binding.algorithm import Parameters
from jaxmatfun._dense import kernels
from jaxmatfun._general import fallback, trust
from jaxmatfun._general.exponential import unchecked_exponential
from jaxmatfun._general.integer_power import is_whole, natural_power
from jaxmatfun._general.iteration import normalise
from jaxmatfun._general.logarithm import iterated_logarithm
from jaxmatfun._rows.inversion import checked_inverse
from jaxmatfun._rows.row import Row, where


@dataclasses.dataclass(frozen=True)
class Power:
    """Its one parameter is the exponent, of shape (..., 1, 1)."""

    def expand(self, x: Row, parameters: Parameters) -> list[Row]:
        (p,) = parameters.bases
        k, whole, count = jnp.where(jnp.isfinite(p), jnp.trunc(p.real), 0), is_whole(p), parameters.box.degree + 1
        normal = normalise(x)
        x = normal.rescaled
        factor = where(k < 0, lax.cond(jnp.any(k < 0), lambda: checked_inverse(x).filled(), x.filled), x)
        integral = natural_power(factor, jnp.abs(k))

        # Where no exponent needs the logarithm, that of I is quick and cannot fail.
        needed = jnp.any(~whole, axis=_spread_axes(x.base, p), keepdims=True) | parameters.vary
        log, trusted, condition = iterated_logarithm(where(needed, normal.x, normal.x.identity()))
        log = log.shift(normal.log_scale)
        fast = [(integral @ unchecked_exponential(log * (p - k))).filled()]
        for _ in range(1, count):
            fast.append(fast[-1] @ log)
        # For p > 1 the two factors' derivatives cancel, by up to the condition number for each order.
        cancels = condition ** jnp.clip(p.real - 1, 0, x.order) > trust.TOLERATED_LOSS * 3.0**x.order

        def by_schur() -> list[Row]:
            return _unscaled(fallback.powers(normal.x, p, count), p, normal.power, normal.log_scale)

        rows = trust.safeguarded(fast, (trusted & ~cancels) | (whole & (count == 1)) | ~jnp.isfinite(p), by_schur)
        terms = _change_of_exponent(rows, parameters) if parameters.vary else {}
        return [
            normal.restore(terms[shift] if shift else where(whole, integral, rows[0])) for shift in parameters.shifts
        ]


def _unscaled(rows: list[Row], p: Array, power: Array, log_scale: Array) -> list[Row]:
    """A^p (log A)^j from the same for A / 4^power."""
    # In two halves, since the scale's power may be out of range when the result is not.
    half = kernels.power_of_two(power, p.dtype) ** p
    terms = [
        [row * (math.comb(j, i) * log_scale ** (j - i)) for i, row in enumerate(rows[: j + 1])]
        for j in range(len(rows))
    ]
    return [sum(parts[1:], parts[0]) * half * half for parts in terms]


def _change_of_exponent(rows: list[Row], parameters: Parameters) -> dict[int, Row]:
    """The terms of A^(p + d) - A^p, which is the sum over j > 0 of A^p (log A)^j d^j / j!."""
    box = parameters.box
    weights = change = box.terms(parameters.values[0]).at[0].set(0)
    terms = {shift: rows[1] * change[shift] for shift in parameters.shifts}
    for j in range(2, box.degree + 1):
        weights = box.multiply(weights, change) / j
        terms = {shift: term + rows[j] * weights[shift] for shift, term in terms.items()}
    return terms


def _spread_axes(a: Array, p: Array) -> tuple[int, ...]:
    """The batch axes along which one matrix meets several exponents."""
    return tuple(i for i in range(a.ndim - 2) if a.shape[i] == 1 and p.shape[i] != 1)
