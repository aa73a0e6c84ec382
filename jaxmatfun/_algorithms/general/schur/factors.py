"""A Schur form made fit for a function with a branch cut, and block rows in its basis.

The eigenvalues that count as zero are found, and those on the cut. A null space is moved to a harmless eigenvalue,
so that every later step sees a nonsingular triangular matrix.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._algorithms.general import verdict
from jaxmatfun._algorithms.general.branch_cuts import Found
from jaxmatfun._algorithms.general.schur import deflation
from jaxmatfun._algorithms.linalg import pseudospectrum, structure, triangular
from jaxmatfun._algorithms.linalg.schur import schur_form
from jaxmatfun._core import dense, loops
from jaxmatfun._core.block_rows.block_row import BlockRow

# Eigenvalues that differ by less than this share of their size are not separated: Davies and Higham's choice (2003).
_CLUSTER_WIDTH = 0.1
# Gaps within this factor of the smallest are closed in one round, so that the rounds are few at any size.
_JOINED_AT_ONCE = 16


class Factors(NamedTuple):
    """A = left T right. The flags are columns."""

    t: Array
    left: Array
    right: Array | None  # None for the adjoint of a unitary `left`
    projector: Array | None  # onto T's null space; None for a function that has no value at zero
    null: Array
    on_cut: Array
    level: Array  # the smallest modulus of another eigenvalue, which is where the null space is moved to

    @staticmethod
    def blank(like: Array, *, singular: bool, unitary: bool = True) -> "Factors":
        zeros, flags = jnp.zeros_like(dense.to_complex(like)), jnp.zeros((*like.shape[:-1], 1), bool)
        level = jnp.zeros_like(like.real[..., :1, :1])
        return Factors(zeros, zeros, None if unitary else zeros, zeros if singular else None, flags, flags, level)

    def without(self, dropped: Array) -> "Factors":
        """The factors with these rows and columns of T made zero, as a part of its null space."""
        t, null = jnp.where(dropped | dropped.mT, 0, self.t), self.null | dropped
        projector = deflation.null_projector(t, null, deflation.null_vectors(t, null))
        return Factors(t, self.left, self.right, projector, null, self.on_cut & ~null, _level(t, null))

    def rotate_in(self, x: BlockRow) -> "Triangular":
        u = x.sandwich_upper(self._right, self.left).replace(base=self.t).filled()
        if self.projector is None:
            return Triangular(u, None, self)
        u, projector = deflation.moved_to(self.level, u, self.null, self.projector)
        return Triangular(u.filled(), projector, self)

    def rotate_out(self, y: BlockRow, like: Any) -> BlockRow:
        """Real if `like` is."""
        y = y.map(lambda block: dense.sandwich(self.left, block, self._right))
        return (y if dense.is_complex(like) else y.map(jnp.real)).filled()

    @property
    def _right(self) -> Array:
        return dense.adjoint(self.left) if self.right is None else self.right


class Triangular(NamedTuple):
    """A nonsingular block row with a triangular base, and that of the projector onto what was its null space."""

    x: BlockRow
    null_projector: BlockRow | None
    factors: Factors

    @property
    def logarithms(self) -> Array:
        """Eigenvalues on the cut continue the branch from above, to whichever side rounding moved them."""
        eigenvalues, on_cut = dense.diagonal(self.x.base), self.factors.on_cut
        return jnp.where(on_cut, jnp.log(-eigenvalues) + 1j * jnp.pi, jnp.log(eigenvalues))

    def off_null_space(self, y: BlockRow, at_level: Array, diagonal: Array) -> BlockRow:
        """f(X), less what f is on the null space, with the diagonal that the scalar function gives."""
        y = y if self.null_projector is None else y - self.null_projector * at_level
        return y.replace(base=jnp.where(dense.on_diagonal(y.n), jnp.where(self.factors.null, 0, diagonal), y.base))


class OfFactor(NamedTuple):
    """What a function makes of the triangular matrix."""

    value: BlockRow
    root: Array  # the first square root that it took
    decisions: Any


def by_schur_form(
    a: Array,
    of_factor: Callable[[Triangular], OfFactor],
    *,
    singular: bool,
    is_flat_at_zero: Array | bool = False,
    basis: Callable[[Factors], Factors] = lambda factors: factors,
) -> Found:
    """f(A) from a Schur form, with the factors and f's own decisions. `singular` tells whether zero has a result."""
    factors, regular = _factorise(a, is_flat_at_zero, singular=singular)
    q, factors = factors.left, basis(factors)
    y, root, decisions = of_factor(factors.rotate_in(BlockRow.of(a)))
    # If rounding has split a Jordan block at zero, the root is huge.
    growth = dense.unit_roundoff(a.dtype) ** (1 / 3) * dense.total(dense.squared_modulus(root))
    moderate = growth <= a.shape[-1] * jnp.maximum(dense.frobenius_norm(factors.t), factors.level)
    valid = (regular | moderate) if singular else regular & dense.everywhere(~factors.null)
    value = factors.rotate_out(y, a).base * dense.nan_unless(valid, a.dtype)
    has_the_dtype = dense.is_complex(a) | dense.everywhere(~factors.on_cut)
    doubt = (
        regular
        & has_the_dtype
        & is_doubtful(a, jnp.where(dense.everywhere(factors.null), jnp.inf, factors.level), value)
    )
    return Found(value, (factors, decisions), doubt, q, has_the_dtype, is_flat_at_zero)


def is_doubtful(a: Array, distances: Array, y: Array) -> Array:
    """`verdict.is_doubtful`, for an f that varies on the scale of the eigenvalues' distances from its singularity."""
    size = jnp.sqrt(verdict.departure(a)) / dense.smallest(distances)
    return verdict.is_doubtful(size, y) & dense.everywhere(jnp.isfinite(y))


def _factorise(a: Array, is_flat_at_zero: Array | bool, *, singular: bool) -> tuple[Factors, Array]:
    """The factors, and whether A is nonsingular but for eigenvalues that are exactly zero."""
    form = schur_form(a)
    null, on_cut, regular, barely_regular = pseudospectrum.exclusions(a, form, with_null=singular)
    t, projector, is_excluded = form.t, None, ~(dense.diagonal(form.t).real > 0)
    # All the exponents of one matrix share its factors.
    shared = [i for i, size in enumerate(regular.shape) if size == 1]
    barely_regular &= jnp.all(is_flat_at_zero | jnp.zeros_like(regular), shared, keepdims=True)

    def deflated() -> tuple[Array, Array, Array]:
        t, fewer, vectors = deflation.null_space(form.t, null, form.exact)
        # If no null space is near, the eigenvalues of a matrix that is nonsingular as it stands are taken as they are.
        stands = barely_regular & ~dense.everywhere(jnp.isfinite(t)) & dense.everywhere(~(null & is_excluded))
        projector = deflation.null_projector(t, fewer, vectors)
        return jnp.where(stands, form.t, t), fewer & ~stands, jnp.where(stands, 0, projector)

    if singular:
        t, null, projector = lax.cond(jnp.any(null), deflated, lambda: (form.t, null, 0 * form.t))
        regular |= barely_regular & dense.everywhere(~null)
    return Factors(t, form.q, None, projector, null, on_cut, _level(t, null)), regular


def _level(t: Array, null: Array) -> Array:
    smallest = dense.smallest(jnp.where(null, jnp.inf, jnp.abs(dense.diagonal(t))))
    return jnp.where(dense.everywhere(null), 1, smallest)


def with_scales_apart(factors: Factors, p: Array, order: int) -> Factors:
    """The factors in a basis that keeps eigenvalues of unlike size apart, where that pays.

    For p > 1 the derivatives of X^p are moderate where those of its roots are huge, at the small eigenvalues. So are
    its entries, if those eigenvalues are coupled to each other. Where T couples them to large ones, the huge terms
    cancel. Parting two eigenvalues loses the square of an entry of the new basis. Pairs for which that is more are
    joined, the closest first, as in Bavely and Stewart (1979).
    """
    t, null = factors.t, factors.null
    eigenvalues = jnp.where(null, 0, dense.diagonal(t))
    gaps, sizes = jnp.abs(eigenvalues - eigenvalues.mT), jnp.maximum(jnp.abs(eigenvalues), factors.level)
    larger, excess = jnp.maximum(sizes, sizes.mT), jnp.maximum(p.real - 1, 0)
    ratios = jnp.where(null != null.mT, dense.largest(sizes) / factors.level, larger / jnp.minimum(sizes, sizes.mT))
    cancelled = ratios ** jnp.minimum(excess, order) * (larger / dense.largest(sizes)) ** excess
    worth = jnp.maximum(cancelled, jnp.minimum(ratios, verdict.TOLERATED_LOSS**2))

    def join_the_closest(state: _Joining) -> _Joining:
        together = structure.reachable(state.links)
        v, d = triangular.decouple(t + jnp.zeros(together.shape, t.dtype), together)
        costly = ~together & ~(dense.squared_modulus(v) <= worth)
        joined = costly & ~(gaps > _JOINED_AT_ONCE * dense.smallest(jnp.where(costly, gaps, jnp.inf)))
        return _Joining(together | joined | joined.mT, v, d, jnp.any(joined))

    is_finite = dense.everywhere(jnp.isfinite(t))
    is_needless = ~(excess > 0) | ~is_finite
    near = (gaps <= _CLUSTER_WIDTH * jnp.maximum(jnp.abs(eigenvalues), jnp.abs(eigenvalues.mT))) | is_needless
    blank = jnp.zeros(near.shape, t.dtype)
    together, v, d, _ = loops.while_loop(
        lambda state: state.is_open, join_the_closest, _Joining(near, blank, blank, True)
    )
    # A null space that is a cluster of its own is exactly that.
    d = jnp.where(is_finite & null & jnp.all(~together | null.mT, axis=-1, keepdims=True), 0, d)
    return factors._replace(
        t=d,
        left=dense.matmul(factors.left, v),
        right=dense.matmul(triangular.inverse(v), dense.adjoint(factors.left)),
        projector=deflation.null_projector(d, null, deflation.null_vectors(d, null)),
    )


class _Joining(NamedTuple):
    links: Array
    v: Array
    d: Array
    is_open: Any
