"""Where arrays live: the sharding in JAX's types, and the axes of an enclosing `shard_map`.

The primitives state their results' placement here. Inside them the compiler places everything,
so that no algorithm needs to know about meshes.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import sdy
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec


def agree(arrays: Sequence[Array]) -> list[Array]:
    """Make all vary over the same axes of a `shard_map`, so that cotangents are summed where they must be."""
    varying = [jax.typeof(array).manual_axis_type.varying for array in arrays]
    everything = frozenset().union(*varying)
    return [
        array if axes == everything else lax.pcast(array, tuple(everything - axes), to="varying")
        for array, axes in zip(arrays, varying, strict=True)
    ]


def result_type(operands: Sequence[Any], batch_shape: tuple[int, ...], like: Any) -> Any:
    """The type with these batch axes, placed as the operands' are, and then the other axes of `like`."""
    rank = len(batch_shape)
    shape = batch_shape + like.shape[rank:]
    placed = next((aval for aval in operands if not aval.sharding.mesh.empty), operands[0])
    batch = [
        next((x.sharding.spec[i] for x in operands if x.sharding.spec[i] and x.shape[i] == shape[i]), None)
        for i in range(rank)
    ]
    own = like.sharding.spec[rank:] if isinstance(like, jax.core.ShapedArray) else ()
    sharding = NamedSharding(placed.sharding.mesh, PartitionSpec(*batch, *own))
    return placed.update(shape=shape, dtype=like.dtype, weak_type=False, sharding=sharding)


def sum_to(cotangent: Array, aval: Any) -> Array:
    """Undo the broadcasting of an operand of type `aval`."""
    axes = tuple(i for i, size in enumerate(aval.shape) if size != cotangent.shape[i])
    summed = jnp.sum(cotangent, axes, keepdims=True) if axes else cotangent
    if jax.typeof(summed).sharding.spec == aval.sharding.spec:
        return summed
    return jax.sharding.reshard(summed, aval.sharding)


def unsuggestive(value: Any) -> Any:
    """A lowered value whose sharding the compiler will not pass on to what is computed from it."""
    if not jax.config.values.get("jax_use_shardy_partitioner", True):
        return value
    no_direction = ir.IntegerAttr.get(ir.IntegerType.get_signless(32), 0)
    return sdy.PropagationBarrierOp(value, no_direction).result


def nowhere() -> contextlib.AbstractContextManager[Any]:
    """Trace as if there were no mesh."""
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))


def untyped(
    function: Callable[..., list[Array]], operands: Sequence[Any], results: Sequence[Any]
) -> tuple[Callable[..., list[Array]], list[Any]]:
    """The function and its operands' types, such that nothing inside it carries a placement."""
    avals = [aval.update(manual_axis_type=type(aval.manual_axis_type)()) for aval in operands]
    mesh = results[0].sharding.mesh
    if not mesh.explicit_axes:
        return function, avals

    def automatic(*arrays: Array) -> list[Array]:
        with jax.sharding.use_abstract_mesh(mesh):
            specs = [aval.sharding.spec for aval in results]
            return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=specs)(*arrays)

    return automatic, avals
