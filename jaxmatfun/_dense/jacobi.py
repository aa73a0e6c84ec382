"""Jacobi's eigenvalue method with each entry as a vector across the batch, for many tiny matrices."""

import itertools
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._dense import kernels, loops

# Up to this size three rounds make a sweep. Above it, code for each entry takes too long to compile.
LARGEST = 4
# Convergence is quadratic, and takes under ten. This only bounds the loop.
MOST_SWEEPS = 30

# The upper triangle, and the eigenvectors with their components along the first axis.
_State = tuple[dict[tuple[int, int], Array], list[Array]]
_T = TypeVar("_T")


def sweep(rotate: Callable[[_T, int, int], _T], reorder: Callable[[_T, list[int]], _T], state: _T, n: int) -> _T:
    """Rotate each pair of n ≤ 4 indices once, in a loop over rounds of disjoint pairs.

    An angle must be found from stored numbers. In straight code XLA computes an earlier rotation's result anew for the
    cosine and for the sine, with other fused products. Where that result has cancelled, the two then do not fit.
    """

    def play(_: Array | int, state: _T) -> _T:
        for p in range(0, n - 1, 2):
            state = rotate(state, p, p + 1)
        return reorder(state, [1, 2, 0, 3][:n]) if n > 2 else state

    return loops.fori_loop(0, 3, play, state) if n > 2 else play(0, state)


def jacobi(a: Array) -> tuple[Array, Array]:
    """Unsorted eigenvalues as a column, and the eigenvectors, of a Hermitian matrix of moderate size."""
    n = a.shape[-1]
    pairs = list(itertools.combinations(range(n), 2))
    batch = a.shape[:-2]
    entries = {(i, i): a[..., i, i].real for i in range(n)} | {(i, j): a[..., i, j] for i, j in pairs}
    unit = jnp.eye(n, dtype=a.dtype).reshape(n, n, *(1,) * len(batch))
    vectors = [jnp.broadcast_to(column, (n, *batch)) for column in unit]

    def unfinished(entries: dict[tuple[int, int], Array]) -> Array:
        flags = [_is_significant(entries[i, j], entries[i, i], entries[j, j]) for i, j in pairs]
        return sum(flags[1:], flags[0]) if flags else jnp.zeros(batch, bool)

    (entries, vectors), _ = loops.while_loop(
        lambda loop: jnp.any(unfinished(loop[0][0])) & (loop[1] < MOST_SWEEPS),
        lambda loop: (sweep(_rotate, _reorder, loop[0], n), loop[1] + 1),
        ((entries, vectors), 0),
    )
    converged = kernels.nan_unless(~unfinished(entries), a.dtype)
    values = jnp.stack([entries[i, i] * converged for i in range(n)], axis=-1)
    return values[..., None], jnp.moveaxis(jnp.stack(vectors, axis=-1), 0, -2)


def _is_significant(b: Array, first: Array, second: Array) -> Array:
    """Judged against its own diagonal entries, which keeps small eigenvalues of a graded matrix accurate."""
    info = jnp.finfo(b.dtype)
    floor = float(info.tiny / info.eps)
    return kernels.squared_modulus(b) > kernels.unit_roundoff(b.dtype) ** 2 * jnp.abs(first * second) + floor


def rotation(b: Array, first: Array, second: Array) -> tuple[Array, Array, Array]:
    """The cosine and the sine that diagonalise [[first, b], [b*, second]], and by how much the diagonal spreads."""
    weight, half_gap = kernels.squared_modulus(b), (second - first) / 2
    root = jnp.sqrt(half_gap**2 + weight)
    span = jnp.where(weight > 0, half_gap + jnp.where(half_gap < 0, -root, root), 1)
    # XLA never repeats a division. So the cosine and the sine share one tangent, even if b has cancelled to noise.
    tangent = lax.complex(b.real / span, b.imag / span) if kernels.is_complex(b) else b / span
    cosine = 1 / jnp.sqrt(1 + kernels.squared_modulus(tangent))
    return cosine, cosine * tangent, (b.conj() * tangent).real


def _rotate(state: _State, p: int, q: int) -> _State:
    """Annihilate entry (p, q)."""
    entries, vectors = dict(state[0]), list(state[1])
    b = jnp.where(_is_significant(entries[p, q], entries[p, p], entries[q, q]), entries[p, q], 0)
    cosine, sine, shift = rotation(b, entries[p, p], entries[q, q])

    def turn(x: Array, y: Array) -> tuple[Array, Array]:
        return cosine * x - sine.conj() * y, sine * x + cosine * y

    entries[p, p], entries[q, q], entries[p, q] = entries[p, p] - shift, entries[q, q] + shift, jnp.zeros_like(b)
    for i in set(range(len(vectors))) - {p, q}:
        at_p, at_q = (min(i, p), max(i, p)), (min(i, q), max(i, q))
        x, y = turn(_oriented(entries[at_p], i, p), _oriented(entries[at_q], i, q))
        entries[at_p], entries[at_q] = _oriented(x, i, p), _oriented(y, i, q)
    vectors[p], vectors[q] = turn(vectors[p], vectors[q])
    return entries, vectors


def _reorder(state: _State, order: list[int]) -> _State:
    entries, vectors = state
    sources = {(i, j): (order[i], order[j]) for i, j in entries}
    return {at: _oriented(entries[min(ij), max(ij)], *ij) for at, ij in sources.items()}, [vectors[i] for i in order]


def _oriented(entry: Array, i: int, j: int) -> Array:
    """Between entry (i, j) and the one that is stored for it."""
    return entry if i <= j else entry.conj()
