"""The logarithm on diagonal block rows. At high order: square roots, then a Padé approximant as a sum of resolvents.

Neither divides by a gap, so no digit is lost at any order.
"""

import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._algorithms.hermitian import two_sided
from jaxmatfun._algorithms.hermitian.daleckii_krein import with_diagonal_base
from jaxmatfun._algorithms.hermitian.eigenbasis import is_symmetric
from jaxmatfun._algorithms.hermitian.roots import root
from jaxmatfun._algorithms.scalar.built_in import Logarithm
from jaxmatfun._algorithms.scalar.function import ScalarFunction
from jaxmatfun._core import dense, loops
from jaxmatfun._core.binding.algorithm import Parameters
from jaxmatfun._core.block_rows.block_row import BlockRow, where

# Roots are taken until every eigenvalue's logarithm is this small. A root costs what a node does.
RADIUS = 0.11


def logarithm(u: BlockRow, nonsingular: Array, _null: Array) -> BlockRow:
    logs = jnp.log(u.base)
    one_or_nan = dense.nan_unless(nonsingular & dense.everywhere(jnp.isfinite(logs)), u.dtype)
    if u.order <= two_sided.HIGHEST_ORDER:
        # Scaled to around one, where the logarithms and so their rounding errors are small.
        unit = dense.power_of_two(-dense.exponent(dense.largest(jnp.abs(u.base))), u.dtype)
        f = ScalarFunction.built_in(Logarithm(u.dtype), unit.dtype, unit.dtype)
        (y,) = with_diagonal_base(f, u, u.base.real * one_or_nan, Parameters((unit,), (unit,)))
        return y.replace(base=logs * one_or_nan)

    centre = (dense.largest(logs.real) + dense.smallest(logs.real)) / 2
    excess = dense.largest(jnp.abs(logs - centre)) * one_or_nan / RADIUS
    roots = jnp.where(excess > 1, dense.exponent(excess) + 1, 0)
    x = loops.repeat(lambda x, left: where(left > 0, root(x), x), (u * jnp.exp(-centre)).filled(), roots)

    def add_resolvent(total: BlockRow, node: Array) -> tuple[BlockRow, None]:
        return total + x.diagonal_inverse(1 / (x.base + node[0]), symmetric=is_symmetric(u)) * node[1], None

    total, _ = loops.scan(add_resolvent, x.map(jnp.zeros_like), poles_and_residues(u.order, logs.real.dtype))
    return (total * (dense.power_of_two(roots, u.dtype) * one_or_nan)).replace(base=logs * one_or_nan)


def poles_and_residues(order: int, dtype: np.dtype) -> Array:
    """log x = constant + sum of residue / (x + pole), by Gauss–Legendre quadrature of (x - 1) / (1 + t (x - 1))."""

    def error(m: int) -> float:
        # The leading error is (pi / 2) (x - 1)^(2m + 1) / 16^m, and log's own term is 1 / order.
        return order * math.pi / 2 * math.comb(2 * m + 1, order) * RADIUS ** (2 * m + 1 - order) / 16**m

    count = next(m for m in itertools.count((order + 1) // 2) if error(m) <= 4 * dense.unit_roundoff(dtype))
    nodes, weights = np.polynomial.legendre.leggauss(count)
    t = (1 + nodes) / 2
    return jnp.asarray(np.stack([(1 - t) / t, -weights / (2 * t**2)], axis=1), dtype)
