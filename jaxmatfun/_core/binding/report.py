"""What a failure means for a public result: a message under `checkify`, and derivatives that are NaN too.

`report_p` is the identity on its first operand. A plain `debug_check` is an effect, which takes every caller off
JAX's fast dispatch. Here the checks sit in a parameter, which only `checkify` runs.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive

from jaxmatfun._core import private
from jaxmatfun._core.binding import mapping, placement
from jaxmatfun._core.binding.diagnosis import Diagnosis
from jaxmatfun._core.binding.known_derivative import as_arrays, is_inexact
from jaxmatfun._core.binding.partial_rules import spoilt_where_nan
from jaxmatfun._core.settings import own_settings, x64_for

report_p = Primitive("matrix_function_report")
report_p.multiple_results = True


def report(
    name: str | None, rank: int, result: Array, *inputs: Array, is_fast: bool = False, is_block_row: bool = False
) -> Array:
    """The result, with a message under `checkify` if it is not finite, and with NaN derivatives where it is NaN.

    All arrays start with `rank` batch axes. A result without a name has no message, as another output gives it. One
    that `is_block_row` comes straight from `block_row_p`, whose matrix is the first input.
    """
    return _bind(Diagnosis(name, rank, is_fast), [result, *filter(is_inexact, inputs)], is_block_row)


# JAX keeps the traces of a function for as long as that very object lives.
@functools.cache
def _first_equal(diagnosis: Diagnosis) -> Diagnosis:
    return diagnosis


def _bind(diagnosis: Diagnosis, operands: Sequence[Array], is_block_row: bool) -> Array:
    with own_settings(), x64_for(operands):
        checks = jax.make_jaxpr(_first_equal(diagnosis))(*operands)
        return report_p.bind(*operands, call_jaxpr=checks, diagnosis=diagnosis, is_block_row=is_block_row)[0]


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> tuple[list[Array], list[Any]]:
    (result,), (change, *changes) = report_p.bind(*primals, **params), tangents
    # A block row's derivatives in its matrix fail with its value, at no further cost.
    moving = [t for t in changes[1 if params["is_block_row"] else 0 :] if not isinstance(t, private.Zero)]
    if not moving:
        return [result], [change]
    with own_settings(), x64_for(primals):
        change, rank = private.instantiate_zeros(change), params["diagnosis"].rank
        return [result], [spoilt_where_nan(result, change, as_arrays(primals[1:]), as_arrays(moving), rank)]


def _batch(
    _: Any,
    operands: Sequence[Array],
    dims: Sequence[int | None],
    *,
    diagnosis: Diagnosis,
    is_block_row: bool,
    **__: Any,
) -> Any:
    wider = dataclasses.replace(diagnosis, rank=diagnosis.rank + 1)
    result = _bind(wider, placement.with_batch_axis(operands, dims), is_block_row)
    return ([result[0]], [None]) if dims[0] is None else ([result], [0])


report_p.def_impl(lambda result, *_, **__: [result])
report_p.def_abstract_eval(lambda result, *_, **__: [result])
private.primitive_jvps[report_p] = _jvp
private.primitive_transposes[report_p] = lambda cotangents, _, *inputs, **__: [*cotangents, *[None] * len(inputs)]
mapping.register(report_p, _batch)
private.check_as_call(report_p)
private.register_lowering(report_p, lambda _context, result, *_, **__: [result])
