"""The matrices of a Riccati equation, and what a trial solution X makes of them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmatfun._algorithms.linalg.inversion import invert
from jaxmatfun._core import dense
from jaxmatfun._core.dense import adjoint, hermitian_part, matmul, sandwich, size_of


class Riccati(NamedTuple):
    """The equation's matrices, in SciPy's letters. Among their tangents, any may be None."""

    a: Array
    b: Array
    q: Array
    r: Array
    e: Array | None
    s: Array | None

    def transformed(self, left: Array | None, right: Array | None, inputs: Array | None) -> "Riccati":
        """The equation in other coordinates: multiplied by `left`, with x = `right` x' and u = `inputs` u'.

        If Y solves the result, leftᴴ Y left solves this problem. None stands for the identity.
        """

        def between(before: Array | None, m: Array | None, after: Array | None) -> Any:
            m = m if m is None or before is None else matmul(before, m)
            return m if m is None or after is None else matmul(m, after)

        of_states, of_inputs = (None if m is None else adjoint(m) for m in (right, inputs))
        return Riccati(
            between(left, self.a, right),
            between(left, self.b, inputs),
            between(of_states, self.q, right),
            between(of_inputs, self.r, inputs),
            between(left, self.e, right),
            between(of_states, self.s, inputs),
        )

    def in_units(self, unit: Array) -> "Riccati":
        """With all costs divided by this."""
        q, r, s = (None if m is None else m / unit for m in (self.q, self.r, self.s))
        return self._replace(q=q, r=r, s=s)  # type: ignore[arg-type]

    def hermitian(self) -> "Riccati":
        return self._replace(q=hermitian_part(self.q), r=hermitian_part(self.r))

    def weight(self, x: Array) -> Array:
        """W of the discrete equation."""
        return self.r + sandwich(adjoint(self.b), x, self.b)


class Feedback(NamedTuple):
    """The control u = -K x that would be best if X were the cost of the future, for E = I."""

    weight: Array  # W, which is R in continuous time and R + BᴴXB in discrete time
    inverse_weight: Array
    gain: Array  # K
    closed_loop: Array  # A - B K

    def moved(self, b: Array, pull: Array) -> "Feedback":
        """The feedback with W K larger by `pull`. The closed loop takes the change itself, which keeps more digits."""
        change = matmul(self.inverse_weight, pull)
        return self._replace(gain=self.gain + change, closed_loop=self.closed_loop - matmul(b, change))

    def corrected(self, b: Array, correction: Array, *, is_continuous: bool) -> "Feedback":
        """The feedback after a small change of X. Under a small R, X plus the change holds too few digits for it."""
        seen = matmul(adjoint(b), correction)
        return self.moved(b, seen if is_continuous else matmul(seen, self.closed_loop))

    def refined(self, seen: Array, problem: Riccati, *, is_continuous: bool) -> "Feedback":
        """Given BᴴX, removes the error of W's inverse, and in discrete time what A - B K has lost by cancelling."""
        pull = _pull(seen, self.closed_loop, problem, is_continuous=is_continuous)
        return self.moved(problem.b, pull - matmul(problem.r, self.gain))


def _pull(seen: Array, closed_loop: Array, problem: Riccati, *, is_continuous: bool) -> Array:
    """What R K must equal, given BᴴX."""
    return (seen if is_continuous else matmul(seen, closed_loop)) + (0 if problem.s is None else adjoint(problem.s))


def feedback_and_residual(x: Array, problem: Riccati, *, is_continuous: bool) -> tuple[Feedback, Array]:
    """The residual is stationary in K, so that an error in K enters it squared.

    It never forms B R⁻¹ Bᴴ, whose rounding would act as a control in directions that B does not have.
    """
    a, b, q, r, _, s = problem
    seen, cross = matmul(adjoint(b), x), 0 if s is None else adjoint(s)
    weight = r if is_continuous else problem.weight(x)
    pull = _pull(seen, a, problem, is_continuous=is_continuous)
    found = Feedback(weight, invert(weight)[0], jnp.zeros_like(seen), a).moved(b, pull)
    found = found.refined(seen, problem, is_continuous=is_continuous)
    _, _, gain, closed_loop = found
    of_x = 2 * matmul(x, a) if is_continuous else sandwich(adjoint(closed_loop), x, closed_loop) - x
    of_gain = matmul(adjoint(gain), matmul(r, gain) - 2 * (pull if is_continuous else cross))
    return found, hermitian_part(of_x + of_gain + q)


def natural_size(problem: Riccati, *, is_continuous: bool) -> Array:
    """About the X of the scalar equation with these sizes and an unstable A. It has R's sign."""
    a, b, q, r = map(size_of, problem[:4])
    effort = r / b / b
    size = a * effort + jnp.sqrt(q) * jnp.sqrt(effort) if is_continuous else q + effort
    return jnp.where(dense.trace(problem.r.real) < 0, -size, size)
