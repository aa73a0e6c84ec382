"""Any analytic function, by a blocked Schur–Parlett method on block rows.

The eigenvalues are split into as few clusters as f's Taylor series allow. The whole block row is
block-diagonalised, and the series is summed on each cluster, so no close pair is ever divided by its gap.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._algorithms.general import judge, verdict
from jaxmatfun._algorithms.general.analytic import hull
from jaxmatfun._algorithms.general.analytic.polynomial import GROUP, Powers
from jaxmatfun._algorithms.general.schur import basis
from jaxmatfun._algorithms.linalg import pseudospectrum
from jaxmatfun._algorithms.linalg.schur import schur_form
from jaxmatfun._algorithms.linalg.structure import reachable
from jaxmatfun._algorithms.scalar import expansion, levelling, parameter_terms, validity
from jaxmatfun._algorithms.scalar.function import ScalarFunction
from jaxmatfun._algorithms.scalar.local_series import MISMATCH, LocalSeries, degrees_of, longest_step
from jaxmatfun._core import dense, loops, rare
from jaxmatfun._core.binding.algorithm import Parameters, Plan, Variation
from jaxmatfun._core.block_rows.block_row import BlockRow

# A cluster is split if its series' terms add up to this many times f's size.
_MOST_CANCELLATION = 16
# Two eigenvalues share a cluster if they are within a link's length. A cluster that is too wide has that length
# multiplied by this. A smaller factor would part closer eigenvalues than it must, and a larger takes more rounds.
_SHRINK = 0.6
# The most rounds of splitting. They shrink a link by 10^44, after which only equal eigenvalues are together.
_MOST_SPLITS = 200
# Terms up to this degree are tested for cancellation, beyond those of the order.
_CHECKED_TERMS = 3
# The terms in a group here. These powers are complex, and under `jit` their memory is set aside for every call.
_SHORT_GROUP = GROUP // 2

# An integral is tried if parting the clusters loses this factor. In single precision, half of the digits are 4000.
_MOST_LOSS = 1000


class Decisions(NamedTuple):
    clusters: basis.Clusters
    centres: Array


def blank(value: Array, a: Array) -> Decisions:
    clusters = basis.Clusters.blank(value)
    return Decisions(clusters._replace(q=basis.Clusters.blank(a).q), clusters.d[..., :1])


def plan(f: ScalarFunction, a: Array, variation: Variation) -> Plan:
    fixed = Parameters(variation.parameters.bases, variation.parameters.bases)
    generic = expansion.varied_generically(variation.parameters, a.ndim - 2)

    def evaluate(a: Array) -> judge.Evaluation:
        t, q, points, snapped = _spectrum(a)
        # Higher orders divide by the gaps more often, so clusters widen, until their series would cancel by more.
        count = _converging_terms(a, min(variation.order, validity.UNCHECKED_ORDER))
        together, centres = _cluster(f, points, generic, count)
        t = jnp.where(dense.on_diagonal(a.shape[-1]), points, t)
        decisions = Decisions(basis.Clusters.of(t, q, together), centres)
        (y,), length = _on_clusters(f, BlockRow.of(a), fixed, decisions)
        value = y.base * dense.nan_unless(_applies(f, snapped, fixed, not dense.is_complex(a)), a.dtype)
        doubt = verdict.is_doubtful(jnp.sqrt(verdict.departure(a)) / length, value)
        return judge.Evaluation(Plan(value, decisions), value, doubt)

    return judge.confirmed(lambda trial: evaluate(trial.nudged(a)), a.dtype)


def expand(f: ScalarFunction, x: BlockRow, parameters: Parameters, decisions: Decisions) -> list[BlockRow]:
    """f(X), for each parameter term."""
    return _on_clusters(f, x, parameters, decisions)[0]


def trace(f: ScalarFunction, a: Array, parameters: Parameters) -> Array:
    def evaluate(a: Array) -> judge.Evaluation:
        _, _, points, snapped = _spectrum(a)
        values = f.taylor(points, points, 1, parameters)[0, 0]
        defined = _applies(f, snapped, parameters, not dense.is_complex(a))
        total = dense.total(values) * dense.nan_unless(defined, a.dtype)
        departure, mean = verdict.departure(a), dense.total(dense.squared_modulus(points)) / a.shape[-1]
        is_huge = departure * dense.unit_roundoff(a.dtype) ** 2 > verdict.DOUBTFUL**2
        doubt = jnp.broadcast_to((departure > verdict.TOLERATED_LOSS * mean) | is_huge, total.shape)
        # The sum may vanish, so it is compared beside the size of its terms.
        sample = jnp.concatenate([total, dense.total(jnp.abs(values))], axis=-1)
        return judge.Evaluation(Plan(total if dense.is_complex(a) else total.real, ()), sample, doubt)

    return judge.confirmed(lambda trial: evaluate(trial.nudged(a)), a.dtype).value


def _spectrum(a: Array) -> tuple[Array, Array, Array, Array]:
    """T, Q, the points at which to take f, and the eigenvalues with those real that are so to rounding."""
    form = schur_form(a)
    eigenvalues = dense.diagonal(form.t)
    snapped = jnp.where(jnp.abs(eigenvalues.imag) <= pseudospectrum.levels(a, form), eigenvalues.real, eigenvalues)
    # An eigenvalue within rounding of the negative real axis gets argument +π, should f have a cut there.
    below_cut = dense.is_complex(a) & (eigenvalues.real < 0) & (eigenvalues.imag <= 0)
    return form.t, form.q, jnp.where(below_cut, snapped, eigenvalues), snapped


def _converging_terms(a: Array, order: int) -> int:
    """The number of terms with which a series reaches rounding at half of its radius of convergence."""
    return (48 if jnp.finfo(a.dtype).bits == 64 else 24) + 2 * order


def _on_clusters(
    f: ScalarFunction, x: BlockRow, parameters: Parameters, decisions: Decisions
) -> tuple[list[BlockRow], Array]:
    """The block rows, and the length on which f varies."""
    clusters, centres = decisions
    # Far from normal, powers of the matrix outlast those of its eigenvalues.
    count = GROUP * math.ceil((_converging_terms(x.base, x.order) + 2 * x.order + min(x.n, 64)) / GROUP)
    whole = expansion.expand(f, centres, count, x.order + _CHECKED_TERMS, parameters)
    # A value is of the constant's own size, so only derivatives gain by leaving that out.
    found, constants = levelling.without_constant(f, centres, whole, parameters, ends=1) if x.order else (whole, None)
    series = LocalSeries(found.generic_terms, found.steps)
    radius = jnp.fmin(series.converged_radius(), longest_step(centres))
    series = series.fitted_to(radius)
    table = tables = series.terms
    steps, sample = series.steps, jnp.sum(table, axis=0)
    if parameters.vary:
        tables = parameter_terms.joined(LocalSeries(found.terms, found.steps).fitted_to(radius).terms, sample[None])

    parts = clusters.separate(x)
    powers = Powers.of((parts.d.shift(-centres) * (1 / steps)).filled(), _SHORT_GROUP)
    degree = powers.degree_needed(table, x.order)

    def sum_and_last(terms: Array) -> BlockRow:
        total, last = powers.sum(terms, degree, transposable=parameters.vary)
        return total.map(lambda *both: jnp.stack(both, axis=-3), last)

    sums = parameter_terms.for_each(sum_and_last, tables)
    results = levelling.with_constants([parts.conjugate(_part(both, 0)) for both in sums], constants)

    # The error is what the series left out, and what a rounding in each cluster's values grows to.
    height = dense.largest(jnp.abs(sample[0]) + jnp.abs(sample[1]))
    noise = dense.unit_roundoff(x.dtype) * height * _cluster_signs(clusters.together)
    errors = _part(sums[-1], 1).shift(noise)
    if x.order > validity.UNCHECKED_ORDER:
        # A cluster's rim can be nearer to a singularity than any eigenvalue. Each order then cancels in the series.
        errors += powers.sum(validity.rounding_errors(sample), degree, transposable=False)[0]
    # XLA on a GPU would otherwise copy the factors of both conjugations into one, and every call make room for it.
    results, errors = lax.optimization_barrier((results, errors))
    error = validity.magnitudes(parts.conjugate(errors))
    natural = validity.natural_sizes(parts.rotated, height, dense.largest(radius))

    def by_the_hull() -> tuple[list[BlockRow], BlockRow]:
        t = parts.rotated.replace(base=jnp.triu(dense.sandwich(dense.adjoint(clusters.q), x.base, clusters.q)))
        reach = jnp.fmin(series.moderate_radius(), longest_step(centres))
        reach -= jnp.abs(dense.diagonal(t.base) - centres)
        with_constant = jnp.maximum(height, dense.largest(jnp.abs(jnp.sum(whole.generic_terms[:, 0], axis=0))))
        others, other_error = hull.expand(f, t.filled(), parameters, reach, with_constant)
        is_better = other_error.map(lambda new, old, is_lossy: is_lossy & (new < old), error, losses)
        chosen = [is_better.map(jnp.where, new, old).shaped_like(old) for new, old in zip(others, results, strict=True)]
        return chosen, is_better.map(jnp.where, other_error, error)

    results, sizes = [result.filled() for result in results], validity.magnitudes(results[-1]).map(jnp.maximum, natural)
    losses = error.map(lambda error, size: error > _MOST_LOSS * dense.unit_roundoff(x.dtype) * size, sizes)
    results, error = rare.branch(
        jnp.stack([jnp.any(flags) for flags in jax.tree.leaves(losses)]), by_the_hull, (results, error)
    )
    factors = validity.factors(error, results[-1], natural)
    results = [
        basis.rotate_out(result.map(jnp.multiply, factors), clusters.q, x)
        for result in results[: len(parameters.wanted_terms)]
    ]
    slope = dense.largest(jnp.abs(sample[1]) / steps) / dense.largest(jnp.abs(sample[0]))
    return [result.filled() for result in results], jnp.fmin(dense.smallest(radius), 1 / slope)


def _applies(f: ScalarFunction, points: Array, fixed: Parameters, real: bool) -> Array:
    """Whether f has a complex derivative at each eigenvalue and, if a real result is asked for, has one."""
    step = jnp.where(points == 0, 1, jnp.abs(points))
    places = jnp.stack([points, points, jnp.where(points.imag == 0, points, points.conj())])
    along, across, mirrored = jax.vmap(lambda z, h: f.taylor(z, h, 2, fixed)[0])(
        places, jnp.stack([step, 1j * step, step])
    )
    tolerance = math.sqrt(dense.unit_roundoff(points.dtype)) * (
        jnp.abs(along[1]) + f.values_and_noise(points, fixed)[1]
    )
    analytic = jnp.abs(1j * along[1] - across[1]) <= tolerance
    if f.may_cancel:
        # A formula can have no slope where f does, as cos √z at zero. Samples around the point then decide.
        has_no_slope = jnp.isfinite(along[0]) & ~jnp.isfinite(along[1])
        analytic |= has_no_slope
        tolerance = jnp.where(has_no_slope, math.sqrt(dense.unit_roundoff(step.dtype)) * jnp.abs(along[0]), tolerance)
    return dense.everywhere(analytic & (jnp.abs(mirrored[0] - along[0].conj()) <= tolerance) if real else analytic)


def _cluster(f: ScalarFunction, points: Array, generic: Parameters, count: int) -> tuple[Array, Array]:
    """Which eigenvalues share a cluster, and each one's centre.

    All start as one. A cluster that its series does not cover has the length of its links cut.
    """
    distances = jnp.abs(points - points.mT)
    values = f.taylor(points, points, 1, generic)
    _, noise = f.values_and_noise(points, generic)
    u = dense.unit_roundoff(points.dtype)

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
        fits = jnp.abs(value - values[:, 0]) <= MISMATCH * u * (size + scale)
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
    return loops.while_loop(lambda s: s[3] & (s[4] < _MOST_SPLITS), refine, state)[:2]


def _cluster_signs(together: Array) -> Array:
    """A fixed pseudo-random number of about one for each cluster."""
    numbers = np.random.default_rng(0).standard_normal(together.shape[-1]).astype(np.float32)
    return jnp.asarray(numbers)[jnp.argmax(together, axis=-1)][..., None]


def _part(both: BlockRow, which: int) -> BlockRow:
    return both.map(lambda block: block[..., which, :, :])
