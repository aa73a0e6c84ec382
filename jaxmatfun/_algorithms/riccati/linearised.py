"""The linear equation that every derivative solves, for the changes in X and in the gain K together.

Without K it is a Lyapunov equation of the closed loop. In continuous time that has terms as large as K, which cancel if
R is small. The joint equation has no such terms, so refining on it restores the digits that the Lyapunov solve lost.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmatfun._algorithms.equations import doubling
from jaxmatfun._algorithms.equations.factors import Equation, Side
from jaxmatfun._algorithms.equations.refinement import REFINED_RESIDUAL
from jaxmatfun._algorithms.general.verdict import TOLERATED_LOSS
from jaxmatfun._algorithms.linalg.inversion import invert
from jaxmatfun._algorithms.riccati.rounds import Solution
from jaxmatfun._core import dense, loops
from jaxmatfun._core.dense import adjoint, hermitian_part, matmul, sandwich, size_of

Pair = tuple[Array, Array]  # a Hermitian matrix of X's shape, and one of K's


class _Operator(NamedTuple):
    a: Array  # the open loop in continuous time, and the closed one in discrete time
    b: Array
    weight: Array
    pull: Array  # W K

    def apply(self, x: Array, k: Array, minus: int, *, is_continuous: bool, is_adjoint: bool) -> Pair:
        """The map at X and K. With moduli for all entries, and one for `minus`, it sums the moduli of the terms."""
        a, b, weight, pull = self
        weighted = minus * matmul(weight, k)
        if is_continuous and is_adjoint:
            return hermitian_part(2 * matmul(a, x) + matmul(b, k)), weighted + 2 * minus * matmul(pull, x)
        if is_continuous:
            return 2 * hermitian_part(matmul(x, a) + minus * matmul(adjoint(pull), k)), weighted + matmul(adjoint(b), x)
        if is_adjoint:
            return hermitian_part(matmul(matmul(a, x) + matmul(b, k), adjoint(a))) + minus * x, weighted
        moved = matmul(x, a)
        return hermitian_part(matmul(adjoint(a), moved)) + minus * x, weighted + matmul(adjoint(b), moved)


class _Refinement(NamedTuple):
    found: Pair
    residual: Pair
    miss: Array  # the residual, in roundings of the equation's terms
    is_running: Array


@dataclasses.dataclass(frozen=True)
class Solve:
    """Solves for a right side with K's part stacked below X's. The adjoint is that under the real inner product."""

    tree: jax.tree_util.PyTreeDef  # of the solution
    is_continuous: bool
    is_adjoint: bool

    def __call__(self, stack: Array, *leaves: Array) -> Array:
        solution: Solution = jax.tree.unflatten(self.tree, leaves)
        (a, b, *_), n, u = solution.problem, stack.shape[-1], dense.product_roundoff(stack.dtype)
        weight, _, gain, closed_loop = solution.feedback
        operator = _Operator(a if self.is_continuous else closed_loop, b, weight, matmul(weight, gain))
        moduli, lyapunov = _Operator(*map(dense.magnitude, operator)), self._lyapunov(closed_loop, solution)
        stack, size = dense.tamed(stack, near_one=False)
        goal, options = (hermitian_part(stack[..., :n, :]), stack[..., n:, :]), self._options()

        def advance(state: _Refinement) -> _Refinement:
            steps = self._eliminated(*state.residual, solution, lyapunov)
            x, k = (jnp.where(state.is_running, y + step, y) for y, step in zip(state.found, steps, strict=True))
            first, second = (c - y for c, y in zip(goal, operator.apply(x, k, -1, **options), strict=True))
            terms = moduli.apply(dense.magnitude(x), dense.magnitude(k), 1, **options)
            misses = (
                size_of(left) / jnp.maximum(u * dense.largest(of + dense.magnitude(c)), jnp.finfo(x.dtype).tiny)
                for left, of, c in zip((first, second), terms, goal, strict=True)
            )
            miss = jnp.maximum(*misses)
            is_running = state.is_running & (miss > REFINED_RESIDUAL) & (miss < state.miss / 2)
            return _Refinement((x, k), (first, second), miss, is_running)

        wanted = jnp.isfinite(size) & dense.everywhere(jnp.isfinite(solution.x))
        start = _Refinement(jax.tree.map(jnp.zeros_like, goal), goal, jnp.full_like(size, jnp.inf), wanted)
        last = loops.while_loop(lambda state: jnp.any(state.is_running), advance, start)
        # A sum of n terms errs by about √n roundings of them.
        is_solved = wanted & (last.miss < TOLERATED_LOSS * math.sqrt(n))
        return jnp.concatenate(last.found, axis=-2) * (size * dense.nan_unless(is_solved, size.dtype))

    def _options(self) -> dict[str, bool]:
        return {"is_continuous": self.is_continuous, "is_adjoint": self.is_adjoint}

    def _lyapunov(self, closed_loop: Array, solution: Solution) -> Equation:
        a = (closed_loop if self.is_adjoint else adjoint(closed_loop)) * solution.time_step
        resolvent = invert(dense.on_diagonal(a.shape[-1]) - a)[0] if self.is_continuous else None
        return Equation(Side(jnp.ones_like(a.real[..., :1]), a, resolvent), None)

    def _eliminated(self, of_x: Array, of_k: Array, solution: Solution, lyapunov: Equation) -> Pair:
        """One solve, by way of the Lyapunov equation."""
        b, (_, inverse_weight, gain, closed_loop) = solution.problem.b, solution.feedback

        def solved(c: Array) -> Array:
            c = hermitian_part(c) * (solution.time_step if self.is_continuous else -1)
            return hermitian_part(doubling.solve(lyapunov, solution.steps, c))

        if not self.is_adjoint:
            x = solved(of_x - 2 * matmul(adjoint(gain), of_k) if self.is_continuous else of_x)
            seen = matmul(adjoint(b), x) if self.is_continuous else sandwich(adjoint(b), x, closed_loop)
            return x, matmul(inverse_weight, seen - of_k)
        k = -matmul(inverse_weight, of_k)
        if not self.is_continuous:
            return solved(of_x - sandwich(b, k, adjoint(closed_loop))), k
        x = solved(of_x - matmul(b, k))
        return x, k - 2 * matmul(gain, x)
