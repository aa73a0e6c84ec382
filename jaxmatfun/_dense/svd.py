"""The thin singular value decomposition of a tall or square matrix, and which singular values count as zero."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._backend import native
from jaxmatfun._dense import jacobi, kernels, loops, rare
from jaxmatfun._dense.eigh import ordered, rounding_level

# JAX's choice between CUDA's routines for the SVD turns on this size.
_LARGEST_BATCHED = 32


def decompose(a: Array, *, in_order: bool = False) -> tuple[Array, Array, Array]:
    """U, the singular values as a column, falling if `in_order`, and V. Those within rounding of zero are zero."""
    u, values, v = native.svd(a) or _portably(a, in_order)
    level = rounding_level(values)
    return u, jnp.where((values <= level) & (level < jnp.inf), 0, values), v


def _portably(a: Array, in_order: bool) -> tuple[Array, Array, Array]:
    is_tiny = kernels.is_many_tiny(a.shape, jacobi.LARGEST)
    tame, scale = kernels.tamed(a, near_one=is_tiny)
    if is_tiny:
        found = u, values, v = _by_jacobi(tame)
        if in_order:
            falling, u, v = ordered(-values, values, u, v)
            found = u, falling + 0 * values, v
        # A column that has vanished points nowhere, so LAPACK must complete the basis.
        sound = kernels.smallest(found[1]) > rounding_level(found[1])
        u, values, v = rare.branch(jnp.isfinite(scale) & ~sound, lambda: _by_lapack(tame), found)
    else:
        u, values, v = _by_lapack(tame)
    return u, values * scale, v


def _by_lapack(a: Array) -> tuple[Array, Array, Array]:
    def directly() -> tuple[Array, Array, Array]:
        u, values, v_adjoint = lax.linalg.svd(a, full_matrices=False)
        return u, values, v_adjoint

    def of_triangle() -> tuple[Array, Array, Array]:
        # With 32 columns or fewer, CUDA's routine would build all of U.
        q, r = lax.linalg.qr(a, full_matrices=False)
        u, values, v_adjoint = lax.linalg.svd(r)
        return kernels.matmul(q, u), values, v_adjoint

    is_slender = a.shape[-1] <= _LARGEST_BATCHED < a.shape[-2]
    u, values, v_adjoint = lax.platform_dependent(cpu=directly, default=of_triangle) if is_slender else directly()
    return u, values[..., None], kernels.adjoint(v_adjoint)


class _Sweep(NamedTuple):
    columns: list[Array]
    unfinished: Array  # the largest squared cosine that it met between two columns


def _by_jacobi(a: Array) -> tuple[Array, Array, Array]:
    """Hestenes's method: rotate pairs of columns until all are orthogonal. A is of moderate size."""
    m, n = a.shape[-2:]
    # Each column of A is stacked on that of V, as both take the same rotations.
    stacked = jnp.concatenate([a, jnp.broadcast_to(jnp.eye(n, dtype=a.dtype), (*a.shape[:-2], n, n))], axis=-2)
    tolerance = (8 * kernels.unit_roundoff(a.dtype)) ** 2

    def inner(x: Array, y: Array) -> Array:
        return sum((x[i].conj() * y[i] for i in range(1, m)), x[0].conj() * y[0])

    def rotate(state: _Sweep, p: int, q: int) -> _Sweep:
        columns, x, y = list(state.columns), state.columns[p], state.columns[q]
        first, second, b = inner(x, x).real, inner(y, y).real, inner(x, y)
        cosine, sine, _ = jacobi.rotation(b, first, second)
        columns[p], columns[q] = cosine * x - sine.conj() * y, sine * x + cosine * y
        overlap = kernels.squared_modulus(b) / (first * second + jnp.finfo(a.dtype).tiny)
        return _Sweep(columns, jnp.maximum(state.unfinished, overlap))

    def reorder(state: _Sweep, order: list[int]) -> _Sweep:
        return state._replace(columns=[state.columns[i] for i in order])

    start = _Sweep(list(jnp.moveaxis(stacked, (-1, -2), (0, 1))), jnp.ones(a.shape[:-2], a.real.dtype))
    (columns, unfinished), _ = loops.while_loop(
        lambda loop: jnp.any(loop[0].unfinished > tolerance) & (loop[1] < jacobi.MOST_SWEEPS),
        lambda loop: (jacobi.sweep(rotate, reorder, _Sweep(loop[0].columns, 0 * start.unfinished), n), loop[1] + 1),
        (start, 0),
    )
    values = jnp.stack([jnp.sqrt(inner(x, x).real) for x in columns], axis=-1)[..., None]
    stacked = jnp.moveaxis(jnp.stack(columns), (0, 1), (-1, -2))
    converged = kernels.nan_unless(unfinished <= tolerance, a.dtype)[..., None, None]
    return stacked[..., :m, :] / values.mT, values * converged, stacked[..., m:, :]
