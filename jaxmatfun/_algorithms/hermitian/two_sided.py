"""The Daleckiĭ–Kreĭn formula to third order, by two-point Hermite quadrature for near pairs.

Entry (i, j) of any block is a divided difference h[λ_i, λ_j]. At first order h is f. At second order it is
h(x) = Σ_k f[x, λ_k] U_ik V_kj, whose Taylor terms at λ_i are the products (L_p ∘ U) V, where

    L_p[i, k] = f[λ_i taken p + 1 times, λ_k].

Its terms at λ_j are the mirror image. A far pair takes the quotient. A near pair integrates h' from the terms
at both ends, where m of them give an error of order (λ_j - λ_i)^2m. The tables L_p come from f's terms in the
same way, and so do those of h that third order needs.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._algorithms.scalar import local_series
from jaxmatfun._algorithms.scalar.expansion import Expansion
from jaxmatfun._algorithms.scalar.local_series import AGREEMENT, MISMATCH, error_over_tail, is_near
from jaxmatfun._core import dense
from jaxmatfun._core.backend import cpu, library, native
from jaxmatfun._core.block_rows.block_row import Block, BlockRow, is_zero, plus, product

# Each order nests one more difference, and above this the terms of f that it takes are too many to unroll.
HIGHEST_ORDER = 3
# The numbers of Taylor terms that each difference takes, f's own first, by the bits of the dtype and the order.
# First order takes as many as second, so that a Hessian-vector product finds them once.
_TERMS = {64: {1: (10,), 2: (10, 5), 3: (15, 8, 5)}, 32: {1: (6,), 2: (6, 3), 3: (9, 5, 3)}}
# A derivative of f in a parameter is taken to err by this many roundings of its own size.
_OWN_ROUNDINGS = 16
# The series for higher differences aim this many bits below the bound on the quotients' rounding, since that bound is
# above their true error.
_MARGIN_BITS = 4
# Terms from both ends reach up to twice as far as from one. The rest is room for a singularity off the line.
_TWO_POINT_GAIN = 1.6
# Bits that are kept free above the steepest slope, for the sums of series and for a quotient across a jump.
HEADROOM = 16


def term_count(order: int, dtype: Any) -> int:
    return _TERMS[jnp.finfo(dtype).bits][order][0]


class NearPairs(NamedTuple):
    """The pairs that take the series: for the tables with p up to one, and for the rest.

    A table with a higher p has fewer terms left, and is better served by a quotient of the one before it.
    """

    wide: Array
    narrow: Array


@dataclasses.dataclass(frozen=True)
class Pairs:
    """The gaps between eigenvalues, and the unit of each one's series."""

    gaps: Array  # λ_j - λ_i
    steps: Array

    def by_series(self, left: Sequence[Array], right: Sequence[Array], p: int, near: Array | bool = True) -> Array:
        """h[λ_i taken p + 1 times, λ_j] in units of step_i^-p, from h's terms at λ_i and at λ_j."""
        gaps, units = jnp.where(near, self.gaps, 0), self.units
        own, other = hermite_weights(len(left), p)
        ratio = (self.steps * units.mT) ** p if p else 1
        from_right = _horner(other, right[p + 1 :], -gaps * units.mT) * (ratio * units.mT)
        return _horner(own, left[p + 1 :], gaps * units) * units + from_right

    def differences(
        self, left: Sequence[Array], right: Sequence[Array], near_pairs: NearPairs, count: int
    ) -> list[Array]:
        """The tables of `by_series` for p below `count`: by series for the near pairs, and by quotients elsewhere."""
        tables, previous = [], right[0]
        for p in range(count):
            near = near_pairs.wide if p <= 1 else near_pairs.narrow
            # The division comes last, which makes XLA store each table once.
            rise = jnp.where(near, self.by_series(left, right, p, near), previous - left[p])
            tables.append(rise / jnp.where(near, 1, self.gaps))
            previous = tables[-1] * self.steps
        return tables

    @functools.cached_property
    def units(self) -> Array:
        return 1 / self.steps


def with_diagonal_base(u: BlockRow, points: Array, f: Expansion, *, self_adjoint: bool) -> list[BlockRow]:
    """f of the block row, for each parameter term.

    `self_adjoint` promises that f is real and every block Hermitian, which halves the products.
    """
    counts = _TERMS[jnp.finfo(points.dtype).bits][u.order]
    if _suits_the_kernel(u, points, f):
        return [_natively(u, points, f, counts, self_adjoint)]
    pairs = Pairs(points.mT - points, f.steps)
    f, scale = _with_slopes_in_range(f)
    return [y * scale for y in _expanded(u, pairs, f, counts, self_adjoint)]


def _suits_the_kernel(u: BlockRow, points: Array, f: Expansion) -> bool:
    if (
        u.order > 2
        or dense.is_complex(points)
        or not native.pays("daleckii_krein", points, *jax.tree.leaves(u.filled()))
    ):
        return False
    stands_still = f.terms is f.generic_terms and len(f.terms) == 1
    return stands_still and jnp.result_type(f.terms, *jax.tree.leaves(u)) == u.dtype


def _natively(u: BlockRow, points: Array, f: Expansion, counts: Sequence[int], self_adjoint: bool) -> BlockRow:
    """The rest of this module as one kernel."""
    count, table_count = (*counts, 1)[:2]
    weights = [w for p in range(table_count) for end in hermite_weights(count, p) for w in end]
    given = {place: block.astype(u.dtype) for place, block in enumerate(u.upper, start=1) if not is_zero(block)}
    columns = points, f.steps, f.noise, jnp.moveaxis(f.terms[0, ..., 0], 0, -1)
    upper = library.call(
        "daleckii_krein",
        [*columns, *given.values()],
        [(u.n, u.n, u.dtype)] * len(u.upper),
        **u.table.flattened,
        given=list(given),
        is_self_adjoint=self_adjoint,
        table_count=table_count,
        weights=[*weights, *hermite_weights(table_count, 0)[0]],
        headroom=HEADROOM,
        agreement=AGREEMENT,
        rough_agreement=float(MISMATCH),
        beyond_the_tail=error_over_tail(u.dtype, ends=2),
        narrowing=_narrowing(counts, u.dtype),
        margin_bits=_MARGIN_BITS,
    )
    # The kernel gives every block the whole batch. One that many directions share must stay shared.
    batch = jnp.broadcast_shapes(*(x.shape[:-2] for x in columns))
    shapes = [jnp.broadcast_shapes((*batch, 1, 1), block.shape) for block in u.filled().upper]
    upper = [lax.slice(block, (0,) * block.ndim, shape) for block, shape in zip(upper, shapes, strict=True)]
    return u.with_upper(upper).replace(base=f.terms[0, 0].astype(u.dtype))


def _with_slopes_in_range(f: Expansion) -> tuple[Expansion, Array]:
    """f over a power of two, and that power. A slope may overflow where its product with a direction does not."""
    rises = functools.reduce(jnp.maximum, dense.magnitude(f.generic_terms[:, 1]))
    slopes = jnp.where(jnp.isfinite(rises), dense.exponent(rises) - dense.exponent(f.steps), 0)
    excess = jnp.maximum(dense.largest(slopes) - (jnp.finfo(f.steps.dtype).maxexp - HEADROOM), 0)
    down, up = (dense.power_of_two(power, f.steps.dtype) for power in (-excess, excess))
    generic = f.generic_terms * down
    return Expansion(generic if f.terms is f.generic_terms else f.terms * down, generic, f.steps, f.noise * down), up


def _expanded(u: BlockRow, pairs: Pairs, f: Expansion, counts: Sequence[int], self_adjoint: bool) -> list[BlockRow]:
    found = [
        _where_series_agrees(pairs, terms, f.noise, counts, is_value=f.terms is f.generic_terms)
        for terms in f.generic_terms
    ]
    smooth, wide, narrow = (functools.reduce(operator.and_, masks) for masks in zip(*found, strict=True))
    near_pairs = NearPairs(wide, narrow)

    def tables_of(terms: Array) -> list[Array]:
        return pairs.differences(list(terms), [term.mT for term in terms], near_pairs, (*counts, 1)[1])

    if u.order == 1:
        return [first_order(u, terms[0], tables_of(terms)[0]) for terms in f.terms]
    generic = [tables_of(terms) for terms in f.generic_terms]
    near_by_level = _later_near_pairs(pairs, generic, f, smooth, counts[:0:-1])
    own = generic if f.terms is f.generic_terms else map(tables_of, f.terms)
    return [
        _higher_order(u, terms[0], tables, pairs, near_by_level, counts[::-1], self_adjoint)
        for terms, tables in zip(f.terms, own, strict=True)
    ]


def first_order(u: BlockRow, values: Array, quotients: Array) -> BlockRow:
    """A block row of order one at most, from f at the eigenvalues and its Loewner matrix."""
    return u.map_upper(lambda block: block * quotients).replace(base=values.astype(u.dtype))


class _Agreement(NamedTuple):
    """Three sets of the pairs whose series can be trusted. Each contains the next."""

    smooth: Array  # the series serves the later differences
    wide: Array
    narrow: Array


def _where_series_agrees(
    pairs: Pairs, terms: Array, noise: Array, counts: Sequence[int], *, is_value: bool
) -> _Agreement:
    """The pairs whose series agrees with their quotient, to within its rounding. A kink between them fails that."""
    left, right, info = list(terms), [term.mT for term in terms], jnp.finfo(terms.dtype)
    u, t = dense.unit_roundoff(terms.dtype), pairs.gaps * pairs.units
    rounding = bound = u * (noise + noise.mT) + info.tiny / info.eps
    if not is_value:
        # A derivative in a parameter may be far smaller than f, and is then judged on its own scale.
        own = jnp.abs(left[0]) + jnp.abs(right[0]) + jnp.abs(left[1] * t)
        rounding = jnp.minimum(bound, _OWN_ROUNDINGS * u * own + info.tiny / info.eps)
    miss, tail = _miss(pairs, left, right, is_second_needed=len(counts) > 1), local_series.tail(left, t, ends=2)
    tail = tail if is_value else jnp.maximum(tail, tail.mT)
    wide = is_near(miss, tail * error_over_tail(terms.dtype, ends=2), rounding, bound)
    narrow = wide & (tail * _narrowing(counts, terms.dtype) <= AGREEMENT * rounding)
    # Later differences mix in far eigenvalues. Beside their rounding, a miss where f is tiny does not count.
    sizes, span = jnp.abs(left[0]), dense.largest(jnp.abs(pairs.gaps[..., :1, :]))
    slope = (dense.largest(sizes) - dense.smallest(sizes)) / (span + info.tiny)
    smooth = miss <= AGREEMENT * u * slope * jnp.abs(pairs.gaps)
    # XLA would compute a mask anew for each reader, and the copies would differ, as `miss` is mostly rounding. It can
    # be made to store a number, so one holds all three.
    grade = cpu.settled(jnp.where(narrow | (pairs.gaps == 0), 3, jnp.where(wide, 2, smooth)).astype(info.dtype))
    return _Agreement(grade > 0, grade > 1, grade > 2)


def _narrowing(counts: Sequence[int], dtype: Any) -> float:
    """The factor on the tail for the narrow pairs.

    The next difference has m terms, and so reaches rounding at x = u^(1 / (2m - 1)), times the two-point rule's gain.
    The narrow pairs are those whose tail shows an x below that.
    """
    u = dense.unit_roundoff(dtype)
    x = _TWO_POINT_GAIN * u ** (1 / (2 * counts[min(1, len(counts) - 1)] - 1))
    return float(u / x ** (2 * counts[0] - 6))


def _miss(pairs: Pairs, left: list[Array], right: list[Array], *, is_second_needed: bool) -> Array:
    """By how much the series miss f(λ_j) - f(λ_i), which is d f[λ_i, λ_j], and also d f′(λ_i) + d² f[λ_i, λ_i, λ_j]."""
    rise, t = right[0] - left[0], pairs.gaps * pairs.units
    miss = jnp.abs(pairs.by_series(left, right, 0) * pairs.gaps - rise)
    if not is_second_needed:
        return miss
    return jnp.maximum(miss, jnp.abs((pairs.by_series(left, right, 1) * pairs.gaps + left[1]) * t - rise))


def _later_near_pairs(
    pairs: Pairs, generic: list[list[Array]], f: Expansion, near: Array, counts: Sequence[int]
) -> list[NearPairs]:
    """The near pairs for each further difference, the last first.

    The tables' growth with p gives the distance r from λ_i to the nearest singularity of any f[x, λ_k], which may
    be f's own or an eigenvalue beyond a kink. The series' error at a gap d is the singular part times (d / 2r)^2m.
    """
    top = counts[0] - 1
    slope, lower, upper = (
        jnp.log2(
            dense.largest(functools.reduce(jnp.maximum, (jnp.abs(tables[p]) for tables in generic)), (-1,))
            * pairs.steps
        )
        for p in (0, top - 2, top)
    )
    log_r = (lower - upper) / 2
    rounding = jnp.logaddexp2(jnp.log2(4 * f.noise) - log_r, slope)
    margin = rounding + math.log2(dense.unit_roundoff(pairs.steps.dtype)) - (upper + top * log_r)
    near_by_level: list[NearPairs] = []
    gaps = jnp.abs(pairs.gaps)
    for level, count in enumerate(counts):
        radius = pairs.steps * jnp.exp2(
            log_r + jnp.minimum(1 + (margin - _MARGIN_BITS) / (2 * count - (3 if level else 1)), 0)
        )
        radius = cpu.settled(jnp.where(upper == -jnp.inf, jnp.inf, radius))
        wide = (gaps == 0) | (near & near.mT & (gaps <= radius) & (gaps <= radius.mT))
        near_by_level.append(NearPairs(wide, near_by_level[-1].wide if near_by_level else wide))
    return near_by_level


def _higher_order(
    u: BlockRow,
    values: Array,
    first: list[Array],
    pairs: Pairs,
    near_by_level: list[NearPairs],
    counts: Sequence[int],
    self_adjoint: bool,
) -> BlockRow:
    """f of a block row of second or third order. The near pairs and the counts start with the last difference's."""
    blocks: list[Block] = list(u.upper)
    # Without symmetry, the terms at λ_j come from the transposed block row, which is carried along.
    sides = [blocks] if self_adjoint else [blocks, [b if is_zero(b) else b.mT for b in blocks]]
    mirror: Callable[[Array], Array] = dense.adjoint if self_adjoint else jnp.matrix_transpose
    # tables[side][block][p] is that block of the result, with the row's eigenvalue taken p + 1 times.
    tables: list[list[list[Block]]] = [[] for _ in sides]
    for s, (splits, factors) in enumerate(zip(u.table.splits, u.table.factors, strict=True)):
        level = u.order - factors
        wanted = counts[level - 1] if level else 1
        terms: list[list[Block]] = [
            [
                functools.reduce(plus, (product(known[i][p], side[j], stored=True) for i, j in splits), 0)
                for p in range(counts[level])
            ]
            for side, known in zip(sides, tables, strict=True)
        ]
        for side, known, left, right in zip(sides, tables, terms, reversed(terms), strict=True):
            found = [0 if is_zero(side[s]) else table * side[s] for table in first[:wanted]]
            if not is_zero(left[0]):
                found = list(map(plus, found, _from_terms(left, right, mirror, pairs, near_by_level[level], wanted)))
            known.append(found)
    return u.replace(base=values.astype(u.dtype), upper=tuple(block[0] for block in tables[0]))


def _from_terms(
    left: list[Array],
    unmirrored: list[Array],
    mirror: Callable[[Array], Array],
    pairs: Pairs,
    near_pairs: NearPairs,
    count: int,
) -> list[Array]:
    if count > 1:
        return pairs.differences(left, [cpu.materialise(mirror(term)) for term in unmirrored], near_pairs, count)
    near = near_pairs.wide

    def half(terms: list[Array]) -> Array:
        # The rule for h[λ_i, λ_j] treats both ends alike, so only one sum need be mirrored.
        series = _horner(hermite_weights(len(terms), 0)[0], terms[1:], jnp.where(near, pairs.gaps, 0) * pairs.units)
        return jnp.where(near, series, -terms[0]) / jnp.where(near, pairs.steps, pairs.gaps)

    return [half(left) + mirror(half(unmirrored))]


def _horner(weights: Sequence[float], terms: Sequence[Array], t: Array) -> Array:
    total = weights[-1] * terms[-1]
    for weight, term in zip(weights[-2::-1], terms[-2::-1], strict=True):
        total = total * t + weight * term
    return total


@functools.cache
def hermite_weights(count: int, p: int) -> tuple[list[float], list[float]]:
    """h[a taken p + 1 times, b] is about the sum over q of (w_q d^q h_(p+1+q)(a) + w'_q (-d)^q h_(p+1+q)(b)).

    It is the integral of (1 - s)^p / p! times h's derivative of order p + 1 at a + s d, with d = b - a. That
    derivative is replaced by its Hermite interpolant, from the `count` terms of h at each end.
    """
    m = count - p - 1

    def beta(i: int, j: int) -> Fraction:
        return Fraction(math.factorial(i) * math.factorial(j), math.factorial(i + j + 1))

    def weight(q: int, of_s: int, of_rest: int) -> float:
        # The basis polynomial is s^q (1 - s)^m / q! times the first terms of (1 - s)^-m.
        integral = sum(math.comb(m - 1 + i, i) * beta(q + i + of_s, m + of_rest) for i in range(m - q))
        return float(integral * Fraction(math.factorial(p + 1 + q), math.factorial(p) * math.factorial(q)))

    return [weight(q, 0, p) for q in range(m)], [weight(q, p, 0) for q in range(m)]
