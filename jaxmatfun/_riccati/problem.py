"""The matrices of a Riccati equation, and what a trial solution X makes of them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmatfun._dense import kernels
from jaxmatfun._dense.inversion import invert
from jaxmatfun._dense.kernels import adjoint, hermitian_part, matmul, sandwich


class Problem(NamedTuple):
    """In SciPy's letters. Among the tangents of a problem, any of them may be None."""

    a: Array
    b: Array
    q: Array
    r: Array
    e: Array | None
    s: Array | None

    def transformed(self, left: Array, right: Array | None) -> "Problem":
        """With the state equation multiplied by `left`, and the old state equal to `right` times the new one.

        If Y solves the result, leftᴴ Y left solves this problem. The gain is multiplied by `right`.
        """

        def between(before: Array | None, m: Array | None, after: Array | None = None) -> Array | None:
            m = m if m is None or before is None else matmul(before, m)
            return m if m is None or after is None else matmul(m, after)

        back = None if right is None else adjoint(right)
        a, e, b = between(left, self.a, right), between(left, self.e, right), between(left, self.b)
        return Problem(a, b, between(back, self.q, right), self.r, e, between(back, self.s))  # type: ignore[arg-type]


class Feedback(NamedTuple):
    """The control u = -K x that would be best if X were the cost of the future, for E = I."""

    weight: Array  # W, which is R in continuous time and R + BᴴXB in discrete time
    inverse_weight: Array
    gain: Array  # K
    gain_defect: Array  # what rounding has left of the equation for W K
    closed_loop: Array  # A - B K
    residual: Array

    @staticmethod
    def at(x: Array, problem: Problem, *, is_continuous: bool) -> "Feedback":
        """The residual is stationary in K, so that an error in K enters it squared.

        It never forms B R⁻¹ Bᴴ, whose rounding would act as a control in directions that B does not have.
        """
        a, b, q, r, _, s = problem
        cross = 0 if s is None else adjoint(s)
        seen = matmul(adjoint(b), x)
        weight, pull = (r, seen + cross) if is_continuous else (r + matmul(seen, b), matmul(seen, a) + cross)
        inverse_weight = invert(weight)[0]
        gain = matmul(inverse_weight, pull)
        closed_loop = a - matmul(b, gain)
        if is_continuous:
            residual = 2 * matmul(x, a) + matmul(adjoint(gain), matmul(r, gain) - 2 * pull)
        else:
            residual = sandwich(adjoint(closed_loop), x, closed_loop) - x
            residual += matmul(adjoint(gain), matmul(r, gain) - 2 * cross)
        defect = pull - matmul(weight, gain)
        return Feedback(weight, inverse_weight, gain, defect, closed_loop, hermitian_part(residual + q))

    def gain_after(self, correction: Array, b: Array, *, is_continuous: bool) -> Array:
        """For a small change of X. Under a small R, the gain needs digits that X plus the change cannot hold."""
        seen = matmul(adjoint(b), correction)
        pull = seen if is_continuous else matmul(seen, self.closed_loop)
        return self.gain + matmul(self.inverse_weight, pull + self.gain_defect)


def size_of(m: Array) -> Array:
    return kernels.largest(kernels.magnitude(m))


def natural_size(problem: Problem, *, is_continuous: bool) -> Array:
    """About the X of the scalar equation with these sizes and an unstable A. It has R's sign."""
    a, b, q, r = map(size_of, problem[:4])
    effort = r / b / b
    size = a * effort + jnp.sqrt(q) * jnp.sqrt(effort) if is_continuous else q + effort
    return jnp.where(kernels.trace(problem.r.real) < 0, -size, size)
