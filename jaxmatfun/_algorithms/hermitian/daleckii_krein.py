"""Any smooth scalar f of a Hermitian matrix, by the Daleckiĭ–Kreĭn formula in O(n³) at every order."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxmatfun._algorithms.hermitian import kinks, recurrence, two_sided
from jaxmatfun._algorithms.hermitian.eigenbasis import rotate_in, rotate_out
from jaxmatfun._algorithms.scalar import expansion, levelling
from jaxmatfun._algorithms.scalar.built_in import ClosedForm, Tangent
from jaxmatfun._algorithms.scalar.function import ScalarFunction
from jaxmatfun._core import dense, rare
from jaxmatfun._core.backend import cpu
from jaxmatfun._core.binding.algorithm import Parameters
from jaxmatfun._core.block_rows.block_row import BlockRow


@dataclasses.dataclass(frozen=True)
class DaleckiiKrein:
    """f(A) from A's eigenvalues and vectors.

    Without vectors, A is diagonal already, and may be complex. With them, a real f needs Hermitian blocks.
    """

    f: ScalarFunction
    takes_few_products = True

    def expand(
        self, x: BlockRow, parameters: Parameters, values: Array, vectors: Array | None = None
    ) -> list[BlockRow]:
        if vectors is None:
            u = x.replace(base=values.astype(x.dtype), has_diagonal_base=True)
            results = with_diagonal_base(self.f, u, values, parameters, hermitian_blocks=False)
            return [y.replace(base=dense.diagonal_matrix(y.base), has_diagonal_base=False) for y in results]
        results = with_diagonal_base(self.f, rotate_in(x, values, vectors), values, parameters)
        return [rotate_out(y, vectors) for y in results]

    def trace(self, _: Array, parameters: Parameters, values: Array, _vectors: Array) -> Array:
        return dense.total(self.f.taylor(values, values, 1, parameters)[0, 0])


@dataclasses.dataclass(frozen=True)
class Elementary:
    """A built-in function without parameters, on diagonal block rows."""

    closed: ClosedForm

    def __call__(self, u: BlockRow) -> BlockRow:
        points = u.base.real
        f = ScalarFunction.built_in(self.closed, points.dtype)
        f = dataclasses.replace(f, may_level_off=self.closed == Tangent(1))
        return with_diagonal_base(f, u, points, Parameters((), ()))[0]


def with_diagonal_base(
    f: ScalarFunction, u: BlockRow, points: Array, parameters: Parameters, *, hermitian_blocks: bool = True
) -> list[BlockRow]:
    """For each parameter term, f of a block row whose base is diag(points)."""
    if u.order == 0:
        needs_care = f.is_derivative and f.may_cancel
        tables = (
            expansion.expand(f, points, 3, 1, parameters).terms
            if needs_care
            else f.taylor(points, points, 1, parameters)
        )
        return [u.constant(table[0].astype(u.dtype)) for table in tables]
    points = cpu.settled(points)
    if u.order > two_sided.HIGHEST_ORDER:
        return recurrence.with_diagonal_base(f, u, points, parameters)
    if u.order > 1:
        return _by_series(f, u, points, parameters, hermitian_blocks)
    if f.closed_form(2, parameters):
        return [_in_closed_form(u, *f.differences(points, parameters))]
    return rare.with_one_wait(lambda: [y.filled() for y in _by_series(f, u, points, parameters, hermitian_blocks)])()


def _in_closed_form(u: BlockRow, values: Array, rises: Array, runs: Array) -> BlockRow:
    # A slope may overflow where its product with a direction does not.
    steep = 2.0 ** (jnp.finfo(runs.dtype).maxexp - two_sided.HEADROOM)
    scales = jnp.where(dense.magnitude(rises) > steep * dense.magnitude(runs), steep, jnp.ones_like(runs.real))
    return two_sided.first_order(u, values, rises / (runs * scales)).map_upper(lambda block: block * scales)


def _by_series(
    f: ScalarFunction, u: BlockRow, points: Array, parameters: Parameters, hermitian_blocks: bool
) -> list[BlockRow]:
    terms = expansion.expand(f, points, two_sided.term_count(u.order, points.dtype), u.order, parameters)
    levelled, constants = levelling.without_constant(f, points, terms, parameters, ends=2)
    results = two_sided.with_diagonal_base(
        u, points, levelled, self_adjoint=hermitian_blocks and not dense.is_complex(f)
    )
    results = levelling.with_constants(results, constants)
    if u.order == 1 or f.is_one_formula:
        return results
    return [kinks.spoilt_where_lost(y, points, terms.generic_terms[0], terms.steps, u.order) for y in results]
