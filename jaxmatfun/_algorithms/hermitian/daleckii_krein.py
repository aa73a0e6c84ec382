"""Any smooth scalar f of a Hermitian matrix, by the Daleckiĭ–Kreĭn formula in O(n³) at every order."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxmatfun._algorithms.hermitian import kinks, recurrence, two_sided
from jaxmatfun._algorithms.hermitian.eigenbasis import rotate_in, rotate_out
from jaxmatfun._algorithms.scalar import expansion, levelling
from jaxmatfun._algorithms.scalar.function import ScalarFunction
from jaxmatfun._core import dense
from jaxmatfun._core.binding.algorithm import Parameters
from jaxmatfun._core.block_rows.block_row import Row


@dataclasses.dataclass(frozen=True)
class DaleckiiKrein:
    """Without eigenvectors, A is diagonal already, and may be complex. With them, a real f needs Hermitian blocks."""

    f: ScalarFunction
    multiplies_few_rows = True

    def expand(self, x: Row, parameters: Parameters, values: Array, vectors: Array | None = None) -> list[Row]:
        if vectors is None:
            u = x.replace(base=values.astype(x.dtype), has_diagonal_base=True)
            rows = on_diagonal_row(self.f, u, values, parameters, hermitian_blocks=False)
            return [y.replace(base=dense.diagonal_matrix(y.base), has_diagonal_base=False) for y in rows]
        rows = on_diagonal_row(self.f, rotate_in(x, values, vectors), values, parameters)
        return [rotate_out(y, vectors) for y in rows]

    def trace(self, _: Array, parameters: Parameters, values: Array, _vectors: Array) -> Array:
        return dense.total(self.f.taylor(values, values, 1, parameters)[0, 0])


@dataclasses.dataclass(frozen=True)
class Elementary:
    """A function without parameters, whose terms do not cancel, on diagonal rows."""

    f: Callable[[Array], Array]
    may_level_off: bool = False

    def __call__(self, u: Row) -> Row:
        points = u.base.real
        f = ScalarFunction.of(self.f, jnp.zeros((), points.dtype))
        return on_diagonal_row(dataclasses.replace(f, may_level_off=self.may_level_off), u, points, Parameters((), ()))[
            0
        ]


def on_diagonal_row(
    f: ScalarFunction, u: Row, points: Array, parameters: Parameters, *, hermitian_blocks: bool = True
) -> list[Row]:
    """For each shift of the parameters, f of a row whose base is diag(points)."""
    if u.order == 0:
        needs_care = f.is_derivative and f.may_cancel
        tables = (
            expansion.expand(f, points, 3, 1, parameters).terms
            if needs_care
            else f.taylor(points, points, 1, parameters)
        )
        return [u.constant(table[0].astype(u.dtype)) for table in tables]
    if u.order > two_sided.HIGHEST_ORDER:
        return recurrence.on_diagonal_row(f, u, points, parameters)
    terms = expansion.expand(f, points, two_sided.term_count(u.order, points.dtype), u.order, parameters)
    levelled, constants = levelling.without_constant(f, points, terms, parameters, ends=2)
    rows = two_sided.on_diagonal_row(u, points, levelled, self_adjoint=hermitian_blocks and not dense.is_complex(f))
    rows = levelling.with_constants(rows, constants)
    if u.order == 1 or f.is_one_formula:
        return rows
    return [kinks.spoilt_where_lost(y, points, terms.generic_terms[0], terms.steps, u.order) for y in rows]
