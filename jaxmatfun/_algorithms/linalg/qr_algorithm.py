"""The complex Schur form in plain JAX: Householder steps to Hessenberg form, then QR sweeps with many shifts.

It is for the platforms that have no other, where a step costs its launches and hardly its arithmetic. So a step turns
many pairs of rows at once: a sweep sends a chain of bulges, one for each shift, down every unreduced block. The whole
takes some 30 n steps, where one bulge at a time takes 3 n². It uses no matrix product, so the precision of those does
not enter.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._core import dense, loops

# LAPACK's limit on the sweeps. An eigenvalue usually takes two or three.
_MOST_SWEEPS_PER_EIGENVALUE = 30
# After this many sweeps without a new eigenvalue, an unrelated shift breaks the cycle.
_PATIENCE = 10
# A block takes one shift for every so many rows. More shifts save few steps, and add rounding errors.
_ROWS_PER_SHIFT = 5
# The steps between two tests of a sweep's loop. Those past its end turn nothing.
_STRIDE = 8
# Above this cosine, one plus the excess cancels by less than a bit.
_SLIGHT = 0.7


class _Blocks(NamedTuple):
    """Columns that give, for each index, the ends of its unreduced block."""

    first: Array
    last: Array


class _Progress(NamedTuple):
    h: Array
    q: Array
    blocks: _Blocks
    idle: Array  # for each index, the sweeps since its block last split
    sweeps: Array


def qr_algorithm(a: Array) -> tuple[Array, Array]:
    """T and Q of a finite complex matrix. T is NaN if the sweeps did not converge."""
    n = a.shape[-1]
    identity = jnp.broadcast_to(dense.on_diagonal(n), a.shape).astype(a.dtype)
    if n == 1:
        return a, identity
    scale = dense.power_of_two(dense.exponent(dense.largest(jnp.abs(a))), a.dtype)
    h, q = loops.fori_loop(0, n - 2, _reflect, (a / scale, identity))

    def advance(state: _Progress) -> _Progress:
        h, q = _sweep(state)
        h, blocks = _deflate(h)
        is_same = (blocks.first == state.blocks.first) & (blocks.last == state.blocks.last)
        return _Progress(h, q, blocks, jnp.where(is_same, state.idle + 1, 0), state.sweeps + 1)

    def is_open(state: _Progress) -> Array:
        return jnp.any(state.blocks.first < state.blocks.last) & (
            state.sweeps < _MOST_SWEEPS_PER_EIGENVALUE * max(n, 10)
        )

    h, blocks = _deflate(h)
    h, q, blocks, *_ = loops.while_loop(
        is_open, advance, _Progress(h, q, blocks, 0 * blocks.last, jnp.zeros((), np.int32))
    )
    return jnp.triu(h) * (scale * dense.nan_unless(dense.everywhere(blocks.first == blocks.last), a.dtype)), q


def _reflect(k: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
    """Clear column k below its subdiagonal."""
    rows, columns = dense.index_grid(both[0].shape[-1])
    x = jnp.where(rows > k, lax.dynamic_slice_in_dim(both[0], k, 1, axis=-1), 0)
    needed = ~dense.everywhere((rows <= k + 1) | (x == 0))
    x = jnp.where(needed, x / jnp.where(needed, dense.largest(jnp.abs(x)), 1), 0)
    head = lax.dynamic_slice_in_dim(x, k + 1, 1, axis=-2)
    v = x + jnp.where(rows == k + 1, _phase(head) * dense.frobenius_norm(x), 0)
    w = v.conj() * (2 / jnp.where(needed, dense.total(dense.squared_modulus(v)), 1))
    h, q = (m - jnp.sum(m * v.mT, axis=-1, keepdims=True) * w.mT for m in both)
    h -= v * jnp.sum(w * h, axis=-2, keepdims=True)
    return jnp.where((columns == k) & (rows > k + 1), 0, h), q


def _band(h: Array, down: int, right: int) -> Array:
    """The column whose entry k is H[k + down, k + right], and zero where that lies outside."""
    n = h.shape[-1]
    start, count = max(-min(down, right), 0), n - max(down, right, 0) + min(down, right, 0)
    flat = h.reshape(*h.shape[:-2], n * n)[..., start * (n + 1) + down * n + right :: n + 1][..., :count]
    return jnp.pad(flat, [(0, 0)] * (h.ndim - 2) + [(start, n - start - count)])[..., None]


def _moved(x: Array, by: int, axis: int) -> Array:
    """Entry k is x[k + by], and zero where that lies outside."""
    widths = [(-by, by, 0) if i == x.ndim + axis else (0, 0, 0) for i in range(x.ndim)]
    return lax.pad(x, jnp.zeros((), x.dtype), widths)


def _deflate(h: Array) -> tuple[Array, _Blocks]:
    """Drop negligible subdiagonal entries, and find the blocks that are left."""
    n, info = h.shape[-1], jnp.finfo(h.dtype)
    upper, lower, size, above = _band(h, -1, -1), _band(h, 0, 0), jnp.abs(_band(h, 0, -1)), jnp.abs(_band(h, -1, 0))
    beside = jnp.abs(upper) + jnp.abs(lower)
    # Ahues and Tisseur's test: the entry must not move the lower eigenvalue in its last digit either.
    scale = beside + size + above
    harmless = size * (above / scale) <= info.eps * jnp.abs(lower) * (jnp.abs(upper - lower) / scale)
    starts = (size <= info.tiny / info.eps) | ((size <= info.eps * beside) & harmless)
    rows, columns = dense.index_grid(n)
    first = jnp.max(jnp.where(starts.mT & (columns <= rows), columns, 0), axis=-1, keepdims=True)
    last = jnp.min(jnp.where(starts.mT & (columns > rows), columns, n), axis=-1, keepdims=True) - 1
    return jnp.where(starts & (rows == columns + 1), 0, h), _Blocks(first, last)


def _shifts(h: Array, idle: Array) -> Array:
    """Wilkinson's shift at each index: of the 2×2 block that ends there, the eigenvalue nearer that entry."""
    corner, below = _band(h, 0, 0), _band(h, 0, -1)
    half_gap, coupling = (_band(h, -1, -1) - corner) / 2, jnp.sqrt(_band(h, -1, 0)) * jnp.sqrt(below)
    scale = jnp.where(coupling == 0, 1, jnp.maximum(jnp.abs(coupling), jnp.abs(half_gap)))
    x, y = half_gap / scale, coupling / scale
    root = jnp.sqrt(x * x + y * y)
    farther = x + jnp.where((x.conj() * root).real < 0, -root, root)
    wilkinson = corner - coupling * y / jnp.where(coupling == 0, 1, farther)
    return jnp.where(idle % _PATIENCE == _PATIENCE - 1, corner + (0.75 + 0.4j) * jnp.abs(below), wilkinson)


def _sweep(state: _Progress) -> tuple[Array, Array]:
    """Chase each block's bulges, two rows apart, from its first row out of its last. Other rows stay as they are."""
    (first, last), places = state.blocks, dense.index_grid(state.h.shape[-1])[0]
    shifts = _shifts(state.h, state.idle)
    # A block that does not split goes on with one shift, whose convergence is well known.
    counts = jnp.where(state.idle < _PATIENCE - 1, jnp.maximum((last - first + 1) // _ROWS_PER_SHIFT, 1), 1)
    steps = jnp.max(jnp.where(first < last, last - first + 2 * (counts - 1), 0))

    def turn(step: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        # A rotation turns row `upper` and the next. The first bulge got there `behind` steps ago. Each of the two rows
        # finds that rotation by itself, as handing it on would take further kernels.
        (h, q), n = both, len(places)
        is_second = (step - (places - first)) % 2 == 1
        behind, upper = step - (places - first) + is_second, places - is_second
        entries = upper * n + jnp.maximum(upper - 1, first) + np.array([0, n], np.int32)
        x, y = jnp.split(_taken(h.reshape(*h.shape[:-2], n * n, 1), entries), 2, axis=-1)
        x = jnp.where(upper == first, x - _taken(shifts, last - (counts - 1) + behind // 2), x)
        turns = (behind >= 0) & (behind < 2 * counts) & (first <= upper) & (upper < last)
        size, tiny = jnp.abs(x), jnp.finfo(x.dtype).tiny
        turns &= dense.magnitude(y) > 2 * tiny  # so that the reciprocals are finite
        over_length = 1 / jnp.where(turns, jnp.hypot(size, jnp.abs(y)), 1)
        cosine, sine = (
            jnp.where(turns, size * over_length, 1),
            jnp.where(turns, _phase(x) * (y.conj() * over_length), 0),
        )
        other = jnp.where(is_second, -sine.conj(), sine)
        return _rotated(h, q, *lax.optimization_barrier((cosine, other, turns & is_second)))

    def stride(number: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        return loops.fori_loop(0, length, lambda step, both: turn(number * length + step, both), both)

    length = min(_STRIDE, len(places) - 1)
    return loops.fori_loop(np.int32(0), -(-steps // length), stride, (state.h, state.q))


def _taken(column: Array, places: Array) -> Array:
    return jnp.take_along_axis(column, places, axis=-2, mode="clip")


def _rotated(h: Array, q: Array, own: Array, other: Array, is_second: Array) -> tuple[Array, Array]:
    """G H Gᴴ and Q Gᴴ, for the G whose rows have `own` on the diagonal, and `other` in their partner's column."""
    rows, columns = dense.index_grid(h.shape[-1])
    # A cosine near one is held as 1 + excess. Rounded, it would lengthen the vectors a little in every rotation.
    is_slight = own > _SLIGHT
    own, excess = jnp.where(is_slight, 1, own), jnp.where(is_slight, -dense.squared_modulus(other) / (1 + own), 0)

    def turned(m: Array, axis: int, own: Array, excess: Array, other: Array, is_second: Array) -> Array:
        return m * own + (m * excess + jnp.where(is_second, _moved(m, -1, axis), _moved(m, 1, axis)) * other)

    def from_the_right(m: Array) -> Array:
        return turned(m, -1, own.mT, excess.mT, other.mT.conj(), is_second.mT)

    h = turned(h, -2, own, excess, other, is_second)
    return from_the_right(jnp.where(is_second & (rows == columns + 2), 0, h)), from_the_right(q)


def _phase(z: Array) -> Array:
    size, tiny = jnp.abs(z), jnp.finfo(z.dtype).tiny
    return jnp.where(size < tiny, 1, z * (1 / jnp.maximum(size, tiny)))
