"""The fast way for an analytic function: one Taylor series, around the mean of the eigenvalues.

It takes products alone, and real ones for a real matrix. It holds if the series converges on a disc around the
spectrum without cancelling, and f equals it there.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._algorithms.general import verdict
from jaxmatfun._algorithms.general.analytic.polynomial import GROUP, Powers
from jaxmatfun._algorithms.scalar import expansion, parameter_terms
from jaxmatfun._algorithms.scalar.function import ScalarFunction
from jaxmatfun._algorithms.scalar.local_series import MISMATCH, LocalSeries, degrees_of, longest_step
from jaxmatfun._core import dense
from jaxmatfun._core.binding.algorithm import Parameters, Variation
from jaxmatfun._core.block_rows.block_row import BlockRow

# The number of terms. In double precision it covers exp as far out as its series keeps its digits, and a function with
# a pole 0.55 of the way there.
_TERMS = 8 * GROUP
# Cancellation is tested for each order on the stored powers of X, of which two are needed.
HIGHEST_ORDER = GROUP - 2
# f is compared with its series at the corners of a polygon that encloses the disc.
_CORNERS = 16


class OneSeries(NamedTuple):
    centre: Array
    step: Array
    terms: Array  # along the last axis
    degree: Array


def attempt(f: ScalarFunction, a: Array, variation: Variation) -> verdict.Attempt:
    generic = expansion.varied_generically(variation.parameters, a.ndim - 2)
    centre = dense.trace(a) / a.shape[-1]
    x, point = BlockRow.of(a).shift(-centre), dense.to_complex(centre)
    longest = longest_step(jnp.maximum(jnp.abs(centre), dense.frobenius_norm(x.base)))
    (table, errors), steps = expansion.in_range(f, point, _TERMS, generic, longest)
    radius = jnp.fmin(LocalSeries(table, steps).converged_radius(), longest)
    local = LocalSeries(table, steps).fitted_to(radius)
    table, step = _like(local.terms, a), local.steps
    u, sizes = dense.unit_roundoff(a.dtype), jnp.abs(table)
    if errors is not None:
        sizes += LocalSeries(errors, steps).fitted_to(radius).terms / u

    powers = Powers.of(x * (1 / step))
    degree = powers.degree_needed(table, variation.order)
    sums = parameter_terms.for_each(lambda terms: powers.sum(terms, degree, transposable=False)[0], table)
    reach = jnp.fmin(jnp.exp2(powers.growth()[0]), dense.frobenius_norm(x.base) / step)
    trusted = (
        (degree < _TERMS - 2)
        & _keeps_its_digits(table, sizes, jnp.stack([y.base for y in sums]), powers, variation.order)
        & _is_f(f, point, LocalSeries(table, step), reach, generic)
        # Rounding A must leave the first digits of its eigenvalues, on the scale on which f varies.
        & (u * jnp.abs(centre) < verdict.DOUBTFUL * step / _TERMS)
    )
    found = OneSeries(centre, step, jnp.moveaxis(table[0], 0, -1)[..., 0, :], jnp.where(trusted, degree, 0))
    finite = dense.everywhere(jnp.isfinite(a))
    return verdict.Attempt(sums[0].base * dense.nan_unless(finite, a.dtype), found, trusted | ~finite)


def expand(f: ScalarFunction, x: BlockRow, parameters: Parameters, series: OneSeries) -> list[BlockRow]:
    """f(X), for each parameter term."""
    if parameters.vary:
        table = _like(f.taylor(dense.to_complex(series.centre), series.step, _TERMS, parameters), x)
    else:
        table = jnp.moveaxis(series.terms, -1, 0)[None, ..., None]
    powers = Powers.of((x.shift(-series.centre) * (1 / series.step)).filled())
    return parameter_terms.for_each(
        lambda terms: powers.sum(terms, series.degree, transposable=parameters.vary)[0], table
    )


def _like(table: Array, matrix: Array | BlockRow) -> Array:
    """The terms, as real numbers for a real matrix. If that changes the series, `_is_f` then rejects it."""
    return table if dense.is_complex(matrix) else table.real


def _keeps_its_digits(table: Array, sizes: Array, sums: Array, powers: Powers, order: int) -> Array:
    """Whether the terms from degree k on cancel by little, for each k up to the order.

    Their sum is Taylor's remainder, so it is a lower bound on the derivative of order k, in the units of X.
    """
    norms, degrees, root_n = powers.norms(), degrees_of(table), math.sqrt(powers.stride.n)
    log_r, log_h = powers.growth()
    # Two bounds on ‖X^m‖. Far from normal, the errors of the first grow by its hump for each run of X.
    by_powers = jnp.tile(norms, (_TERMS // GROUP, *(1,) * log_r.ndim)) * jnp.exp2(log_r * (degrees - degrees % GROUP))
    by_norm, hump = jnp.where(degrees > 0, norms[1] ** degrees, root_n), jnp.exp2(log_h) / root_n
    holds = jnp.asarray(True)
    for k in range(order + 1):
        tails = [jnp.sum(jnp.where(sizes > 0, sizes * bound, 0)[:, k:], axis=1) for bound in (by_powers, by_norm)]
        natural = dense.frobenius_norm(sums) + jnp.abs(table[:, k]) * norms[k] + jnp.abs(table[:, k + 1]) * norms[k + 1]
        bound = jnp.fmin(tails[0] * hump ** (k + 1), tails[1])
        holds &= jnp.all((bound <= verdict.TOLERATED_LOSS * natural) & jnp.isfinite(natural), axis=0)
        sums = sums - table[:, k] * (powers.stack.base[k - 1] if k else dense.on_diagonal(powers.stride.n))
    return holds


def _is_f(f: ScalarFunction, centre: Array, series: LocalSeries, reach: Array, generic: Parameters) -> Array:
    """Whether f meets its series all around the spectrum. Beyond a branch cut it does not."""
    u, degrees = dense.unit_roundoff(centre.dtype), degrees_of(series.terms)
    offset = jnp.abs(centre) / series.steps
    radius = jnp.maximum(reach / math.cos(math.pi / _CORNERS), math.sqrt(u) * offset)
    angles = np.outer(np.arange(_TERMS), np.arange(_CORNERS) + 0.5) % _CORNERS * (2 * np.pi / _CORNERS)
    turns = np.exp(1j * angles).astype(centre.dtype)
    corners, terms = centre + (radius * series.steps) * turns[1, :, None], series.terms * radius**degrees
    sums = jnp.einsum("sk...,kc->s...c", terms[..., 0, 0], turns, precision="highest")[..., None]
    miss = jnp.abs(f.taylor(corners, corners, 1, generic)[:, 0] - sums)
    # The corners themselves are rounded, which moves f by its slope.
    size = jnp.sum(jnp.abs(terms) * (1 + degrees * jnp.where(radius > 0, offset / radius, 0)), axis=1)
    return dense.everywhere(jnp.all(miss <= MISMATCH * u * size, axis=0))
