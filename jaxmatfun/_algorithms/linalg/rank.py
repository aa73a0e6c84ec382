"""The eigendecomposition of a Hermitian matrix that may be graded or singular, and which eigenvalues count as zero."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._algorithms.linalg import graded, jacobi
from jaxmatfun._algorithms.linalg.eigh import NEGATIVE_TOLERANCE, decompose, rounding_level
from jaxmatfun._core import dense, rare
from jaxmatfun._core.backend import cpu, native
from jaxmatfun._core.settings import input_roundoff

# Below this share of the largest eigenvalue, `eigh` has lost digits that a graded matrix may determine.
_WIDE_SPECTRUM = 1e-3


@jacobi.with_one_wait
def decompose_graded(a: Array) -> tuple[Array, Array]:
    """`decompose`, with the small eigenvalues of a graded semidefinite matrix accurate too."""
    values, vectors, is_graded = _first_look(a)
    return rare.branch(is_graded, lambda: _regraded(a, values, vectors, is_graded)[:2], (values, vectors))


def _first_look(a: Array) -> tuple[Array, Array, Array]:
    """What one `decompose` finds, and the members that need the way for graded matrices."""
    is_graded = graded.is_graded(a)
    if graded.starts_with_an_svd(a):
        nothing = jnp.zeros_like(a[..., :1].real), jnp.zeros_like(a)
        values, vectors = lax.cond(jnp.all(is_graded), lambda: nothing, lambda: decompose(a))
        return values, vectors, is_graded
    values, vectors = decompose(a)
    # Jacobi's method is as accurate on a graded matrix, and only leaves its rank in doubt.
    by_jacobi = jacobi.takes(a) or native.takes(a, largest=jacobi.LARGEST)
    spread = rounding_level(values) if by_jacobi else _WIDE_SPECTRUM * dense.largest(values)
    lowest = dense.smallest(values)
    return values, vectors, is_graded & (lowest <= spread) & (lowest >= -NEGATIVE_TOLERANCE * rounding_level(values))


def _regraded(a: Array, values: Array, vectors: Array, wanted: Array) -> tuple[Array, Array, Array]:
    """Better eigenvalues and vectors for the wanted members, and the level up to which an eigenvalue is rounding."""
    new_values, new_vectors, is_done = graded.decompose(a, wanted)
    if graded.starts_with_an_svd(a):
        values, vectors = rare.branch(jnp.all(wanted) & ~is_done, lambda: decompose(a), (values, vectors))
    level = jnp.where(is_done, 0, rounding_level(values))
    return jnp.where(is_done, cpu.flushed(new_values), values), jnp.where(is_done, new_vectors, vectors), level


@dataclasses.dataclass(frozen=True)
class Tested:
    """Eigenvalues and vectors, whether A is surely nonsingular, and which eigenvalues count as zero.

    The first two are those of `decompose_graded`, or of one plain `decompose` if it `is_fast`.
    """

    is_fast: bool = False

    def __call__(self, a: Array) -> tuple[Array, Array, Array, Array]:
        values, vectors, level, nonsingular = self._with_level(a)
        null = (values <= level) & (values >= -NEGATIVE_TOLERANCE * level)
        if input_roundoff.value:
            level = _moved_by_input_rounding(a, vectors)
            highest = jnp.minimum(level, input_roundoff.value * dense.largest(values))
            null |= (values <= highest) & (values >= -NEGATIVE_TOLERANCE / 2 * level)
        return values, vectors, nonsingular, null

    @jacobi.with_one_wait
    def _with_level(self, a: Array) -> tuple[Array, Array, Array, Array]:
        values, vectors, is_graded = (*decompose(a), jnp.zeros((), bool)) if self.is_fast else _first_look(a)
        first = values, vectors, rounding_level(values)

        def second_look() -> tuple[Array, Array, Array, Array]:
            values, vectors, level = (
                first if self.is_fast else rare.branch(is_graded, lambda: _regraded(a, *first[:2], is_graded), first)
            )
            is_clear = jnp.abs(values) > level
            is_clear = rare.if_dear(a, ~is_clear, lambda: is_clear | _stands(a, values, vectors), is_clear)
            return values, vectors, level, dense.everywhere(is_clear)

        is_small = dense.smallest(jnp.abs(values)) <= first[2]
        return rare.branch(is_graded | is_small, second_look, (*first, jnp.ones_like(is_small)))


def _stands(a: Array, values: Array, vectors: Array) -> Array:
    """Whether neither rounding the entries nor the solver's error can move an eigenvalue to zero, as on a diagonal."""
    rounding = 2 * jnp.finfo(a.dtype).eps * dense.quadratic_forms(jnp.abs(a), jnp.abs(vectors))
    return jnp.abs(values) > rounding + 8 * jnp.abs(dense.quadratic_forms(a, vectors).real - values)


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
    tolerance = jnp.maximum(rtol * top, NEGATIVE_TOLERANCE * rounding_level(values))
    if input_roundoff.value:
        tolerance = jnp.maximum(tolerance, NEGATIVE_TOLERANCE / 2 * _moved_by_input_rounding(a, vectors))
    factor = dense.nan_unless(dense.everywhere(values >= -tolerance) & (rtol >= 0), a.dtype)
    return values * factor, vectors * factor, rtol * top, jnp.where(top > 0, top, 1)


def _moved_by_input_rounding(a: Array, vectors: Array) -> Array:
    """How far rounding a float16 or bfloat16 input moves each eigenvalue. One rounding does at most this."""
    level: Array = input_roundoff.value * dense.quadratic_forms(jnp.abs(a), jnp.abs(vectors))
    return level
