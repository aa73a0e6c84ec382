"""What the primitives' lowering rules share."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import mlir
from jax.sharding import AbstractMesh

from jaxmatfun._binding import extremes, lapack_batches, merging, placement
from jaxmatfun._dense import cpu, kernels
from jaxmatfun._settings import x64_for


def register(primitive: Primitive, rule: Callable[..., Any]) -> None:
    # With a rule of its own, the CPU is also lowered apart in an export for several platforms. Before JAX 0.12,
    # `platform_dependent` alone would lower LAPACK's Schur form for all of them.
    def for_cpu(*arguments: Any, **params: Any) -> Any:
        with cpu.lowering(True):
            return rule(*arguments, **params)

    mlir.register_lowering(primitive, for_cpu, "cpu")
    mlir.register_lowering(primitive, rule)


def lower_untyped(function: Callable[..., list[Array]], context: Any, operands: Sequence[Any]) -> Any:
    function, avals = placement.untyped(function, context.avals_in, context.avals_out)
    with x64_for(avals):
        return mlir.lower_fun(function)(context.replace(avals_in=avals), *operands)


def lower_tuned(
    function: Callable[..., list[Array]], context: Any, operands: Sequence[Any], *, in_chunks_of: Any = None
) -> Any:
    """`lower_untyped`, with what XLA's CPU back end needs. `in_chunks_of` is the type of a matrix that may be small."""
    if not cpu.lowering.value:
        return lower_untyped(function, context, operands)
    # An export may be run by any other release of XLA, and its sizes may be symbols.
    is_tuned = on_one_device(context) and not context.module_context.lowering_parameters.for_export
    if is_tuned and in_chunks_of is not None:
        elementwise = kernels.is_many_tiny(in_chunks_of.shape, kernels.TINY_PRODUCT)
        function = cpu.in_chunks(function, in_chunks_of, context.avals_out, elementwise=elementwise)

    def rewritten(*arrays: Array) -> list[Array]:
        closed = jax.make_jaxpr(function)(*arrays)
        if extremes.SKIP_NANS:
            closed = extremes.keeping_nans(closed)
        if lapack_batches.WAITS_FOR_THE_POOL:
            closed = lapack_batches.in_small_batches(closed, None if on_one_device(context) else _shared_mesh(arrays))
        return jaxpr_as_fun(merging.merged(closed) if is_tuned else closed)(*arrays)

    with cpu.merging(is_tuned):
        return lower_untyped(rewritten, context, operands)


def _shared_mesh(arrays: Sequence[Array]) -> AbstractMesh | None:
    """The mesh over which the compiler may spread these arrays, unless a `shard_map` has taken all of its axes."""
    meshes = jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    return None if mesh is None or mesh.are_all_axes_manual else mesh


def on_one_device(context: Any) -> bool:
    return getattr(context.module_context.axis_context, "num_devices", None) == 1
