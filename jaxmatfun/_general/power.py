"""A^p = A^k exp((p - k) log A), with k the whole part of p. Differentiable in p."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._core import kernels
from jaxmatfun._core.algorithm import Parameters
from jaxmatfun._core.inversion import checked_inverse
from jaxmatfun._core.row import Row, where
from jaxmatfun._general.balancing import unbalance
from jaxmatfun._general.exponential import exponential
from jaxmatfun._general.integer_power import is_whole, natural_power
from jaxmatfun._general.logarithm import partial_logarithm


@dataclasses.dataclass(frozen=True)
class Power:
    """Its one parameter is the exponent, of shape (..., 1, 1)."""

    def expand(self, x: Row, parameters: Parameters) -> list[Row]:
        (p,) = parameters.bases
        k = jnp.where(jnp.isfinite(p), jnp.trunc(p.real), 0)
        whole = is_whole(p)
        factor = lax.cond(jnp.any(k < 0), lambda: _or_inverse(x, k < 0), lambda: _or_inverse(x, k < 0, skip=True))
        integral = natural_power(factor, jnp.abs(k))

        # Where no exponent needs the logarithm, that of I is quick and cannot fail.
        needed = jnp.any(~whole, axis=_spread_axes(x.base, p), keepdims=True) | parameters.vary
        log, null_projector, balancing = partial_logarithm(where(needed, x, x.identity()))
        defined = (p.real > 0) | kernels.everywhere(null_projector.base == 0)
        fraction = exponential(log * (p - k)) @ (-null_projector).shift(1) * kernels.nan_unless(defined, x.dtype)

        # With d the exponent's change, A^(p + d) is A^p times the sum of d^j / j! log(A)^j.
        box = parameters.box
        term = integral @ unbalance(fraction, balancing)
        rows = [where(whole, integral, term)] * len(parameters.shifts)
        log = unbalance(log, balancing)
        change = box.terms(parameters.values[0]).at[0].set(0) if parameters.vary else p
        weights = change
        for j in range(1, box.degree + 1):
            term = term @ log
            rows = [
                row if shift == 0 else term * weights[shift] if j == 1 else row + term * weights[shift]
                for row, shift in zip(rows, parameters.shifts, strict=True)
            ]
            weights = box.multiply(weights, change) / (j + 1)
        return rows


def _or_inverse(x: Row, inverted: Array, *, skip: bool = False) -> Row:
    return where(inverted, x if skip else checked_inverse(x), x).filled()


def _spread_axes(a: Array, p: Array) -> tuple[int, ...]:
    """The batch axes along which one matrix meets several exponents."""
    return tuple(i for i in range(a.ndim - 2) if a.shape[i] < p.shape[i])
