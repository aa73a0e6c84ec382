"""Workarounds for XLA's CPU compiler. They change no formula, and apply only while a primitive is lowered for it."""

import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

# As a context of JAX's, it is part of the key of every cached trace.
lowering = jax.make_user_context(False)
# Whether runs of small operations become one kernel each, so that plain loops beat a call to a library.
merging = jax.make_user_context(False)

# From this many entries on, XLA hands a sum to a library.
SMALL_ARRAY = 4096
_CHUNK_BYTES = 24 * 1024
# Up to this size a product is faster as a sum inside a kernel than as a call to the library.
LARGEST_IN_KERNEL = 8
_LARGEST_MATRIX = 16
_FEWEST_CHUNKS = 4
# A chunk runs on one core. With more cores than this, XLA's threads gain more than the cache alone does.
_MOST_CORES = 4


def materialise(a: Array) -> Array:
    """`a` itself, computed once.

    The compiler drops optimisation barriers and then repeats cheap elementwise work inside each consumer.
    It never repeats a division, and cannot see that this one is by one.
    """
    if not lowering.value:
        return a
    if jnp.iscomplexobj(a):
        return lax.complex(materialise(a.real), materialise(a.imag))
    return a / jnp.where(a != a, a, 1)


def stored_adjoint(a: Array) -> Array:
    """For a left factor: a product is several times slower with a transpose folded into it."""
    return materialise(a.mT.conj())


def in_chunks(function: Callable[..., list[Array]], matrix: Any, results: Sequence[Any]) -> Callable[..., list[Array]]:
    """`function`, run on pieces of a batch of small matrices that stay in the cache, or on tiny ones one by one.

    `matrix` and `results` give only types.
    """
    lengths, shapes = matrix.shape[:-2], [result.shape for result in results]
    if math.prod(lengths) <= 1 or matrix.shape[-1] > _LARGEST_MATRIX:
        return function
    if matrix.shape[-1] <= LARGEST_IN_KERNEL:
        for axis in (axis for axis, length in enumerate(lengths) if length > 1):
            function = _looped(function, axis, lengths[axis], 1)
        return function
    axis = int(np.argmax(lengths))
    size = max(1, _CHUNK_BYTES // (math.prod(shapes[0]) // lengths[axis] * matrix.dtype.itemsize))
    pays = lengths[axis] >= _FEWEST_CHUNKS * size and _cores() <= _MOST_CORES
    return _looped(function, axis, lengths[axis], size) if pays else function


def _looped(function: Callable[..., list[Array]], axis: int, length: int, size: int) -> Callable[..., list[Array]]:
    def looped(*operands: Array) -> list[Array]:
        def pieces(start: Any) -> list[Array]:
            return [
                x
                if x.shape[axis] == 1
                else lax.dynamic_slice_in_dim(x, start, size, axis, allow_negative_indices=False)
                for x in operands
            ]

        def one_chunk(number: Any, outputs: list[Array]) -> list[Array]:
            # The last chunk overlaps the one before it.
            start = jnp.minimum(number * size, length - size)
            done = zip(outputs, jaxpr_as_fun(traced)(*pieces(start)), strict=True)
            return [lax.dynamic_update_slice_in_dim(o, d, start, axis, allow_negative_indices=False) for o, d in done]

        traced = jax.make_jaxpr(function)(*pieces(0))
        empty = [jnp.zeros((*y.shape[:axis], length, *y.shape[axis + 1 :]), y.dtype) for y in traced.out_avals]
        return lax.fori_loop(0, -(-length // size), one_chunk, empty)

    return looped


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
