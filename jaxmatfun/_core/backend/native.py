"""The kernels on plain arrays. Each gives None where the portable code must do the work."""

import enum
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxmatfun._core.backend import choice, library

# Beyond this size a few matrices no longer fit the first-level cache, and LAPACK and XLA's own products catch up.
LARGEST = 32
# No kernel takes more rows than this, so that it can count a matrix's numbers in 32 bits.
LARGEST_OF_ALL = 32767
# These kernels have a matrix in each lane, so one alone costs what several do. That still pays up to these sizes.
_LARGEST_ALONE = {"eigh": 32, "svd": 10, "inverse": 16, "daleckii_krein": 16}
# From this many matrices on, the lanes are full enough at any size.
_FEWEST_FOR_LANES = 4


class Form(enum.IntEnum):
    """How a factor enters a product. A diagonal one is given as a column, and stands in the middle of three."""

    PLAIN = 0
    ADJOINT = 1
    DIAGONAL = 2


def takes(*arrays: Array, largest: int = LARGEST) -> bool:
    def fits(a: Array) -> bool:
        return not jax.export.is_symbolic_dim(a.size) and a.size > 0 and max(a.shape[-2:]) <= largest

    return choice.is_native.value and all(map(fits, arrays))


def chain(*terms: tuple[Array, Form]) -> Array | None:
    """The product of two or three factors."""
    factors, forms = [factor for factor, _ in terms], [form for _, form in terms]
    dtype = jnp.result_type(*factors)
    if not takes(*factors) or dtype.char not in "fdFD":
        return None
    rows = [x.shape[-1 if form is Form.ADJOINT else -2] for x, form in terms]
    columns = [x.shape[-1 if form is Form.PLAIN else -2] for x, form in terms]
    if columns[:-1] != rows[1:]:
        return None  # for JAX's own error
    return library.call(
        "chain", [jnp.asarray(x, dtype) for x in factors], [(rows[0], columns[-1], dtype)], forms=forms
    )[0]


def in_lanes(kernel: str, a: Array, n: int) -> bool:
    return takes(a) and (n <= _LARGEST_ALONE[kernel] or math.prod(a.shape[:-2]) >= _FEWEST_FOR_LANES)


def eigh(a: Array) -> Sequence[Array] | None:
    """Rising eigenvalues, and eigenvectors. Up to 4 × 4 it takes Jacobi's method."""
    n, real = a.shape[-1], jnp.finfo(a.dtype).dtype
    return library.call("eigh", [a], [(n, 1, real), (n, n, a.dtype)]) if in_lanes("eigh", a, n) else None


def svd(a: Array) -> Sequence[Array] | None:
    """U, the falling singular values, and V, of a tall or square matrix."""
    (m, n), real = a.shape[-2:], jnp.finfo(a.dtype).dtype
    return library.call("svd", [a], [(m, n, a.dtype), (n, 1, real), (n, n, a.dtype)]) if in_lanes("svd", a, n) else None


def inverse(a: Array) -> Sequence[Array] | None:
    """The inverse, and log |det|."""
    n, real = a.shape[-1], jnp.finfo(a.dtype).dtype
    return library.call("inverse", [a], [(n, n, a.dtype), (1, 1, real)]) if in_lanes("inverse", a, n) else None


def triangular(equation: str, *matrices: Array, flags: Array | None = None) -> Sequence[Array]:
    """An equation of `native/schur/triangular.cc`, for matrices that it `takes`. Results have the last one's shape."""
    dtype, shape = jnp.result_type(*matrices), matrices[-1].shape[-2:]
    operands = [jnp.asarray(m, dtype) for m in matrices]
    operands += [] if flags is None else [jnp.broadcast_to(flags, flags.shape[:-2] + shape)]
    results = [(shape[0], shape[1], dtype)] * (2 if equation == "decouple" else 1)
    return library.call(f"triangular_{equation}", operands, results)
