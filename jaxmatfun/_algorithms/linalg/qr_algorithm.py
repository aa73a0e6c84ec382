"""The complex Schur form in plain JAX: Householder steps to Hessenberg form, then shifted QR sweeps.

It takes about 3n² small steps, one after another, and so is for the platforms that have no other. It uses no
matrix product, so the precision of those does not enter. H is stacked on Q, as both take the same column steps.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._core import dense, loops

# LAPACK's limit on the sweeps. An eigenvalue usually takes two or three.
_MOST_SWEEPS_PER_EIGENVALUE = 30
# After this many sweeps without a new eigenvalue, an unrelated shift breaks the cycle.
_PATIENCE = 10


def qr_algorithm(a: Array) -> tuple[Array, Array]:
    """T and Q of a finite complex matrix. T is NaN if the sweeps did not converge."""
    n = a.shape[-1]
    identity = jnp.broadcast_to(dense.on_diagonal(n), a.shape).astype(a.dtype)
    if n == 1:
        return a, identity
    scale = dense.power_of_two(dense.exponent(dense.largest(jnp.abs(a))), a.dtype)
    stacked = loops.fori_loop(0, n - 2, _reflect, jnp.concatenate([a / scale, identity], axis=-2))

    def iterate(state: tuple[Array, Array, Array, int]) -> tuple[Array, Array, Array, int]:
        stacked, previous, idle, count = state
        stacked, first, last = _deflate(stacked)
        idle = jnp.where(last == previous, idle + 1, 0)
        return _sweep(stacked, first, last, _shift(stacked[..., :n, :], last, idle)), last, idle, count + 1

    counter = jnp.zeros(scale.shape, np.int32)
    stacked, last, _, _ = loops.while_loop(
        lambda state: jnp.any(state[1] > 0) & (state[3] < _MOST_SWEEPS_PER_EIGENVALUE * max(n, 10)),
        iterate,
        (stacked, counter + n, counter, 0),
    )
    return jnp.triu(stacked[..., :n, :]) * (scale * dense.nan_unless(last == 0, a.dtype)), stacked[..., n:, :]


def _reflect(k: Array, stacked: Array) -> Array:
    """Clear column k below its subdiagonal."""
    n = stacked.shape[-1]
    rows, columns = dense.index_grid(n)
    x = jnp.where(rows > k, lax.dynamic_slice_in_dim(stacked[..., :n, :], k, 1, axis=-1), 0)
    needed = ~dense.everywhere((rows <= k + 1) | (x == 0))
    x = jnp.where(needed, x / jnp.where(needed, dense.largest(jnp.abs(x)), 1), 0)
    head = lax.dynamic_slice_in_dim(x, k + 1, 1, axis=-2)
    v = x + jnp.where(rows == k + 1, _phase(head) * dense.frobenius_norm(x), 0)
    w = v.conj() * (2 / jnp.where(needed, dense.total(dense.squared_modulus(v)), 1))
    stacked = stacked - jnp.sum(stacked * v.mT, axis=-1, keepdims=True) * w.mT
    h = stacked[..., :n, :] - v * jnp.sum(w * stacked[..., :n, :], axis=-2, keepdims=True)
    return stacked.at[..., :n, :].set(jnp.where((columns == k) & (rows > k + 1), 0, h))


def _deflate(stacked: Array) -> tuple[Array, Array, Array]:
    """Drop negligible subdiagonal entries, and find the first and last index of the lowest block that is left."""
    n = stacked.shape[-1]
    info, h = jnp.finfo(stacked.dtype), stacked[..., :n, :]
    below, on, above = (jnp.diagonal(h, offset, -2, -1)[..., None] for offset in (-1, 0, 1))
    upper, lower, size = on[..., :-1, :], on[..., 1:, :], jnp.abs(below)
    beside = jnp.abs(upper) + jnp.abs(lower)
    # Ahues and Tisseur's test: the entry must not move the lower eigenvalue in its last digit either.
    scale = beside + size + jnp.abs(above)
    harmless = size * (jnp.abs(above) / scale) <= info.eps * jnp.abs(lower) * (jnp.abs(upper - lower) / scale)
    negligible = (size <= info.tiny / info.eps) | ((size <= info.eps * beside) & harmless)
    places = dense.index_grid(n)[0][1:]
    last = dense.largest(jnp.where(negligible, 0, places))
    first = dense.largest(jnp.where(negligible & (places <= last), places, 0))
    steps = np.arange(n - 1)
    return stacked.at[..., steps + 1, steps].set(jnp.where(negligible, 0, below)[..., 0]), first, last


def _shift(h: Array, last: Array, idle: Array) -> Array:
    """Wilkinson's shift: the eigenvalue of the block's last 2×2 corner that is nearer its last entry."""

    def entry(i: int, j: int) -> Array:
        row = jnp.take_along_axis(h, last.clip(1) + i, axis=-2, mode="clip")
        return jnp.take_along_axis(row, last.clip(1) + j, axis=-1, mode="clip")

    corner, half_gap = entry(0, 0), (entry(-1, -1) - entry(0, 0)) / 2
    coupling = jnp.sqrt(entry(-1, 0)) * jnp.sqrt(entry(0, -1))
    scale = jnp.where(coupling == 0, 1, jnp.maximum(jnp.abs(coupling), jnp.abs(half_gap)))
    x, y = half_gap / scale, coupling / scale
    root = jnp.sqrt(x * x + y * y)
    farther = x + jnp.where((x.conj() * root).real < 0, -root, root)
    wilkinson = corner - coupling * y / jnp.where(coupling == 0, 1, farther)
    return jnp.where(idle % _PATIENCE == _PATIENCE - 1, corner + (0.75 + 0.4j) * jnp.abs(entry(0, -1)), wilkinson)


def _sweep(stacked: Array, first: Array, last: Array, shift: Array) -> Array:
    """Chase the bulge down each member's block. Outside it, a member's rotation is the identity."""
    n = stacked.shape[-1]
    _, columns = dense.index_grid(n)

    def rotate(k: Array, stacked: Array) -> Array:
        pair = lax.dynamic_slice_in_dim(stacked, k, 2, axis=-2)
        own, before = (lax.dynamic_slice_in_dim(pair, j, 1, axis=-1) for j in (k, jnp.maximum(k - 1, 0)))
        x = jnp.where(k == first, own[..., :1, :] - shift, before[..., :1, :])
        y = jnp.where(k == first, own[..., 1:, :], before[..., 1:, :])
        active = (first <= k) & (k < last) & (y != 0)
        length = jnp.where(active, jnp.hypot(jnp.abs(x), jnp.abs(y)), 1)
        cosine, sine = jnp.where(active, jnp.abs(x) / length, 1), jnp.where(active, _phase(x) * (y.conj() / length), 0)
        top, bottom = pair[..., :1, :], pair[..., 1:, :]
        cleared = jnp.where(active & (columns == k - 1), 0, cosine * bottom - sine.conj() * top)
        pair = jnp.concatenate([cosine * top + sine * bottom, cleared], axis=-2)
        stacked = lax.dynamic_update_slice_in_dim(stacked, pair, k, axis=-2)
        pair = lax.dynamic_slice_in_dim(stacked, k, 2, axis=-1)
        left, right = pair[..., :1], pair[..., 1:]
        pair = jnp.concatenate([cosine * left + sine.conj() * right, cosine * right - sine * left], axis=-1)
        return lax.dynamic_update_slice_in_dim(stacked, pair, k, axis=-1)

    # Twice as many steps as the blocks need on average, but the host waits for none of them.
    return loops.fori_loop(0, n - 1, rotate, stacked)


def _phase(z: Array) -> Array:
    size = jnp.where(z == 0, 1, jnp.abs(z))
    return jnp.where(z == 0, 1, lax.complex(z.real / size, z.imag / size))
