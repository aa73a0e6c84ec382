"""Arrays, sparse matrices and functions as one kind of thing: a pytree that can be called on B."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.sparse import BCOO, BCSR

from jaxmatfun import _checks as checks
from jaxmatfun._binding import primitive
from jaxmatfun._dense import kernels
from jaxmatfun._settings import matmul_precision, own_settings
from jaxmatfun._tracing.reverse_rules import in_both_modes
from jaxmatfun._tracing.traced import Traced, trace


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Matrix:
    """As the user gave it: an array, a `BCOO` or a `BCSR`."""

    given: Any
    is_reusable = True


def as_operator(A: Any, B: Any, *others: Any) -> tuple[Matrix | Traced, Array, Any]:
    """The operator, B in the dtype that is computed in, and the result's dtype, to which the others contribute."""
    b = checks.as_inexact(B, "B")
    is_sparse = isinstance(A, BCOO | BCSR)
    if callable(A):
        like = jax.eval_shape(Traced.of(trace(A, b, "A")), b)
    elif hasattr(A, "tocsr"):
        raise TypeError("A is a SciPy sparse matrix. Convert it with jax.experimental.sparse.BCSR.from_scipy_sparse.")
    else:
        A = A if is_sparse else checks.as_matrix(A, "A")
        like = checks.as_inexact(A.data, "A") if is_sparse else A
        _check_shapes(A, b)
    with own_settings():
        dtype = jnp.result_type(b.dtype, like.dtype, *others)
        b = checks.widen(b.astype(dtype))
    if not callable(A):
        return Matrix(A), b, dtype

    def checked(x: Array) -> Array:
        y = jnp.asarray(A(x))
        if y.shape != x.shape:
            raise ValueError(f"A must keep the shape of B, {x.shape}, but returned shape {y.shape}.")
        if kernels.is_complex(x) and not kernels.is_complex(y):
            raise TypeError(f"A must be linear, but maps {x.dtype} to {y.dtype}. It must keep the imaginary part.")
        return y.astype(x.dtype)

    return Traced.of(in_both_modes(trace(checked, b, "A"))), b, dtype


def prepared(operator: Matrix | Traced, dtype: Any, *, hermitian: bool) -> Any:
    """Ready to be called. Of a matrix, `hermitian` takes the Hermitian part."""
    if isinstance(operator, Traced):
        return operator
    a = operator.given
    dtype = dtype if kernels.is_complex(a) else jnp.finfo(dtype).dtype
    if not isinstance(a, BCOO | BCSR):
        return _Dense(primitive.symmetrise(a.astype(dtype)) if hermitian else a.astype(dtype))
    data = a.data.astype(dtype)
    if isinstance(a, BCOO):
        return _Entries(data, a.indices[:, 0], a.indices[:, 1], hermitian)
    return _by_rows(data, a.indices, a.indptr, hermitian)


def _check_shapes(a: Any, b: Array) -> None:
    if len(a.shape) != 2 or a.shape[0] != a.shape[1] or getattr(a, "n_batch", 0) or getattr(a, "n_dense", 0):
        raise ValueError(
            f"A must be one square matrix, with no batch or dense axes, got shape {a.shape}. Use jax.vmap."
        )
    if b.ndim not in (1, 2) or b.shape[0] != a.shape[0]:
        raise ValueError(f"B must have shape ({a.shape[0]},) or ({a.shape[0]}, k) for this A, got shape {b.shape}.")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Dense:
    a: Array

    def __call__(self, x: Array) -> Array:
        if kernels.is_complex(x) and not kernels.is_complex(self.a):
            return lax.complex(self(x.real), self(x.imag))
        return jnp.matmul(self.a, x, precision=matmul_precision())


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Entries:
    """In any order. Repeats add up, and an index out of range is padding."""

    data: Array
    rows: Array
    columns: Array
    symmetrised: bool = dataclasses.field(metadata={"static": True})

    def __call__(self, x: Array) -> Array:
        def product(data: Array, rows: Array, columns: Array) -> Array:
            return jnp.zeros_like(x).at[rows].add(_terms(data, columns, x), mode="drop", wrap_negative_indices=False)

        y = product(self.data, self.rows, self.columns)
        return (y + product(self.data.conj(), self.columns, self.rows)) / 2 if self.symmetrised else y


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Rows:
    """Rows of like length, as of a stencil or a regular graph, need only gathers. Others take the entries."""

    data: Array  # (width, n)
    columns: Array
    is_regular: Array
    entries: _Entries

    def __call__(self, x: Array) -> Array:
        def by_gathers(x: Array) -> Array:
            if len(self.data) > _MOST_UNROLLED:
                return jnp.sum(_terms(self.data, self.columns, x), axis=0)
            terms = [_terms(data, columns, x) for data, columns in zip(self.data, self.columns, strict=True)]
            return sum(terms[1:], terms[0])

        return lax.cond(self.is_regular, by_gathers, self.entries.__call__, x)


_MOST_UNROLLED = 32


def _terms(data: Array, columns: Array, x: Array) -> Array:
    taken = x.at[columns].get(mode="fill", fill_value=0, wrap_negative_indices=False)
    return jnp.expand_dims(data, range(data.ndim, taken.ndim)) * taken


def _by_rows(data: Array, columns: Array, starts: Array, hermitian: bool) -> Any:
    n, count = len(starts) - 1, len(data)
    rows = jnp.cumsum(jnp.zeros(count, columns.dtype).at[starts[1:]].add(1, mode="drop"), dtype=columns.dtype)
    entries, width = _Entries(data, rows, columns, hermitian), -(-count // n)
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
    return _Rows(table, targets, is_regular, entries)
