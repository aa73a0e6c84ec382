"""Any analytic function, by a blocked Schur–Parlett method on rows.

The eigenvalues are split into as few clusters as f's Taylor series allow. The whole row is
block-diagonalised, and the series is summed on each cluster, so no close pair is ever divided by its gap.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._binding.algorithm import Parameters
from jaxmatfun._dense import kernels
from jaxmatfun._dense.structure import reachable
from jaxmatfun._general import schur
from jaxmatfun._rows.row import Row
from jaxmatfun._scalar import expansion, shifts
from jaxmatfun._scalar.function import ScalarFunction
from jaxmatfun._scalar.local_series import LocalSeries, degrees_of, longest_step

# The series is summed this many terms at a time (Paterson and Stockmeyer).
_GROUP = 8
# A cluster is split if its series' terms add up to this many times f's size, or miss f by this many roundings.
_MOST_CANCELLATION = 16
_MISMATCH = 64
_SHRINK = 0.6
_MOST_SPLITS = 200
# Terms up to this degree are tested for cancellation, beyond those of the order.
_CHECKED_TERMS = 3


def schur_parlett(
    f: ScalarFunction, x: Row, parameters: Parameters, t: Array, q: Array, levels: Array
) -> tuple[list[Row], Array, Array]:
    """Complex rows, one for each shift of the parameters. Also a sample value, and the length on which f varies."""
    bits = jnp.finfo(x.dtype).bits
    converging = (48 if bits == 64 else 24) + 2 * x.order
    # Far from normal, powers of the matrix outlast those of its eigenvalues.
    count = _GROUP * math.ceil((converging + 2 * x.order + min(x.n, 64)) / _GROUP)
    generic = expansion.varied_generically(parameters, t.ndim - 2)
    eigenvalues = kernels.diagonal(t)
    snapped = jnp.where(jnp.abs(eigenvalues.imag) <= levels, eigenvalues.real, eigenvalues)
    if kernels.is_complex(x):
        # An eigenvalue within rounding of the negative real axis gets argument +π, should f have a cut there.
        t = jnp.where(kernels.on_diagonal(x.n) & (t.real < 0) & (t.imag <= 0), snapped, t)
    together, centres = _cluster(f, kernels.diagonal(t), generic, converging)

    found = expansion.expand(f, centres, count, x.order + _CHECKED_TERMS, parameters)
    series = LocalSeries(found.generic_terms, found.steps)
    radius = jnp.fmin(series.converged_radius(), longest_step(centres))
    series = series.fitted_to(radius)
    table = tables = series.terms
    steps, sample = series.steps, jnp.sum(table, axis=0)
    if parameters.vary:
        tables = shifts.joined(LocalSeries(found.terms, found.steps).fitted_to(radius).terms, sample[None])

    u = schur.rotate_in(x, t, q)
    u = u.replace(base=jnp.broadcast_to(t, together.shape))
    parts = schur.separate(u, together)
    powers = _powers((parts.d.shift(-centres) * (1 / steps)).filled())
    groups = _groups_needed(table, powers, x.order)
    sums = shifts.for_each(lambda terms: _sum_series(terms, powers, groups), tables)
    rows = [parts.conjugate(_part(both, 0)) for both in sums]

    # The error is what the series left out, and what a rounding in each cluster's values grows to.
    height = kernels.largest(jnp.abs(sample[0]) + jnp.abs(sample[1]))
    noise = kernels.unit_roundoff(x.dtype) * height * _cluster_signs(together)
    error = shifts.magnitudes(parts.conjugate(_part(sums[-1], 1).shift(noise)))
    factors = shifts.validity(error, rows[-1], u, height, kernels.largest(radius))
    factors = factors * kernels.nan_unless(applies(f, snapped, parameters, not kernels.is_complex(x)), x.dtype)
    rows = [schur.rotate_out(row.map(jnp.multiply, factors), q, u) for row in rows]
    slope = kernels.largest(jnp.abs(sample[1]) / steps) / kernels.largest(jnp.abs(sample[0]))
    return rows[: len(parameters.shifts)], rows[-1].base, jnp.fmin(kernels.smallest(radius), 1 / slope)


def applies(f: ScalarFunction, points: Array, parameters: Parameters, real: bool) -> Array:
    """Whether f has a complex derivative at each eigenvalue and, if a real result is asked for, has one."""
    fixed = Parameters(parameters.bases, parameters.bases)
    step = jnp.where(points == 0, 1, jnp.abs(points))
    places = jnp.stack([points, points, jnp.where(points.imag == 0, points, points.conj())])
    along, across, mirrored = jax.vmap(lambda z, h: f.taylor(z, h, 2, fixed)[0])(
        places, jnp.stack([step, 1j * step, step])
    )
    tolerance = math.sqrt(kernels.unit_roundoff(points.dtype)) * (
        jnp.abs(along[1]) + f.values_and_noise(points, fixed)[1]
    )
    analytic = jnp.abs(1j * along[1] - across[1]) <= tolerance
    return kernels.everywhere(analytic & (jnp.abs(mirrored[0] - along[0].conj()) <= tolerance) if real else analytic)


def _cluster(f: ScalarFunction, points: Array, generic: Parameters, count: int) -> tuple[Array, Array]:
    """Which eigenvalues share a cluster, and each one's centre.

    All start as one. A cluster that its series does not cover has the length of its links cut.
    """
    distances = jnp.abs(points - points.mT)
    values = f.taylor(points, points, 1, generic)
    _, noise = f.values_and_noise(points, generic)
    u = kernels.unit_roundoff(points.dtype)

    def over_cluster(together: Array, column: Array) -> Array:
        return jnp.max(jnp.where(together, column.mT, 0), axis=-1, keepdims=True)

    def refine(state: tuple[Array, Array, Array, Array, int]) -> tuple[Array, Array, Array, Array, int]:
        _, _, links, _, splits = state
        together = reachable(distances <= jnp.minimum(links, links.mT))
        centres = jnp.sum(jnp.where(together, points.mT, 0), -1, keepdims=True) / jnp.sum(
            together, -1, keepdims=True
        ).astype(noise.dtype)
        radius = over_cluster(together, jnp.abs(points - centres))
        if f.may_cancel:
            found = expansion.expand(f, centres, count, _CHECKED_TERMS, generic)
            table = found.generic_terms * (radius / found.steps) ** degrees_of(found.generic_terms)
        else:
            table = f.taylor(centres, radius, count, generic)
        value, _, _ = LocalSeries(table, radius).at((points - centres) / jnp.where(radius > 0, radius, 1))
        size = jnp.sum(jnp.abs(table), axis=1)
        scale = over_cluster(together, jnp.abs(values[:, 0]) + jnp.abs(table[:, 1]) + noise)
        converged = jnp.sum(jnp.abs(table[:, -3:]), axis=1) <= u * size
        fits = jnp.abs(value - values[:, 0]) <= _MISMATCH * u * (size + scale)
        bad = ~jnp.all(converged & fits & (size <= _MOST_CANCELLATION * scale), axis=0)
        diameter = over_cluster(together, jnp.max(jnp.where(together, distances, 0), axis=-1, keepdims=True))
        split = (over_cluster(together, bad) > 0) & (diameter > 0)
        return (
            together,
            centres,
            jnp.where(split, _SHRINK * jnp.minimum(links, diameter), links),
            jnp.any(split),
            splits + 1,
        )

    column = jnp.broadcast_to(points, noise.shape)
    square = jnp.broadcast_shapes(column.shape, distances.shape)
    state = jnp.ones(square, bool), column, jnp.full_like(noise, jnp.inf), jnp.asarray(True), 0
    return lax.while_loop(lambda s: s[3] & (s[4] < _MOST_SPLITS), refine, state)[:2]


def _cluster_signs(together: Array) -> Array:
    """A fixed pseudo-random number of about one for each cluster."""
    numbers = np.random.default_rng(0).standard_normal(together.shape[-1]).astype(np.float32)
    return jnp.asarray(numbers)[jnp.argmax(together, axis=-1)][..., None]


def _powers(x: Row) -> tuple[Row, Row]:
    """X^0 to X^7 along a new first axis, and X^8."""
    last, stack = lax.scan(lambda power, _: (power @ x, power), x.identity(), length=_GROUP)
    return stack, last


def _groups_needed(table: Array, powers: tuple[Row, Row], order: int) -> Array:
    """With ‖X^m‖ ≤ H r^m, the derivatives of term m are below |c_m| m^order r^(m - order) H^(order + 1)."""
    stack, stride = powers
    log_r = jnp.log2(kernels.frobenius_norm(stride.base).clip(kernels.unit_roundoff(table.dtype) ** 2)) / _GROUP
    degrees = degrees_of(table)
    log_h = jnp.max(jnp.log2(kernels.frobenius_norm(stack.base)) - degrees[:_GROUP] * log_r, axis=0)
    sizes = jnp.where(degrees >= order, jnp.log2(jnp.abs(table) * (degrees + 1) ** order) + degrees * log_r, -jnp.inf)
    limit = jnp.max(sizes, axis=1, keepdims=True) + math.log2(kernels.unit_roundoff(table.dtype)) - (order + 1) * log_h
    return jnp.max(jnp.where(sizes <= limit, order, degrees)) // _GROUP + 1


def _sum_series(terms: Array, powers: tuple[Row, Row], needed: Array) -> Row:
    """The sum, and its last group of terms if all were needed, along a new axis -3.

    Each matrix row has its cluster's terms.
    """
    stack, stride = powers

    def group(c: Array) -> Row:
        def combine(blocks: Array) -> Array:
            return sum((c[i] * blocks[i] for i in range(1, _GROUP)), c[0] * blocks[0])

        return stack.map(combine)

    def add_group(state: tuple[Row, Row, Row], c: Array) -> tuple[Row, Row, Row]:
        total, _, power = state
        power = power @ stride
        last = group(c) @ power
        return total + last, last, power

    def step(state: tuple[Row, Row, Row], at: tuple[Array, Array]) -> tuple[tuple[Row, Row, Row], None]:
        return lax.cond(at[0] < needed, add_group, lambda state, _: state, state, at[1]), None

    groups = terms.reshape(-1, _GROUP, *terms.shape[1:])
    first = group(groups[0])
    (total, last, _), _ = lax.scan(step, (first, first, stride.identity()), (jnp.arange(1, len(groups)), groups[1:]))
    last = last.map(lambda block: jnp.where(needed < len(groups), 0, block))
    return total.map(lambda *both: jnp.stack(both, axis=-3), last)


def _part(both: Row, which: int) -> Row:
    return both.map(lambda block: block[..., which, :, :])
