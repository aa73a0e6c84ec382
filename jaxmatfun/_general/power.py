"""A^p = A^k exp((p - k) log A), with k the whole part of p. Differentiable in p."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._binding.algorithm import Parameters
from jaxmatfun._dense import kernels
from jaxmatfun._general.exponential import exponential
from jaxmatfun._general.integer_power import is_whole, natural_power
from jaxmatfun._general.logarithm import partial_logarithm
from jaxmatfun._rows.balancing import unbalance
from jaxmatfun._rows.inversion import checked_inverse
from jaxmatfun._rows.row import Row, where


@dataclasses.dataclass(frozen=True)
class Power:
    """Its one parameter is the exponent, of shape (..., 1, 1)."""

    def expand(self, x: Row, parameters: Parameters) -> list[Row]:
        (p,) = parameters.bases
        k = jnp.where(jnp.isfinite(p), jnp.trunc(p.real), 0)
        whole = is_whole(p)
        factor = where(k < 0, lax.cond(jnp.any(k < 0), lambda: checked_inverse(x).filled(), x.filled), x)
        integral = natural_power(factor, jnp.abs(k))

        # Where no exponent needs the logarithm, that of I is quick and cannot fail.
        needed = jnp.any(~whole, axis=_spread_axes(x.base, p), keepdims=True) | parameters.vary
        log, null_projector, balancing = partial_logarithm(where(needed, x, x.identity()))
        defined = (p.real > 0) | kernels.everywhere(null_projector.base == 0)
        fraction = exponential(log * (p - k)) @ (-null_projector).shift(1) * kernels.nan_unless(defined, x.dtype)

        power = integral @ unbalance(fraction, balancing)
        terms = _change_of_exponent(power, unbalance(log, balancing), parameters) if parameters.vary else {}
        return [terms[shift] if shift else where(whole, integral, power) for shift in parameters.shifts]


def _change_of_exponent(power: Row, log: Row, parameters: Parameters) -> dict[int, Row]:
    """The terms of A^(p + d) - A^p, which is A^p times the sum over j > 0 of (d log A)^j / j!."""
    box = parameters.box
    weights = change = box.terms(parameters.values[0]).at[0].set(0)
    power = power @ log
    terms = {shift: power * change[shift] for shift in parameters.shifts}
    for j in range(2, box.degree + 1):
        power, weights = power @ log, box.multiply(weights, change) / j
        terms = {shift: term + power * weights[shift] for shift, term in terms.items()}
    return terms


def _spread_axes(a: Array, p: Array) -> tuple[int, ...]:
    """The batch axes along which one matrix meets several exponents."""
    return tuple(i for i in range(a.ndim - 2) if a.shape[i] < p.shape[i])
