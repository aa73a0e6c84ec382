"""Power series in several variables, each cut off at its own degree."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._core import loops
from jaxmatfun._core.block_rows.table import Index


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Series:
    """An array that varies. Its coefficients run along the first axis, in the order of a `Box`."""

    terms: Array


def value_of(x: Any) -> Any:
    return x.terms[0] if isinstance(x, Series) else x


@dataclasses.dataclass(frozen=True)
class Box:
    """The multi-indices below `shape`, in C order, in which subtracting indices subtracts positions."""

    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def degree(self) -> int:
        return sum(self.shape) - len(self.shape)

    @functools.cached_property
    def indices(self) -> tuple[Index, ...]:
        return tuple(np.ndindex(*self.shape))

    def degrees(self, like: Array) -> Array:
        """Each position's total degree, ready to multiply `like`."""
        return _along_first(np.sum(self.indices, axis=1).astype(jnp.finfo(like.dtype).dtype), like)

    def shares(self, like: Array) -> Array:
        """Each position's degrees as shares of the box's sides, added up. A term outside the box has one or more."""
        return _along_first(
            np.sum(np.divide(self.indices, self.shape), axis=1).astype(jnp.finfo(like.dtype).dtype), like
        )

    def constant(self, value: Any) -> Array:
        return with_term(jnp.zeros((self.size, *jnp.shape(value)), jnp.result_type(value)), 0, value)

    def terms(self, x: Any) -> Array:
        return x.terms if isinstance(x, Series) else self.constant(x)

    def starting_at(self, first: Any, x: Array) -> Array:
        return with_term(x, 0, first)

    where = staticmethod(jnp.where)

    def by_degrees(self, y: Array, x: Array, factor: Callable[[Array, Array], Array]) -> Array:
        """Each term of y times factor(its degree, the lowest degree in x)."""
        degrees = self.degrees(x)
        return y * factor(degrees, jnp.min(jnp.where(x != 0, degrees, jnp.inf), axis=0))

    def fold(self, step: Callable[[Array, Any], Array], start: Array, numbers: np.ndarray) -> Array:
        return loops.scan(lambda y, number: (step(y, number), None), start, numbers)[0]

    def multiply(self, a: Array, b: Array, bilinear: Callable[[Array, Array], Array] = jnp.multiply) -> Array:
        digits = jnp.asarray(self.indices, np.int32)
        by_all = jax.vmap(bilinear, (None, 0))

        def add_term(total: Array, t: Array) -> tuple[Array, None]:
            shifted = jnp.roll(by_all(a[t], b), t, axis=0)
            return total + jnp.where(_along_first(jnp.all(digits >= digits[t], 1), total), shifted, 0), None

        return loops.scan(add_term, by_all(a[0], b), jnp.arange(1, self.size, dtype=np.int32))[0]

    def solve(self, first: Any, rule: Callable[..., Any]) -> Any:
        """Series, term by term, from their first: rule(s, degree of s, series so far, dot) gives term s.

        dot(a, b) is term s of the product ab. Terms not yet found are zero.
        """
        digits = jnp.asarray(self.indices, np.int32)
        real = jnp.finfo(jax.tree.leaves(first)[0].dtype).dtype

        def find_term(found: Any, s: Array) -> tuple[Any, None]:
            def dot(a: Array, b: Array) -> Array:
                products = a * b.at[s - jnp.arange(self.size, dtype=np.int32)].get(
                    mode="clip", wrap_negative_indices=False
                )
                return jnp.sum(jnp.where(_along_first(jnp.all(digits <= digits[s], 1), products), products, 0), 0)

            new = rule(s, jnp.sum(digits[s]).astype(real), found, dot)
            return jax.tree.map(lambda terms, term: with_term(terms, s, term), found, new), None

        return loops.scan(find_term, jax.tree.map(self.constant, first), jnp.arange(1, self.size, dtype=np.int32))[0]

    def rate(self, x: Array) -> Array:
        """The sum of t d/dt over all variables: a derivative that keeps every term in its place."""
        return x * self.degrees(x)

    def integrate(self, rate: Array, first: Array) -> Array:
        """Undo `rate`."""
        return with_term(rate / jnp.maximum(self.degrees(rate), 1), 0, first)

    def rates(self, x: Array) -> Array:
        """t d/dt for each variable t, along a new first axis."""
        return jnp.stack([x * _along_first(d.astype(jnp.finfo(x.dtype).dtype), x) for d in np.transpose(self.indices)])

    def from_rates(self, rates: Array) -> Array:
        """Undo `rates`, but for the first term. Each term comes from the first variable that it depends on.

        That is the innermost derivative, which matters for a custom rule that is not the true derivative.
        """
        digits = np.array(self.indices)
        variable, positions = np.argmax(digits > 0, axis=1), np.arange(self.size)
        terms = rates[0] if len(rates) == 1 else rates[variable, positions]
        return terms / _along_first(digits[positions, variable].clip(1).astype(jnp.finfo(rates.dtype).dtype), terms)

    def compose(self, coefficients: Array, x: Array, *, over_factorials: bool = False) -> Array:
        """The sum over k ≥ 1 of coefficients[k - 1] (x - x₀)^k, each over k! if asked. No k! is formed to overflow."""
        change = with_term(x, 0, 0)
        orders = jnp.arange(1, len(coefficients) + 1, dtype=x.dtype) if over_factorials else None

        def horner(total: Array, term: tuple[Array, Array | None]) -> tuple[Array, None]:
            coefficient, order = term
            product = self.multiply(with_term(total, 0, coefficient), change)
            return product if order is None else product / order, None

        return loops.scan(horner, jnp.zeros_like(x), (coefficients, orders), reverse=True)[0]


def with_term(terms: Array, position: Any, term: Any) -> Array:
    """A choice, which fuses with its neighbours. Under `vmap`, `.at[position].set` is a scatter, which does not."""
    positions = lax.broadcasted_iota(np.int32, (len(terms), *(1,) * (terms.ndim - 1)), 0)
    return jnp.where(positions == position, jnp.asarray(term, terms.dtype)[None], terms)


def _along_first(vector: Any, like: Array) -> Array:
    return jnp.reshape(vector, (-1,) + (1,) * (like.ndim - 1))
