"""Roots and the sign from a Schur form, for the matrices that defeat the iterations. CPU only."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._dense import kernels
from jaxmatfun._dense.schur import schur_form
from jaxmatfun._general import schur
from jaxmatfun._rows.row import Row, product

Rows = TypeVar("Rows")

# Only an eigenvalue this close to an axis, relative to its size, is tested for lying on it.
_NEAR_AXIS = 0.02


def rescue(result: Rows, trusted: Array, usable: Array, by_schur: Callable[[], Rows]) -> Rows:
    """On the CPU, redo what is not trusted. Elsewhere keep what is usable, and make the rest NaN.

    The branch is on the whole batch, so ordinary input never pays for it.
    """

    def redo() -> Rows:
        return jax.tree.map(lambda kept, new: jnp.where(trusted, kept, new), result, by_schur())

    return lax.platform_dependent(
        cpu=lambda: lax.cond(jnp.all(trusted), lambda: result, redo),
        default=lambda: jax.tree.map(lambda block: block * kernels.nan_unless(usable, block.dtype), result),
    )


def schur_root(x: Row, nonsingular: Array, *, inverse: bool) -> tuple[Row, Row]:
    """The principal root or its inverse, and the projector onto the null space, near which the root is zero."""
    t, q = schur_form(x.base)
    null, on_cut = _classify(t, nonsingular)
    parts = schur.separate(schur.rotate_in(x, t, q), null == null.mT)
    both_null = null & null.mT
    # Eigenvalues on the cut continue the branch from above, to whichever side rounding moved them.
    eigenvalues = jnp.where(null, 1, kernels.diagonal(t))
    roots = jnp.where(on_cut, 1j * jnp.sqrt(-eigenvalues), jnp.sqrt(eigenvalues))
    y = _triangular_root(parts.d.map(lambda block: jnp.where(both_null, 0, block)), roots)
    y = y.inverse(schur.triangular_inverse(y.base)) if inverse else y
    y = parts.conjugate(y.map(lambda block: jnp.where(both_null, 0, block)))
    projector = parts.v * null.mT @ parts.v_inverse

    # A zero eigenvalue in a Jordan block leaves a nilpotent part. If rounding has split it, the root is huge.
    level = schur.rounding_level(t) * jnp.maximum(kernels.frobenius_norm(projector.base), 1)
    nilpotent_part = kernels.largest(jnp.abs(jnp.where(both_null, parts.d.base, 0)))
    growth = kernels.unit_roundoff(x.dtype) ** (1 / 3) * kernels.total(kernels.squared_modulus(y.base))
    moderate = growth <= x.n * kernels.frobenius_norm(t)
    valid = nonsingular if inverse else (nilpotent_part <= 16 * level) & (nonsingular | moderate)
    valid &= kernels.everywhere(~null) if inverse else True
    valid &= kernels.is_complex(x) | kernels.everywhere(~on_cut)
    return schur.rotate_out(y * kernels.nan_unless(valid, x.dtype), q, x), schur.rotate_out(projector, q, x)


def schur_sign(x: Row) -> Row:
    t, q = schur_form(x.base)
    eigenvalues = kernels.diagonal(t)
    close = jnp.abs(eigenvalues.real) <= _NEAR_AXIS * kernels.largest(jnp.abs(t))
    on_axis = schur.could_be_eigenvalue(t, 1j * eigenvalues.imag, close)
    signs = jnp.sign(eigenvalues.real)
    parts = schur.separate(schur.rotate_in(x, t, q), signs == signs.mT)
    y = parts.v * signs.mT @ parts.v_inverse
    return schur.rotate_out(y * kernels.nan_unless(kernels.everywhere(~on_axis), x.dtype), q, x)


def _classify(t: Array, nonsingular: Array) -> tuple[Array, Array]:
    """Which eigenvalues rounding could have moved from zero, and which from the negative real axis."""
    eigenvalues = kernels.diagonal(t)
    sizes = jnp.abs(eigenvalues)
    level = schur.rounding_level(t)
    small = ~nonsingular & (sizes <= level * kernels.unit_roundoff(t.dtype) ** (-1 / 3))
    by_cut = (eigenvalues.real < 0) & (jnp.abs(eigenvalues.imag) <= _NEAR_AXIS * sizes)
    # Zero itself is an eigenvalue of a singular matrix, so the test is at a point on the way there.
    points = jnp.where(small, (0.43 + 0.1j) * eigenvalues, eigenvalues.real)
    found = schur.could_be_eigenvalue(t, points, small | by_cut)
    null = (small & found) | ((sizes <= level) & by_cut)
    return null, by_cut & ~null & (found | (jnp.abs(eigenvalues.imag) <= level))


def _triangular_root(u: Row, roots: Array) -> Row:
    rows, columns = kernels.index_grid(u.n)

    def column(j: Array, above: Array) -> tuple[Array, Array]:
        pivots = roots + schur.column_of(roots.mT, j)
        return jnp.where(rows == columns, pivots, above), jnp.where(rows < j, schur.column_of(u.base, j), 0)

    base = jnp.where(rows == columns, roots, schur.sweep(u.n, column, u.base))
    return u.recur(
        base,
        term=lambda _x_left, y_left, _x_right, y_right: product(y_left, y_right),
        finish=lambda x, terms: schur.sylvester(base, 1, x - terms),
    )
