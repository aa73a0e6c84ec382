"""Batches for LAPACK, in pieces so small that jaxlib works on them in the calling thread.

Before 0.11.2, jaxlib splits a larger batch over XLA's thread pool and waits for it, often on a thread of that pool.
Once as many such calls run at once as there are threads, none is left to do the work, and the program hangs. The calls
may come from anywhere in a user's program, so ordering our own would not be enough.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AbstractMesh, PartitionSpec

from jaxmatfun._core import dense, jaxprs, loops, private

# jaxlib keeps a batch whole if it puts its work below this many operations (`GetLapackBatchChunkSize`).
_MOST_WORK = 200_000
# Its estimates for an m x n matrix, in units of m n min(m, n), rounded up. For complex numbers it triples them at most.
_WORK = {"cholesky": 1, "lu": 1, "triangular_solve": 1, "qr": 4, "eigh": 5, "schur": 5, "svd": 10}


def in_small_batches(closed: Any, mesh: AbstractMesh | None) -> Any:
    """The jaxpr with each large batch for LAPACK in pieces. `mesh` holds the devices that may share a batch."""

    def replacement(equation: Any) -> Any:
        if equation.primitive.name not in _WORK:
            return None
        avals = [atom.aval for atom in equation.invars]
        count, piece = math.prod(avals[0].shape[:-2]), max((_MOST_WORK - 1) // max(_work(equation), 1), 1)
        if not jax.export.is_symbolic_dim(count) and count <= piece:
            return equation
        call = functools.partial(equation.primitive.bind, **equation.params)
        with private.context_of(equation):
            code = jax.make_jaxpr(functools.partial(_on_flat_batch, call, piece, mesh))(*avals)
        return jaxprs.as_call(equation, code)

    return jaxprs.rewritten(closed, replacement)


def _work(equation: Any) -> int:
    first, last = (equation.invars[i].aval for i in (0, -1))
    m, n = last.shape[-2:]
    # A triangular solve goes by its right side and its triangle. A full Q has m columns.
    depth = first.shape[-1] if first is not last else m if equation.primitive.name == "qr" else min(m, n)
    return _WORK[equation.primitive.name] * m * n * depth * (3 if dense.is_complex(first) else 1)


def _on_flat_batch(call: Callable[..., Any], piece: int, mesh: AbstractMesh | None, *operands: Array) -> list[Array]:
    batch = operands[0].shape[:-2]
    flat, run = [x.reshape(-1, *x.shape[-2:]) for x in operands], lambda *xs: jax.tree.leaves(call(*xs))
    if jax.export.is_symbolic_dim(flat[0].shape[0]):
        results = loops.for_each(lambda xs: run(*xs), flat)
    elif mesh is None:
        results = _in_pieces(run, piece, *flat)
    else:
        results = _on_each_device(functools.partial(_in_pieces, run, piece), mesh, flat)
    return [y.reshape(batch + y.shape[1:]) for y in results]


def _on_each_device(run: Callable[..., list[Array]], mesh: AbstractMesh, flat: Sequence[Array]) -> list[Array]:
    """A loop over a sharded batch would gather it, so each device loops over a share of its own."""
    axes = tuple(name for name in mesh.axis_names if name not in mesh.manual_axes)
    count, spec = len(flat[0]), PartitionSpec(axes)
    padding = -count % math.prod(mesh.shape[name] for name in axes)
    padded = [jnp.pad(x, [(0, padding), (0, 0), (0, 0)]) for x in flat] if padding else flat
    shared = jax.shard_map(run, mesh=mesh, in_specs=spec, out_specs=spec, axis_names=set(axes), check_vma=False)
    return [y[:count] for y in shared(*padded)]


def _in_pieces(run: Callable[..., list[Array]], piece: int, *flat: Array) -> list[Array]:
    if len(flat[0]) <= piece:
        return run(*flat)
    if len(flat[0]) <= 2 * piece:
        # Such as the pair that each step of a square root inverts. A loop would take more kernels than the work does.
        halves = run(*(x[:piece] for x in flat)), run(*(x[piece:] for x in flat))
        return [jnp.concatenate(both) for both in zip(*halves, strict=True)]

    def one_piece(number: Any, outputs: list[Array]) -> list[Array]:
        # The last piece overlaps the one before it.
        start = jnp.minimum(number * piece, len(flat[0]) - piece)
        done = run(*(lax.dynamic_slice_in_dim(x, start, piece) for x in flat))
        return [lax.dynamic_update_slice_in_dim(o, d, start, 0) for o, d in zip(outputs, done, strict=True)]

    zeros = [jnp.zeros(y.shape, y.dtype) for y in jax.eval_shape(run, *flat)]
    return loops.fori_loop(0, -(-len(flat[0]) // piece), one_piece, zeros)
