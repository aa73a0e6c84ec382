"""Plain JAX code for the ways in which XLA on the CPU differs from XLA elsewhere. It changes no formula."""

import functools
import operator
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._core import private
from jaxmatfun._core.backend import choice

Result = TypeVar("Result")

# From this many entries on, XLA hands a sum to a library.
SMALL_ARRAY = 4096


def materialise(a: Array) -> Array:
    """`a` itself, computed once.

    The compiler drops optimisation barriers and then repeats cheap elementwise work inside each consumer.
    It never repeats a division, and cannot see that this one is by one.
    """
    return _over_one(a) if choice.on_cpu.value else a


def settled(a: Array) -> Array:
    """`a` with one rounding for all of its readers, on any platform. This is for numbers that they must agree on.

    XLA repeats cheap work for each reader, and fuses a product into a sum unrounded in some copies and not in others.
    Even t x - t x is then not zero.
    """
    return _over_one(a) if choice.on_cpu.value else lax.optimization_barrier(_over_one(a))


def _over_one(a: Array) -> Array:
    if jnp.iscomplexobj(a):
        return lax.complex(_over_one(a.real), _over_one(a.imag))
    return a / jnp.where(a != a, a, 1)


def tiny_product(a: Array, b: Array, *, stored: bool) -> Array:
    """a @ b by elementwise work. `stored` promises that both are in memory already."""
    if choice.is_accelerator():
        # A GPU fuses a short sum with what surrounds it, but launches kernels for slices that are used twice.
        return jnp.sum(a[..., None] * b[..., None, :, :], axis=-2)
    left, right = (a, b) if stored else (materialise(a), materialise(b))
    return functools.reduce(operator.add, (left[..., k : k + 1] * right[..., k : k + 1, :] for k in range(a.shape[-1])))


def flushed(a: Array) -> Array:
    """`a` with zeros for its subnormal numbers, as the CPU reads it by default. A GPU keeps them.

    They are positive, yet have few digits and no finite reciprocal, which no algorithm here expects. This is for code
    inside the primitives: JAX's derivative of it would be zero at a zero.
    """
    is_read_so = choice.is_cpu() and private.flag("jax_cpu_flush_subnormals", True)
    if is_read_so or not jnp.issubdtype(a.dtype, jnp.inexact):
        return a
    if jnp.iscomplexobj(a):
        return lax.complex(flushed(a.real), flushed(a.imag))
    return jnp.where(jnp.abs(a) < jnp.finfo(a.dtype).tiny, 0 * a, a)


def or_elsewhere(on_cpu: Callable[[], Result], elsewhere: Callable[[], Result]) -> Result:
    """`lax.platform_dependent`, which does not trace a long branch that is about to be dropped."""
    found: list[Result] = []

    def first() -> Result:
        found.append(on_cpu())
        return found[0]

    def second() -> Result:
        if not (found and choice.on_cpu.value):
            return elsewhere()
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), found[0])

    return lax.platform_dependent(cpu=first, default=second)
