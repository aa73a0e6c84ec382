"""Workarounds for XLA's CPU compiler. They change no formula, and apply only while a primitive is lowered for it."""

import math
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import Array, lax

from jaxmatfun._dense.cpu_layout import with_batch_last

Result = TypeVar("Result")

# As a context of JAX's, it is part of the key of every cached trace.
lowering = jax.make_user_context(False)
# Whether runs of small operations become one kernel each, so that plain loops beat a call to a library.
merging = jax.make_user_context(False)
# Whether a small product is then a sum inside a kernel, or a call to the library, which ends the kernel.
summing = jax.make_user_context(True)
# This release's LLVM exhausts memory on straight code with 500 of AVX-512's products of a vector with a stored number
# (llvm-project pull request 202743). Sums of small products become those. Other code has up to half as many.
FAILS_ON_LONG_SUMS = jaxlib.__version__.startswith("0.10.")

# From this many entries on, XLA hands a sum to a library.
SMALL_ARRAY = 4096
# Of one array in a chunk, so that it fits a first-level cache of 32 KiB. Smaller chunks pay more for their loop.
_CHUNK_BYTES = 24 * 1024
# Up to this size a product is faster as a sum inside a kernel than as a call to the library.
LARGEST_IN_KERNEL = 8
# With the batch as the innermost axis, a chunk is a whole number of vectors, and a smaller one is faster.
_LANES = 32
_BATCH_LAST_BYTES = 6 * 1024
# A larger matrix nearly fills a chunk alone, and with fewer chunks the overlap of the last costs what the cache saves.
_LARGEST_MATRIX = 16
_FEWEST_CHUNKS = 4
# A chunk runs on one core. With more cores than this, XLA's threads gain more than the cache alone does.
_MOST_CORES = 4


def has_vector_rows(matrix: Any) -> bool:
    """Whether a row of this type fits a vector register of real numbers, as XLA uses them."""
    return not jnp.issubdtype(matrix.dtype, jnp.complexfloating) and matrix.shape[-1] * matrix.dtype.itemsize <= 32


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


def or_elsewhere(on_cpu: Callable[[], Result], elsewhere: Callable[[], Result]) -> Result:
    """`lax.platform_dependent`, which does not trace a long branch that is about to be dropped."""
    found: list[Result] = []

    def first() -> Result:
        found.append(on_cpu())
        return found[0]

    def second() -> Result:
        if not (found and lowering.value):
            return elsewhere()
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), found[0])

    return lax.platform_dependent(cpu=first, default=second)


def stored_adjoint(a: Array) -> Array:
    """For a left factor: a product is several times slower with a transpose folded into it."""
    return materialise(a.mT.conj())


def in_chunks(
    function: Callable[..., list[Array]], matrix: Any, results: Sequence[Any], *, elementwise: bool
) -> Callable[..., list[Array]]:
    """`function`, run on pieces of a batch of small matrices that stay in the cache.

    `matrix` and `results` give only types. `elementwise` tells that its products are written entry by entry.
    """
    if math.prod(matrix.shape[:-2]) <= 1 or matrix.shape[-1] > _LARGEST_MATRIX:
        return function
    axis = int(np.argmax(matrix.shape[:-2]))
    length = matrix.shape[axis]
    bytes_per_member = math.prod(results[0].shape) // length * matrix.dtype.itemsize
    size = _LANES * max(1, _BATCH_LAST_BYTES // (_LANES * bytes_per_member))
    if elementwise and length >= _FEWEST_CHUNKS * size:
        function = with_batch_last(function)
    else:
        size = max(1, _CHUNK_BYTES // bytes_per_member)
        if length < _FEWEST_CHUNKS * size or _cores() > _MOST_CORES:
            return function

    return lambda *operands: by_pieces(function, operands, results, size, axis)


def by_pieces(
    function: Callable[..., list[Array]], operands: Sequence[Array], results: Sequence[Any], size: int, axis: int
) -> list[Array]:
    """function(*operands), in a loop over pieces of this size along a batch axis. `results` gives only types."""
    length = results[0].shape[axis]

    def one_piece(number: Any, outputs: list[Array]) -> list[Array]:
        # The last piece overlaps the one before it.
        start = jnp.minimum(number * size, length - size)
        pieces = (x if x.shape[axis] == 1 else lax.dynamic_slice_in_dim(x, start, size, axis) for x in operands)
        done = function(*pieces)
        return [lax.dynamic_update_slice_in_dim(o, d, start, axis) for o, d in zip(outputs, done, strict=True)]

    return lax.fori_loop(0, -(-length // size), one_piece, [jnp.zeros(r.shape, r.dtype) for r in results])


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
