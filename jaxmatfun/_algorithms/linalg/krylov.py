"""Matrix-free solvers for linear maps on matrices. Each member of a batch is its own problem, unless pooled."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._core import dense, loops

Linear = Callable[[Array], Array]

# Directions kept between restarts. More cost memory, and fewer slow the convergence.
BASIS = 32
# The most restarts, which allow over a thousand steps. A problem that needs more is NaN.
MOST_RESTARTS = 40
# The most steps of IDR(s) between restarts. It stores nothing for each step, and restarts only to shed its rounding.
# The response of a molecule without symmetry, at a frequency among its poles, can take a thousand.
_SHORT_STEPS = 2048
# Sleijpen and van der Vorst's (1995) least cosine for a minimising step, below which the other steps lose digits.
_LEAST_COSINE = 0.7


def inner(a: Array, b: Array) -> Array:
    return dense.total((a.conj() * b).real)


class Space(NamedTuple):
    """Coefficients are real, so that a map need only be real-linear, unless it `is_complex_linear`."""

    pool: Linear = lambda x: x  # sums a number over the members that the operator couples
    noise: Array | int = 1  # the operator's rounding, in units of roundoff
    is_complex_linear: bool = False

    def dot(self, a: Array, b: Array) -> Array:
        return self.pool(dense.total(a.conj() * b) if self.is_complex_linear else inner(a, b))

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
        return loops.while_loop(lambda s: jnp.any(space.norm(s[1]) > goal) & (s[4] < self.length), extend, start)[0]


@dataclasses.dataclass(frozen=True)
class InducedDimensions:
    """Sonneveld and van Gijzen's IDR(s) (2008), with s `shadows`. It only ever stores three matrices for each.

    With one it does what BiCGStab does. With more, it also solves indefinite problems on which restarts make no
    progress.
    """

    shadows: int

    def __call__(self, operator: Linear, x: Array, residual: Array, goal: Array, space: Space) -> Array:
        empty = empty_stack(x, self.shadows)
        shadows = empty + dense.scattered(empty.shape, empty.dtype, [1])
        shadows += 1j * dense.scattered(empty.shape, empty.dtype, [2]) if dense.is_complex(x) else 0
        places = lax.broadcasted_iota(np.int32, (self.shadows,) + (1,) * x.ndim, 0)

        def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
            # A round renews one image for each shadow, so that it has an overlap of one with that shadow and none with
            # the others, and takes that overlap out of the residual. Its last step minimises the residual instead.
            x, residual, directions, images, weight, count = state
            turn = count % (self.shadows + 1)
            is_last, shadow = turn == self.shadows, jnp.sum(jnp.where(places == turn, shadows, 0), axis=0)
            is_renewed, size = (places < turn) & ~is_last, space.norm(residual)
            overlaps = jnp.where(places >= turn, space.dot(shadows, residual), 0)
            direction = weight * residual + jnp.sum(overlaps * (directions - weight * images), axis=0)
            direction = jnp.where(size > goal, direction, 0)
            image = operator(direction)
            shared = jnp.where(is_renewed, space.dot(shadows, image), 0)
            direction, image = (
                direction - jnp.sum(shared * directions, axis=0),
                image - jnp.sum(shared * images, axis=0),
            )
            scale = reciprocal(jnp.where(is_last, space.norm(image), space.dot(shadow, image)))
            direction, image = direction * scale, image * scale
            along = space.dot(jnp.where(is_last, image, shadow), residual)
            step = jnp.where(is_last, along * jnp.maximum(1, _LEAST_COSINE * size * reciprocal(abs(along))), along)
            spilled = jnp.where(is_renewed, space.dot(shadow, images), 0)
            directions = jnp.where(places == turn, direction, directions - spilled * direction)
            images = jnp.where(places == turn, image, images - spilled * image)
            weight = jnp.where(is_last, weight * step * scale, weight)
            return x + step * direction, residual - step * image, directions, images, weight, count + 1

        start: Any = x, residual, empty, empty, jnp.ones_like(space.dot(x, x)), np.int32(0)
        return loops.while_loop(lambda s: jnp.any(space.norm(s[1]) > goal) & (s[5] < _SHORT_STEPS), advance, start)[0]


def solve(operator: Linear, right_side: Array, space: Space, cycle: Cycle) -> Array:
    """The x with operator(x) = right_side, or NaN if it is not found. Differentiable at any order, in both modes."""
    method = functools.partial(iterate, space=space, cycle=cycle)
    return lax.custom_linear_solve(operator, right_side, method, method)


def iterate(unscaled: Linear, right_side: Array, space: Space, cycle: Cycle) -> Array:
    """`solve` without derivatives. Each cycle starts from the true residual, until that stops falling."""
    u = dense.product_roundoff(right_side.dtype)
    size = space.pool(dense.largest(jnp.abs(right_side)))
    # XLA divides by multiplying with the reciprocal, and a subnormal number has none.
    size = jnp.where(size < jnp.finfo(size.dtype).tiny, 0, size)
    # A member with a zero right side may still be driven by the others.
    size = jnp.where(size == 0, jnp.maximum(jnp.max(jnp.where(jnp.isfinite(size), size, 0)), u**2), size)
    b, powers = right_side / size, dense.exponent(jnp.where(jnp.isfinite(size), size, 1))
    # The operator may couple members, so it must see their sizes in proportion. Near one, no term underflows.
    scale = dense.times_power_of_two(size, -((jnp.max(powers) + jnp.min(powers)) >> 1))

    def operator(x: Array) -> Array:
        return unscaled(x * scale) / scale

    unit = space.norm(b).clip(1)
    goal, noise = 16 * u * unit, space.pool(space.noise + 0 * size)

    def acceptable(x: Array) -> Array:
        return jnp.clip(1000 * u * noise * jnp.maximum(space.norm(x), unit), u ** (2 / 3) * unit, u**0.3 * unit)

    def restart(state: tuple[Array, Array, Array, int]) -> tuple[Array, Array, Array, int]:
        x, residual, running, count = state
        new_x = cycle(operator, x, jnp.where(running, residual, 0), goal, space)
        new_residual = b - operator(new_x)
        before, after = space.norm(residual), space.norm(new_residual)
        stalled = ~(after < before) | ((after > before / 2) & (after < acceptable(new_x)))
        x, residual = jnp.where(after < before, new_x, x), jnp.where(after < before, new_residual, residual)
        return x, residual, running & (after > 4 * goal) & ~stalled, count + 1

    start = jnp.zeros_like(b), b, space.norm(b) > 0, 0
    x, residual, _, _ = loops.while_loop(lambda s: jnp.any(s[2]) & (s[3] < MOST_RESTARTS), restart, start)
    return x * (size * dense.nan_unless(space.norm(residual) <= acceptable(x), b.dtype))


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
    spent = dot(vector, vector).real <= (16 * dense.unit_roundoff(vector.dtype)) ** 2 * before
    return jnp.where(spent, 0, vector), first + second
