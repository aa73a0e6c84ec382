"""Matrix-free solvers for linear maps on matrices. Each member of a batch is its own problem, unless they are pooled."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._dense import flow, kernels

Linear = Callable[[Array], Array]

# Directions kept between restarts. More cost memory, and fewer slow the convergence.
BASIS = 32
# With that basis, over a thousand steps. A problem that needs more is NaN.
MOST_RESTARTS = 40
# A short recurrence loses nothing by running long, so it restarts only to shed the rounding that it has gathered.
_SHORT_STEPS = 100
# Sleijpen and van der Vorst's (1995) least cosine for BiCGStab's second half-step, below which the first loses digits.
_LEAST_COSINE = 0.7


def inner(a: Array, b: Array) -> Array:
    return kernels.total((a.conj() * b).real)


class Space(NamedTuple):
    """Coefficients are real, so that a map need only be real-linear, unless it `is_complex_linear`."""

    pool: Linear = lambda x: x  # sums a number over the members that the operator couples
    noise: Array | int = 1  # the operator's rounding, in units of roundoff
    is_complex_linear: bool = False

    def dot(self, a: Array, b: Array) -> Array:
        return self.pool(kernels.total(a.conj() * b) if self.is_complex_linear else inner(a, b))

    def norm(self, x: Array) -> Array:
        return jnp.sqrt(self.pool(inner(x, x)))


# cycle(operator, x, residual, goal, space) -> a better x
Cycle = Callable[[Linear, Array, Array, Array, Space], Array]


@dataclasses.dataclass(frozen=True)
class ConjugateResiduals:
    """The generalised conjugate residual method. No residual exceeds the last, but it stores two matrices a step."""

    length: int = BASIS

    def __call__(self, operator: Linear, x: Array, residual: Array, goal: Array, space: Space) -> Array:
        def extend(state: tuple[Array, Array, Array, Array, int]) -> tuple[Array, Array, Array, Array, int]:
            x, residual, directions, images, count = state
            direction = jnp.where(space.norm(residual) > goal, residual, 0)
            image, weights = orthogonalise(operator(direction), images, space.dot)
            direction = direction - jnp.sum(weights * directions, axis=0)
            scale = reciprocal(space.norm(image))
            direction, image = direction * scale, image * scale
            step = space.dot(image, residual)
            stored = with_entry(directions, count, direction), with_entry(images, count, image)
            return x + step * direction, residual - step * image, *stored, count + 1

        empty = empty_stack(x, self.length)
        start = x, residual, empty, empty, 0
        return flow.while_loop(lambda s: jnp.any(space.norm(s[1]) > goal) & (s[4] < self.length), extend, start)[0]


def short_recurrence(operator: Linear, x: Array, first: Array, goal: Array, space: Space) -> Array:
    """Van der Vorst's BiCGStab (1992), which stores no basis. It suits a real spectrum that lies mostly on one side."""

    def advance(state: tuple[Array, Array, Array, int]) -> tuple[Array, Array, Array, int]:
        x, residual, direction, count = state
        is_open = space.norm(residual) > goal
        direction = jnp.where(is_open, direction, 0)
        image = operator(direction)
        per_image = reciprocal(space.dot(first, image))
        step = space.dot(first, residual) * per_image
        x, residual = x + step * direction, residual - step * image
        halfway = jnp.where(space.norm(residual) > goal, residual, 0)
        second_image = operator(halfway)
        per_size = reciprocal(space.norm(second_image))
        along = space.dot(second_image, halfway) * per_size
        weight = jnp.where(along < 0, -per_size, per_size) * jnp.maximum(
            abs(along), _LEAST_COSINE * space.norm(halfway)
        )
        x, residual = x + weight * halfway, residual - weight * second_image
        kept = space.dot(first, residual) * per_image * reciprocal(weight)
        return x, residual, residual + kept * (direction - weight * image), count + 1

    start = x, first, first, 0
    return flow.while_loop(lambda s: jnp.any(space.norm(s[1]) > goal) & (s[3] < _SHORT_STEPS), advance, start)[0]


def solve(operator: Linear, right_side: Array, space: Space, cycle: Cycle) -> Array:
    """The x with operator(x) = right_side, or NaN if it is not found. Differentiable at any order, in both modes."""
    method = functools.partial(iterate, space=space, cycle=cycle)
    return lax.custom_linear_solve(operator, right_side, method, method)


def iterate(unscaled: Linear, right_side: Array, space: Space, cycle: Cycle) -> Array:
    """The same without derivatives. Each cycle starts from the true residual, until that stops falling."""
    u = kernels.product_roundoff(right_side.dtype)
    size = space.pool(kernels.largest(jnp.abs(right_side)))
    # A member with a zero right side may still be driven by the others.
    size = jnp.where(size == 0, jnp.maximum(jnp.max(jnp.where(jnp.isfinite(size), size, 0)), u**2), size)
    b = right_side / size

    def operator(x: Array) -> Array:
        return unscaled(x * size) / size

    unit = space.norm(b).clip(1)
    goal, noise = 16 * u * unit, space.pool(space.noise + 0 * size)

    def acceptable(x: Array) -> Array:
        return jnp.clip(1000 * u * noise * jnp.maximum(space.norm(x), unit), u ** (2 / 3) * unit, u**0.3 * unit)

    def restart(state: tuple[Array, Array, Array, int]) -> tuple[Array, Array, Array, int]:
        x, residual, running, count = state
        new_x = cycle(operator, x, jnp.where(running, residual, 0), goal, space)
        new_residual = b - operator(new_x)
        before, after = space.norm(residual), space.norm(new_residual)
        stalled = (after > before / 2) & (after < acceptable(new_x))
        return new_x, new_residual, (after > 4 * goal) & ~stalled, count + 1

    start = jnp.zeros_like(b), b, space.norm(b) > 0, 0
    x, residual, _, _ = flow.while_loop(lambda s: jnp.any(s[2]) & (s[3] < MOST_RESTARTS), restart, start)
    return x * (size * kernels.nan_unless(space.norm(residual) <= acceptable(x), b.dtype))


def empty_stack(like: Array, length: int) -> Array:
    """Zeros along a new first axis, placed as `like` is."""
    return lax.broadcast(jnp.zeros_like(like), (length,))


def with_entry(stack: Array, place: Any, entry: Array) -> Array:
    return lax.dynamic_update_index_in_dim(stack, entry, place, 0)


def reciprocal(x: Array) -> Array:
    """1 / x, and zero for zero."""
    return jnp.where(x == 0, 0, 1 / jnp.where(x == 0, 1, x))


def orthogonalise(vector: Array, basis: Array, dot: Callable[[Array, Array], Array]) -> tuple[Array, Array]:
    """What is left beside an orthonormal basis, zero if that is rounding, and the weights taken off."""
    before = dot(vector, vector).real
    first = dot(basis, vector)
    vector = vector - jnp.sum(first * basis, axis=0)
    second = dot(basis, vector)
    vector = vector - jnp.sum(second * basis, axis=0)
    spent = dot(vector, vector).real <= (16 * kernels.unit_roundoff(vector.dtype)) ** 2 * before
    return jnp.where(spent, 0, vector), first + second
