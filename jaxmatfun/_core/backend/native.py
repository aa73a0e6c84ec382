"""The kernels on plain arrays. Each gives None where the portable code must do the work."""

import enum
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxmatfun._core.backend import choice, library

# Up to this size a few matrices fit the first-level cache, and every kernel pays on a batch.
SMALL = 32
# No kernel takes more rows than this, so that it can count a matrix's numbers in 32 bits.
LARGEST_OF_ALL = 32767
# The sizes up to which a kernel was faster than LAPACK and XLA's own code: for fewer than four matrices, for fewer than
# eight, and for more. Most have a matrix in each lane, so one alone costs what several do.
_LARGEST = {
    "chain": (64, 128, 128),
    "daleckii_krein": (16, 48, 96),
    "eigh": (40, 64, 128),
    "exponential_blocks": (64, 128, 128),
    "exponential_plan": (96, 128, 128),
    "inverse": (16, 32, 32),
    "svd": (10, 48, 128),
}


class Form(enum.IntEnum):
    """How a factor enters a product. A diagonal one is given as a column, and stands in the middle of three."""

    PLAIN = 0
    ADJOINT = 1
    DIAGONAL = 2


def takes(*arrays: Array, largest: int = SMALL) -> bool:
    def fits(a: Array) -> bool:
        return not jax.export.is_symbolic_dim(a.size) and a.size > 0 and max(a.shape[-2:]) <= largest

    return choice.is_native.value and not choice.by_entries.value and all(map(fits, arrays))


def is_lone_and_tiny(shape: tuple[int, ...]) -> bool:
    """Whether merged code does a few steps on this in less time than the calls of the kernels take."""
    return choice.is_native.value and choice.MERGES_KERNELS and math.prod(shape[:-2]) == 1 and max(shape[-2:]) <= 3


def pays(kernel: str, *arrays: Array) -> bool:
    if not takes(*arrays, largest=LARGEST_OF_ALL):
        return False
    count = max(math.prod(a.shape[:-2]) for a in arrays)
    return takes(*arrays, largest=_LARGEST[kernel][min(count // 4, 2)])


def chain(*terms: tuple[Array, Form]) -> Array | None:
    """The product of two or three factors."""
    factors, forms = [factor for factor, _ in terms], [form for _, form in terms]
    dtype = jnp.result_type(*factors)
    if not pays("chain", *factors) or dtype.char not in "fdFD":
        return None
    rows = [x.shape[-1 if form is Form.ADJOINT else -2] for x, form in terms]
    columns = [x.shape[-1 if form is Form.PLAIN else -2] for x, form in terms]
    if columns[:-1] != rows[1:]:
        return None  # for JAX's own error
    return library.call(
        "chain", [jnp.asarray(x, dtype) for x in factors], [(rows[0], columns[-1], dtype)], forms=forms
    )[0]


def eigh(a: Array) -> Sequence[Array] | None:
    """Rising eigenvalues, and eigenvectors. Up to 4 × 4 it takes Jacobi's method."""
    n, real = a.shape[-1], jnp.finfo(a.dtype).dtype
    return library.call("eigh", [a], [(n, 1, real), (n, n, a.dtype)]) if pays("eigh", a) else None


def svd(a: Array) -> Sequence[Array] | None:
    """U, the falling singular values, and V, of a tall or square matrix."""
    (m, n), real = a.shape[-2:], jnp.finfo(a.dtype).dtype
    is_taken = pays("svd", a) or (takes(a) and n <= _LARGEST["svd"][0])
    return library.call("svd", [a], [(m, n, a.dtype), (n, 1, real), (n, n, a.dtype)]) if is_taken else None


def inverse(a: Array) -> Sequence[Array] | None:
    """The inverse, and log |det|."""
    n, real = a.shape[-1], jnp.finfo(a.dtype).dtype
    return library.call("inverse", [a], [(n, n, a.dtype), (1, 1, real)]) if pays("inverse", a) else None


def triangular(equation: str, *matrices: Array, flags: Array | None = None) -> Sequence[Array]:
    """An equation of `native/schur/triangular.cc`, for matrices that it `takes`. Results have the last one's shape."""
    dtype, shape = jnp.result_type(*matrices), matrices[-1].shape[-2:]
    operands = [jnp.asarray(m, dtype) for m in matrices]
    operands += [] if flags is None else [jnp.broadcast_to(flags, flags.shape[:-2] + shape)]
    results = [(shape[0], shape[1], dtype)] * (2 if equation == "decouple" else 1)
    return library.call(f"triangular_{equation}", operands, results)
