"""The complex Schur form. JAX has it on the CPU only."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._dense import kernels


def schur_form(a: Array) -> tuple[Array, Array]:
    """T and Q. The eigenvalues of a real matrix come out exactly real, or in conjugate pairs."""
    finite = kernels.everywhere(jnp.isfinite(a))
    t, q = lax.linalg.schur(jnp.where(finite, a, 0))
    if not kernels.is_complex(a):
        t, q = _split_pairs(t, q)
    return t * kernels.nan_unless(finite, a.dtype), q


def _split_pairs(t: Array, q: Array) -> tuple[Array, Array]:
    # LAPACK's 2 x 2 blocks are [[a, b], [c, a]] with bc < 0, whose eigenvector is (√|b| sign b, i√|c|).
    # They do not overlap, so all are rotated at once.
    rows, columns = kernels.index_grid(t.shape[-1])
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

    eigenvalues = lax.complex(kernels.diagonal(t).mT, on_both(root_b * root_c, -root_b * root_c, 0))
    rotated = turn(turn(t, sine).mT, -sine).mT
    return jnp.where(rows < columns, rotated, kernels.diagonal_matrix(eigenvalues.mT)), turn(q, sine)
