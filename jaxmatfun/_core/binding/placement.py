"""Where arrays live: the sharding in JAX's types, and the axes of an enclosing `shard_map`.

The primitives state their results' placement here. Inside them the compiler places everything,
so that no algorithm needs to know about meshes.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from jaxmatfun._core import private
from jaxmatfun._core.binding import mapping

Result = TypeVar("Result")

_retype_p = Primitive("retype")


def holds_numbers(x: Any) -> bool:
    """Whether it is an ordinary array, and not a reference, a key or a token."""
    aval = x if isinstance(x, private.ShapedArray) else jax.typeof(x)
    return isinstance(aval, private.ShapedArray) and not jnp.issubdtype(aval.dtype, jax.dtypes.extended)


def varying(tree: Any) -> tuple[Any, ...]:
    """The axes of a `shard_map` over which any of these arrays or types varies."""
    avals = [
        x if isinstance(x, private.ShapedArray) else jax.typeof(x) for x in jax.tree.leaves(tree) if holds_numbers(x)
    ]
    return tuple(sorted(frozenset().union(*map(private.varying_axes, avals))))


def is_tracked(axis: Any) -> bool:
    """Whether types tell what varies over this axis, as they do unless `check_vma` is off."""
    return bool(varying(lax.axis_index(axis)))


def varying_with(array: Array, others: Any) -> Array:
    """Made to vary wherever the others do, so that its cotangent is summed where it must be."""
    missing = tuple(axis for axis in varying(others) if axis not in varying(array))
    return lax.pcast(array, missing, to="varying") if missing else array


def agree(arrays: Sequence[Array]) -> list[Array]:
    return [varying_with(array, arrays) for array in arrays] if varying(arrays) else list(arrays)


def local(tree: Any, like: Array) -> Any:
    """Each device's own copy, typed as if there were no `shard_map`. Loops then need not say what varies.

    `retyped` to the axes of `like` ends that.
    """
    return jax.tree.map(lambda x: retyped(varying_with(x, like), ()), tree) if varying(like) else tree


def retyped(x: Array, axes: tuple[Any, ...]) -> Array:
    """The same numbers on each device, said to vary over these axes. Unlike `pcast`, its transpose sums nothing."""
    return x if varying(x) == axes else _retype_p.bind(x, axes=axes, before=varying(x))


def placed_like(y: Array, x: Array) -> Array:
    """y, with the Explicit sharding of x in its last axes."""
    own, wanted = jax.typeof(y).sharding, jax.typeof(x).sharding
    spec = PartitionSpec(*own.spec[: y.ndim - x.ndim], *wanted.spec)
    return (
        y
        if own.spec == spec
        else jax.sharding.reshard(y, NamedSharding((own if wanted.mesh.empty else wanted).mesh, spec))
    )


def with_batch_axis(operands: Sequence[Array], dims: Sequence[int | None]) -> list[Array]:
    """Under `vmap`, with the mapped axis first. An unmapped operand's has length one, so work on it is done once."""
    return [
        jnp.expand_dims(x, 0) if dim is None else jnp.moveaxis(x, dim, 0) for x, dim in zip(operands, dims, strict=True)
    ]


def batched_first(operands: Sequence[Array], dims: Sequence[int | None], wanted: Sequence[int | None]) -> list[Array]:
    """Under `vmap`, with the whole batch as the first axis wherever `wanted` is 0. That axis is placed alike in all."""
    size = next(x.shape[dim] for x, dim in zip(operands, dims, strict=True) if dim is not None)
    chosen = [i for i, place in enumerate(wanted) if place is not None]
    moved = _alike_in_first_axis([private.bdim_at_front(operands[i], dims[i], size) for i in chosen])
    new = dict(zip(chosen, moved, strict=True))
    return [new.get(i, x) for i, x in enumerate(operands)]


def _alike_in_first_axis(arrays: Sequence[Array]) -> list[Array]:
    shardings = [jax.typeof(x).sharding for x in arrays]
    if (first := next((sharding for sharding in shardings if sharding.spec[0]), None)) is None:
        return list(arrays)
    specs = (PartitionSpec(first.spec[0], *sharding.spec[1:]) for sharding in shardings)
    return [jax.sharding.reshard(x, first.update(spec=spec)) for x, spec in zip(arrays, specs, strict=True)]


def with_first_axis(aval: Any, like: Any) -> Any:
    """This type with the first axis of another one before its own."""
    spec = PartitionSpec(like.sharding.spec[0], *aval.sharding.spec)
    return aval.update(shape=(like.shape[0], *aval.shape), sharding=like.sharding.update(spec=spec))


def explicit_sharding(x: Array) -> Any:
    """None without Explicit axes."""
    sharding = jax.typeof(x).sharding
    return sharding if sharding.mesh.explicit_axes else None


def whole(x: Array, axes: int = 2) -> Array:
    """x, with no Explicit sharding in its last axes."""
    sharding = jax.typeof(x).sharding
    kept = sharding.spec[: max(x.ndim - axes, 0)]
    return jax.sharding.reshard(x, sharding.update(spec=PartitionSpec(*kept))) if any(sharding.spec[len(kept) :]) else x


def first_entries(x: Array, rank: int) -> Array:
    """The first entry of each member, with all axes kept. An axis with an Explicit sharding cannot be sliced."""
    if any(jax.typeof(x).sharding.spec[rank:]):
        return jnp.sum(jnp.where(_is_first(x, rank), x, 0), axis=range(rank, x.ndim), keepdims=True)
    return x[(..., *[slice(1)] * (x.ndim - rank))]


def in_first_entries(entries: Array, like: Array, rank: int) -> Array:
    """The transpose of that: zeros, but for the first entry of each member."""
    if any(jax.typeof(like).sharding.spec[rank:]):
        return jnp.where(_is_first(like, rank), entries + jnp.zeros_like(like), 0)
    widths = [(0, 0 if axis < rank else size - 1, 0) for axis, size in enumerate(like.shape)]
    return lax.pad(entries, jnp.zeros((), entries.dtype), widths)


def _is_first(like: Array, rank: int) -> Array:
    places = (lax.broadcasted_iota(np.int32, like.shape, axis) for axis in range(rank, like.ndim))
    return functools.reduce(jnp.add, places) == 0


def stack(arrays: Sequence[Array]) -> Array:
    """`jnp.stack`, also of arrays that `vmap` will place differently. A choice, unlike a join, accepts those."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return jnp.stack(arrays)
    places = jnp.arange(len(arrays)).reshape(-1, *(1,) * arrays[0].ndim)
    return functools.reduce(jnp.add, (jnp.where(places == i, x, 0) for i, x in enumerate(arrays)))


def automatic(function: Callable[..., Result]) -> Callable[..., Result]:
    """A function in plain JAX, inside which the compiler places everything, as it does inside the primitives.

    Its arguments are pytrees of arrays that all have the same batch axes and then two more. Each axis of a result is
    placed as the first argument's axis of that number and size is.
    """

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Result:
        types = [jax.typeof(x) for x in jax.tree.leaves(arguments)]
        if not any(any(x.sharding.spec) for x in types):
            return function(*arguments, **options)
        run, mesh = functools.partial(function, **options), next(x.sharding.mesh for x in types if any(x.sharding.spec))
        with nowhere():
            shapes = jax.eval_shape(run, *jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments))

        def placed(shape: Any) -> NamedSharding:
            spec: list[Any] = []
            for i, size in enumerate(shape.shape):
                found = (x.sharding.spec[i] for x in types if i < x.ndim and x.shape[i] == size)
                spec.append(next((name for name in found if name and name not in spec), None))
            return NamedSharding(mesh, PartitionSpec(*spec))

        with jax.sharding.use_abstract_mesh(mesh):
            specs = jax.tree.map(placed, shapes)
            return jax.sharding.auto_axes(run, axes=mesh.explicit_axes, out_sharding=specs)(*arguments)

    return call


def result_type(operands: Sequence[Any], batch_shape: tuple[int, ...], like: Any) -> Any:
    """The type with these batch axes, placed as the operands' are, and then the other axes of `like`."""
    rank = len(batch_shape)
    shape = batch_shape + like.shape[rank:]
    placed = next((aval for aval in operands if not aval.sharding.mesh.empty), operands[0])
    batch = [
        next((x.sharding.spec[i] for x in operands if x.sharding.spec[i] and x.shape[i] == shape[i]), None)
        for i in range(rank)
    ]
    own = like.sharding.spec[rank:] if isinstance(like, private.ShapedArray) else ()
    sharding = NamedSharding(placed.sharding.mesh, PartitionSpec(*batch, *own))
    return placed.update(shape=shape, dtype=like.dtype, weak_type=False, sharding=sharding)


def sum_to(cotangent: Array, aval: Any) -> Array:
    """Undo the broadcasting of an operand of type `aval`."""
    axes = tuple(i for i, size in enumerate(aval.shape) if size != cotangent.shape[i])
    summed = jnp.sum(cotangent, axes, keepdims=True) if axes else cotangent
    if jax.typeof(summed).sharding.spec == aval.sharding.spec:
        return summed
    return jax.sharding.reshard(summed, aval.sharding)


def nowhere() -> contextlib.AbstractContextManager[Any]:
    """Trace as if there were no mesh."""
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))


def untyped(
    function: Callable[..., list[Array]], operands: Sequence[Any], results: Sequence[Any]
) -> tuple[Callable[..., list[Array]], list[Any]]:
    """The function and its operands' types, such that nothing inside it carries a placement."""
    avals = [private.with_varying_axes(aval, frozenset()) for aval in operands]
    mesh = results[0].sharding.mesh
    if not mesh.explicit_axes:
        return function, avals

    def automatic(*arrays: Array) -> list[Array]:
        with jax.sharding.use_abstract_mesh(mesh):
            specs = [aval.sharding.spec for aval in results]
            return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=specs)(*arrays)

    return automatic, avals


def _retyped_type(x: Any, *, axes: tuple[Any, ...], before: tuple[Any, ...]) -> Any:
    mesh = jax.sharding.get_abstract_mesh()
    sharding = x.sharding if x.sharding.mesh == mesh else NamedSharding(mesh, PartitionSpec())
    return private.with_varying_axes(x.update(sharding=sharding), frozenset(axes))


_retype_p.def_impl(lambda x, **_: x)
_retype_p.def_abstract_eval(_retyped_type)
private.deflinear2(_retype_p, lambda cotangent, _, *, axes, before: [retyped(cotangent, before)])
mapping.register_entrywise(_retype_p)
private.register_lowering(_retype_p, lambda _context, x, **_: [x])
