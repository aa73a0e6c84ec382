"""The primitives and all their rules.

- `row_p` takes the nonzero blocks of a row and returns chosen blocks of f(row). Its JVP and its transpose
  bind it again, so it has derivatives of every order in every mix of modes.
- `frozen_p` does work on A alone, which all those binds share.
- `hermitian_p` is (A + Aᴴ) / 2, placed on the devices as A is.
- `report_p` is the identity, except under `checkify`.

Every operand of each has the same number of leading batch axes, and they broadcast.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmatfun._binding import lowering, placement
from jaxmatfun._binding.algorithm import MATRIX, Algorithm, Label, evaluate, flipped
from jaxmatfun._binding.diagnosis import Diagnosis
from jaxmatfun._binding.pairing import Pairing
from jaxmatfun._dense import cpu, kernels
from jaxmatfun._rows.table import Index, make_table
from jaxmatfun._settings import Settings, own_settings, x64_for


class _Report(Primitive):
    """Carries checks that only `checkify` runs.

    A plain `debug_check` is an effect, which takes every caller off JAX's fast dispatch. Here the checks sit
    in a `call_jaxpr` parameter, which checkify rewrites and hands back to be called, and all else ignores.
    """

    def bind(self, *operands: Any, **params: Any) -> Any:
        if "subfuns" in params:
            return params["subfuns"][0].call_wrapped(*operands)
        return super().bind(*operands, **params)


row_p = Primitive("matrix_function")
frozen_p = Primitive("matrix_function_setup")
hermitian_p = Primitive("hermitian_part")
report_p = _Report("matrix_function_report")


@dataclasses.dataclass(frozen=True)
class RowCall:
    """The static side of a bind of `row_p`. The operands are the frozen arrays, then the given blocks."""

    algorithm: Algorithm
    settings: Settings
    given: tuple[Label, ...] = ()
    wanted: tuple[Label, ...] = ()

    def split(self, operands: Sequence[Any]) -> tuple[tuple[Any, ...], dict[Label, Any]]:
        count = len(operands) - len(self.given)
        return tuple(operands[:count]), dict(zip(self.given, operands[count:], strict=True))

    def __call__(self, *operands: Array) -> list[Array]:
        return evaluate(self.algorithm, *self.split(operands), self.wanted)


@dataclasses.dataclass(frozen=True)
class FrozenCall:
    """The static side of a bind of `frozen_p`."""

    function: Callable[..., Sequence[Array]]
    settings: Settings

    def __call__(self, *operands: Array) -> list[Array]:
        return list(self.function(*operands))


def apply(algorithm: Algorithm, a: Array, frozen: Sequence[Array] = (), parameters: Sequence[Array] = ()) -> Array:
    """f(A), differentiable at any order in A and the parameters. `frozen` must be work on A alone."""
    return coefficient(algorithm, {(): a}, (), frozen, parameters)


def coefficient(
    algorithm: Algorithm,
    path: Mapping[Index, Array],
    index: Index,
    frozen: Sequence[Array],
    parameters: Sequence[Array],
) -> Array:
    """One Taylor coefficient of f(A(x)), from those of A(x)."""
    blocks = {Label(MATRIX, i): block for i, block in path.items()}
    blocks |= {Label(slot, (0,) * len(index)): array for slot, array in enumerate(parameters, start=1)}
    wanted = Label(MATRIX, index)
    return _bind(RowCall(algorithm, Settings.current()), frozen, blocks, [wanted])[wanted]


def freeze(function: Callable[..., Sequence[Array]], a: Array, *others: Array) -> list[Array]:
    """function(a, *others), as a constant to every derivative. The function must take batches itself."""
    return frozen_p.bind(*placement.agree((a, *others)), call=FrozenCall(function, Settings.current()))


def symmetrise(a: Array) -> Array:
    """(A + Aᴴ) / 2. As plain operations, its two terms would pull a sharded matrix two ways."""
    return hermitian_p.bind(a)


def report(name: str, rank: int, result: Array, *inputs: Array) -> Array:
    """The result, with a message under `checkify` if it is not finite."""
    operands = [result, *(x for x in inputs if jnp.issubdtype(jax.typeof(x).dtype, jnp.inexact))]
    diagnosis = Diagnosis(name, rank)
    with own_settings(), x64_for(operands):
        return report_p.bind(*operands, call_jaxpr=jax.make_jaxpr(diagnosis)(*operands), diagnosis=diagnosis)[0]


def expand(
    call: RowCall, coefficients: Sequence[Mapping[Index, Array]], wanted: Sequence[Index]
) -> list[dict[Index, Array]]:
    """Taylor coefficients of a bind's results, from those of its operands, in new variables.

    A coefficient that is missing, in either, is zero.
    """
    frozen, series = call.split(coefficients)
    origin = (0,) * len(wanted[0])
    blocks = {
        Label(label.slot, label.block + index): array
        for label, terms in series.items()
        for index, array in terms.items()
    }
    labels = [{index: Label(label.slot, label.block + index) for index in wanted} for label in call.wanted]
    results = _bind(call, [terms[origin] for terms in frozen], blocks, [x for group in labels for x in group.values()])
    return [{index: results[label] for index, label in group.items() if label in results} for group in labels]


def _bind(
    call: RowCall, frozen: Sequence[Array], blocks: Mapping[Label, Array], wanted: Sequence[Label]
) -> dict[Label, Array]:
    """Bind for those wanted blocks that can be nonzero, with only the blocks that reach them."""
    table = make_table((label.block for label in blocks), (label.block for label in wanted))
    given = tuple(sorted(label for label in blocks if table.holds(label.block)))
    wanted = tuple(label for label in wanted if table.holds(label.block))
    if not wanted:
        return {}
    operands = placement.agree((*frozen, *(blocks[label] for label in given)))
    results = row_p.bind(*operands, call=dataclasses.replace(call, given=given, wanted=wanted))
    return dict(zip(wanted, results, strict=True))


def _row_jvp(primals: Sequence[Array], tangents: Sequence[Any], *, call: RowCall) -> tuple[list[Array], list[Any]]:
    # The tangents are the upper half of a row with one more variable. The primal is bound apart,
    # so that partial evaluation finds it known and the tangent bind linear.
    results = row_p.bind(*primals, call=call)
    coefficients: list[dict[Index, Array]] = [
        {(0,): primal} if isinstance(tangent, ad.Zero) else {(0,): primal, (1,): tangent}
        for primal, tangent in zip(primals, tangents, strict=True)
    ]
    upper = expand(call, coefficients, [(1,)])
    return results, [terms.get((1,), _zero_tangent(result)) for terms, result in zip(upper, results, strict=True)]


def _row_transpose(cotangents: Sequence[Any], *operands: Any, call: RowCall) -> list[Any]:
    """The same bind, with each cotangent in the place of its block's partner. `pairing` works a case through."""
    frozen, blocks = call.split(operands)
    linear = [label for label, block in blocks.items() if ad.is_undefined_primal(block)]
    pairing = Pairing.of([label.block for label in call.wanted], linear=[label.block for label in linear])

    def partner(label: Label) -> Label:
        return Label(label.slot, pairing.partner(label.block))

    def flip(label: Label, array: Array) -> Array:
        return flipped(call.algorithm, array) if label.slot == MATRIX else array

    given = {label: block for label, block in blocks.items() if not pairing.is_linear(label.block)}
    for label, cotangent in zip(call.wanted, cotangents, strict=True):
        if not isinstance(cotangent, ad.Zero):
            given[partner(label)] = flip(label, cotangent)
    results = _bind(call, frozen, given, [partner(label) for label in linear])
    gradients = {
        label: placement.sum_to(flip(label, results[partner(label)]), blocks[label].aval)
        for label in linear
        if partner(label) in results
    }
    return [None] * len(frozen) + [gradients.get(label) for label in blocks]


def _row_types(*avals: Any, call: RowCall) -> list[Any]:
    _, blocks = call.split(avals)
    bases = {label.slot: aval for label, aval in blocks.items() if not any(label.block)}
    rank = bases[MATRIX].ndim - 2
    return [placement.result_type(avals, rank, bases[label.slot]) for label in call.wanted]


def _frozen_jvp(primals: Sequence[Array], _: Sequence[Any], *, call: FrozenCall) -> tuple[list[Array], list[Any]]:
    results = frozen_p.bind(*primals, call=call)
    return results, [_zero_tangent(result) for result in results]


def _frozen_types(*avals: Any, call: FrozenCall) -> list[Any]:
    shapes = _frozen_shapes(call, tuple((aval.shape, aval.dtype) for aval in avals))
    return [placement.result_type(avals, avals[0].ndim - 2, shape) for shape in shapes]


@functools.lru_cache(maxsize=256)
def _frozen_shapes(call: FrozenCall, types: tuple[Any, ...]) -> list[Any]:
    with placement.nowhere(), call.settings.restored():
        return jax.eval_shape(functools.partial(_run, call), *(jax.ShapeDtypeStruct(*t) for t in types))


def _zero_tangent(array: Array) -> Any:
    return ad.Zero(jax.typeof(array).to_tangent_aval())


def _run(call: RowCall | FrozenCall, *operands: Array) -> list[Array]:
    # Lowering may happen outside the context that the call was traced in.
    with call.settings.restored():
        return call(*operands)


def _report_jvp(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> tuple[list[Array], list[Any]]:
    return report_p.bind(*primals, **params), [tangents[0]]


def _report_batch(operands: Sequence[Array], axes: Sequence[int | None], *, diagnosis: Diagnosis, **_: Any) -> Any:
    result = report(diagnosis.name, diagnosis.rank + 1, *_batch_first(operands, axes))
    return ([result[0]], [None]) if axes[0] is None else ([result], [0])


def _batch(primitive: Primitive, operands: Sequence[Array], axes: Sequence[int | None], *, call: Any) -> Any:
    results = primitive.bind(*_batch_first(operands, axes), call=call)
    return results, [0] * len(results)


def _batch_first(operands: Sequence[Array], axes: Sequence[int | None]) -> list[Array]:
    """An unbatched operand gets an axis of length one and is not broadcast, so that work on it is done once."""
    return [
        jnp.expand_dims(x, 0) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands, axes, strict=True)
    ]


def _lower(context: Any, *operands: Any, call: RowCall | FrozenCall) -> Any:
    function: Callable[..., list[Array]] = functools.partial(_run, call)
    # After a factorisation little work is left, and binds gain more from sharing it, which a loop prevents.
    from_scratch = isinstance(call, RowCall) and len(call.given) == len(operands)
    if from_scratch and cpu.lowering.value and lowering.on_one_device(context):
        matrix = context.avals_in[0]
        elementwise = kernels.is_many_tiny(matrix.shape, kernels.TINY_PRODUCT)
        function = cpu.in_chunks(function, matrix, context.avals_out, elementwise=elementwise)
    with call.settings.restored():
        return lowering.lower_untyped(function, context, operands)


def _lower_hermitian(context: Any, operand: Any) -> Any:
    (aval,) = context.avals_in
    (mirrored,) = lowering.lower_untyped(lambda a: [kernels.adjoint(a)], context, [operand])
    both = operand, mirrored if lowering.on_one_device(context) else placement.unsuggestive(mirrored)
    # Halving first cannot overflow.
    return lowering.lower_untyped(lambda a, b: [0.5 * a + 0.5 * b], context.replace(avals_in=[aval, aval]), both)


def _run_compiled(primitive: Primitive) -> Callable[..., Any]:
    compiled = jax.jit(primitive.bind, static_argnames="call")

    def execute(*operands: Array, **params: Any) -> Any:
        flags = ("nan", jnp.isnan, jax.debug_nans.value), ("inf", jnp.isinf, jax.debug_infs.value)
        watched = [(kind, test) for kind, test, on in flags if on]
        # On a NaN, `jit` would run the primitive alone to find its source, and so come back here without end.
        with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False), x64_for(operands):
            results = compiled(*operands, **params)
            found = [
                kind
                for kind, test in watched
                if any(test(x).any() for x in jax.tree.leaves(results) if primitive is not frozen_p)
            ]
        if found:
            raise FloatingPointError(
                f"invalid value ({found[0]}) encountered in {primitive.name}. Under checkify it gives the likely cause."
            )
        return results

    return execute


for _primitive, _types, _jvp in ((row_p, _row_types, _row_jvp), (frozen_p, _frozen_types, _frozen_jvp)):
    _primitive.multiple_results = True
    _primitive.def_impl(_run_compiled(_primitive))
    _primitive.def_abstract_eval(_types)
    ad.primitive_jvps[_primitive] = _jvp
    batching.primitive_batchers[_primitive] = functools.partial(_batch, _primitive)
    lowering.register(_primitive, _lower)
ad.primitive_transposes[row_p] = _row_transpose

hermitian_p.def_impl(_run_compiled(hermitian_p))
hermitian_p.def_abstract_eval(lambda a: a.update(weak_type=False))
ad.deflinear2(hermitian_p, lambda cotangent, _: [symmetrise(cotangent)])
batching.primitive_batchers[hermitian_p] = lambda operands, axes: (symmetrise(*_batch_first(operands, axes)), 0)
lowering.register(hermitian_p, _lower_hermitian)

report_p.multiple_results = True
report_p.def_impl(lambda result, *_, **__: [result])
report_p.def_abstract_eval(lambda result, *_, **__: [result])
ad.primitive_jvps[report_p] = _report_jvp
batching.primitive_batchers[report_p] = _report_batch
mlir.register_lowering(report_p, lambda _context, result, *_, **__: [result])
