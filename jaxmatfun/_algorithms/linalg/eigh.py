"""The eigendecomposition of a Hermitian matrix, and which eigenvalues count as zero."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._algorithms.linalg import device_solvers, graded, graded_refinement, jacobi
from jaxmatfun._algorithms.linalg.inversion import SINGULAR_SHARE
from jaxmatfun._core import dense, rare
from jaxmatfun._core.backend import cpu, native
from jaxmatfun._core.settings import input_roundoff

_Found = tuple[Array, Array, Array, Array]

# A semidefinite matrix can have a negative eigenvalue only by rounding. So on that side of zero, the tolerance is this
# many times wider.
_NEGATIVE_TOLERANCE = 8
# Below this share of the largest eigenvalue, `eigh` has lost digits that a graded matrix may determine.
_WIDE_SPECTRUM = 1e-3
# Up to this size a graded matrix takes Jacobi's method at once, in about a millisecond. Two ways would compile slower.
_LARGEST_FOR_JACOBI_ALONE = 32


def decompose(a: Array, *, in_order: bool = False) -> tuple[Array, Array]:
    """Eigenvalues as a column, rising if `in_order`, and eigenvectors. NaN for a non-finite matrix."""
    if found := native.eigh(a):
        return cpu.flushed(found[0]), found[1]
    is_tiny = dense.is_many_tiny(a.shape, jacobi.LARGEST)
    tame, scale = dense.tamed(a, near_one=is_tiny)
    if is_tiny:
        values, vectors = jacobi.eigh(tame)
        values, vectors = ordered(values, values, vectors) if in_order else (values, vectors)
    else:
        # The adjoint is the same matrix, already in LAPACK's column order.
        values, vectors = device_solvers.eigh(dense.adjoint(tame))
    return cpu.flushed(values * scale), vectors


def _takes_jacobi(a: Array) -> bool:
    return dense.is_many_tiny(a.shape, jacobi.LARGEST) or (native.takes(a) and a.shape[-1] <= jacobi.LARGEST)


def ordered(keys: Array, values: Array, *bases: Array) -> list[Array]:
    """A short column and the columns of some bases, by rising keys. Counting needs no library, as a sort does."""
    rows, columns = dense.index_grid(keys.shape[-2])
    places = jnp.sum((keys.mT < keys) | ((keys.mT == keys) & (columns < rows)), axis=-1, keepdims=True)
    permutation = places == columns
    moved = [jnp.sum(jnp.where(permutation[..., None, :, :], x[..., None], 0), axis=-2) for x in (values.mT, *bases)]
    return [moved[0].mT, *moved[1:]]


def whitener(s: Array) -> Array:
    """A triangular W with W S Wᴴ = I. NaN unless S is positive definite beyond rounding."""
    factor = lax.linalg.cholesky(s, symmetrize_input=False)
    identity = jnp.zeros_like(s) + jnp.eye(s.shape[-1], dtype=s.dtype)
    w = lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
    return w * dense.nan_unless(growth(w, s) * jnp.finfo(s.dtype).eps < SINGULAR_SHARE, s.dtype)


def growth(w: Array, s: Array) -> Array:
    """By how much that change of basis magnifies rounding: the trace of S⁻¹, with S scaled to a unit diagonal."""
    return lax.stop_gradient(dense.total(dense.squared_modulus(w) * dense.diagonal(s).real.mT))


def decompose_graded(a: Array) -> tuple[Array, Array]:
    """`decompose`, with the small eigenvalues of a graded semidefinite matrix accurate too."""
    return Tested()(a)[:2]


@dataclasses.dataclass(frozen=True)
class Semidefinite:
    """Eigenvalues that count as zero are zero. A clearly negative one makes them all NaN."""

    is_fast: bool = False

    def __call__(self, a: Array) -> tuple[Array, Array]:
        values, vectors, _, null = Tested(self.is_fast)(a)
        semidefinite = dense.everywhere(null | (values > 0))
        return jnp.where(null, 0, values) * dense.nan_unless(semidefinite, a.dtype), vectors


def decompose_with_cutoff(a: Array, rtol: Array) -> tuple[Array, Array, Array, Array]:
    """One plain `decompose`, the cutoff, and a positive number that is the largest eigenvalue if any is kept.

    The eigenvalues are NaN if one is negative beyond both the cutoff and rounding.
    """
    values, vectors = decompose(a)
    top = jnp.maximum(dense.largest(values), 0)
    tolerance = jnp.maximum(rtol * top, _NEGATIVE_TOLERANCE * rounding_level(values))
    if input_roundoff.value:
        tolerance = jnp.maximum(tolerance, _NEGATIVE_TOLERANCE / 2 * _moved_by_input_rounding(a, vectors))
    factor = dense.nan_unless(dense.everywhere(values >= -tolerance) & (rtol >= 0), a.dtype)
    return values * factor, vectors * factor, rtol * top, jnp.where(top > 0, top, 1)


def _moved_by_input_rounding(a: Array, vectors: Array) -> Array:
    """How far rounding a float16 or bfloat16 input moves each eigenvalue. One rounding does at most this."""
    level: Array = input_roundoff.value * dense.quadratic_forms(jnp.abs(a), jnp.abs(vectors))
    return level


@dataclasses.dataclass(frozen=True)
class Tested:
    """Eigenvalues and vectors as from `decompose_graded`, whether A is surely nonsingular, and which eigenvalues count
    as zero.

    If it `is_fast`, a tiny eigenvalue stays in doubt, and a graded matrix that needs Jacobi's method gets NaN.
    """

    is_fast: bool = False

    def __call__(self, a: Array) -> _Found:
        values, vectors, nonsingular, null = self._in_working_precision(a)
        if input_roundoff.value:
            level = _moved_by_input_rounding(a, vectors)
            highest = jnp.minimum(level, input_roundoff.value * dense.largest(values))
            null |= (values <= highest) & (values >= -_NEGATIVE_TOLERANCE / 2 * level)
        return values, vectors, nonsingular, null

    def _in_working_precision(self, a: Array) -> _Found:
        if a.shape[-1] <= _LARGEST_FOR_JACOBI_ALONE and not self.is_fast:
            first = _FirstLook(a)
            return rare.branch(first.small | first.regrade, first.by_jacobi_alone, first.found)
        is_sorted = graded.is_graded(a) & (dense.smallest(dense.diagonal(a).real) >= 0)
        places = jnp.broadcast_to(dense.index_grid(a.shape[-1])[0], (*a.shape[:-1], 1))
        a, order = rare.branch(is_sorted, functools.partial(graded.loudest_first, a), (a, places))
        first = _FirstLook(a)

        def mended() -> _Found:
            values, vectors, nonsingular, null = first.by_products(self.is_fast)
            return values, graded.unsorted(vectors, order), nonsingular, null

        return rare.branch(is_sorted if self.is_fast else is_sorted | first.small, mended, first.found)


class _FirstLook:
    """What one `decompose` finds, and the ways to mend that."""

    def __init__(self, a: Array) -> None:
        values, vectors = decompose(a)
        level, lowest = rounding_level(values), dense.smallest(values)
        # Jacobi's method is as accurate on a graded matrix, and only leaves its rank in doubt.
        spread = level if _takes_jacobi(a) else _WIDE_SPECTRUM * dense.largest(values)
        is_semidefinite = (lowest >= -_NEGATIVE_TOLERANCE * level) & (dense.smallest(dense.diagonal(a).real) >= 0)
        self.a, self.small = a, jnp.abs(values) <= level
        self.regrade = (lowest <= spread) & is_semidefinite & graded.is_graded(a)
        null = (values <= level) & (values >= -_NEGATIVE_TOLERANCE * level)
        self.found = values, vectors, dense.everywhere(~self.small), null

    def by_products(self, is_fast: bool) -> _Found:
        """Refines the result by products, for an A with a falling diagonal. What fails goes to Jacobi's method, or is
        NaN.
        """
        *better, is_done = graded_refinement.refined(self.a, self.found[1], self.regrade)
        found, is_left = _replaced(self.found, is_done, *better), self.regrade & ~is_done
        if is_fast:
            return found[0] * dense.nan_unless(~is_left, self.a.dtype), found[1], found[2], found[3] & ~is_left
        needed = jnp.any(is_left | (self.small & ~is_done))
        return lax.cond(needed, lambda: self._second_look(found, is_done, graded.decompose), lambda: found)

    def by_jacobi_alone(self) -> _Found:
        def in_any_order(a: Array) -> tuple[Array, Array, Array]:
            a, order = graded.loudest_first(a)
            values, vectors, semidefinite = graded.decompose(a)
            return values, graded.unsorted(vectors, order), semidefinite

        return self._second_look(self.found, jnp.zeros_like(self.regrade), in_any_order)

    def _second_look(
        self, found: _Found, is_done: Array, by_jacobi: Callable[[Array], tuple[Array, Array, Array]]
    ) -> _Found:
        a, (values, vectors, nonsingular, null), wanted = self.a, found, self.regrade & ~is_done
        # A tiny eigenvalue still stands if neither rounding the entries nor the solver's error can
        # move it to zero, as in a diagonal matrix.
        rounding = 2 * jnp.finfo(a.dtype).eps * dense.quadratic_forms(jnp.abs(a), jnp.abs(vectors))
        doubt = rounding + 8 * jnp.abs(dense.quadratic_forms(a, vectors).real - values)
        stands = dense.everywhere(~self.small | (jnp.abs(values) > doubt))
        found = values, vectors, jnp.where(is_done, nonsingular, stands), null

        def regraded() -> _Found:
            *better, semidefinite = by_jacobi(a)
            return _replaced(found, wanted & semidefinite, *better)

        return lax.cond(jnp.any(wanted), regraded, lambda: found)


def _replaced(found: _Found, where: Array, values: Array, vectors: Array) -> _Found:
    """`Tested`'s results, from eigenvalues that are accurate each for itself."""
    values = cpu.flushed(values)
    better = values, vectors, dense.everywhere(values > 0), values == 0
    values, vectors, nonsingular, null = (jnp.where(where, new, old) for new, old in zip(better, found, strict=True))
    return values, vectors, nonsingular, null


def uncertainties(a: Array, values: Array, left: Array, right: Array) -> Array:
    """How far rounding may have moved each eigenvalue or singular value, given those and their vectors.

    That is the rounding level, unless A has rows far smaller than its largest. diag(1, 2, 1e6) then keeps 1 and 2 apart
    in single precision: neither rounding its entries nor the solver's error comes near their gap.
    """
    level, sizes = rounding_level(values) + jnp.zeros_like(values), dense.magnitude(a)
    least_row, least_column = (dense.smallest(dense.largest(sizes, (axis,))) for axis in (-1, -2))
    is_uneven = jnp.minimum(least_row, least_column) * graded.GRADING < dense.largest(sizes)

    def measured() -> Array:
        of_entries = jnp.sum(jnp.abs(left) * dense.matmul(dense.magnitude(a), jnp.abs(right)), axis=-2)[..., None]
        couplings = jnp.abs(dense.sandwich(dense.adjoint(left), a, right) - dense.diagonal_matrix(values))
        # A coupling to a distant value acts only at second order.
        couplings = (couplings + couplings.mT) * jnp.fmin(2 * level / jnp.abs(values - values.mT), 1)
        found = rounding_share(values.shape[-2], a.dtype) * of_entries + 4 * jnp.sum(couplings, axis=-1, keepdims=True)
        return jnp.where(is_uneven, jnp.minimum(found, level), level)

    # A subnormal gap is none, as on the CPU.
    return jnp.maximum(rare.branch(is_uneven, measured, level), jnp.finfo(values.dtype).tiny)


def rounding_level(values: Array) -> Array:
    """How far rounding in A and in the solver moves an eigenvalue."""
    return rounding_share(values.shape[-2], values.dtype) * dense.largest(jnp.abs(values))


def rounding_share(n: int, dtype: Any) -> float:
    """`rounding_level` as a share of the largest eigenvalue."""
    return (4 + math.sqrt(n)) * float(jnp.finfo(dtype).eps)
