"""Products with a sparse matrix, whatever its format. JAX's module for them is experimental, and is imported late."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._core import checks

# Up to this many entries in a row, separate gathers fuse into one pass.
_MOST_UNROLLED = 32
# If the rows' lengths are random, about a sixth of the entries lie beyond the mean length. Room is set aside for one
# entry in this many.
_SHARE_BEYOND = 5


def in_jax(a: Any) -> Any:
    """The matrix in one of JAX's sparse formats. Each of SciPy's has `tocsr`, so SciPy need not be imported."""
    from jax.experimental import sparse

    if isinstance(a, sparse.JAXSparse):
        return a
    rows = a.tocsr()
    return sparse.BCSR((checks.as_inexact(rows.data, "A"), rows.indices, rows.indptr), shape=rows.shape)


def product_of(a: Any, dtype: Any, *, hermitian: bool) -> Any:
    """A pytree that multiplies by A, or by its Hermitian part."""
    from jax.experimental import sparse

    data, n = a.data.astype(dtype), a.shape[0]
    if isinstance(a, sparse.BCOO):
        return _Entries(data, _places(a.indices[:, 0], n), _places(a.indices[:, 1], n), hermitian)
    if isinstance(a, sparse.COO):
        return _Entries(data, _places(a.row, n), _places(a.col, n), hermitian)
    indices, starts = _places(a.indices, n), _widened(a.indptr)
    if isinstance(a, sparse.CSC):
        return _Entries(data, indices, _expanded(starts, len(data)), hermitian)
    return _by_rows(data, indices, starts, hermitian)


def unsymmetrised(product: Any) -> Any:
    """The product with A itself, from that with its Hermitian part."""
    return dataclasses.replace(product.entries if isinstance(product, _Rows) else product, symmetrised=False)


def _places(indices: Array, n: int) -> Array:
    """Indices as `todense` reads them: a negative one counts from the end. One that is out of range becomes n."""
    indices = _widened(indices)
    indices = jnp.where(indices < 0, indices + n, indices)
    return jnp.where((indices >= 0) & (indices < n), indices, n)


def _widened(indices: Array) -> Array:
    """The indices in a signed type that can hold n. For a 256 x 256 matrix, uint8 cannot."""
    if jnp.issubdtype(indices.dtype, jnp.unsignedinteger) and indices.dtype.itemsize >= 4:
        indices = jnp.minimum(indices, np.iinfo(np.int32).max)
    return indices if indices.dtype == np.int64 else indices.astype(np.int32)


def _expanded(starts: Array, count: int) -> Array:
    """For each entry, the row or column that it is in."""
    return jnp.cumsum(jnp.zeros_like(starts, shape=count).at[starts[1:]].add(1, mode="drop"), dtype=starts.dtype)


class GershgorinSums(NamedTuple):
    """What Gershgorin's discs need of a matrix whose entries off the diagonal have one sign."""

    diagonal: Array
    of_rows: Array
    of_columns: Array
    off_diagonal: Array  # those entries, in any shape


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Entries:
    """A list of entries in any order. Repeats add up, and the index n is padding."""

    data: Array
    rows: Array
    columns: Array
    symmetrised: bool = dataclasses.field(metadata={"static": True})

    def __call__(self, x: Array) -> Array:
        def product(data: Array, rows: Array, columns: Array) -> Array:
            return jnp.zeros_like(x).at[rows].add(_terms(data, columns, x), mode="drop", wrap_negative_indices=False)

        y = product(self.data, self.rows, self.columns)
        return (y + product(self.data.conj(), self.columns, self.rows)) / 2 if self.symmetrised else y

    def sums(self, n: int) -> GershgorinSums:
        def summed(data: Array, places: Array) -> Array:
            return jnp.zeros(n, data.dtype).at[places].add(data, mode="drop", wrap_negative_indices=False)

        data, is_diagonal = jnp.where(jnp.maximum(self.rows, self.columns) < n, self.data, 0), self.rows == self.columns
        diagonal = summed(jnp.where(is_diagonal, data, 0), self.rows)
        return GershgorinSums(
            diagonal, summed(data, self.rows), summed(data, self.columns), jnp.where(is_diagonal, 0, data)
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Rows:
    """Rows of like length, as of a stencil or a regular graph, need only gathers, which are three times as fast.

    If few entries lie beyond the mean length, they alone are scattered. Otherwise all are.
    """

    data: Array  # (width, n)
    columns: Array
    way: Array  # the number of the one to take
    beyond: _Entries
    entries: _Entries

    def __call__(self, x: Array) -> Array:
        def by_gathers(x: Array) -> Array:
            if len(self.data) > _MOST_UNROLLED:
                return jnp.sum(_terms(self.data, self.columns, x), axis=0)
            terms = [_terms(data, columns, x) for data, columns in zip(self.data, self.columns, strict=True)]
            return sum(terms[1:], terms[0])

        return lax.switch(self.way, [by_gathers, lambda x: by_gathers(x) + self.beyond(x), self.entries.__call__], x)

    def sums(self, n: int) -> GershgorinSums:
        return self.entries.sums(n)


def _terms(data: Array, columns: Array, x: Array) -> Array:
    taken = x.at[columns].get(mode="fill", fill_value=0, wrap_negative_indices=False)
    return jnp.expand_dims(data, range(data.ndim, taken.ndim)) * taken


def _by_rows(data: Array, columns: Array, starts: Array, hermitian: bool) -> Any:
    n, count = len(starts) - 1, len(data)
    entries, width = _Entries(data, _expanded(starts, count), columns, hermitian), -(-count // n)
    if not width or (hermitian and width > _MOST_UNROLLED):
        return entries
    places = starts[:-1] + np.arange(width, dtype=starts.dtype)[:, None]
    used = places < starts[1:]
    table, targets = (
        jnp.where(used, data.at[places].get(mode="clip"), 0),
        jnp.where(used, columns.at[places].get(mode="clip"), n),
    )
    is_regular = jnp.all(jnp.diff(starts) <= width)
    if hermitian:
        # Each entry's mirror image is in the row of its column, if the pattern is symmetric and has no repeats.
        mirrored, found = jnp.zeros_like(table), jnp.zeros_like(targets)
        for values, back in zip(table, targets, strict=True):
            matches = back.at[targets].get(mode="clip") == jnp.arange(n)
            mirrored, found = mirrored + jnp.where(matches, values.at[targets].get(mode="clip"), 0), found + matches
        table, is_regular = (
            jnp.where(used, (table + mirrored.conj()) / 2, 0),
            is_regular & jnp.all(~used | (found == 1)),
        )
    ends, room = jnp.cumsum((jnp.diff(starts) - width).clip(0)), 0 if hermitian else count // _SHARE_BEYOND
    rows = _expanded(firsts := jnp.concatenate([0 * ends[:1], ends]), room)
    places = (starts + width - firsts)[rows] + jnp.arange(room, dtype=starts.dtype)
    beyond = _Entries(data.at[places].get(mode="clip"), rows, columns.at[places].get(mode="clip"), symmetrised=False)
    way = jnp.where(is_regular, 0, jnp.where((ends[-1] <= room) & (not hermitian), 1, 2))
    return _Rows(table, targets, way, beyond, entries)
