"""The integral of a rate from the present time on. It is zero, and carries every derivative that involves the time.

Suppose that W(t, x) has settled to 1, while its slope in t has fallen to 1e-9. Differentiating W's own steps gives that
slope as a difference of numbers near one, and so without a digit. If the slope is known as rate(t, x), then

    W(t, x) = W(t₀, x) + the integral of rate(s, x) from t₀ to t,

with t₀ a constant that equals t. Nothing is computed for the integral unless t is differentiated.
"""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._core.binding import two_way
from jaxmatfun._core.binding.known_derivative import Function, restrict, with_derivative


@dataclasses.dataclass(frozen=True)
class Elapsed:
    """The integral's rule. All operands have one batch shape. The first is the real time, of shape (..., 1, 1)."""

    rate: Function
    like: tuple[int, ...]  # for each of the rate's results, the place of an operand of the same type

    def integral(self, *operands: Array) -> list[Array]:
        return with_derivative(self, self._zeros(*operands), operands)

    def by_quadrature(self, order: int, t: Array, *others: Array) -> list[Array]:
        """The integral as plain code, whose derivatives are exact up to this order."""
        nodes, weights = (x.astype(t.dtype) / 2 for x in np.polynomial.legendre.leggauss(order // 2 + 1))
        now = lax.stop_gradient(t)
        rates = jax.vmap(lambda node: self.rate(now + (t - now) * (node + 0.5), *others))(nodes)
        return [(t - now) * jnp.sum(y * lax.expand_dims(weights, range(1, y.ndim)), axis=0) for y in rates]

    def __call__(self, zeros: list[Array], operands: Sequence[Array], changes: Sequence[Array | None]) -> list[Array]:
        of_time, *of_others = changes
        terms = [] if of_time is None else [[y * of_time for y in self.rate(*operands)]]
        if any(change is not None for change in of_others):
            # A derivative in another operand is such an integral again, of the rate's derivative.
            rules = two_way.Rules(self._zeros, self._pull_back, self._push_forward)
            terms.append(rules(zeros, operands, [None, *of_others]))
        return [sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True)]

    def _zeros(self, *operands: Array) -> list[Array]:
        return [jnp.zeros_like(operands[i]) for i in self.like]

    def _push_forward(self, operands: Sequence[Array], moving: Sequence[int], tangents: list[Array]) -> list[Array]:
        def rate(*arguments: Array) -> list[Array]:
            point, tangents = arguments[: len(operands)], arguments[len(operands) :]
            return jax.jvp(restrict(self.rate, point, moving), tuple(point[i] for i in moving), tangents)[1]

        return Elapsed(rate, self.like).integral(*operands, *tangents)

    def _pull_back(self, operands: Sequence[Array], moving: Sequence[int], cotangents: list[Array]) -> list[Array]:
        def rate(*arguments: Array) -> list[Array]:
            point, cotangents = arguments[: len(operands)], arguments[len(operands) :]
            return list(jax.vjp(restrict(self.rate, point, moving), *(point[i] for i in moving))[1](list(cotangents)))

        return Elapsed(rate, tuple(moving)).integral(*operands, *cotangents)
