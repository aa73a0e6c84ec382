"""Dense operations on stacks of matrices. A number per matrix has shape (..., 1, 1)."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._core.backend import choice, cpu, native
from jaxmatfun._core.settings import matmul_precision

# XLA's batched product and LAPACK pay a fixed cost per matrix, which dwarfs the arithmetic of a
# tiny one. From this many matrices on, elementwise code across the batch is faster.
_MANY = 32
# The largest sizes for products and reductions written entry by entry. A product then has n terms and a reduction n²,
# and above these sizes XLA's own are faster.
TINY_PRODUCT = 7
_TINY_REDUCTION = 4
# No matrix of this size is worth splitting across devices.
_SMALL = 16
# From this size on, four real products take about half the time of XLA's complex one on the CPU.
_SPLIT_COMPLEX = 48
# The bits of a float32 factor that count, by the precisions that round it. Accelerators' defaults do.
_FACTOR_BITS = {"bfloat16": 8, "tensorfloat32": 11}


def is_many_tiny(shape: tuple[int, ...], largest: int) -> bool:
    count = math.prod(shape[:-2])
    # An exported function's batch may have any size.
    return max(shape[-2:]) <= largest and (jax.export.is_symbolic_dim(count) or count >= _MANY)


@dataclasses.dataclass(frozen=True)
class Adjoint:
    """A factor that stands for this matrix's adjoint."""

    matrix: Array


def matmul(a: Array | Adjoint, b: Array | Adjoint, *, stored: bool = False) -> Array:
    """a @ b. `stored` promises that both are in memory already, as a loop's state is."""
    if (found := native.chain(_with_form(a), _with_form(b))) is not None:
        return found
    a, b = _written_out(a), _written_out(b)
    batch = jnp.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    is_tiny = b.shape[-1] <= TINY_PRODUCT and is_many_tiny(batch + a.shape[-2:], TINY_PRODUCT)
    if a.shape[-1] and (is_tiny or choice.by_entries.value):
        return cpu.tiny_product(a, b, stored=stored)
    if (is_complex(a) or is_complex(b)) and min(*a.shape[-2:], b.shape[-1]) >= _SPLIT_COMPLEX:
        return lax.platform_dependent(a, b, cpu=_by_real_products, default=_product)
    return _product(a, b)


def _with_form(factor: Array | Adjoint) -> tuple[Array, native.Form]:
    return (factor.matrix, native.Form.ADJOINT) if isinstance(factor, Adjoint) else (factor, native.Form.PLAIN)


def _written_out(factor: Array | Adjoint) -> Array:
    """The factor as an array in memory. XLA's product is several times slower with a transpose folded into it."""
    return cpu.materialise(adjoint(factor.matrix)) if isinstance(factor, Adjoint) else factor


def _by_real_products(a: Array, b: Array) -> Array:
    if not is_complex(a):
        return lax.complex(_product(a, b.real), _product(a, b.imag))
    real, imaginary = _product(a.real, b.real), _product(a.imag, b.real)
    if not is_complex(b):
        return lax.complex(real, imaginary)
    return lax.complex(real - _product(a.imag, b.imag), imaginary + _product(a.real, b.imag))


def _product(a: Array, b: Array) -> Array:
    # Unit axes are dropped, so that one matrix times a stack is a single large product.
    rank = max(a.ndim, b.ndim)
    product = jnp.matmul(_drop_leading_units(a), _drop_leading_units(b), precision=matmul_precision())
    return lax.expand_dims(product, range(rank - product.ndim))


def sandwich(left: Array | Adjoint, middle: Array, right: Array | Adjoint) -> Array:
    found = native.chain(_with_form(left), _with_form(middle), _with_form(right))
    return matmul(matmul(left, middle), right) if found is None else found


def from_spectrum(left: Array, values: Array, right: Array) -> Array:
    """L diag(values) Rᴴ, for a column of values."""
    found = native.chain(_with_form(left), (values, native.Form.DIAGONAL), _with_form(Adjoint(right)))
    return matmul(left * values.mT, Adjoint(right)) if found is None else found


def quadratic_forms(a: Array, columns: Array) -> Array:
    """x^H A x for each column x, as a column."""
    return jnp.sum(columns.conj() * matmul(a, columns), axis=-2)[..., None]


def _drop_leading_units(a: Array) -> Array:
    return a.reshape(a.shape[-2:]) if math.prod(a.shape[:-2]) == 1 else a


def adjoint(a: Array) -> Array:
    return a.mT.conj()


def hermitian_part(a: Array) -> Array:
    return a / 2 + adjoint(a) / 2


def skew_part(a: Array) -> Array:
    return (a - adjoint(a)) / 2


def index_grid(n: int) -> tuple[Array, Array]:
    """Row numbers, shape (n, 1), and column numbers, shape (1, n)."""
    return lax.broadcasted_iota(np.int32, (n, 1), 0), lax.broadcasted_iota(np.int32, (1, n), 1)


def on_diagonal(n: int) -> Array:
    rows, columns = index_grid(n)
    return rows == columns


def diagonal(a: Array) -> Array:
    """The diagonal as a column, shape (..., n, 1)."""
    n = a.shape[-1]
    if n <= _SMALL or choice.is_whole.value:
        return a.reshape(*a.shape[:-2], n * n)[..., :: n + 1, None]
    # Slower, but a matrix that is split across devices stays so.
    return jnp.sum(jnp.where(on_diagonal(n), a, 0), axis=-1, keepdims=True)


def trace(a: Array) -> Array:
    return total(diagonal(a))


def diagonal_matrix(column: Array) -> Array:
    return jnp.where(on_diagonal(column.shape[-2]), column, 0)


def squared_modulus(a: Array) -> Array:
    return a.real**2 + a.imag**2 if is_complex(a) else a**2


def total(a: Array) -> Array:
    return _reduce(jnp.add, jnp.sum, a, (-2, -1))


def totals(*arrays: Array) -> Sequence[Array]:
    """Several totals in one pass, and one kernel to compile."""
    zeros = tuple(np.zeros((), a.dtype) for a in arrays)
    axes = (arrays[0].ndim - 2, arrays[0].ndim - 1)
    sums = lax.reduce(arrays, zeros, lambda xs, ys: tuple(map(operator.add, xs, ys)), axes)
    return [one[..., None, None] for one in sums]


def largest(a: Array, axes: tuple[int, ...] = (-2, -1)) -> Array:
    return _reduce(jnp.maximum, jnp.max, a, axes)


def smallest(a: Array) -> Array:
    return _reduce(jnp.minimum, jnp.min, a, (-2, -1))


def everywhere(condition: Array) -> Array:
    return jnp.all(condition, axis=(-2, -1), keepdims=True)


def _reduce(
    combine: Callable[[Array, Array], Array], whole: Callable[..., Array], a: Array, axes: tuple[int, ...]
) -> Array:
    """A reduction, entry by entry for many tiny matrices, as XLA's own pays a fixed cost for each result."""
    if a.dtype == bool or not is_many_tiny(a.shape, _TINY_REDUCTION):
        return whole(a, axis=axes, keepdims=True)
    for axis in axes:
        a = functools.reduce(combine, (lax.slice_in_dim(a, i, i + 1, axis=a.ndim + axis) for i in range(a.shape[axis])))
    return cpu.materialise(a) if jnp.issubdtype(a.dtype, jnp.inexact) else a


def frobenius_norm(a: Array) -> Array:
    """The Frobenius norm, for entries whose squares stay in range."""
    return jnp.sqrt(total(squared_modulus(a)))


def tamed(a: Array, *, near_one: bool) -> tuple[Array, Array]:
    """A over a power of two, and that power. A matrix that is not finite gives zero and NaN.

    Some devices' factorisations square the entries, and LAPACK's may not end on a NaN. Unless it must come `near_one`,
    A only moves to where its squares are well in range, which spares the small entries of a graded matrix.
    """
    # A sum is the cheapest pass that finds a NaN or an infinity. The weight keeps it from overflowing.
    size, info = total(magnitude(a) * (0.25 / (a.shape[-1] * a.shape[-2]))), jnp.finfo(a.dtype)
    power, slack = exponent(size).clip(info.minexp, info.maxexp - 2), 0 if near_one else info.maxexp // 8
    power -= power.clip(-slack, slack)
    scale = power_of_two(power, a.dtype) * nan_unless(jnp.isfinite(size), a.dtype)
    return jnp.where(jnp.isfinite(size), a * power_of_two(-power, a.dtype), 0), scale


def magnitude(a: Array) -> Array:
    """Between |a| and √2 |a|, without the root that a complex modulus takes."""
    return jnp.abs(a.real) + jnp.abs(a.imag) if is_complex(a) else jnp.abs(a)


def size_of(a: Array) -> Array:
    """The magnitude of the largest entry."""
    return largest(magnitude(a))


def is_complex(a: Any) -> bool:
    return jnp.issubdtype(a.dtype, jnp.complexfloating)


def to_complex(a: Array) -> Array:
    return a.astype(np.result_type(a.dtype, np.complex64))


def unit_roundoff(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps) / 2


def skew_share(n: int, dtype: Any) -> float:
    """A matrix is skew-Hermitian to rounding if its Hermitian part is below this share of it.

    A product such as V Λ Vᴴ misses being Hermitian by about √n ε. This allows for a few of them.
    """
    return 2 * (4 + math.sqrt(n)) * float(jnp.finfo(dtype).eps)


def product_roundoff(dtype: Any) -> float:
    """The unit roundoff of a matrix product, at the precision in force."""
    bits = _FACTOR_BITS.get(matmul_precision()) if jnp.finfo(dtype).bits == 32 else None
    return 2.0**-bits if bits else unit_roundoff(dtype)


def exponent(size: Array) -> Array:
    """floor(log2(size)) for a normal number; below that range for zero, above it for inf and NaN."""
    info = jnp.finfo(size.dtype)
    bits = lax.bitcast_convert_type(jnp.abs(size), np.dtype(f"int{info.bits}"))
    return (bits >> info.nmant).astype(np.int32) + (info.minexp - 1)


def power_of_two(power: Array, dtype: Any) -> Array:
    """2^power exactly, which exp2 does not promise, clipped to the normal range of the real dtype."""
    info = jnp.finfo(dtype)
    biased = jnp.clip(power, info.minexp, info.maxexp - 1) - (info.minexp - 1)
    return lax.bitcast_convert_type(biased.astype(f"int{info.bits}") << info.nmant, info.dtype)


def times_power_of_two(a: Array, power: Array) -> Array:
    """a × 2^power, in two steps, since that factor may be out of range when the result is not."""
    return a * power_of_two(power >> 1, a.dtype) * power_of_two(power - (power >> 1), a.dtype)


def scattered(shape: tuple[int, ...], dtype: Any, seeds: Sequence[Any]) -> Array:
    """Real numbers that look random in [-1, 1]: a hash of each entry's place. `jax.random` fails in an x64 context."""
    bits = jnp.zeros((), np.uint32)
    for number in [*seeds, *(lax.broadcasted_iota(np.uint32, shape, axis) for axis in range(len(shape)))]:
        bits = bits * np.uint32(0x9E3779B1) + jnp.asarray(number).astype(np.uint32)
        for factor in (0x85EBCA6B, 0xC2B2AE35):
            bits = (bits ^ (bits >> np.uint32(16))) * np.uint32(factor)
    return (bits.astype(jnp.finfo(dtype).dtype) * 2.0**-31 - 1).astype(dtype)


def nan_unless(valid: Array | bool, dtype: Any) -> Array:
    """A factor that is one where a result is valid and spoils it elsewhere."""
    one, nan = np.array([1, np.nan], jnp.finfo(dtype).dtype)
    return jnp.where(valid, one, nan)
