"""The logarithm on diagonal rows: square roots, then a Padé approximant as a sum of resolvents.

Neither divides by a gap, so it is accurate at any order, and at order two it takes about half the
products of the general recurrence.
"""

import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._dense import jacobi, kernels
from jaxmatfun._hermitian import quotients
from jaxmatfun._hermitian.daleckii_krein import first_order
from jaxmatfun._hermitian.eigenbasis import is_symmetric
from jaxmatfun._hermitian.roots import root
from jaxmatfun._rows.row import Block, Row, repeat, where

# Roots are taken until every eigenvalue's logarithm is this small. A root costs what a node does.
REACH = 0.11


def logarithm(u: Row, nonsingular: Array) -> Row:
    logs = jnp.log(u.base)
    poison = kernels.nan_unless(nonsingular & kernels.everywhere(jnp.isfinite(logs)), u.dtype)
    if u.order <= 1:
        return first_order(u, logs * poison, quotients.log(u.base, u.base.mT) * poison)

    if u.order == 2 and is_symmetric(u) and kernels.is_many_tiny(u.base.shape, jacobi.LARGEST):
        return _tiny_second_order(u, logs) * poison

    centre = (kernels.largest(logs.real) + kernels.smallest(logs.real)) / 2
    excess = kernels.largest(jnp.abs(logs - centre)) * poison / REACH
    roots = jnp.where(excess > 1, kernels.exponent(excess) + 1, 0)
    x = repeat(lambda x, left: where(left > 0, root(x), x), (u * jnp.exp(-centre)).filled(), roots)

    def add_resolvent(total: Row, node: Array) -> tuple[Row, None]:
        return total + x.diagonal_inverse(1 / (x.base + node[0]), symmetric=is_symmetric(u)) * node[1], None

    total, _ = lax.scan(add_resolvent, x.map(jnp.zeros_like), poles_and_residues(u.order, logs.real.dtype))
    return (total * (kernels.power_of_two(roots, u.dtype) * poison)).replace(base=logs * poison)


def _tiny_second_order(u: Row, logs: Array) -> Row:
    """The Daleckiĭ–Kreĭn sum as written, which is the shorter way for a handful of eigenvalues."""
    n, first = u.n, quotients.log(u.base, u.base.mT)
    # Each set of three eigenvalues once, with the batch last, where it vectorises.
    triples, position = np.unique(np.sort(np.indices((n, n, n)).reshape(3, -1).T), axis=0, return_inverse=True)
    i, k, j = triples.T
    x, pairs = jnp.moveaxis(u.base[..., 0], -1, 0), jnp.moveaxis(kernels.materialise(first), (-2, -1), (0, 1))
    operands = map(kernels.materialise, (x[i], x[k], x[j], pairs[i, k], pairs[k, j], pairs[i, j]))
    table = kernels.materialise(quotients.second_log(*operands))
    seconds = [kernels.materialise(jnp.moveaxis(table[at], (0, 1), (-2, -1))) for at in position.reshape(n, n, n)]
    u = u.map_upper(kernels.materialise)

    def term(left: Block, _y_left: Array, right: Block, _y_right: Array) -> Block:
        return sum(second * left[..., k : k + 1] * right[..., k : k + 1, :] for k, second in enumerate(seconds))

    return u.recur(logs, term, lambda block, terms: first * block + terms, mirrored=True)


def poles_and_residues(order: int, dtype: np.dtype) -> Array:
    """log x = constant + sum of residue / (x + pole), by Gauss–Legendre quadrature of (x - 1) / (1 + t (x - 1))."""

    def error(m: int) -> float:
        # The leading error is (pi / 2) (x - 1)^(2m + 1) / 16^m, and log's own term is 1 / order.
        return order * math.pi / 2 * math.comb(2 * m + 1, order) * REACH ** (2 * m + 1 - order) / 16**m

    count = next(m for m in itertools.count((order + 1) // 2) if error(m) <= 4 * kernels.unit_roundoff(dtype))
    nodes, weights = np.polynomial.legendre.leggauss(count)
    t = (1 + nodes) / 2
    return jnp.asarray(np.stack([(1 - t) / t, -weights / (2 * t**2)], axis=1), dtype)
