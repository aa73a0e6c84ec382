"""Jacobi's methods with each entry as a vector across the batch, for many tiny matrices."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._core import dense, loops
from jaxmatfun._core.backend import cpu

# Up to this size three rounds make a sweep. Above it, code for each entry takes too long to compile.
LARGEST = 4
# The most sweeps. Convergence is quadratic and takes under ten, so this only bounds the loop.
_MOST_SWEEPS = 30
# The sweeps that an accelerator takes untested, by the bits of the dtype: what the slowest of a thousand random
# matrices needs. A 2 × 2 takes one.
_USUAL_SWEEPS = {32: 4, 64: 5}

# Groups of arrays. Those of one group have one shape and dtype.
_State = tuple[list[Array], ...]


class _Method(NamedTuple):
    rotate: Callable[[_State, int, int], _State]
    reorder: Callable[[_State, Sequence[int]], _State]
    is_unfinished: Callable[[_State], Array]


def _converged(method: _Method, start: _State, n: int, usual: int) -> _State:
    """Sweeps until no member is unfinished. Each rotates every pair of n ≤ 4 indices, in rounds of disjoint pairs.

    The rounds are a loop, since an angle must be found from stored numbers. In straight code XLA computes an earlier
    rotation's result anew for the cosine and for the sine, with other fused products. Where that result has cancelled,
    the two then do not fit.
    """

    def run(stored: Callable[[list[Array]], Any]) -> _State:
        def play(_: Any, groups: Any) -> Any:
            state = tuple(map(list, groups))
            for p in range(0, n - 1, 2):
                state = method.rotate(state, p, p + 1)
            return tuple(map(stored, method.reorder(state, [1, 2, 0, 3][:n] if n > 2 else range(n))))

        def sweep(loop: tuple[Any, Array]) -> tuple[Any, Array]:
            return loops.fori_loop(0, 3, play, loop[0]) if n > 2 else play(0, loop[0]), loop[1] + 1

        def is_open(loop: tuple[Any, Array]) -> Array:
            return jnp.any(method.is_unfinished(tuple(map(list, loop[0])))) & (loop[1] < _MOST_SWEEPS)

        first = tuple(map(stored, start)), jnp.zeros((), np.int32)
        return tuple(map(list, loops.while_loop(is_open, sweep, first, loops.Pace(usual))[0]))

    # Each array of a loop's state takes a kernel. The CPU is fastest with one for each entry, and a GPU with few.
    return cpu.or_elsewhere(lambda: run(list), lambda: run(jnp.stack))


def _usual_sweeps(a: Array) -> int:
    return _USUAL_SWEEPS[jnp.finfo(a.dtype).bits] if a.shape[-1] > 2 else 1


def _rotation(b: Array, first: Array, second: Array) -> tuple[Array, Array, Array]:
    """The cosine and the sine that diagonalise [[first, b], [b*, second]], and by how much the diagonal spreads."""
    weight, half_gap = dense.squared_modulus(b), (second - first) / 2
    root = jnp.sqrt(half_gap**2 + weight)
    span = jnp.where(weight > 0, half_gap + jnp.where(half_gap < 0, -root, root), 1)
    # XLA never repeats a division. So the cosine and the sine share one tangent, even if b has cancelled to noise.
    tangent = lax.complex(b.real / span, b.imag / span) if dense.is_complex(b) else b / span
    cosine = 1 / jnp.sqrt(1 + dense.squared_modulus(tangent))
    return cosine, cosine * tangent, (b.conj() * tangent).real


def eigh(a: Array) -> tuple[Array, Array]:
    """Unsorted eigenvalues as a column, and the eigenvectors, of a Hermitian matrix of moderate size."""
    n, batch = a.shape[-1], a.shape[:-2]
    if n == 1:
        return a.real, jnp.ones_like(a)
    pairs = list(itertools.combinations(range(n), 2))

    def oriented(entry: Array, i: int, j: int) -> Array:
        """Between entry (i, j) and the one above the diagonal, which is stored for it."""
        return entry if i < j else entry.conj()

    def place(i: int, j: int) -> int:
        return pairs.index((min(i, j), max(i, j)))

    def rotate(state: _State, p: int, q: int) -> _State:
        """Annihilate entry (p, q)."""
        diagonal, above, vectors = map(list, state)
        b = above[place(p, q)]
        b = jnp.where(_is_significant(b, diagonal[p], diagonal[q]), b, 0)
        cosine, sine, spread = _rotation(b, diagonal[p], diagonal[q])
        diagonal[p], diagonal[q], above[place(p, q)] = diagonal[p] - spread, diagonal[q] + spread, jnp.zeros_like(b)
        for i in set(range(n)) - {p, q}:
            x, y = _turned(cosine, sine, *(oriented(above[place(i, j)], i, j) for j in (p, q)))
            above[place(i, p)], above[place(i, q)] = oriented(x, i, p), oriented(y, i, q)
        vectors[p], vectors[q] = _turned(cosine, sine, vectors[p], vectors[q])
        return diagonal, above, vectors

    def reorder(state: _State, order: Sequence[int]) -> _State:
        diagonal, above, vectors = state
        above = [oriented(above[place(order[i], order[j])], order[i], order[j]) for i, j in pairs]
        return [diagonal[i] for i in order], above, [vectors[i] for i in order]

    def is_unfinished(state: _State) -> Array:
        flags = [_is_significant(b, state[0][i], state[0][j]) for b, (i, j) in zip(state[1], pairs, strict=True)]
        return sum(flags[1:], flags[0])

    # An eigenvector has its components along the first axis.
    unit = [jnp.broadcast_to(x, (n, *batch)) for x in jnp.eye(n, dtype=a.dtype).reshape(n, n, *(1,) * len(batch))]
    start = [a[..., i, i].real for i in range(n)], [a[..., i, j] for i, j in pairs], unit
    diagonal, _, vectors = last = _converged(_Method(rotate, reorder, is_unfinished), start, n, _usual_sweeps(a))
    converged = dense.nan_unless(~is_unfinished(last), a.dtype)
    values = jnp.stack([x * converged for x in diagonal], axis=-1)
    return values[..., None], jnp.moveaxis(jnp.stack(vectors, axis=-1), 0, -2)


def _is_significant(b: Array, first: Array, second: Array) -> Array:
    """Whether b is large beside its own two diagonal entries. That keeps a graded matrix's small eigenvalues."""
    info = jnp.finfo(b.dtype)
    floor = float(info.tiny / info.eps)
    return dense.squared_modulus(b) > dense.unit_roundoff(b.dtype) ** 2 * jnp.abs(first * second) + floor


def svd(a: Array) -> tuple[Array, Array, Array]:
    """U, the unsorted singular values as a column, and V, of a matrix of moderate size.

    This is Hestenes's method, which rotates pairs of columns until all are orthogonal. It ends after a sweep that met
    only pairs that were so already, to a few roundings.
    """
    m, n = a.shape[-2:]
    tolerance, pairs = (8 * dense.unit_roundoff(a.dtype)) ** 2, max(n * (n - 1) // 2, 1)

    def inner(x: Array, y: Array) -> Array:
        return sum((x[i].conj() * y[i] for i in range(1, m)), x[0].conj() * y[0])

    def rotate(state: _State, p: int, q: int) -> _State:
        columns, (passed,) = list(state[0]), state[1]
        x, y = columns[p], columns[q]
        first, second, b = inner(x, x).real, inner(y, y).real, inner(x, y)
        columns[p], columns[q] = _turned(*_rotation(b, first, second)[:2], x, y)
        is_oblique = dense.squared_modulus(b) > tolerance * (first * second + jnp.finfo(a.dtype).tiny)
        return columns, [jnp.where(is_oblique, 0, passed + 1)]

    def reorder(state: _State, order: Sequence[int]) -> _State:
        return [state[0][i] for i in order], state[1]

    def is_unfinished(state: _State) -> Array:
        return state[1][0] < pairs

    # Each column of A is stacked on that of V, as both take the same rotations. Beside them is the number of pairs in a
    # row that have passed.
    stacked = jnp.concatenate([a, jnp.broadcast_to(jnp.eye(n, dtype=a.dtype), (*a.shape[:-2], n, n))], axis=-2)
    start = list(jnp.moveaxis(stacked, (-1, -2), (0, 1))), [jnp.full(a.shape[:-2], n == 1, np.int32)]
    columns, _ = last = _converged(_Method(rotate, reorder, is_unfinished), start, n, _usual_sweeps(a) + 1)
    values = jnp.stack([jnp.sqrt(inner(x, x).real) for x in columns], axis=-1)[..., None]
    stacked = jnp.moveaxis(jnp.stack(columns), (0, 1), (-1, -2))
    converged = dense.nan_unless(~is_unfinished(last), a.dtype)[..., None, None]
    return stacked[..., :m, :] / values.mT, values * converged, stacked[..., m:, :]


def _turned(cosine: Array, sine: Array, x: Array, y: Array) -> tuple[Array, Array]:
    return cosine * x - sine.conj() * y, sine * x + cosine * y
