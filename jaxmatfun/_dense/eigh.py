"""The eigendecomposition of a Hermitian matrix, and which eigenvalues count as zero."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._dense import graded, jacobi, kernels, rare
from jaxmatfun._dense.inversion import SINGULAR_SHARE
from jaxmatfun._settings import input_roundoff

# A negative eigenvalue has no other reading than zero, so its tolerance is this much wider.
_NEGATIVE_TOLERANCE = 8
# Below this share of the largest eigenvalue, `eigh` has lost digits that a graded matrix may determine.
_WIDE_SPECTRUM = 1e-3


def decompose(a: Array, *, in_order: bool = False) -> tuple[Array, Array]:
    """Eigenvalues as a column, rising if `in_order`, and eigenvectors. NaN for a non-finite matrix."""
    is_tiny = kernels.is_tiny(a.shape, jacobi.LARGEST)
    tame, scale = kernels.tamed(a, near_one=is_tiny)
    if is_tiny:
        values, vectors = jacobi.jacobi(tame)
        values, vectors = ordered(values, values, vectors) if in_order else (values, vectors)
    else:
        # The adjoint is the same matrix, already in LAPACK's column order.
        vectors, values = lax.linalg.eigh(kernels.adjoint(tame), symmetrize_input=False)
        values = values[..., None]
    return values * scale, vectors


def ordered(keys: Array, values: Array, *bases: Array) -> list[Array]:
    """A short column and the columns of some bases, by rising keys. Counting needs no library, as a sort does."""
    rows, columns = kernels.index_grid(keys.shape[-2])
    places = jnp.sum((keys.mT < keys) | ((keys.mT == keys) & (columns < rows)), axis=-1, keepdims=True)
    permutation = places == columns
    moved = [jnp.sum(jnp.where(permutation[..., None, :, :], x[..., None], 0), axis=-2) for x in (values.mT, *bases)]
    return [moved[0].mT, *moved[1:]]


def whitener(s: Array) -> Array:
    """A triangular W with W S Wᴴ = I. NaN unless S is positive definite beyond rounding."""
    factor = lax.linalg.cholesky(s, symmetrize_input=False)
    identity = jnp.zeros_like(s) + jnp.eye(s.shape[-1], dtype=s.dtype)
    w = lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
    return w * kernels.nan_unless(growth(w, s) * jnp.finfo(s.dtype).eps < SINGULAR_SHARE, s.dtype)


def growth(w: Array, s: Array) -> Array:
    """By how much that change of basis magnifies rounding: the trace of S⁻¹, with S scaled to a unit diagonal."""
    return lax.stop_gradient(kernels.total(kernels.squared_modulus(w) * kernels.diagonal(s).real.mT))


def decompose_graded(a: Array) -> tuple[Array, Array]:
    """`decompose`, with the small eigenvalues of a graded semidefinite matrix accurate too."""
    return Tested()(a)[:2]


@dataclasses.dataclass(frozen=True)
class Semidefinite:
    """Eigenvalues that count as zero are zero. A clearly negative one makes them all NaN."""

    is_fast: bool = False

    def __call__(self, a: Array) -> tuple[Array, Array]:
        values, vectors, _, null = Tested(self.is_fast)(a)
        semidefinite = kernels.everywhere(null | (values > 0))
        return jnp.where(null, 0, values) * kernels.nan_unless(semidefinite, a.dtype), vectors


def decompose_with_cutoff(a: Array, rtol: Array) -> tuple[Array, Array, Array, Array]:
    """One plain `decompose`, the cutoff, and a positive number that is the largest eigenvalue if any is kept.

    The eigenvalues are NaN if one is negative beyond both the cutoff and rounding.
    """
    values, vectors = decompose(a)
    top = jnp.maximum(kernels.largest(values), 0)
    tolerance = jnp.maximum(rtol * top, _NEGATIVE_TOLERANCE * rounding_level(values))
    if input_roundoff.value:
        tolerance = jnp.maximum(tolerance, _NEGATIVE_TOLERANCE / 2 * _moved_by_input_rounding(a, vectors))
    factor = kernels.nan_unless(kernels.everywhere(values >= -tolerance) & (rtol >= 0), a.dtype)
    return values * factor, vectors * factor, rtol * top, jnp.where(top > 0, top, 1)


def _moved_by_input_rounding(a: Array, vectors: Array) -> Array:
    """Rounding the entries once moves an eigenvalue by this much at most, and a few times typically by no more."""
    level: Array = input_roundoff.value * kernels.quadratic_forms(jnp.abs(a), jnp.abs(vectors))
    return level


@dataclasses.dataclass(frozen=True)
class Tested:
    """`decompose_graded`, whether A is nonsingular beyond doubt, and which eigenvalues count as zero.

    If it `is_fast`, it takes no second look: a tiny eigenvalue is in doubt, and those of a graded matrix are NaN.
    """

    is_fast: bool = False

    def __call__(self, a: Array) -> tuple[Array, Array, Array, Array]:
        values, vectors, nonsingular, null = self._in_working_precision(a)
        if input_roundoff.value:
            level = _moved_by_input_rounding(a, vectors)
            highest = jnp.minimum(level, input_roundoff.value * kernels.largest(values))
            null |= (values <= highest) & (values >= -_NEGATIVE_TOLERANCE / 2 * level)
        return values, vectors, nonsingular, null

    def _in_working_precision(self, a: Array) -> tuple[Array, Array, Array, Array]:
        values, vectors = decompose(a)
        level = rounding_level(values)
        small, null = jnp.abs(values) <= level, (values <= level) & (values >= -_NEGATIVE_TOLERANCE * level)
        # Jacobi's method is as accurate on a graded matrix, and only leaves its rank in doubt.
        spread = level if kernels.is_tiny(a.shape, jacobi.LARGEST) else _WIDE_SPECTRUM * kernels.largest(values)
        lowest = kernels.smallest(values)
        regrade = (lowest <= spread) & (lowest >= -_NEGATIVE_TOLERANCE * level) & graded.is_graded(a)
        if self.is_fast:
            return values * kernels.nan_unless(~regrade, a.dtype), vectors, kernels.everywhere(~small), null & ~regrade

        def second_look() -> tuple[Array, Array, Array, Array]:
            # A tiny eigenvalue still stands if neither rounding the entries nor the solver's error can
            # move it to zero, as in a diagonal matrix.
            rounding = 2 * jnp.finfo(a.dtype).eps * kernels.quadratic_forms(jnp.abs(a), jnp.abs(vectors))
            doubt = rounding + 8 * jnp.abs(kernels.quadratic_forms(a, vectors).real - values)
            found = values, vectors, kernels.everywhere(~small | (jnp.abs(values) > doubt)), null
            return lax.cond(jnp.any(regrade), regraded, lambda *found: found, *found)

        def regraded(*found: Array) -> tuple[Array, ...]:
            values, vectors, semidefinite = graded.decompose(a)
            better = values, vectors, kernels.everywhere(values > 0), values == 0
            return tuple(jnp.where(regrade & semidefinite, new, old) for new, old in zip(better, found, strict=True))

        return rare.branch(small | regrade, second_look, (values, vectors, jnp.ones(level.shape, bool), null))


def uncertainties(a: Array, values: Array, left: Array, right: Array) -> Array:
    """How far rounding may have moved each eigenvalue or singular value, given those and their vectors.

    That is the rounding level, unless A has rows far smaller than its largest. diag(1, 2, 1e6) then keeps 1 and 2 apart
    in single precision: neither rounding its entries nor the solver's error comes near their gap.
    """
    level, sizes = rounding_level(values) + jnp.zeros_like(values), kernels.magnitude(a)
    least_row, least_column = (kernels.smallest(kernels.largest(sizes, (axis,))) for axis in (-1, -2))
    is_uneven = jnp.minimum(least_row, least_column) * graded.GRADING < kernels.largest(sizes)

    def measured() -> Array:
        of_entries = jnp.sum(jnp.abs(left) * kernels.matmul(sizes, jnp.abs(right)), axis=-2)[..., None]
        couplings = jnp.abs(kernels.sandwich(kernels.adjoint(left), a, right) - kernels.diagonal_matrix(values))
        # A coupling to a distant value acts only at second order.
        couplings = (couplings + couplings.mT) * jnp.fmin(2 * level / jnp.abs(values - values.mT), 1)
        found = rounding_share(values.shape[-2], a.dtype) * of_entries + 4 * jnp.sum(couplings, axis=-1, keepdims=True)
        return jnp.where(is_uneven, jnp.minimum(found, level), level)

    return rare.branch(is_uneven, measured, level)


def rounding_level(values: Array) -> Array:
    """How far rounding in A and in the solver moves an eigenvalue."""
    return rounding_share(values.shape[-2], values.dtype) * kernels.largest(jnp.abs(values))


def rounding_share(n: int, dtype: Any) -> float:
    """The same over the largest eigenvalue."""
    return (4 + math.sqrt(n)) * float(jnp.finfo(dtype).eps)
