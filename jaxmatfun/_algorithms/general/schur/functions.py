"""Roots, the logarithm, powers and the sign of a triangular block row."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._algorithms.general import judge, verdict
from jaxmatfun._algorithms.general.balancing import Normalised, unbalance
from jaxmatfun._algorithms.general.branch_cuts import Found
from jaxmatfun._algorithms.general.iterations import near_identity
from jaxmatfun._algorithms.general.iterations.power import parameter_terms_of
from jaxmatfun._algorithms.general.schur import basis
from jaxmatfun._algorithms.general.schur.factors import (
    Factors,
    OfFactor,
    Triangular,
    by_schur_form,
    is_doubtful,
    with_scales_apart,
)
from jaxmatfun._algorithms.general.schur.resolvent_sum import resolvent_sum
from jaxmatfun._algorithms.general.squaring.iterate import Iterate
from jaxmatfun._algorithms.linalg import pseudospectrum, triangular
from jaxmatfun._algorithms.linalg.schur import schur_form
from jaxmatfun._algorithms.scalar import validity
from jaxmatfun._core import dense, loops
from jaxmatfun._core.binding.algorithm import Parameters, Variation
from jaxmatfun._core.block_rows.block_row import BlockRow, product, where

# A derivative is checked by computing it again for A times this. It is exact in single precision, and so near one that
# the plan's square roots still serve.
_NEAR_ONE = 1 + 45 / 1024


@dataclasses.dataclass(frozen=True)
class SchurRoot:
    """The square root or its inverse. Beside the factors, its plan keeps the triangular root."""

    inverse: bool

    floor = 0.0

    def evaluate(self, normal: Normalised, _: Variation) -> Found:
        def of_factor(u: Triangular) -> OfFactor:
            root = _root_of_base(u.x.base, u.factors.on_cut)
            return OfFactor(self._from_root(u, root), root, root)

        found = by_schur_form(normal.x.base, of_factor, singular=not self.inverse)
        return found._replace(value=found.value * normal.root_of_scale(inverse=self.inverse))

    def blank(self, _: Array, a: Array) -> tuple[Factors, Array]:
        factors = Factors.blank(a, singular=not self.inverse)
        return factors, factors.t

    def expand(self, normal: Normalised, _: Parameters, decisions: tuple[Factors, Array]) -> list[BlockRow]:
        factors, root = decisions
        y = factors.rotate_out(self._from_root(factors.rotate_in(normal.x), root), normal.x)
        return [y * normal.root_of_scale(inverse=self.inverse)]

    def _from_root(self, u: Triangular, root: Array) -> BlockRow:
        y = _root(u.x, root)
        return (
            basis.inverse(y) if self.inverse else u.off_null_space(y, jnp.sqrt(u.factors.level), dense.diagonal(root))
        )


@dataclasses.dataclass(frozen=True)
class SchurLogarithm:
    """The logarithm. Beside the factors, its plan keeps the number of square roots."""

    floor = 1.0

    def evaluate(self, normal: Normalised, _: Variation) -> Found:
        found = by_schur_form(normal.x.base, _logarithm, singular=False)
        return found._replace(value=BlockRow.of(found.value).shift(normal.log_scale).base)

    def blank(self, _: Array, a: Array) -> tuple[Factors, Array]:
        factors = Factors.blank(a, singular=False)
        return factors, factors.level.astype(np.int32)

    def expand(self, normal: Normalised, _: Parameters, decisions: tuple[Factors, Array]) -> list[BlockRow]:
        factors, roots = decisions
        return [
            factors.rotate_out(_logarithm(factors.rotate_in(normal.x), roots).value, normal.x).shift(normal.log_scale)
        ]


@dataclasses.dataclass(frozen=True)
class SchurPower:
    """A power. Beside the factors, its plan keeps the number of square roots.

    An exponent that `is_fraction` is below one, so that its derivatives do not cancel and need no check.
    """

    is_fraction: bool = False

    floor = 0.0

    def evaluate(self, normal: Normalised, variation: Variation) -> Found:
        (p,) = variation.parameters.bases

        def of_factor(u: Triangular) -> OfFactor:
            log = _scaled_logarithm(u, None)
            return OfFactor(_powers(u, log, p, 1)[0], log.first_root, log.roots)

        def in_best_basis(factors: Factors) -> Factors:
            if self.is_fraction:
                return factors._replace(right=dense.adjoint(factors.left))
            return with_scales_apart(factors, p, variation.order)

        found = by_schur_form(normal.x.base, of_factor, singular=True, is_flat_at_zero=p.real >= 1, basis=in_best_basis)
        return found._replace(value=_undivided([BlockRow.of(found.value)], p, normal)[0].base)

    def blank(self, value: Array, _: Array) -> tuple[Factors, Array]:
        factors = Factors.blank(value, singular=True, unitary=False)
        return factors, factors.level.astype(np.int32)

    def expand(self, normal: Normalised, parameters: Parameters, decisions: tuple[Factors, Array]) -> list[BlockRow]:
        (p,), (factors, roots) = parameters.bases, decisions

        def scaled_by(factors: Factors, c: Array | float) -> list[BlockRow]:
            u = factors._replace(t=factors.t * c, level=factors.level * c).rotate_in(normal.x * c)
            results = _powers(
                u, _scaled_logarithm(u, roots), p, parameters.box.degree + 1, fineness=None if self.is_fraction else c
            )
            return [factors.rotate_out(result, normal.x) for result in results]

        def checked(factors: Factors) -> list[BlockRow]:
            return _where_they_agree(functools.partial(scaled_by, factors), normal, p, factors.level)

        results = scaled_by(factors, 1.0) if self.is_fraction else _or_without_dust(checked, factors, p, normal.x.order)
        return parameter_terms_of(_undivided(results, p, normal), parameters)


def _where_they_agree(
    scaled_by: Callable[[Array], list[BlockRow]], normal: Normalised, p: Array, level: Array
) -> list[BlockRow]:
    """The power's blocks, NaN where they disagree with those of a slightly scaled A.

    Above p = 1, derivatives cancel at tiny eigenvalues. Scaling by a factor near one changes every rounding error, and
    so shows how large those are.
    """
    both = loops.for_each(scaled_by, np.array([1, _NEAR_ONE], normal.x.base.real.dtype))
    results, others = (jax.tree.map(operator.itemgetter(i), both) for i in range(2))
    may_cancel = (p.real > 1) & (level * verdict.TOLERATED_LOSS < 1)
    x, y, other = (unbalance(result, normal.scales.balancing) for result in (normal.x, results[0], others[0]))
    error = validity.magnitudes(y - other * _NEAR_ONE**-p) * may_cancel.astype(level.dtype)
    # A block that vanishes is judged beside the directions' largest entries, and not their norms.
    height, length = dense.largest(jnp.abs(y.base)), 2 * math.sqrt(x.n) * dense.largest(jnp.abs(x.base))
    valid = validity.factors(error, y, validity.natural_sizes(x, height, jnp.where(length > 0, length, 1)))
    return [result.map(jnp.multiply, valid) for result in results]


def _or_without_dust(
    evaluate: Callable[[Factors], list[BlockRow]], factors: Factors, p: Array, order: int
) -> list[BlockRow]:
    """A block that is NaN is evaluated again, with the clusters that lie below the rounding of T's norm made zero.

    Terms as large as their inverses cancel, but their own part in a derivative is only their size to the power
    p - order. That is what one rounding of A changes, too.
    """
    sizes = jnp.max(jnp.maximum(jnp.abs(factors.t), jnp.abs(factors.t.mT)), axis=-1, keepdims=True)
    is_dust = (sizes <= pseudospectrum.norm_level(factors.t)) & ~factors.null
    is_dust &= (sizes / dense.largest(sizes)) ** (p.real - order) <= judge.AGREEMENT
    # Parting a null space from dust always cancels, so that is not tried.
    has_a_null_space = ~dense.everywhere(~factors.null)
    attempt, zeros = loops.traced_once(lambda dropped: evaluate(factors.without(dropped)), is_dust)

    def advance(state: tuple[Array, list[BlockRow]]) -> tuple[Array, list[BlockRow]]:
        count, results = state
        found = attempt(is_dust & ((count > 0) | has_a_null_space))
        return count + 1, jax.tree.map(lambda old, new: jnp.where((count > 0) & (old == old), old, new), results, found)

    def is_open(state: tuple[Array, list[BlockRow]]) -> Array:
        count, results = state
        has_failed = sum(jnp.any(block != block) for block in jax.tree.leaves(results[0])) > 0
        return (count == 0) | ((count == 1) & has_failed & jnp.any(is_dust & ~has_a_null_space))

    return loops.while_loop(is_open, advance, (jnp.zeros((), np.int32), zeros))[1]


@dataclasses.dataclass(frozen=True)
class SchurSign:
    """The sign. Its plan keeps the Schur vectors, and the separation of the two half-planes."""

    floor = 0.0

    def evaluate(self, normal: Normalised, _: Variation) -> Found:
        form = schur_form(a := normal.x.base)
        eigenvalues = dense.diagonal(form.t)
        signs = jnp.sign(eigenvalues.real)
        clusters = basis.Clusters.of(form.t, form.q, signs == signs.mT)
        value = _sign(BlockRow.of(a), clusters).base
        value = jnp.where(dense.everywhere(clusters.together), dense.diagonal_matrix(signs), value)
        value *= dense.nan_unless(dense.everywhere(~pseudospectrum.on_imaginary_axis(a, form)), a.dtype)
        return Found(value, clusters, is_doubtful(a, jnp.abs(eigenvalues.real), value), form.q, is_flat_at_zero=True)

    def blank(self, _: Array, a: Array) -> basis.Clusters:
        return basis.Clusters.blank(a)

    def expand(self, normal: Normalised, _: Parameters, clusters: basis.Clusters) -> list[BlockRow]:
        return [_sign(normal.x, clusters)]


def _sign(x: BlockRow, clusters: basis.Clusters) -> BlockRow:
    parts, signs = clusters.separate(x), jnp.sign(dense.diagonal(clusters.d).real)
    return basis.rotate_out(parts.v * signs.mT @ parts.v_inverse, clusters.q, x)


def _root_of_base(t: Array, on_cut: Array) -> Array:
    eigenvalues = dense.diagonal(t)
    return triangular.root(t, jnp.where(on_cut, 1j * jnp.sqrt(-eigenvalues), jnp.sqrt(eigenvalues)))


def _root(u: BlockRow, base: Array) -> BlockRow:
    return u.recur(
        base,
        term=lambda _x_left, y_left, _x_right, y_right: product(y_left, y_right),
        finish=lambda x, terms: triangular.sylvester(base, base, x - terms),
    )


class _ScaledLogarithm(NamedTuple):
    x: BlockRow  # the logarithm over 2^roots, and within the loop the last root
    roots: Array
    first_root: Array


def _scaled_logarithm(u: Triangular, roots: Array | None) -> _ScaledLogarithm:
    """The logarithm over 2^roots, with as many square roots as are given, or else as it takes."""
    needs_a_root: Callable[[Array, Any], Array] = (
        near_identity.needs_a_root if roots is None else lambda _, taken: taken < roots
    )

    def take_root(state: tuple[_ScaledLogarithm, Array]) -> tuple[_ScaledLogarithm, Array]:
        (x, taken, first), far = state
        x = where(far, _root(x, _root_of_base(x.base, u.factors.on_cut & (taken == 0))), x)
        taken = taken + far
        return _ScaledLogarithm(x, taken, jnp.where(taken == 1, x.base, first)), far & needs_a_root(x.base, taken)

    none = jnp.zeros((*u.x.base.shape[:-2], 1, 1), np.int32)
    last, _ = loops.while_loop(
        lambda state: jnp.any(state[1]), take_root, (_ScaledLogarithm(u.x, none, u.x.base), none == 0)
    )
    return last._replace(x=near_identity.logarithm(last.x, last.roots, basis.inverse))


def _logarithm(u: Triangular, roots: Array | None = None) -> OfFactor:
    log = _scaled_logarithm(u, roots)
    y = u.off_null_space(log.x * dense.power_of_two(log.roots, u.x.dtype), u.factors.level, u.logarithms)
    return OfFactor(y, log.first_root, log.roots)


def _powers(
    u: Triangular, log: _ScaledLogarithm, p: Array, count: int, *, fineness: Array | float | None = None
) -> list[BlockRow]:
    """X^p (log X)^j for j below `count`. Without the `fineness` of a resolvent sum, it is known not to need one."""
    dtype, order = u.x.dtype, u.x.order
    extra = (dense.exponent(jnp.abs(p)) + 1).clip(0) * jnp.isfinite(p)
    y = near_identity.expm1(log.x * (p * dense.power_of_two(-extra, dtype)))
    results = [Iterate.above_identity(y).squared_repeatedly(log.roots + extra).whole()]
    if fineness is not None and order > 1:
        # A root's derivative of order k between a small and a large eigenvalue is as large as their ratio to the power
        # k - 1. Squaring cancels that, down to the power's largest term: the ratio to the k - p, or one.
        log_spread = dense.largest(u.logarithms.real) - dense.smallest(u.logarithms.real)
        cancels = log_spread * jnp.clip(p.real - 1, 0, order - 1) > math.log(verdict.TOLERATED_LOSS * 3**order)
        summed, found = resolvent_sum(u.x, u.logarithms, p, cancels, fineness)
        results[0] = where(found, summed, results[0]).replace(base=results[0].base)
    for _ in range(1, count):
        results.append(results[-1] @ log.x * dense.power_of_two(log.roots, dtype))
    defined = dense.nan_unless((p.real > 0) | dense.everywhere(~u.factors.null), dtype)

    def scalar(log: Array, j: int) -> Array:
        return jnp.exp(p * log) * log**j

    at_level = jnp.log(u.factors.level)
    return [
        u.off_null_space(result, scalar(at_level, j), scalar(u.logarithms, j)) * defined
        for j, result in enumerate(results)
    ]


def _undivided(results: list[BlockRow], p: Array, normal: Normalised) -> list[BlockRow]:
    """A^p (log A)^j from the same for A / 4^power."""
    # In two halves, since the scale's power may be out of range when the result is not.
    half = normal.root_of_scale() ** p
    terms = [
        [result * (math.comb(j, i) * normal.log_scale ** (j - i)) for i, result in enumerate(results[: j + 1])]
        for j in range(len(results))
    ]
    return [sum(parts[1:], parts[0]) * half * half for parts in terms]
