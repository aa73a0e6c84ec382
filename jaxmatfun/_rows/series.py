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

from jaxmatfun._rows.table import Index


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

    def constant(self, value: Any) -> Array:
        return jnp.zeros((self.size, *jnp.shape(value)), jnp.result_type(value)).at[0].set(value)

    def terms(self, x: Any) -> Array:
        return x.terms if isinstance(x, Series) else self.constant(x)

    def multiply(self, a: Array, b: Array, bilinear: Callable[[Array, Array], Array] = jnp.multiply) -> Array:
        digits = jnp.asarray(self.indices, np.int32)
        by_all = jax.vmap(bilinear, (None, 0))

        def add_term(total: Array, t: Array) -> tuple[Array, None]:
            shifted = jnp.roll(by_all(a[t], b), t, axis=0)
            return total + jnp.where(_along_first(jnp.all(digits >= digits[t], 1), total), shifted, 0), None

        return lax.scan(add_term, by_all(a[0], b), jnp.arange(1, self.size, dtype=np.int32))[0]

    def solve(self, first: Any, rule: Callable[..., Any]) -> Any:
        """Series, term by term, from their first: rule(s, degree of s, series so far, dot) gives term s.

        dot(a, b) is term s of the product ab. Terms not yet found are zero.
        """
        digits = jnp.asarray(self.indices, np.int32)
        real = jnp.finfo(jax.tree.leaves(first)[0].dtype).dtype

        def find_term(found: Any, s: Array) -> tuple[Any, None]:
            def dot(a: Array, b: Array) -> Array:
                products = a * jnp.roll(b[::-1], s + 1, axis=0)
                return jnp.sum(jnp.where(_along_first(jnp.all(digits <= digits[s], 1), products), products, 0), 0)

            new = rule(s, jnp.sum(digits[s]).astype(real), found, dot)
            return jax.tree.map(lambda terms, term: terms.at[s].set(term), found, new), None

        return lax.scan(find_term, jax.tree.map(self.constant, first), jnp.arange(1, self.size, dtype=np.int32))[0]

    def rate(self, x: Array) -> Array:
        """The sum of t d/dt over all variables: a derivative that keeps every term in its place."""
        return x * self.degrees(x)

    def integrate(self, rate: Array, first: Array) -> Array:
        """Undo `rate`."""
        return (rate / jnp.maximum(self.degrees(rate), 1)).at[0].set(first)


def _along_first(vector: Any, like: Array) -> Array:
    return jnp.reshape(vector, (-1,) + (1,) * (like.ndim - 1))
