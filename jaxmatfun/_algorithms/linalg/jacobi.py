"""Jacobi's method for many tiny matrices, with one array across the batch for each entry.

It turns pairs of columns so that a Hermitian matrix becomes diagonal. For `eigh` that is A, which turns with them. For
the SVD it is the columns' own inner products, which are found anew for each turn.
"""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._core import dense, loops, rare
from jaxmatfun._core.backend import choice, cpu

# Up to this size three rounds make a sweep. Above it, code for each entry takes too long to compile.
LARGEST = 4
# The most sweeps. Convergence is quadratic and takes under ten, so this only bounds the loop.
_MOST_SWEEPS = 30
# The rounds that an accelerator takes untested, by the size and the bits of the dtype: what the slowest of 300,000
# random matrices needed.
_USUAL_ROUNDS = {2: {32: 2, 64: 2}, 3: {32: 11, 64: 13}, 4: {32: 15, 64: 15}}
# Columns are orthogonal within this many roundings, which is what their inner product can tell.
_INNER_ROUNDINGS = 8

Result = TypeVar("Result")
_Columns = list[list[Array]]
# The entries of a Hermitian matrix, by their place (i, j) with i ≤ j.
_Upper = dict[tuple[int, int], Array]


class _State(NamedTuple):
    columns: _Columns
    upper: _Upper  # empty if it follows from the columns


def takes(a: Array) -> bool:
    return dense.is_many_tiny(a.shape, LARGEST)


def with_one_wait(function: Callable[..., Result]) -> Callable[..., Result]:
    """`rare.with_one_wait` for a function whose last argument this method may take. Its loop is then a rare branch."""
    joined = rare.with_one_wait(function)
    return functools.wraps(function)(
        lambda *arguments, **options: (joined if takes(arguments[-1]) else function)(*arguments, **options)
    )


def eigh(a: Array) -> tuple[Array, Array]:
    """Unsorted eigenvalues as a column, and the eigenvectors, of a Hermitian matrix of moderate size."""
    # This is as high as leaves the squares in range. A graded matrix's small entries then keep theirs.
    n, height = a.shape[-1], 2.0 ** (jnp.finfo(a.dtype).maxexp // 2 - 12)
    a = a * height
    upper = {(i, j): a[..., i, j].real if i == j else a[..., i, j] for i in range(n) for j in range(i, n)}
    columns, values = _diagonalised(_State(_identity(a), upper), lambda state: state.upper, 1, 1 / height)
    return _matrix([values]), _matrix(columns)


def svd(a: Array) -> tuple[Array, Array, Array]:
    """U, the unsorted singular values as a column, and V, of a matrix of moderate size."""
    # At this height, products of four entries stay in range from the largest down to its rounding.
    (m, n), height = a.shape[-2:], 2.0 ** (jnp.finfo(a.dtype).maxexp // 8)

    def inner_products(state: _State) -> _Upper:
        def inner(i: int, j: int) -> Array:
            pairs = zip(state.columns[i][:m], state.columns[j], strict=False)
            terms = (dense.squared_modulus(x) if i == j else x.conj() * y for x, y in pairs)
            return functools.reduce(operator.add, terms)

        return {(i, j): inner(i, j) for i in range(n) for j in range(i, n)}

    # Each column of A stands on that of V, as both take the same turns.
    start = [[a[..., i, j] * height for i in range(m)] + unit for j, unit in enumerate(_identity(a))]
    columns, squares = _diagonalised(_State(start, {}), inner_products, _INNER_ROUNDINGS, height**-2)
    lengths = [jnp.sqrt(square) for square in squares]
    left = [[x / (length * height) for x in column[:m]] for column, length in zip(columns, lengths, strict=True)]
    return _matrix(left), _matrix([lengths]), _matrix([column[m:] for column in columns])


def _identity(a: Array) -> _Columns:
    return [[jnp.full(a.shape[:-2], i == j, a.dtype) for i in range(a.shape[-1])] for j in range(a.shape[-1])]


def _matrix(columns: _Columns) -> Array:
    entries = jnp.stack(list(itertools.chain(*zip(*columns, strict=True))), axis=-1)
    return entries.reshape(*entries.shape[:-1], -1, len(columns))


def _diagonalised(
    start: _State, matrix_of: Callable[[_State], _Upper], roundings: int, unit: float
) -> tuple[_Columns, list[Array]]:
    """The columns and the diagonal times `unit`, once no other entry is above so many roundings. Otherwise it is NaN.

    The state is stored after each round of disjoint pairs. In straight code XLA would compute an earlier turn's result
    anew for each reader, with other fused products. Where that result has cancelled, their angles would not fit.
    """
    n, dtype = len(start.columns), start.columns[0][0].dtype
    # After each round the columns change seats, so that three rounds pair each with each and end in the first order.
    seats = [1, 2, 0, 3][:n] if n > 2 else range(n)

    def play(state: _State) -> _State:
        columns, upper = list(state.columns), dict(matrix_of(state))
        for p in range(0, n - 1, 2):
            _turn(columns, upper, p, p + 1)
        return _State([columns[i] for i in seats], {(i, j): _entry(upper, seats[i], seats[j]) for i, j in state.upper})

    def is_unfinished(state: _State) -> Array:
        upper = matrix_of(state)
        flags = (_is_significant(upper, i, j, roundings) for i, j in upper if i < j)
        return functools.reduce(operator.or_, flags, jnp.zeros(upper[0, 0].shape, bool))

    def sweep(loop: tuple[_State, Any]) -> tuple[_State, Any]:
        return loops.fori_loop(0, 3, lambda _, state: play(state), loop[0]) if n > 2 else play(loop[0]), loop[1] + 1

    last = start
    if n > 1 and rare.is_hopeful() and choice.is_accelerator():
        for _ in range(_USUAL_ROUNDS[n][jnp.finfo(dtype).bits]):
            last = jax.tree.map(cpu.settled, play(last))
        rare.report(is_unfinished(last)[..., None, None])
    elif n > 1:
        first = start, jnp.zeros((), np.int32)
        last, _ = loops.while_loop(
            lambda loop: jnp.any(is_unfinished(loop[0])) & (loop[1] < _MOST_SWEEPS), sweep, first
        )
    # XLA would join a constant factor with the caller's scale, and the product of those two can underflow.
    failed, converged = np.array([np.nan, unit], jnp.finfo(dtype).dtype)
    upper, factor = matrix_of(last), jnp.where(is_unfinished(last), failed, converged)
    return last.columns, [upper[i, i] * factor for i in range(n)]


def _entry(upper: _Upper, i: int, j: int) -> Array:
    return upper[i, j] if i <= j else upper[j, i].conj()


def _is_significant(upper: _Upper, p: int, q: int, roundings: int) -> Array:
    """Whether an entry is large beside its own two diagonal entries. That keeps a graded matrix's small eigenvalues."""
    info = jnp.finfo(upper[p, q].dtype)
    share, floor = roundings * dense.unit_roundoff(info.dtype), float(info.tiny / info.eps)
    return dense.squared_modulus(upper[p, q]) > share**2 * jnp.abs(upper[p, p] * upper[q, q]) + floor


def _turn(columns: _Columns, upper: _Upper, p: int, q: int) -> None:
    """Annihilates entry (p, q), in place."""
    b, half_gap = jnp.where(_is_significant(upper, p, q, 1), upper[p, q], 0), (upper[q, q] - upper[p, p]) / 2
    root = jnp.sqrt(half_gap**2 + dense.squared_modulus(b))
    span = jnp.where(b != 0, half_gap + jnp.where(half_gap < 0, -root, root), 1)
    # XLA never repeats a division. So the cosine and the sine share one tangent, even if b has cancelled to noise.
    tangent = lax.complex(b.real / span, b.imag / span) if dense.is_complex(b) else b / span
    cosine, spread = 1 / jnp.sqrt(1 + dense.squared_modulus(tangent)), (b.conj() * tangent).real
    sine = cosine * tangent

    def turned(x: Array, y: Array) -> tuple[Array, Array]:
        return cosine * x - sine.conj() * y, sine * x + cosine * y

    upper[p, p], upper[q, q], upper[p, q] = upper[p, p] - spread, upper[q, q] + spread, jnp.zeros_like(b)
    for i in set(range(len(columns))) - {p, q}:
        for j, entry in zip((p, q), turned(_entry(upper, i, p), _entry(upper, i, q)), strict=True):
            upper[min(i, j), max(i, j)] = entry if i < j else entry.conj()
    columns[p], columns[q] = map(list, zip(*map(turned, columns[p], columns[q]), strict=True))
