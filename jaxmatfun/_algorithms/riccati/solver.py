"""The judged solution of a Riccati equation, with the derivatives that the equation implies."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxmatfun._algorithms.general import judge
from jaxmatfun._algorithms.general.verdict import DOUBTFUL
from jaxmatfun._algorithms.linalg.inversion import invert, is_nonsingular
from jaxmatfun._algorithms.riccati import derivatives, rounds
from jaxmatfun._algorithms.riccati.problem import Riccati
from jaxmatfun._algorithms.riccati.rounds import Solution
from jaxmatfun._core import dense
from jaxmatfun._core.binding import primitive
from jaxmatfun._core.binding.algorithm import Plan
from jaxmatfun._core.dense import adjoint, matmul, sandwich, size_of

# Each matrix moves by this many of the judge's nudges, which is more than the margin of stability. A Jordan block on
# the boundary then shows, though its eigenvalues move only by a root of the change.
_NUDGES = 8
# The judge compares exp(this × the doublings in which the closed loop decays). Two counts then agree if they are at
# most four apart. Each is uncertain by one or two.
_PER_DOUBLING = judge.AGREEMENT / 4.5


def solution(problem: Riccati, *, is_continuous: bool) -> Array:
    """X. The matrices have one dtype, and equally many batch axes. Of Q and R, the Hermitian parts count."""
    leaves, tree = jax.tree.flatten(problem)
    found, unit = primitive.freeze(_Find(tree, is_continuous), *leaves)
    return derivatives.differentiable(problem, found, unit, is_continuous=is_continuous)


@dataclasses.dataclass(frozen=True)
class _Find:
    tree: jax.tree_util.PyTreeDef  # of the problem
    is_continuous: bool

    def __call__(self, *leaves: Array) -> tuple[Solution, Array]:
        """The solution in a unit of cost that brings Q near one, and that unit. X is NaN if the judge rejects it."""
        batch = jnp.broadcast_shapes(*(m.shape[:-2] for m in leaves))
        problem: Riccati = self.tree.unflatten([jnp.broadcast_to(m, batch + m.shape[-2:]) for m in leaves])
        of_q = size_of(problem.q)
        unit = dense.power_of_two(dense.exponent(jnp.where(of_q > 0, of_q, size_of(problem.r))), of_q.dtype)
        problem = problem.in_units(unit)

        def evaluate(trial: judge.Trial) -> judge.Evaluation:
            trial = trial._replace(sign=trial.sign * _NUDGES)
            others = jax.tree.map(trial.nudged, problem._replace(a=None))  # type: ignore[arg-type]
            found, is_found, doubt = self._attempt(
                others._replace(a=trial.nudged(problem.a, absolute=True)), trial.sign
            )
            x, one_or_nan = sandwich(adjoint(found.left), found.x, found.left), dense.nan_unless(is_found, unit.dtype)
            # Without a digit of the time in which the closed loop decays, it is rounding that has made it stable.
            doublings = (found.steps + dense.exponent(found.time_step)).astype(unit.dtype)
            sample = jnp.stack([x * one_or_nan, jnp.zeros_like(x) + jnp.exp(doublings * _PER_DOUBLING)])
            return judge.Evaluation(Plan(one_or_nan, found), sample, doubt)

        floors = jnp.stack([jnp.zeros_like(unit) + self._noise_floor(problem), jnp.zeros_like(unit)])
        verdicts, found = judge.confirmed(evaluate, unit.dtype, floors)
        return found._replace(x=found.x * verdicts[0] * verdicts[1]), unit

    def _attempt(self, problem: Riccati, bias: Array) -> tuple[Solution, Array, Array]:
        if (e := problem.e) is None:
            return rounds.solve(
                problem.hermitian(), None, dense.magnitude(problem.a), bias, is_continuous=self.is_continuous
            )
        # From the right, E's inverse leaves X as it is. From the left it would magnify the errors of X.
        inverse = invert(e)[0]
        standard = problem._replace(e=None).transformed(None, inverse, None).hermitian()
        terms = matmul(dense.magnitude(problem.a), dense.magnitude(inverse))
        found, is_found, doubt = rounds.solve(standard, inverse, terms, bias, is_continuous=self.is_continuous)
        doubt |= dense.unit_roundoff(e.dtype) * dense.total(jnp.abs(e * inverse.mT)) > DOUBTFUL
        return found, is_found & is_nonsingular(e, inverse), doubt

    def _noise_floor(self, problem: Riccati) -> Array | float:
        """A cross term can cancel Q. An X with under half of the digits of what Q alone would give is then zero."""
        if problem.s is None:
            return 0
        a, b, q, r, s = (size_of(m) for m in (*problem[:4], problem.s))
        e = 1 if problem.e is None else size_of(problem.e)
        return dense.unit_roundoff(q.dtype) ** 0.5 * q / e / (a + b * s / r if self.is_continuous else e)
