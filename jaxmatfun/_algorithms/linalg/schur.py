"""The complex Schur form A = Q T Q^H, on any platform."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._algorithms.linalg import structure
from jaxmatfun._algorithms.linalg.qr_algorithm import qr_algorithm
from jaxmatfun._core import dense
from jaxmatfun._core.backend import cpu, library, native


class SchurForm(NamedTuple):
    t: Array
    q: Array
    exact: Array  # a column: the eigenvalues that the pattern of zeros puts on A's own diagonal
    coupled: Array  # A in block triangular order, with ones in place of those


def schur_form(a: Array) -> SchurForm:
    """T is NaN for a matrix that is not finite. A triangular one, in any order of its indices, is not rounded."""
    if native.takes(a, largest=native.LARGEST_OF_ALL):
        n, dtype = a.shape[-1], np.result_type(a.dtype, np.complex64)
        t, q = lax.linalg.schur(*library.call("schur_input", [a], [(n, n, a.dtype)]))
        results = (n, n, dtype), (n, n, dtype), (n, 1, bool), (n, n, a.dtype)
        return SchurForm(*library.call("schur_output", [a, t, q], results))
    finite = dense.everywhere(jnp.isfinite(a))
    (places, isolated), (rows, columns) = structure.triangular_order(a), dense.index_grid(a.shape[-1])
    order = jnp.sum(jnp.where(places.mT == rows, columns, 0), axis=-1, keepdims=True)
    isolated = jnp.take_along_axis(isolated, order, -2, mode="clip")
    permuted = jnp.take_along_axis(jnp.take_along_axis(a, order, -2, mode="clip"), order.mT, -1, mode="clip")
    tame = jnp.where(finite, permuted, 0)
    t, q = cpu.or_elsewhere(lambda: _by_lapack(tame), lambda: qr_algorithm(dense.to_complex(tame)))
    exact = jnp.any(isolated & (q != 0), axis=-2)[..., None]
    coupled = jnp.where(isolated & dense.on_diagonal(a.shape[-1]), 1, permuted)
    return SchurForm(
        t * dense.nan_unless(finite, a.dtype), jnp.take_along_axis(q, places, -2, mode="clip"), exact, coupled
    )


def _by_lapack(a: Array) -> tuple[Array, Array]:
    t, q = lax.linalg.schur(a)
    return (t, q) if dense.is_complex(a) else _split_pairs(t, q)


def _split_pairs(t: Array, q: Array) -> tuple[Array, Array]:
    # LAPACK's 2 x 2 blocks are [[a, b], [c, a]] with bc < 0, whose eigenvector is (√|b| sign b, i√|c|).
    # They do not overlap, so all are rotated at once.
    rows, columns = dense.index_grid(t.shape[-1])
    c = jnp.sum(jnp.where(rows == columns + 1, t, 0), axis=-2, keepdims=True)
    b = jnp.sum(jnp.where(rows + 1 == columns, t, 0), axis=-1, keepdims=True).mT
    starts = c != 0
    root_b, root_c = jnp.sqrt(jnp.abs(b)), jnp.sqrt(jnp.abs(c))
    length = jnp.where(starts, jnp.hypot(root_b, root_c), 1)

    def on_both(first: Array, second: Array, elsewhere: float) -> Array:
        return jnp.where(starts, first, jnp.roll(jnp.where(starts, second, elsewhere), 1, axis=-1))

    along, across = jnp.sign(b) * root_b / length, root_c / length
    cosine, sine = on_both(along, along, 1), 1j * on_both(across, across, 0)

    def turn(m: Array, sine: Array) -> Array:
        return m * cosine + jnp.where(starts, jnp.roll(m, -1, axis=-1), jnp.roll(m, 1, axis=-1)) * sine

    eigenvalues = lax.complex(dense.diagonal(t).mT, on_both(root_b * root_c, -root_b * root_c, 0))
    rotated = turn(turn(t, sine).mT, -sine).mT
    return jnp.where(rows < columns, rotated, dense.diagonal_matrix(eigenvalues.mT)), turn(q, sine)
