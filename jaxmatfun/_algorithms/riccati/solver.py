"""The judged solution of a Riccati equation, with the derivatives that the equation implies."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._algorithms.general import judge
from jaxmatfun._algorithms.general.verdict import DOUBTFUL
from jaxmatfun._algorithms.linalg.inversion import invert, is_nonsingular
from jaxmatfun._algorithms.riccati import linearised, rounds
from jaxmatfun._algorithms.riccati.problem import Riccati
from jaxmatfun._algorithms.riccati.rounds import Solution
from jaxmatfun._core import dense, loops
from jaxmatfun._core.binding import implicit, placement, primitive
from jaxmatfun._core.binding.algorithm import Plan
from jaxmatfun._core.binding.known_derivative import with_derivative
from jaxmatfun._core.dense import adjoint, hermitian_part, matmul, sandwich, size_of
from jaxmatfun._core.settings import under_own_settings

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
    return _differentiable(problem, found, unit, is_continuous=is_continuous)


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
        problem = _in_units(problem, unit)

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


def _in_units(problem: Riccati, unit: Array) -> Riccati:
    q, r, s = jax.tree.map(lambda m: m / unit, (problem.q, problem.r, problem.s))
    return problem._replace(q=q, r=r, s=s)


@jax.jit(static_argnames="is_continuous")
@under_own_settings
@placement.automatic
def _differentiable(problem: Riccati, found: Solution, unit: Array, *, is_continuous: bool) -> Array:
    """Derivatives are taken in the solution's own coordinates, which are constant to them."""
    everything = problem, found, unit
    problem, found, unit = jax.tree.map(lambda x: placement.varying_with(loops.on_mesh(x), everything), everything)
    n = found.x.shape[-1]
    e = None if problem.e is None else jnp.zeros_like(found.x) + dense.on_diagonal(n)
    # The discrete equation is the closed loop's, whose own gain is zero. The open loop's terms cancel if A is large.
    gain = found.feedback.gain
    own = found.problem._replace(a=found.problem.a if is_continuous else found.feedback.closed_loop, e=e)
    own = with_derivative(_transformed_changes, own, (problem, found[1:4], None if is_continuous else gain, unit))
    stack = jnp.concatenate([found.x, gain if is_continuous else jnp.zeros_like(gain)], axis=-2)
    equation = _continuous_equation if is_continuous else _discrete_equation
    x = implicit.solution(equation, _Solver(is_continuous), stack, own, found)[..., :n, :]
    return hermitian_part(sandwich(adjoint(found.left), x, found.left)) * unit


def _transformed_changes(own: Riccati, given: tuple[Any, ...], changes: tuple[Any, ...]) -> Riccati:
    _, coordinates, gain, unit = given
    moved = _in_units(changes[0], unit).transformed(*coordinates)
    if gain is not None and moved.b is not None:
        moved = moved._replace(a=(0 if moved.a is None else moved.a) - matmul(moved.b, gain))

    def filled(m: Array | None, change: Array | None) -> Array | None:
        return None if m is None else jnp.zeros_like(m) if change is None else jnp.broadcast_to(change, m.shape)

    return Riccati(*map(filled, own, moved))  # type: ignore[arg-type]


def _parts(stack: Array) -> tuple[Array, Array]:
    x, k = jnp.split(stack, [stack.shape[-1]], axis=-2)
    return hermitian_part(x), k


def _continuous_equation(stack: Array, problem: Riccati, _: Solution) -> Array:
    (x, k), (a, b, q, r, e, s) = _parts(stack), problem
    costate, pull = x if e is None else matmul(x, e), matmul(hermitian_part(r), k)
    of_x = 2 * matmul(adjoint(a), costate) + q - matmul(adjoint(k), pull)
    of_k = matmul(adjoint(b), costate) - pull + (0 if s is None else adjoint(s))
    return jnp.concatenate([hermitian_part(of_x), of_k], axis=-2)


def _discrete_equation(stack: Array, problem: Riccati, found: Solution) -> Array:
    (x, further), (a, b, q, r, e, s) = _parts(stack), problem
    k, closed_loop, cross = found.feedback.gain + further, a - matmul(b, further), 0 if s is None else adjoint(s)
    costate, pull = matmul(x, closed_loop), matmul(hermitian_part(r), k)
    of_x = matmul(adjoint(closed_loop), costate) - (x if e is None else sandwich(adjoint(e), x, e))
    of_x += q + matmul(adjoint(k), pull - 2 * cross)
    return jnp.concatenate([hermitian_part(of_x), matmul(adjoint(b), costate) - pull + cross], axis=-2)


@dataclasses.dataclass(frozen=True)
class _Solver:
    is_continuous: bool

    def __call__(self, operator: Callable[[Array], Array], right_side: Array, found: Solution) -> Array:
        leaves, tree = jax.tree.flatten(found)
        forward, backward = (linearised.Solve(tree, self.is_continuous, is_adjoint) for is_adjoint in (False, True))
        return lax.custom_linear_solve(
            operator,
            right_side,
            lambda _, stack: primitive.freeze(forward, stack, *leaves),
            lambda _, stack: primitive.freeze(backward, stack.conj(), *leaves).conj(),
        )
