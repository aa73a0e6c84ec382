"""Rules for `jax.experimental.jet`, so that matrix functions compose with other code under it."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmatfun import _private
from jaxmatfun._binding import implicit, primitive
from jaxmatfun._rows.series import Box, Series
from jaxmatfun._rows.table import Index
from jaxmatfun._taylor.interpreter import Interpreter
from jaxmatfun._taylor.program import Program


def register() -> None:
    rules = _private.jet_rules()
    rules[primitive.row_p] = _row_rule
    rules[primitive.hermitian_p] = lambda primals, series: (
        primitive.symmetrise(*primals),
        [primitive.symmetrise(term) for term in series[0]],
    )
    rules[implicit.implicit_p] = _implicit_rule
    rules[primitive.frozen_p] = _frozen_rule
    rules[primitive.report_p] = lambda primals, series, **params: (
        primitive.report_p.bind(*primals, **params),
        series[:1],
    )


def _row_rule(primals: Sequence[Array], series: Sequence[Sequence[Array]], *, call: Any) -> tuple[list[Array], Any]:
    indices: list[Index] = [(j,) for j in range(len(series[0]) + 1)]
    given = [dict(zip(indices, (primal, *terms), strict=True)) for primal, terms in zip(primals, series, strict=True)]
    results = primitive.expand(call, given, indices)
    return [terms[0,] for terms in results], [[terms[index] for index in indices[1:]] for terms in results]


def _frozen_rule(primals: Sequence[Array], series: Sequence[Sequence[Array]], *, call: Any) -> tuple[list[Array], Any]:
    results = primitive.frozen_p.bind(*primals, call=call.differentiated([len(terms) for terms in series]))
    return results, [[jnp.zeros_like(result)] * len(series[0]) for result in results]


def _implicit_rule(
    primals: Sequence[Array], series: Sequence[Sequence[Array]], *, call: Any
) -> tuple[list[Array], Any]:
    program = Program.trace(lambda *operands: implicit.implicit_p.bind(*operands, call=call), *primals)
    given = [Series(jnp.stack([primal, *terms])) for primal, terms in zip(primals, series, strict=True)]
    results = Interpreter(Box((len(series[0]) + 1,))).run(program, given)
    return [y.terms[0] for y in results], [list(y.terms[1:]) for y in results]
