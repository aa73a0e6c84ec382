"""Powers of a Hermitian matrix, differentiable in the exponent."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmatfun._algorithms.general.iterations.integer_power import is_whole, natural_power
from jaxmatfun._algorithms.hermitian.daleckii_krein import with_diagonal_base
from jaxmatfun._algorithms.hermitian.eigenbasis import rotate_in, rotate_out
from jaxmatfun._algorithms.scalar.built_in import Power
from jaxmatfun._algorithms.scalar.function import ScalarFunction
from jaxmatfun._core import dense, rare
from jaxmatfun._core.binding.algorithm import Parameters
from jaxmatfun._core.block_rows.block_row import BlockRow, where


@dataclasses.dataclass(frozen=True)
class HermitianPower:
    """A^p. Its one parameter is p, of shape (..., 1, 1)."""

    is_fraction: bool = False  # whether p is known not to be whole
    takes_few_products = True

    def expand(
        self, x: BlockRow, parameters: Parameters, values: Array, vectors: Array, nonsingular: Array, null: Array
    ) -> list[BlockRow]:
        (p,) = parameters.bases
        u = rotate_in(x, values, vectors)
        positive = p.real > 0
        points = jnp.where(positive & null, 0, values)

        # The jump to zero at a null eigenvalue is found like any kink.
        f = scalar_power(p.dtype, values.dtype, x.dtype).extended("zero")
        one_or_nan = dense.nan_unless(positive | nonsingular, x.dtype)
        results = [y * one_or_nan for y in with_diagonal_base(f, u, points, parameters)]
        if parameters.wanted_terms[0] == 0 and not self.is_fraction:
            # A whole power is a polynomial: smooth at zero, and real for negative eigenvalues.
            whole, fractional = is_whole(p), results[0].filled()

            def with_whole_powers() -> BlockRow:
                factor = where(p.real < 0, u.inverse(one_or_nan / u.base), u)
                polynomial = natural_power(factor, jnp.where(whole, jnp.abs(p), 0))
                return where(whole, polynomial, fractional).shaped_like(fractional)

            results[0] = rare.branch(whole, with_whole_powers, fractional)
        return [rotate_out(y, vectors) for y in results]


def scalar_power(exponent: Any, argument: Any, result: Any) -> ScalarFunction:
    """x^p in these dtypes."""
    return ScalarFunction.built_in(Power(result), argument, exponent)
