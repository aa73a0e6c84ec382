"""The square root and its inverse on diagonal block rows. Y^2 = X divides by sums of roots, never by gaps."""

import jax.numpy as jnp
from jax import Array

from jaxmatfun._algorithms.hermitian.eigenbasis import is_symmetric
from jaxmatfun._algorithms.hermitian.projector import projector
from jaxmatfun._algorithms.hermitian.two_sided import first_order
from jaxmatfun._core import dense, rare
from jaxmatfun._core.block_rows.block_row import BlockRow, product


def root(u: BlockRow) -> BlockRow:
    """The square root, for a nonsingular base."""
    roots = jnp.sqrt(u.base)
    return u.recur(
        roots,
        term=lambda _x_left, y_left, _x_right, y_right: product(y_left, y_right, stored=True),
        finish=lambda x, terms: (x - terms) / (roots + roots.mT),
        mirrored=is_symmetric(u),
    )


def semidefinite_root(u: BlockRow, _nonsingular: Array, null: Array) -> BlockRow:
    """The square root, taken to be zero near the eigenvalues that count as zero."""
    if u.order <= 1:
        roots, both = jnp.sqrt(jnp.where(null, 0, u.base)), null & null.mT
        return first_order(u, roots, jnp.where(both, 0, 1 / jnp.where(both, 1, roots + roots.mT)))

    def deflated() -> BlockRow:
        # Move the null space out of the way, to a harmless eigenvalue, and project it out afterwards.
        keep = projector(u, ~null)
        peak = dense.largest(jnp.abs(u.base))
        harmless = jnp.where(peak > 0, peak, 1)
        moved = (keep @ u - keep * harmless).shift(harmless).replace(base=jnp.where(null, harmless, u.base))
        return (keep @ root(moved)).filled()

    return rare.branch(null, deflated, root(u).filled())


def root_on_the_support(u: BlockRow) -> BlockRow:
    """`semidefinite_root`, for a base in which those eigenvalues are zero already."""
    null = u.base == 0
    return semidefinite_root(u, ~null, null)


def inverse_root(u: BlockRow, nonsingular: Array, _null: Array) -> BlockRow:
    y = root(u)
    return y.diagonal_inverse(dense.nan_unless(nonsingular, u.dtype) / y.base, symmetric=is_symmetric(u))
