"""The leading singular subspaces of a tall or square matrix: bases with A V = U N and Aᴴ U = V N'.

As for an eigenspace, only rows across the cut divide: by σ_i - σ_j and σ_i + σ_j, and beyond the thin factors by σ_j.
Fewer than k values may be kept, at low rank or beside a tie. The other columns are zero until the last step.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._algorithms.hermitian.projector import reciprocal_gaps
from jaxmatfun._algorithms.linalg import svd
from jaxmatfun._algorithms.linalg.eigh import rounding_level, uncertainties
from jaxmatfun._algorithms.subspaces.gauge import Factored, drift, towards, unit_columns
from jaxmatfun._core import checks, dense, rare
from jaxmatfun._core.binding import implicit, placement, primitive
from jaxmatfun._core.settings import under_own_settings

# Singular values at the rounding level count as zero. Up to this many times that level, a small gap between two is put
# down to rounding too, and does not count as a tie.
_BLUR = 4


class _Values(NamedTuple):
    """The frozen SVD, with falling singular values, and which of them are kept."""

    u: Array
    values: Array
    v: Array
    is_kept: Array  # a row of length k
    one_or_nan: Array  # NaN if the cut splits a tie


class _Bases(NamedTuple):
    u: Array
    v: Array
    small: Array
    small_adjoint: Array


@dataclasses.dataclass(frozen=True)
class Cut:
    k: int
    drops_ties: bool
    names: tuple[str, ...]  # those of "rtol" and "gap" that are given

    def __call__(self, a: Array, *shares: Array) -> tuple[_Values, Array, Factored, Array]:
        """The SVD and its cut, the reference for V, V's overlap with it, and which columns are not zero in the end."""
        u, values, v = svd.decompose(a, in_order=True)
        level, places, given = (
            rounding_level(values),
            dense.index_grid(self.k)[0],
            dict(zip(self.names, shares, strict=True)),
        )
        doubt, own = uncertainties(a, values, u, v), values[..., : self.k, :]

        def following(column: Array) -> Array:
            return jnp.concatenate([column, 0 * column[..., :1, :] - jnp.inf], axis=-2)[..., 1 : self.k + 1, :]

        # What counts as zero is exactly that, and any other value is apart from it.
        lowest = lax.cummin(values - doubt, axis=a.ndim - 2)[..., : self.k, :]
        highest = lax.cummax(jnp.where(values > 0, values + doubt, -jnp.inf), axis=a.ndim - 2, reverse=True)
        may_end, may_drop = (lowest > following(highest)) & (own > 0), own[..., -1:, :] <= _BLUR * level
        is_large = own == own
        if "rtol" in given:
            least = given["rtol"] * own[..., :1, :]
            is_large, may_drop = own > least, may_drop | (following(values)[..., -1:, :] <= least)
        if "gap" in given:
            may_end &= own - following(values) > given["gap"] * own
        count = dense.largest(jnp.where(may_end & is_large, places + 1, 0))
        holds = (count == self.k) | (self.drops_ties or "gap" in given) | may_drop
        for share in shares:
            holds &= share >= 0
        is_kept = places.mT < count
        columns = jnp.where(is_kept, unit_columns(jnp.where(is_kept, v[..., : self.k], 0), count), 0)
        overlap = jnp.where(
            is_kept & is_kept.mT, dense.matmul(dense.adjoint(v[..., : self.k]), columns), places == places.mT
        )
        one_or_nan = dense.nan_unless(holds & (level == level), a.dtype)
        return _Values(u, values, v, is_kept, one_or_nan), columns, Factored.of(overlap, 0), is_large.mT

    @property
    def completes(self) -> bool:
        """Whether a column that is not kept can be other than zero."""
        return not self.names or (self.drops_ties and "gap" not in self.names)


def truncated(cut: Cut, shares: list[Array], a: Array, reference: Array | None = None) -> tuple[Array, Array, Array]:
    """U, S and V, for a matrix of any shape."""
    is_wide = a.shape[-2] < a.shape[-1]
    tall = dense.adjoint(a) if is_wide else a
    frozen, columns, overlap, is_large = primitive.freeze(cut, tall, *shares)
    u, s, v = _kept_part(tall, frozen, columns, overlap)
    u, v, is_kept = *((v, u) if is_wide else (u, v)), frozen.is_kept
    one_or_nan = frozen.one_or_nan
    if reference is not None:
        one_or_nan *= dense.nan_unless(dense.everywhere(jnp.isfinite(reference)), a.dtype)
        u, s, v = _turned(u, s, v, reference, is_kept)
    if cut.completes:
        rest = _completion(u, is_kept) if reference is None else _completion_near(u, reference, ~is_kept)
        u, v = _completed(u, *rest), _completed(v, *_completion(v, is_kept))
        u, v = (jnp.where(is_large, x, 0) if cut.names else x for x in (u, v))
        if tall.shape[-2] == cut.k:
            s = _with_null_block(s, a, u, v, is_kept)
    return u * one_or_nan, s * one_or_nan, v * one_or_nan


@jax.jit
@under_own_settings
@placement.automatic
def _turned(u: Array, s: Array, v: Array, reference: Array, is_kept: Array) -> tuple[Array, Array, Array]:
    """The kept part, in the basis that is nearest to the reference."""
    spare = _spare_columns(u)
    overlap, other = (dense.matmul(dense.adjoint(u), jnp.where(is_kept, x, 0)) for x in (reference, spare))
    turn = towards(overlap, other, reference, is_kept) + jnp.where(is_kept, 0, dense.on_diagonal(s.shape[-1]))
    turn = primitive.freeze(Factored.of, turn).isometry(turn) * (is_kept & is_kept.mT)
    s = primitive.symmetrise(dense.sandwich(dense.adjoint(turn), s, turn))
    return dense.matmul(u, turn), s, dense.matmul(v, turn)


@jax.jit
@under_own_settings
@placement.automatic
def _completion_near(basis: Array, reference: Array, is_wanted: Array) -> tuple[Array, Factored]:
    """As `_completion`, with the columns that are nearest to the reference."""
    target, spare = (_beside(basis, jnp.where(is_wanted, x, 0)) - basis for x in (reference, _spare_columns(basis)))
    columns = jnp.where(is_wanted, towards(target, spare, reference, is_wanted), 0)
    return columns, primitive.freeze(Factored.of, _beside(basis, columns))


def _spare_columns(like: Array) -> Array:
    return checks.with_rank(dense.scattered(like.shape[-2:], like.dtype, [1]), like.ndim)


@jax.jit
@under_own_settings
@placement.automatic
def _kept_part(a: Array, frozen: _Values, columns: Array, overlap: Factored) -> tuple[Array, Array, Array]:
    k, is_kept = columns.shape[-1], frozen.is_kept
    own, identity = frozen.values[..., :k, :], jnp.broadcast_to(jnp.eye(k, dtype=a.dtype), overlap.v.shape)
    small = jnp.where(is_kept, dense.diagonal_matrix(own), 0).astype(a.dtype)
    start = _Bases(jnp.where(is_kept, frozen.u[..., :k], 0), jnp.where(is_kept, frozen.v[..., :k], 0), small, small)
    u, v, small, _ = implicit.solution(_equation, implicit.ByInverse(_inverse), start, a, frozen)
    # V turns towards its reference, and U with it and as much more as keeps S Hermitian.
    turn = overlap.isometry(dense.matmul(dense.adjoint(v), columns)) * (is_kept & is_kept.mT)
    twist = Factored(identity, jnp.where(is_kept.mT, own, 1), identity).isometry(small)
    left = dense.matmul(twist, turn)
    s = primitive.symmetrise(dense.sandwich(dense.adjoint(left), small, turn))
    return dense.matmul(u, left), s, dense.matmul(v, turn)


def _equation(found: _Bases, a: Array, frozen: _Values) -> _Bases:
    u, v, small, small_adjoint = found
    own_u, own_v = (jnp.where(frozen.is_kept, x[..., : u.shape[-1]], 0) for x in (frozen.u, frozen.v))
    return _Bases(
        dense.matmul(a, v) - dense.matmul(u, small),
        dense.matmul(dense.adjoint(a), u) - dense.matmul(v, small_adjoint),
        drift(u, u, own_u),
        drift(v, v, own_v),
    )


def _inverse(changes: _Bases, frozen: _Values) -> _Bases:
    """For changes U X and V Y, the two residuals are σ_i Y_ij - X_ij σ_j and σ_i X_ij - Y_ij σ_j, less those of N."""
    u, values, v, is_kept, _ = frozen
    n, k = values.shape[-2], is_kept.shape[-1]
    own, is_inside = values[..., :k, :], is_kept & is_kept.mT
    crosses = is_kept & (dense.index_grid(n)[0] >= dense.total(is_kept.astype(np.int32)))
    p, q = dense.matmul(dense.adjoint(u), changes.u), dense.matmul(dense.adjoint(v), changes.v)
    total = (p + q) * reciprocal_gaps(values, own, crosses) / 2
    difference = (p - q) * reciprocal_gaps(values, -own, crosses) / 2
    x, y = (jnp.where(is_inside, inside, 0) for inside in (changes.small, changes.small_adjoint))
    below = [(0, 0)] * (x.ndim - 2) + [(0, n - k), (0, 0)]
    of_u, of_v = total - difference + jnp.pad(x, below), total + difference + jnp.pad(y, below)
    if u.shape[-2] > n:
        reciprocals = reciprocal_gaps(0 * own[..., :1, :], own, is_kept)
        change_of_u = dense.matmul(u, of_u - p * reciprocals) + changes.u * reciprocals
    else:
        change_of_u = dense.matmul(u, of_u)
    return _Bases(
        change_of_u,
        dense.matmul(v, of_v),
        jnp.where(is_inside, own * y - x * own.mT - p[..., :k, :], 0),
        jnp.where(is_inside, own * x - y * own.mT - q[..., :k, :], 0),
    )


def _completion(basis: Array, is_kept: Array) -> tuple[Array, Factored]:
    """Unit columns in the places that are not kept, and the factors of the basis with those beside it."""
    return primitive.freeze(_unit_completion, basis, is_kept)


def _unit_completion(basis: Array, is_kept: Array) -> tuple[Array, Factored]:
    def find() -> tuple[Array, Factored]:
        columns = jnp.where(is_kept, 0, unit_columns(basis, dense.total(is_kept.astype(np.int32))))
        return columns, Factored.of(_beside(basis, columns))

    k = basis.shape[-1]
    identity = jnp.broadcast_to(jnp.eye(k, dtype=basis.dtype), (*basis.shape[:-2], k, k))
    return rare.branch(
        ~is_kept, find, (jnp.zeros_like(basis), Factored(basis, jnp.ones_like(identity.real[..., :1]), identity))
    )


@placement.automatic
def _with_null_block(s: Array, a: Array, u: Array, v: Array, is_kept: Array) -> Array:
    """If nothing of a square A is cut, S is Uᴴ A V. Its null block then moves when a direction raises the rank."""
    whole = dense.sandwich(dense.adjoint(u), a, v)
    return jnp.where(is_kept | is_kept.mT, s, whole - lax.stop_gradient(whole))


def _beside(basis: Array, columns: Array) -> Array:
    return basis + columns - dense.matmul(basis, dense.matmul(dense.adjoint(basis), columns))


@jax.jit
@under_own_settings
@placement.automatic
def _completed(basis: Array, columns: Array, factored: Factored) -> Array:
    return factored.isometry(_beside(basis, columns))
