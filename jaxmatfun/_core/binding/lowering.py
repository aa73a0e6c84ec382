"""What the primitives' lowering rules share."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.sharding import AbstractMesh

from jaxmatfun._core import private
from jaxmatfun._core.backend import choice
from jaxmatfun._core.binding import extremes, lapack_batches, merging, placement
from jaxmatfun._core.settings import x64_for


def register(primitive: Primitive, rule: Callable[..., Any]) -> None:
    # With a rule of its own, the CPU is also lowered apart in an export for several platforms. Before JAX 0.12,
    # `platform_dependent` alone would lower LAPACK's Schur form for all of them.
    def lower(on_cpu: bool, *arguments: Any, **params: Any) -> Any:
        with choice.on_cpu(on_cpu):
            return rule(*arguments, **params)

    private.register_lowering(primitive, functools.partial(lower, True), "cpu")
    private.register_lowering(primitive, functools.partial(lower, False))


def lower_untyped(function: Callable[..., list[Array]], context: Any, operands: Sequence[Any]) -> Any:
    function, avals = placement.untyped(function, *private.types_of(context))
    with x64_for(avals):
        return private.lower_fun(function)(private.with_operands(context, avals), *operands)


def lower_tuned(function: Callable[..., list[Array]], context: Any, operands: Sequence[Any]) -> Any:
    """`lower_untyped`, on the back end that suits the program, and with what jaxlib needs on the CPU."""
    if not choice.on_cpu.value:
        return lower_untyped(function, context, operands)
    is_native = choice.suits_kernels(context)

    def rewritten(*arrays: Array) -> list[Array]:
        with choice.is_native(is_native):
            closed = jax.make_jaxpr(function)(*arrays)
        if choice.MAXIMA_SKIP_NANS:
            closed = extremes.keeping_nans(closed)
        if choice.LAPACK_WAITS_FOR_THE_POOL:
            mesh = None if choice.on_one_device(context) else _shared_mesh(arrays)
            closed = lapack_batches.in_small_batches(closed, mesh)
        return jaxpr_as_fun(merging.merged(closed) if is_native and choice.MERGES_KERNELS else closed)(*arrays)

    return lower_untyped(rewritten, context, operands)


def _shared_mesh(arrays: Sequence[Array]) -> AbstractMesh | None:
    """The mesh over which the compiler may spread these arrays, unless a `shard_map` has taken all of its axes."""
    meshes = jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    return None if mesh is None or mesh.are_all_axes_manual else mesh
