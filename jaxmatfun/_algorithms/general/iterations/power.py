"""A^p = A^k exp((p - k) log A), with k the whole part of p. Differentiable in p."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._algorithms.general import verdict
from jaxmatfun._algorithms.general.balancing import Normalised
from jaxmatfun._algorithms.general.inversion import checked_inverse
from jaxmatfun._algorithms.general.iterations.integer_power import is_whole, natural_power
from jaxmatfun._algorithms.general.iterations.logarithm import Roots, iterated_logarithm, retraced_logarithm
from jaxmatfun._algorithms.general.squaring.exponential import scaled_exponential
from jaxmatfun._algorithms.general.squaring.scaling import Scaling, measure, scale_down
from jaxmatfun._core.binding.algorithm import Parameters, Variation
from jaxmatfun._core.block_rows.block_row import BlockRow, where

# A power above one is not trusted if its derivatives cancel by this factor more than the problem's condition explains.
# The logarithm's steps lose a further factor of ten, which together makes the tolerated loss.
_MOST_UNEXPLAINED = verdict.TOLERATED_LOSS / 10


class _Decisions(NamedTuple):
    needs_logarithm: Array
    roots: Roots
    scaling: Scaling


@dataclasses.dataclass(frozen=True)
class IteratedPower:
    """A^p. Its parameter is p, of shape (..., 1, 1). One that `is_fraction` is known to have no whole part."""

    is_fraction: bool = False

    def attempt(self, normal: Normalised, variation: Variation) -> verdict.Attempt:
        (p,), p_varies = variation.parameters.bases, variation.parameters.vary
        whole, fraction = is_whole(p), p - _whole_part(p)
        # Where no exponent needs the logarithm, that of I is quick and cannot fail.
        needed = jnp.any(~whole, axis=_spread_axes(normal.x.base, p), keepdims=True) | p_varies
        (log, roots, trusted, _), condition = iterated_logarithm(
            where(needed, normal.x, normal.x.identity()).base, variation.order
        )
        measured = measure(BlockRow.of(log).shift(normal.log_scale).base * fraction, variation.order)
        rest, scaling = measured.plan(scaled_exponential(measured.scaled).whole(), jnp.exp)
        # For p > 1 the two factors' derivatives cancel, by the condition number for each order. The problem's own
        # condition explains all of that but its power p - 1.
        cancels = condition**variation.order > verdict.TOLERATED_LOSS * 3.0**variation.order
        is_lossy = cancels & (condition ** (p.real - 1) > _MOST_UNEXPLAINED)
        value = self._with_whole_part(normal.undivided, p, BlockRow.of(rest)).base
        trusted &= ~is_lossy
        if not self.is_fraction:
            # The whole power shrinks what is huge in the fraction's, and then no residual shows that one's errors.
            trusted &= ~((p.real > 1) & (normal.magnification(value) > verdict.TOLERATED_LOSS))
        is_a_product = whole & (not p_varies)
        decisions = _Decisions(jnp.broadcast_to(needed, roots.taken.shape), roots, scaling)
        return verdict.Attempt(value, decisions, trusted | is_a_product | ~jnp.isfinite(p), is_a_product)

    def expand(self, normal: Normalised, parameters: Parameters, decisions: _Decisions) -> list[BlockRow]:
        (p,) = parameters.bases
        x = where(decisions.needs_logarithm, normal.x, normal.x.identity())
        log = retraced_logarithm(x, decisions.roots).shift(normal.log_scale)
        scaled = scale_down(log * (p - _whole_part(p)), decisions.scaling)
        results = [
            self._with_whole_part(normal.undivided, p, scaled.restore(scaled_exponential(scaled).whole())).filled()
        ]
        for _ in range(parameters.box.degree):
            results.append(results[-1] @ log)
        return parameter_terms_of(results, parameters)

    def _with_whole_part(self, x: BlockRow, p: Array, rest: BlockRow) -> BlockRow:
        """X^k times the rest, which a whole p does not use."""
        if self.is_fraction:
            return where(p == 0, x.identity(), rest)
        k = _whole_part(p)
        factor = where(k < 0, lax.cond(jnp.any(k < 0), lambda: checked_inverse(x).filled(), x.filled), x)
        integral = natural_power(factor, jnp.abs(k))
        return where(is_whole(p), integral, integral @ rest)


def _whole_part(p: Array) -> Array:
    return jnp.where(jnp.isfinite(p), jnp.trunc(p.real), 0)


def parameter_terms_of(results: list[BlockRow], parameters: Parameters) -> list[BlockRow]:
    """The wanted terms of A^p's series in p, from the block rows A^p (log A)^j."""
    terms = _change_of_exponent(results, parameters) if parameters.vary else {}
    return [terms[place] if place else results[0] for place in parameters.wanted_terms]


def _change_of_exponent(results: list[BlockRow], parameters: Parameters) -> dict[int, BlockRow]:
    """The terms of A^(p + d) - A^p, which is the sum over j > 0 of A^p (log A)^j d^j / j!."""
    box = parameters.box
    weights = change = box.terms(parameters.values[0]).at[0].set(0)
    terms = {place: results[1] * change[place] for place in parameters.wanted_terms}
    for j in range(2, box.degree + 1):
        weights = box.multiply(weights, change) / j
        terms = {place: term + results[j] * weights[place] for place, term in terms.items()}
    return terms


def _spread_axes(a: Array, p: Array) -> tuple[int, ...]:
    """The batch axes along which one matrix meets several exponents."""
    return tuple(i for i in range(a.ndim - 2) if a.shape[i] == 1 and p.shape[i] != 1)
