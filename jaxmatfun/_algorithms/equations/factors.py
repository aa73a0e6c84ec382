"""What is found once about an equation's coefficients, for the value's solve and every derivative's."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmatfun._core import dense


class Side(NamedTuple):
    """A coefficient, which is balanced by the column and then scaled."""

    balancing: Array
    matrix: Array
    resolvent: Array | None = None  # (I - matrix)^-1, for a continuous equation
    t: Array | None = None  # the Schur form, which is zero unless a member of the batch needs it
    q: Array | None = None

    def adjoint(self) -> "Side":
        # In reverse order, the adjoint of T is upper triangular again.
        t = None if self.t is None else jnp.flip(dense.adjoint(self.t), (-2, -1))
        resolvent = None if self.resolvent is None else dense.adjoint(self.resolvent)
        q = None if self.q is None else jnp.flip(self.q, -1)
        return Side(1 / self.balancing, dense.adjoint(self.matrix), resolvent, t, q)


class Equation(NamedTuple):
    """A X + X B = C if it is continuous, and otherwise X - A X B = C."""

    left: Side
    own_right: Side | None  # None for the adjoint of the left one

    @property
    def right(self) -> Side:
        return self.left.adjoint() if self.own_right is None else self.own_right

    @property
    def is_continuous(self) -> bool:
        return self.left.resolvent is not None

    def transposed(self) -> "Equation":
        """The equation that the transpose of X solves in the transposed map."""
        return Equation(self.right, None if self.own_right is None else self.left)

    def apply(self, x: Array) -> Array:
        return left_side(self.left.matrix, self.right.matrix, x, is_continuous=self.is_continuous)

    def terms(self, x: Array) -> Array:
        """For each entry of `apply`, the sum of the moduli of its terms."""
        a, b, x = (dense.magnitude(m) for m in (self.left.matrix, self.right.matrix, x))
        return left_side(a, b if self.is_continuous else -b, x, is_continuous=self.is_continuous)

    @property
    def weights(self) -> Array:
        """The user's X is this times ours, entry by entry."""
        return self.left.balancing / self.right.balancing.mT

    def unbalanced(self) -> "Equation":
        """The equation in the user's coordinates. Only its `size` is valid."""
        sides = (side and side._replace(matrix=side.matrix * (side.balancing / side.balancing.mT)) for side in self)
        return Equation(*sides)  # type: ignore[arg-type]

    def size(self) -> Array:
        """About the factor by which the map's terms exceed X."""
        a, b = (typical_size(side.matrix) for side in (self.left, self.right))
        return a + b if self.is_continuous else 1 + a * b


def left_side(a: Array, b: Array, x: Array, *, is_continuous: bool) -> Array:
    return dense.matmul(a, x) + dense.matmul(x, b) if is_continuous else x - dense.sandwich(a, x, b)


def typical_size(a: Array) -> Array:
    """The root mean square of the singular values."""
    return jnp.sqrt(dense.total(dense.squared_modulus(a)) / a.shape[-1])
