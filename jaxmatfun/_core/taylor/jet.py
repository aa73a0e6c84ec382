"""Rules for `jax.experimental.jet`, so that matrix functions compose with other code under it."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive

from jaxmatfun._core import private
from jaxmatfun._core.binding import primitive
from jaxmatfun._core.binding.known_derivative import is_inexact, known_derivative_p
from jaxmatfun._core.binding.linear import linear_p
from jaxmatfun._core.binding.report import report_p
from jaxmatfun._core.block_rows.series import Box, Series
from jaxmatfun._core.block_rows.table import Index
from jaxmatfun._core.taylor.interpreter import Interpreter
from jaxmatfun._core.taylor.program import Program


def register() -> None:
    rules = private.jet_rules()
    rules[primitive.block_row_p] = _block_row_rule
    rules[primitive.hermitian_p] = lambda primals, series, **params: (
        primitive.hermitian_p.bind(*primals, **params),
        [primitive.symmetrise(term) for term in series[0]],
    )
    rules[primitive.frozen_p] = _frozen_rule
    for each in (known_derivative_p, linear_p, report_p):
        rules[each] = functools.partial(_by_the_interpreter, each)


def _block_row_rule(
    primals: Sequence[Array], series: Sequence[Sequence[Array]], *, call: Any
) -> tuple[list[Array], Any]:
    indices: list[Index] = [(j,) for j in range(len(series[0]) + 1)]
    given = [dict(zip(indices, (primal, *terms), strict=True)) for primal, terms in zip(primals, series, strict=True)]
    results = primitive.expand(call, given, indices)
    return [terms[0,] for terms in results], [[terms[index] for index in indices[1:]] for terms in results]


def _frozen_rule(primals: Sequence[Array], series: Sequence[Sequence[Array]], *, call: Any) -> tuple[list[Array], Any]:
    results = primitive.frozen_p.bind(*primals, call=call.differentiated([len(terms) for terms in series]))
    return results, [[jnp.zeros_like(result)] * len(series[0]) for result in results]


def _by_the_interpreter(
    which: Primitive, primals: Sequence[Array], series: Sequence[Sequence[Array]], **params: Any
) -> tuple[list[Array], Any]:
    program, box = Program.trace(functools.partial(which.bind, **params), *primals), Box((len(series[0]) + 1,))
    given = [
        Series(jnp.stack([primal, *terms])) if is_inexact(primal) else primal
        for primal, terms in zip(primals, series, strict=True)
    ]
    results = [box.terms(y) for y in Interpreter(box).run(program, given)]
    return [y[0] for y in results], [list(y[1:]) for y in results]
