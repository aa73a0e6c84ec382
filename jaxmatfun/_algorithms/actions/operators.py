"""Arrays, sparse matrices and functions as one kind of thing: a pytree that can be called on B."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._algorithms.actions import sparse
from jaxmatfun._algorithms.actions.inputs import Matrix
from jaxmatfun._core import checks, dense, loops
from jaxmatfun._core.backend import choice
from jaxmatfun._core.binding import placement, primitive
from jaxmatfun._core.binding.accumulation import batch_maximum
from jaxmatfun._core.settings import matmul_precision
from jaxmatfun._core.tracing.traced import Traced

# An operator counts as linear, or as Hermitian, if a test on random vectors misses by at most this many roundings. A
# sum of n terms errs by about √n roundings, and cancellation adds to that.
_TOLERANCE = 100
# An operator whose sums are off by more than this is not linear. With bfloat16 factors they are off by a tenth of it.
_COARSEST = 2.0**-5
# The products that an accelerator takes between two tests of a loop. Each loop's last test and the waits around it add
# about as many waits again, which leaves one in 16 products.
_STRIDE = 32
# A product with an array of more entries than this takes a GPU several times as long as a wait. Testing every step then
# costs less than the products past the end would.
_LARGEST_QUICK_ARRAY = 2**22


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Operator:
    product: Any
    roundoff: Array  # that of a product, relative to its size. NaN if it is not linear, or not Hermitian as declared
    # The axes of a `shard_map` over which the problem varies, and those over which the product communicates. Along
    # these B is one vector in pieces, and along the rest each device has a problem of its own.
    axes: tuple[Any, ...] = dataclasses.field(metadata={"static": True})
    pieces: tuple[Any, ...] = dataclasses.field(default=(), metadata={"static": True})
    # What the operator's tests found, as evidence for a message.
    faults: dict[str, Array] = dataclasses.field(default_factory=dict)

    @staticmethod
    def of(A: Matrix | Traced, b: Array, *, hermitian: bool) -> "Operator":
        """The operator of A, for `placement.local` arrays. Of a matrix, `hermitian` takes the Hermitian part."""
        # XLA would otherwise fold all that is done to a matrix that is compiled in, which is slow.
        A = jax.tree.map(lambda x: lax.optimization_barrier(x) if placement.holds_numbers(x) and x.ndim else x, A)
        roundoff, axes = jnp.asarray(dense.product_roundoff(b.dtype), b.real.dtype), placement.varying(b)
        if isinstance(A, Traced):
            pieces = tuple(axis for axis in A.communicates_over if axis in axes or not placement.is_tracked(axis))
            fixed, like = lax.stop_gradient(Operator(A, roundoff, axes, pieces)), placement.local(jnp.zeros_like(b), b)
            roundoff, faults = _measured(fixed, like, hermitian=hermitian)
            return Operator(A, roundoff, axes, pieces, faults)
        a = jax.tree.map(lambda x: placement.varying_with(x, b), A.given)
        dtype = b.dtype if dense.is_complex(a) else b.real.dtype
        if checks.is_sparse(a):
            operator = Operator(sparse.product_of(a, dtype, hermitian=hermitian), roundoff, axes)
            return _refusing_skew(operator, b) if hermitian and dense.is_complex(a) else operator
        a = a.astype(dtype)
        return Operator(_Dense(primitive.hermitian_input(a) if hermitian else a), roundoff, axes)

    def __call__(self, x: Array) -> Array:
        y = self.product(placement.retyped(x, self.axes))
        return placement.placed_like(placement.retyped(y, ()), x)

    def most(self, count: Array) -> Array:
        """The largest count in a batch and across devices. Devices must agree, as a gradient's loop sums over them."""
        return self._over(self.axes, lax.pmax, batch_maximum(count))

    def pace(self, like: Array, products_in_a_step: int, usual_products: int = _STRIDE) -> loops.Pace:
        """How often a loop of products is tested.

        Any pace is right on any device. Tracing an accelerator's would add a tenth to a first call on the CPU, so it is
        left out where a CPU is expected.
        """
        sizes = (np.size(x) for x in jax.tree.leaves((self.product, like)))
        if choice.expects_the_cpu() or any(map(_is_slow, sizes)):
            return loops.EVERY_STEP
        return loops.Pace(usual_products // products_in_a_step, _STRIDE // products_in_a_step)

    def inner(self, x: Array, y: Array) -> Array:
        return self._over(self.pieces, lax.psum, jnp.sum(x.conj() * y))

    def norm(self, x: Array) -> Array:
        peak = self._over(self.pieces, lax.pmax, jnp.max(dense.magnitude(x)))
        scale = dense.power_of_two(-dense.exponent(peak), x.dtype)
        return jnp.sqrt(self.inner(x * scale, x * scale).real) / scale

    def size(self, like: Array) -> Any:
        return like.size * (lax.axis_size(self.pieces) if self.pieces else 1)

    def random(self, like: Array, seed: int) -> Array:
        """A unit vector, placed as `like` is."""
        seeds = [seed + 1, *(placement.retyped(lax.axis_index(axis), ()) for axis in self.pieces)]
        x = jnp.zeros_like(like) + dense.scattered(like.shape, like.dtype, seeds)
        return x / jnp.sqrt(self.inner(x, x).real)

    def _over(self, axes: tuple[Any, ...], reduce: Any, number: Array) -> Array:
        return reduce(placement.retyped(number, axes if self.axes else ()), axes) if axes else number


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Dense:
    a: Array

    def __call__(self, x: Array) -> Array:
        if dense.is_complex(x) and not dense.is_complex(self.a):
            return lax.complex(self(x.real), self(x.imag))
        return jnp.matmul(self.a, x, precision=matmul_precision(), out_sharding=placement.explicit_sharding(x))

    def sums(self, n: int) -> sparse.GershgorinSums:
        beside = jnp.where(dense.on_diagonal(n), 0, self.a)
        return sparse.GershgorinSums(
            jnp.sum(self.a - beside, axis=1), jnp.sum(self.a, axis=1), jnp.sum(self.a, axis=0), beside
        )


def _is_slow(size: Any) -> bool:
    return jax.export.is_symbolic_dim(size) or size > _LARGEST_QUICK_ARRAY


def _refusing_skew(operator: Operator, b: Array) -> Operator:
    """The Hermitian part of a sparse matrix, with NaN entries if a random vector shows that nothing is left of it."""
    part = lax.stop_gradient(operator)
    whole = dataclasses.replace(part, product=sparse.unsymmetrised(part.product))
    x = part.random(placement.local(jnp.zeros_like(b), b), 1)
    is_skew = part.norm(part(x)) < dense.skew_share(len(b), b.dtype) * part.norm(whole(x))
    factor = placement.retyped(dense.nan_unless(~is_skew, b.dtype), operator.axes)
    product = jax.tree.map(lambda m: m * factor if dense.is_complex(m) else m, operator.product)
    return dataclasses.replace(operator, product=product, faults={"_is_skew": is_skew})


def _measured(operator: Operator, like: Array, *, hermitian: bool) -> tuple[Array, dict[str, Array]]:
    """The relative error of the operator's products on random vectors, which is NaN if it has a fault, and its faults.

    However coarsely a linear operator rounds, a power of two passes through it exactly. That tells it from a slightly
    nonlinear one.
    """
    x, y, scale = operator.random(like, 1), operator.random(like, 2), -(2.0**10)
    factor = 0.6 + 0.8j if dense.is_complex(like) else -0.7
    ax, ay, both, scaled = loops.for_each(operator, jnp.stack([x, y, x + factor * y, scale * x]))
    size = operator.norm(ax) + operator.norm(ay)
    miss = operator.norm(both - ax - factor * ay) / jnp.where(size > 0, size, 1)
    roundoff = jnp.maximum(operator.roundoff, jnp.where(miss > _TOLERANCE * operator.roundoff, miss, 0))
    holds = (miss <= _COARSEST) & (operator.norm(scaled / scale - ax) <= _TOLERANCE**2 * operator.roundoff * size)
    faults = {"_is_not_linear": ~holds}
    if hermitian:
        asymmetry = jnp.abs(operator.inner(x, ay) - operator.inner(ax, y))
        holds &= asymmetry <= jnp.maximum(_TOLERANCE * operator.roundoff, 8 * roundoff) * size
        faults["_is_not_hermitian"] = ~holds
    return roundoff * dense.nan_unless(holds, like.dtype), faults
