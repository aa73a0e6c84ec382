"""The primitives and all their rules.

- `block_row_p` takes the nonzero blocks of a block row and returns chosen blocks of f(block row). Its JVP and its
  transpose bind it again, so it has derivatives of every order in every mix of modes.
- `frozen_p` does work on A alone, which all those binds share.
- `hermitian_p` is (A + Aᴴ) / 2, placed on the devices as A is. Of a user's A it is NaN if nothing is left.

Every operand of each has the same number of leading batch axes, and they broadcast.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive

from jaxmatfun._core import dense, private, rare
from jaxmatfun._core.backend import choice, cpu
from jaxmatfun._core.binding import eager, lowering, mapping, placement
from jaxmatfun._core.binding.algorithm import (
    MATRIX,
    Algorithm,
    Label,
    Planned,
    Planner,
    WithOrder,
    evaluate,
    flipped,
)
from jaxmatfun._core.binding.pairing import Pairing
from jaxmatfun._core.block_rows.table import Index, make_table
from jaxmatfun._core.settings import Settings, x64_for

block_row_p = Primitive("matrix_function")
frozen_p = Primitive("matrix_function_setup")
hermitian_p = Primitive("hermitian_part")


@dataclasses.dataclass(frozen=True)
class BlockRowCall:
    """The static side of a bind of `block_row_p`. The operands are the frozen arrays, then the given blocks."""

    algorithm: Algorithm
    settings: Settings
    tree: Any  # of the frozen arrays
    given: tuple[Label, ...] = ()
    wanted: tuple[Label, ...] = ()
    is_hopeful: bool = False  # it leaves rare branches out, and its last result tells if one was needed

    def split(self, operands: Sequence[Any]) -> tuple[tuple[Any, ...], dict[Label, Any]]:
        count = len(operands) - len(self.given)
        return tuple(operands[:count]), dict(zip(self.given, operands[count:], strict=True))

    def __call__(self, *operands: Array) -> list[Array]:
        frozen, blocks = self.split(operands)
        return evaluate(self.algorithm, self.tree.unflatten(frozen), blocks, self.wanted)

    @property
    def matrix(self) -> int:
        """A's place among the operands."""
        return self.tree.num_leaves


@dataclasses.dataclass(frozen=True)
class FrozenCall:
    """The static side of a bind of `frozen_p`."""

    function: Callable[..., Any]
    settings: Settings
    is_hopeful: bool = False
    matrix = 0

    def __call__(self, *operands: Array) -> list[Array]:
        return jax.tree.leaves(self.function(*operands))

    def differentiated(self, degrees: Sequence[int]) -> "FrozenCall":
        """This call, once each operand is known to be differentiated this many more times."""
        if not isinstance(self.function, Planner | WithOrder):
            return self
        return dataclasses.replace(self, function=self.function.differentiated(degrees))


def apply(algorithm: Algorithm, a: Array, frozen: Sequence[Any] = (), parameters: Sequence[Array] = ()) -> Array:
    """f(A), differentiable at any order in A and the parameters. `frozen` must be work on A alone."""
    if isinstance(algorithm, Planned):
        frozen = freeze(Planner(algorithm, (0,) * (1 + len(parameters))), a, *parameters, *frozen), *frozen
    return coefficient(algorithm, {(): a}, (), frozen, parameters)


def coefficient(
    algorithm: Algorithm,
    path: Mapping[Index, Array],
    index: Index,
    frozen: Sequence[Any],
    parameters: Sequence[Array],
) -> Array:
    """One Taylor coefficient of f(A(x)), from those of A(x)."""
    blocks = {Label(MATRIX, i): block for i, block in path.items()}
    blocks |= {Label(slot, (0,) * len(index)): array for slot, array in enumerate(parameters, start=1)}
    wanted, (leaves, tree) = Label(MATRIX, index), jax.tree.flatten(tuple(frozen))
    return _bind(BlockRowCall(algorithm, Settings.current(), tree), leaves, blocks, [wanted])[wanted]


def freeze(function: Callable[..., Any], a: Array, *others: Array) -> Any:
    """function(a, *others), as a constant to every derivative. The function must take batches itself."""
    operands, call = placement.agree((a, *others)), FrozenCall(function, Settings.current())
    return jax.tree.unflatten(
        jax.tree.structure(_frozen_shapes(call, operands)), _bind_call(frozen_p, *operands, call=call)
    )


def symmetrise(a: Array) -> Array:
    """(A + Aᴴ) / 2. As plain operations, its two terms would pull a sharded matrix two ways."""
    return hermitian_p.bind(a, refuses_skew=False)


def hermitian_input(a: Array) -> Array:
    """`symmetrise` for a user's matrix. A complex one that is skew-Hermitian, as -iH is, is a mistake and gives NaN."""
    return hermitian_p.bind(a, refuses_skew=dense.is_complex(a))


def expand(
    call: BlockRowCall, coefficients: Sequence[Mapping[Index, Array]], wanted: Sequence[Index]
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
    call: BlockRowCall, frozen: Sequence[Array], blocks: Mapping[Label, Array], wanted: Sequence[Label]
) -> dict[Label, Array]:
    """Bind for those wanted blocks that can be nonzero, with only the blocks that reach them."""
    table = make_table((label.block for label in blocks), (label.block for label in wanted))
    given = tuple(sorted(label for label in blocks if table.holds(label.block)))
    wanted = tuple(label for label in wanted if table.holds(label.block))
    if not wanted:
        return {}
    # JAX does not check the dtype of what a user's `custom_vjp` returns, nor that of the terms that `jet` is given.
    dtypes = {label.slot: jnp.result_type(blocks[label]) for label in given if not any(label.block)}
    operands = placement.agree((*frozen, *(_cast(blocks[label], dtypes[label.slot]) for label in given)))
    results = _bind_call(block_row_p, *operands, call=dataclasses.replace(call, given=given, wanted=wanted))
    return dict(zip(wanted, results, strict=True))


def _cast(block: Array, dtype: Any) -> Array:
    return block if jnp.result_type(block) == dtype else lax.convert_element_type(block, dtype)


def _bind_call(primitive: Primitive, *operands: Array, call: BlockRowCall | FrozenCall) -> list[Array]:
    if not rare.is_hopeful():
        return primitive.bind(*operands, call=call)
    *results, missed = primitive.bind(*operands, call=dataclasses.replace(call, is_hopeful=True))
    rare.report(missed)
    return results


def _block_row_jvp(
    primals: Sequence[Array], tangents: Sequence[Any], *, call: BlockRowCall
) -> tuple[list[Array], list[Any]]:
    # The tangents are the upper half of a block row with one more variable. The primal is bound apart,
    # so that partial evaluation finds it known and the tangent bind linear.
    results = block_row_p.bind(*primals, call=call)
    coefficients: list[dict[Index, Array]] = [
        {(0,): primal} if isinstance(tangent, private.Zero) else {(0,): primal, (1,): tangent}
        for primal, tangent in zip(primals, tangents, strict=True)
    ]
    upper = expand(call, coefficients, [(1,)])
    return results, [terms.get((1,), _zero_tangent(result)) for terms, result in zip(upper, results, strict=True)]


def _block_row_transpose(cotangents: Sequence[Any], *operands: Any, call: BlockRowCall) -> list[Any]:
    """The same bind, with each cotangent in the place of its block's partner. `pairing` works a case through."""
    frozen, blocks = call.split(operands)
    linear = [label for label, block in blocks.items() if private.is_undefined_primal(block)]
    pairing = Pairing.of([label.block for label in call.wanted], linear=[label.block for label in linear])

    def partner(label: Label) -> Label:
        return Label(label.slot, pairing.partner(label.block))

    def flip(label: Label, array: Array) -> Array:
        return flipped(call.algorithm, array) if label.slot == MATRIX else array

    given = {label: block for label, block in blocks.items() if not pairing.is_linear(label.block)}
    for label, cotangent in zip(call.wanted, cotangents, strict=True):
        if not isinstance(cotangent, private.Zero):
            given[partner(label)] = flip(label, cotangent)
    results = _bind(call, frozen, given, [partner(label) for label in linear])
    gradients = {
        label: placement.sum_to(flip(label, results[partner(label)]), blocks[label].aval)
        for label in linear
        if partner(label) in results
    }
    return [None] * len(frozen) + [gradients.get(label) for label in blocks]


def _block_row_types(*avals: Any, call: BlockRowCall) -> list[Any]:
    _, blocks = call.split(avals)
    bases = {label.slot: aval for label, aval in blocks.items() if not any(label.block)}
    rank = bases[MATRIX].ndim - 2
    shape = jnp.broadcast_shapes(*(aval.shape[:rank] for aval in avals))
    types = [placement.result_type(avals, shape, bases[label.slot]) for label in call.wanted]
    return types + _flag_type(avals, call)


def _flag_type(avals: Sequence[Any], call: BlockRowCall | FrozenCall) -> list[Any]:
    flag = jax.ShapeDtypeStruct((*avals[call.matrix].shape[:-2], 1, 1), bool)
    return [placement.result_type(avals, flag.shape[:-2], flag)] if call.is_hopeful else []


def _frozen_jvp(primals: Sequence[Array], tangents: Sequence[Any], *, call: FrozenCall) -> tuple[Any, list[Any]]:
    # Each transformation that reaches the block row's binds passes here too, so a plan learns which order it must
    # cover.
    results = frozen_p.bind(*primals, call=call.differentiated([not isinstance(t, private.Zero) for t in tangents]))
    return results, [_zero_tangent(result) for result in results]


def _frozen_types(*avals: Any, call: FrozenCall) -> list[Any]:
    rank, shapes = avals[0].ndim - 2, jax.tree.leaves(_frozen_shapes(call, avals))
    types = [placement.result_type(avals, shape.shape[:rank], shape) for shape in shapes]
    if isinstance(call.function, Planner):
        # f(A) is placed as A is, and so is any matrix that its derivatives need.
        is_matrix = [shape.shape[rank:] == avals[0].shape[rank:] for shape in shapes]
        types = [
            placement.result_type(avals, x.shape[:rank], avals[0].update(dtype=x.dtype)) if like_a else x
            for x, like_a in zip(types, is_matrix, strict=True)
        ]
    return types + _flag_type(avals, call)


def _frozen_shapes(call: FrozenCall, operands: Sequence[Any]) -> Any:
    function = call.function
    if isinstance(function, Planner):
        function = Planner(function.algorithm, (0,) * len(function.orders))
    types = (jax.typeof(x) if isinstance(x, float | complex) else x for x in operands)  # from an eager derivative
    return _shapes(function, call.settings, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in types))


@functools.lru_cache(maxsize=256)
def _shapes(function: Callable[..., Any], settings: Settings, types: tuple[Any, ...]) -> Any:
    # No shape depends on the back end. With the CPU's, JAX's own traces from here serve its lowering too.
    with (
        placement.nowhere(),
        settings.restored(),
        choice.on_cpu(True),
        choice.is_whole(True),
        choice.is_native(choice.expects_kernels()),
    ):
        return jax.eval_shape(lambda *operands: rare.hopefully(lambda: function(*operands))[0], *types)


def _zero_tangent(array: Array) -> Any:
    return private.Zero(private.tangent_type(jax.typeof(array)))


def _run(call: BlockRowCall | FrozenCall, *given: Array) -> list[Array]:
    operands = [cpu.flushed(x) if place == call.matrix else x for place, x in enumerate(given)]
    if not call.is_hopeful:
        return call(*operands)
    results, missed = rare.hopefully(lambda: call(*operands))
    return [*results, jnp.broadcast_to(missed, (*operands[call.matrix].shape[:-2], 1, 1))]


def _batch(primitive: Primitive, _: Any, operands: Sequence[Array], dims: Sequence[int | None], *, call: Any) -> Any:
    operands = placement.with_batch_axis(operands, dims)
    results = primitive.bind(*operands, call=call)
    # What a plan finds from an unbatched A alone stays unbatched.
    shared = [len(y) == 1 and any(len(x) != 1 for x in operands) for y in results]
    return [y[0] if s else y for y, s in zip(results, shared, strict=True)], [None if s else 0 for s in shared]


def _lower(context: Any, *operands: Any, call: BlockRowCall | FrozenCall) -> Any:
    # Lowering may happen outside the context that the call was traced in.
    with call.settings.restored(), choice.is_whole(choice.on_one_device(context)):
        return lowering.lower_tuned(functools.partial(_run, call), context, operands)


def _lower_hermitian(context: Any, operand: Any, *, refuses_skew: bool) -> Any:
    (aval,), _ = private.types_of(context)
    (mirrored,) = lowering.lower_untyped(lambda a: [dense.adjoint(a)], context, [operand])
    both = operand, mirrored if choice.on_one_device(context) else private.without_passing_on_its_sharding(mirrored)

    def mean(a: Array, b: Array) -> list[Array]:
        # Halving first cannot overflow, but would flush the smallest numbers.
        h = jnp.where(a == b, a, 0.5 * a + 0.5 * b)
        if not refuses_skew:
            return [h]
        # One sum compares the two sizes, and stays right if it overflows.
        excess = dense.total(dense.magnitude(h) * (1 / dense.skew_share(a.shape[-1], a.dtype)) - dense.magnitude(a))
        return [jnp.where(excess < 0, complex(jnp.nan, jnp.nan), h)]

    return lowering.lower_untyped(mean, private.with_operands(context, [aval, aval]), both)


def _hermitian_jvp(primals: Sequence[Array], tangents: Sequence[Array], **params: bool) -> tuple[Array, Array]:
    return hermitian_p.bind(*primals, **params), symmetrise(*tangents)


def _run_compiled(primitive: Primitive) -> Callable[..., Any]:
    bind = primitive.bind if primitive is hermitian_p else functools.partial(_bind_call, primitive)
    compiled = eager.lazily_compiled("call", "refuses_skew")(bind)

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


for _primitive, _types, _jvp in (
    (block_row_p, _block_row_types, _block_row_jvp),
    (frozen_p, _frozen_types, _frozen_jvp),
):
    _primitive.multiple_results = True
    _primitive.def_impl(_run_compiled(_primitive))
    _primitive.def_abstract_eval(_types)
    private.primitive_jvps[_primitive] = _jvp
    mapping.register(_primitive, functools.partial(_batch, _primitive))
    lowering.register(_primitive, _lower)
private.primitive_transposes[block_row_p] = _block_row_transpose

hermitian_p.def_impl(_run_compiled(hermitian_p))
hermitian_p.def_abstract_eval(lambda a, **_: a.update(weak_type=False))
private.deflinear2(hermitian_p, lambda cotangent, _, **__: [symmetrise(cotangent)])
private.primitive_jvps[hermitian_p] = _hermitian_jvp
mapping.register(
    hermitian_p, lambda _, xs, dims, **params: (hermitian_p.bind(*placement.with_batch_axis(xs, dims), **params), 0)
)
lowering.register(hermitian_p, _lower_hermitian)
