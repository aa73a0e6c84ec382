"""The logarithm L of a unitary matrix Q, and how L changes when Q turns. Both are constant to every derivative.

With eigenvalues exp(iθ), a skew turn Ω = Qᴴ dQ changes L by the weights id / (1 - exp(-id)), where d = θᵢ - θⱼ. That is
singular at d = 2π, as between the two eigenvalues of a real plane at a half turn. But a real skew Ω has no part there.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._algorithms.linalg import eigh, svd
from jaxmatfun._core import dense, loops
from jaxmatfun._core.backend import cpu
from jaxmatfun._core.dense import skew_part

# An angle θ is found from its sine as θ, or near a half turn as π - θ. The eigenvalues are parted into those two groups
# at the widest gap between their cosines in this range. There θ / sin θ is below 5, and (π - θ) / sin θ below 1.3.
_BORDERS = -0.85, -0.45


class Rotation(NamedTuple):
    """A real matrix of at most three rows, which turns one plane."""

    logarithm: Array
    weight: Array  # of the double commutator with L

    @staticmethod
    def of(q: Array) -> "Rotation":
        # At a half turn each entry takes its sign from a difference that cancels, so all must see the same one.
        n, q = q.shape[-1], cpu.materialise(q)
        r = [
            [q[..., i, j] if max(i, j) < n else jnp.full_like(q[..., 0, 0], i == j) for j in range(3)] for i in range(3)
        ]
        trace, pairs = r[0][0] + r[1][1] + r[2][2], ((2, 1), (0, 2), (1, 0))
        sines = [r[i][j] - r[j][i] for i, j in pairs]
        # Each row is a multiple of the quaternion. That with the largest diagonal entry keeps its digits at any angle.
        rows = [[sines[i], *(r[i][j] + r[j][i] + (1 - trace) * (i == j) for j in range(3))] for i in range(3)]
        chosen, largest = [1 + trace, *sines], 1 + trace
        for i, row in enumerate(rows, start=1):
            chosen = [jnp.where(row[i] > largest, new, old) for new, old in zip(row, chosen, strict=True)]
            largest = jnp.maximum(largest, row[i])
        (cosine, *axis), sine = chosen, jnp.sqrt(sum(x * x for x in chosen[1:]))
        is_slight = sine < math.sqrt(dense.unit_roundoff(q.dtype))
        half = jnp.arctan2(sine, jnp.abs(cosine))
        ratio = jnp.where(is_slight, 1 / jnp.abs(cosine), half / sine)
        weight = jnp.where(is_slight, 0, (1 - ratio * jnp.abs(cosine)) / (2 * half) ** 2)
        determinant = sum(r[0][i] * (r[1][i - 2] * r[2][i - 1] - r[1][i - 1] * r[2][i - 2]) for i in range(3))
        x, y, z = (jnp.where(determinant > 0, jnp.where(cosine < 0, -2, 2) * ratio, jnp.nan) * part for part in axis)
        logarithm = jnp.stack([0 * x, -z, y, z, 0 * x, -x, -y, x, 0 * x], axis=-1).reshape(*x.shape, 3, 3)
        return Rotation(logarithm[..., :n, :n], weight[..., None, None])

    def change(self, turn: Array) -> Array:
        once = 2 * skew_part(dense.matmul(self.logarithm, turn))
        return turn + once / 2 + 2 * self.weight * skew_part(dense.matmul(self.logarithm, once))


class Unitary(NamedTuple):
    logarithm: Array
    vectors: Array
    weights: Array  # NaN if there is no derivative

    @staticmethod
    def of(q: Array) -> "Unitary":
        rough, u = _rough_logarithm(q), dense.unit_roundoff(q.dtype)
        angles, w = eigh.decompose(-1j * rough)
        halves, level = (angles - angles.mT) / 2, math.pi * eigh.rounding_share(q.shape[-1], q.dtype)
        is_singular, sines = jnp.abs(halves) > math.pi - level, jnp.sin(halves)
        weights = jnp.where(is_singular, 0, jnp.where(halves == 0, 1, halves / sines) * jnp.exp(1j * halves))
        # One Newton step takes out what parting the cosines has cost, where the weights leave it accurate.
        miss = skew_part(jnp.exp(-1j * angles) * dense.sandwich(dense.adjoint(w), q, w))
        step = dense.diagonal_matrix(1j * angles) + jnp.where(jnp.abs(weights) < u**-0.25, weights * miss, 0)
        logarithm = skew_part(_like(q, dense.sandwich(w, step, dense.adjoint(w))))
        # A tiny logarithm keeps its own digits without that step.
        logarithm = jnp.where(dense.largest(jnp.abs(angles)) < 1, rough, logarithm)
        is_smooth = dense.total(is_singular.astype(np.int32)) <= (0 if dense.is_complex(q) else 2)
        return Unitary(logarithm, w, weights * dense.nan_unless(is_smooth, q.dtype))

    def change(self, turn: Array) -> Array:
        w, back = self.vectors, dense.adjoint(self.vectors)
        return skew_part(_like(turn, dense.sandwich(w, self.weights * dense.sandwich(back, turn, w), back)))


def decompose(q: Array) -> Rotation | Unitary:
    return Unitary.of(q) if dense.is_complex(q) or q.shape[-1] > 3 else Rotation.of(q)


def _like(q: Array, x: Array) -> Array:
    return x if dense.is_complex(q) else x.real


def _rough_logarithm(q: Array) -> Array:
    """The logarithm, to a few roundings.

    Q's skew part has the eigenvalues i sin θ. Those are scaled to θ, or for the angles near a half turn, which lie
    "behind", to θ ∓ π.
    """
    cosines, v = eigh.decompose(dense.hermitian_part(q))
    borders = np.linspace(*_BORDERS, q.shape[-1] + 2, dtype=cosines.dtype)
    rooms = jnp.min(jnp.abs(cosines - lax.expand_dims(borders, range(q.ndim - 1))), axis=-2, keepdims=True)
    is_behind = cosines < jnp.asarray(borders)[jnp.argmax(rooms, axis=-1, keepdims=True)]
    angles = jnp.arccos(jnp.minimum(jnp.where(is_behind, -cosines, cosines), 1))
    ratios = jnp.where(is_behind, -1, 1) * jnp.where(angles == 0, 1, angles / jnp.sin(angles))
    sines = jnp.where(is_behind == is_behind.mT, skew_part(dense.sandwich(dense.adjoint(v), q, v)), 0)
    behind = is_behind & is_behind.mT
    signs = _complex_signs(sines, behind) if dense.is_complex(q) else _quarter_turns(sines, behind)
    return skew_part(dense.sandwich(v, sines * (ratios + ratios.mT) / 2 + math.pi * signs, dense.adjoint(v)))


def _complex_signs(sines: Array, behind: Array) -> Array:
    """i times the sign of θ. An eigenvalue within rounding of -1 has θ = +π."""
    n = sines.shape[-1]
    values, w = eigh.decompose(jnp.where(behind, -1j * sines, dense.on_diagonal(n)))
    signed = jnp.where(values.mT < -eigh.rounding_share(n, sines.dtype), -w, w)
    return jnp.where(behind, 1j * dense.matmul(signed, dense.adjoint(w)), 0)


def _quarter_turns(sines: Array, behind: Array) -> Array:
    """`_complex_signs` for real planes: a skew square root of -I. NaN for a reflection, which has none."""
    n = sines.shape[-1]
    identity = jnp.where(behind, dense.on_diagonal(n), 0).astype(sines.dtype)
    generic = skew_part(lax.expand_dims(dense.scattered((n, n), sines.dtype, [1]), range(sines.ndim - 2))) / n**0.5

    def orthogonalise(is_second: Array, x: Array) -> Array:
        # A plane within rounding of a half turn comes out too short at first. Any pairing of such directions will do.
        lost = (identity + dense.matmul(x, x)) * is_second
        u, _, v = svd.decompose(jnp.where(behind, x + dense.sandwich(lost, generic, lost), dense.on_diagonal(n)))
        return jnp.where(behind, skew_part(dense.matmul(u, v.mT)), 0)

    found: Array = loops.fori_loop(0, 2, lambda count, x: orthogonalise(count > 0, x), jnp.where(behind, sines, 0))
    return found * dense.nan_unless(jnp.abs(dense.total(identity - found * found)) < 0.5, sines.dtype)
