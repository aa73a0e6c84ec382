"""Matrix-free solvers for linear maps on matrices.

Each member of a batch is its own problem, unless they are pooled.
Coefficients are real, so a map need only be real-linear.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._dense import flow, kernels

Linear = Callable[[Array], Array]

# Directions kept between restarts. More cost memory, and fewer slow the convergence.
BASIS = 32
# With that basis, over a thousand steps. A problem that needs more is NaN.
MOST_RESTARTS = 40


def inner(a: Array, b: Array) -> Array:
    return kernels.total((a.conj() * b).real)


def solve(operator: Linear, right_side: Array, pool: Linear = lambda x: x, noise: Array | int = 1) -> Array:
    """The x with operator(x) = right_side, or NaN if it is not found. Differentiable at any order, in both modes.

    `pool` sums a number over the members that the operator couples. `noise` is its rounding, in units of roundoff.
    """
    method = functools.partial(_conjugate_residuals, pool=pool, noise=noise)
    return lax.custom_linear_solve(operator, right_side, method, method)


def _conjugate_residuals(unscaled: Linear, right_side: Array, pool: Linear, noise: Array | int) -> Array:
    """The generalised conjugate residual method, restarted from the true residual until that stops falling."""
    u = kernels.product_roundoff(right_side.dtype)
    size = pool(kernels.largest(jnp.abs(right_side)))
    # A member with a zero right side may still be driven by the others.
    size = jnp.where(size == 0, jnp.maximum(jnp.max(jnp.where(jnp.isfinite(size), size, 0)), u**2), size)
    b = right_side / size

    def dot(x: Array, y: Array) -> Array:
        return pool(inner(x, y))

    def norm(x: Array) -> Array:
        return jnp.sqrt(dot(x, x))

    def operator(x: Array) -> Array:
        return unscaled(x * size) / size

    unit = norm(b).clip(1)
    goal, acceptable = 16 * u * unit, jnp.clip(1000 * u * pool(noise + 0 * size), u ** (2 / 3), u**0.3) * unit

    def extend(state: tuple[Array, Array, Array, Array, int]) -> tuple[Array, Array, Array, Array, int]:
        x, residual, directions, images, count = state
        direction = jnp.where(norm(residual) > goal, residual, 0)
        image, weights = orthogonalise(operator(direction), images, dot)
        direction = direction - jnp.sum(weights * directions, axis=0)
        scale = reciprocal(norm(image))
        direction, image = direction * scale, image * scale
        step = dot(image, residual)
        stored = with_entry(directions, count, direction), with_entry(images, count, image)
        return x + step * direction, residual - step * image, *stored, count + 1

    def restart(state: tuple[Array, Array, Array, int]) -> tuple[Array, Array, Array, int]:
        x, residual, running, count = state
        empty = empty_stack(b, BASIS)
        new_x, *_ = flow.while_loop(
            lambda s: jnp.any(norm(s[1]) > goal) & (s[4] < BASIS),
            extend,
            (x, jnp.where(running, residual, 0), empty, empty, 0),
        )
        new_residual = b - operator(new_x)
        before, after = norm(residual), norm(new_residual)
        stalled = (after > before / 2) & (after < acceptable)
        return new_x, new_residual, (after > 4 * goal) & ~stalled, count + 1

    start = jnp.zeros_like(b), b, norm(b) > 0, 0
    x, residual, _, _ = flow.while_loop(lambda s: jnp.any(s[2]) & (s[3] < MOST_RESTARTS), restart, start)
    return x * (size * kernels.nan_unless(norm(residual) <= acceptable, b.dtype))


def empty_stack(like: Array, length: int) -> Array:
    """Zeros along a new first axis, placed as `like` is."""
    return lax.broadcast(jnp.zeros_like(like), (length,))


def with_entry(stack: Array, place: Array | int, entry: Array) -> Array:
    return lax.dynamic_update_index_in_dim(stack, entry, place, 0)


def reciprocal(x: Array) -> Array:
    """1 / x, and zero for zero."""
    return jnp.where(x == 0, 0, 1 / jnp.where(x == 0, 1, x))


def orthogonalise(vector: Array, basis: Array, dot: Callable[[Array, Array], Array]) -> tuple[Array, Array]:
    """What is left beside an orthonormal basis, zero if that is rounding, and the weights taken off."""
    before = dot(vector, vector)
    first = dot(basis, vector)
    vector = vector - jnp.sum(first * basis, axis=0)
    second = dot(basis, vector)
    vector = vector - jnp.sum(second * basis, axis=0)
    spent = dot(vector, vector) <= (16 * kernels.unit_roundoff(vector.dtype)) ** 2 * before
    return jnp.where(spent, 0, vector), first + second
