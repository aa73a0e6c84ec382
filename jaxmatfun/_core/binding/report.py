"""What a failure means for a public result: a message under `checkify`, and derivatives that are NaN too.

`report_p` is the identity on its first operand. A plain `debug_check` is an effect, which takes every caller off
JAX's fast dispatch. Here the check sits in a parameter, which only `checkify` traces.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import Primitive

from jaxmatfun._core import private
from jaxmatfun._core.binding import mapping, placement
from jaxmatfun._core.binding.causes import EVIDENCE
from jaxmatfun._core.binding.diagnosis import Diagnosis
from jaxmatfun._core.binding.known_derivative import as_arrays, is_inexact
from jaxmatfun._core.binding.partial_rules import spoilt_where_nan
from jaxmatfun._core.settings import own_settings, x64_for

report_p = Primitive("matrix_function_report")
report_p.multiple_results = True


def report(
    function: str | None,
    rank: int,
    result: Array,
    inputs: Mapping[str, Any],
    *,
    is_block_row: bool = False,
    **facts: Any,
) -> Array:
    """The result, with a message under `checkify` if it is not finite, and with NaN derivatives where it is NaN.

    The inputs are pytrees, under the names that the message gives them. All arrays start with `rank` batch axes. The
    facts are static, and `causes` says which it reads. Without a function's name there is no message, as another output
    gives it. A result that `is_block_row` comes straight from `block_row_p`, whose matrix is the first input.
    """
    named = [
        (name, x)
        for name, tree in inputs.items()
        for x in jax.tree.leaves(tree)
        if (is_inexact(x) or name.startswith(EVIDENCE)) and np.size(x) != 0
    ]
    diagnosis = Diagnosis(function, rank, tuple(name for name, _ in named), tuple(facts.items()))
    with own_settings(), x64_for(result, named):
        return report_p.bind(result, *(x for _, x in named), diagnosis=diagnosis, is_block_row=is_block_row)[0]


def _checked(*operands: Array, diagnosis: Diagnosis, **_: Any) -> Any:
    with own_settings(), x64_for(operands):
        return jax.make_jaxpr(lambda *arrays: diagnosis(*arrays))(*operands)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> tuple[list[Array], list[Any]]:
    (result,), (change, *changes) = report_p.bind(*primals, **params), tangents
    given = [i for i, name in enumerate(params["diagnosis"].names) if not name.startswith(EVIDENCE)]
    # A block row's derivatives in its matrix fail with its value, at no further cost.
    moving = [
        changes[i] for i in given[1 if params["is_block_row"] else 0 :] if not isinstance(changes[i], private.Zero)
    ]
    if not moving:
        return [result], [change]
    with own_settings(), x64_for(primals):
        change, rank = private.instantiate_zeros(change), params["diagnosis"].rank
        inputs = as_arrays([primals[1 + i] for i in given])
        return [result], [spoilt_where_nan(result, change, inputs, as_arrays(moving), rank)]


def _batch(
    _: Any, operands: Sequence[Array], dims: Sequence[int | None], *, diagnosis: Diagnosis, **params: Any
) -> Any:
    wider = dataclasses.replace(diagnosis, rank=diagnosis.rank + 1)
    (result,) = report_p.bind(*placement.with_batch_axis(operands, dims), diagnosis=wider, **params)
    return ([result[0]], [None]) if dims[0] is None else ([result], [0])


report_p.def_impl(lambda result, *_, **__: [result])
report_p.def_abstract_eval(lambda result, *_, **__: [result])
private.primitive_jvps[report_p] = _jvp
private.primitive_transposes[report_p] = lambda cotangents, _, *inputs, **__: [*cotangents, *[None] * len(inputs)]
mapping.register(report_p, _batch)
private.check_as_call(report_p, _checked)
private.register_lowering(report_p, lambda _context, result, *_, **__: [result])
