"""The stabilising solution, as corrections to a trial one until the last is rounding.

An ordinary problem takes two rounds: one finds X, and the other refines it and shows that its closed loop is stable.
Any further round starts in coordinates where X is diagonal. If a round gets nowhere, the next starts from a larger X.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._algorithms.general.verdict import DOUBTFUL, TOLERATED_LOSS
from jaxmatfun._algorithms.linalg.inversion import SINGULAR_SHARE
from jaxmatfun._algorithms.riccati import coordinates, doubling
from jaxmatfun._algorithms.riccati.problem import Feedback, Riccati, feedback_and_residual, natural_size
from jaxmatfun._core import dense, loops
from jaxmatfun._core.dense import adjoint, hermitian_part, matmul, sandwich, size_of

# The most rounds. One that stops early has still raised X by a third of the dtype's digits, so these cover the dtype's
# precision many times over.
_MOST_ROUNDS = 16
# How often a stuck iteration starts again from a larger X. One such start reaches the stabilising solution if there is
# one, and the second is for an unlucky breakdown.
_MOST_RAISES = 2
# A correction below this many roundings of X is the last. It is about ten times the error that it leaves.
_LAST_CORRECTION = 10 * TOLERATED_LOSS
# The doubling errs by a few roundings of each eigenvalue, so a closed loop must be stable by this many.
_MARGIN = 16
# Below this coupling Newton's method converges from the trial solution, by Kantorovich's theorem.
_WEAK_COUPLING = 1 / 4
# A correction of this share of X changes its first digit.
_SUBSTANTIAL = 1 / 16
# Unless X is diagonal, a discrete closed loop may cancel by this much. A second derivative then has the tolerated loss.
_MOST_CANCELLATION = TOLERATED_LOSS**0.5


class Solution(NamedTuple):
    """A solution in coordinates of its own, where E = I. `Riccati.transformed` leads there."""

    problem: Riccati
    left: Array
    right: Array
    inputs: Array | None  # None in continuous time, where they stay the user's
    terms: Array  # for each entry of A, the sum of the moduli of the terms that led to it
    x: Array
    feedback: Feedback
    steps: Array  # after which the closed loop has decayed
    time_step: Array


class _Round(NamedTuple):
    solution: Solution
    last_change: Array  # to X, relative to it; infinite unless X was diagonal and nearly right
    is_solved: Array  # whether the round before converged
    raises: Array
    doubt: Array
    is_accepted: Array
    is_running: Array


def solve(
    problem: Riccati, right: Array | None, terms: Array, bias: Array, *, is_continuous: bool
) -> tuple[Solution, Array, Array]:
    """The solution, whether it was found, and whether rounding the problem may change its first digit.

    `right` has made E the identity, and `terms` are those of A then. Each change of coordinates moves Q's diagonal by
    `bias` roundings of its terms: near the boundary of stability, Q's rounding decides whether there is a solution.
    """
    u, identity = dense.product_roundoff(problem.a.dtype), dense.on_diagonal(problem.a.shape[-1])
    most_condition = TOLERATED_LOSS * problem.r.shape[-1]

    def advance(number: Any, state: _Round) -> _Round:
        wanted = state.is_running & (number > state.is_solved)
        solution = lax.cond(jnp.any(wanted), lambda: _turned(state.solution, wanted, u * bias), lambda: state.solution)
        problem, x = solution.problem, solution.x
        feedback, residual = feedback_and_residual(x, problem, is_continuous=is_continuous)
        closed_loop = _less_stable(feedback.closed_loop, solution.terms, state.is_solved, is_continuous=is_continuous)
        control = sandwich(problem.b, feedback.inverse_weight, adjoint(problem.b))
        found = doubling.solve(closed_loop, control, residual, state.is_running, is_continuous=is_continuous)
        correction = jnp.where(dense.everywhere(jnp.isfinite(found.correction)), found.correction, 0)
        change, in_norm = _relative_sizes(correction, x + correction, problem.q * found.time_step)

        is_refined, is_close = state.is_solved & found.has_converged, found.coupling < _WEAK_COUPLING
        has_stalled = (change > state.last_change / 4) & (in_norm < _SUBSTANTIAL)
        is_accepted = is_refined & is_close & ((change <= _LAST_CORRECTION * u) | has_stalled)
        # X hardly depends on the digits that an ill-conditioned W costs the gain, but its derivatives do.
        condition = dense.total(jnp.abs(feedback.weight * feedback.inverse_weight.mT))
        is_accepted &= u * condition < SINGULAR_SHARE
        if not is_continuous:
            is_accepted &= wanted | ((condition < most_condition) & _hardly_cancels(feedback.closed_loop, x))
        is_stuck = wanted & ~found.has_converged & ~(change > _SUBSTANTIAL)
        natural = natural_size(problem, is_continuous=is_continuous)
        raises = state.raises + is_stuck
        # Near the stability boundary X is a double root, which one rounding moves by √u, or makes vanish.
        is_slow = found.steps > np.int32(2 - np.log2(u) / 2)
        # Rounding alone can let B reach an unstable mode, at a cost of 1 / u².
        is_costly = u * size_of(x) > jnp.abs(natural)
        doubt = state.doubt | ~found.has_converged | (is_refined & ((in_norm > DOUBTFUL) | is_slow | is_costly))

        x += correction + jnp.where(is_stuck & identity, natural * raises.astype(natural.dtype), 0)
        feedback = feedback.corrected(problem.b, correction, is_continuous=is_continuous)
        new = _Round(
            solution._replace(x=x, feedback=feedback, steps=found.steps, time_step=found.time_step),
            jnp.where(is_refined & is_close & wanted, change, np.inf),
            found.has_converged,
            raises,
            doubt,
            is_accepted,
            ~is_accepted & (raises <= _MOST_RAISES) & (number + 1 < _MOST_ROUNDS),
        )
        new = jax.tree.map(lambda kept, found: jnp.where(state.is_running, found, kept), state, new)
        return new._replace(solution=Solution(*solution[:5], *new.solution[5:]))

    a, b, q, r, *_ = problem
    number = jnp.zeros((*a.shape[:-2], 1, 1), a.real.dtype)
    count, no, left = number.astype(np.int32), number != 0, jnp.zeros_like(a) + identity
    inputs = None if is_continuous else jnp.zeros_like(r) + dense.on_diagonal(r.shape[-1])
    # The cost of one step is a start that suits a small or a singular R too.
    x, blank = jnp.zeros_like(a) if is_continuous else q, Feedback(r, r, b.mT, a)
    start = Solution(problem, left, left if right is None else right, inputs, terms, x, blank, count, number)
    first = _Round(start, number + np.inf, no, count, no, no, ~no)
    last = loops.while_loop(
        lambda loop: jnp.any(loop[1].is_running), lambda loop: (loop[0] + 1, advance(*loop)), (np.int32(0), first)
    )[1]
    # A discrete loop that takes 1/u steps to decay lies within some 40 roundings of the unit circle. The judge's own
    # nudges move a mode that far, so they would make one on the circle pass for stable.
    is_found = last.is_accepted & (is_continuous | (last.solution.steps < np.int32(-np.log2(u))))
    return last.solution, is_found, is_found & last.doubt


def _hardly_cancels(closed_loop: Array, x: Array) -> Array:
    """Whether no term on the diagonal of AᴴXA is far above X's own. Each order of derivative loses that again."""
    costs = dense.magnitude(dense.diagonal(x))
    most = _MOST_CANCELLATION * (costs.mT + jnp.finfo(x.dtype).eps * dense.largest(costs))
    return dense.everywhere(dense.squared_modulus(closed_loop) * costs <= most)


def _turned(solution: Solution, wanted: Array, bias: Array) -> Solution:
    inverse, basis = coordinates.diagonalising(solution.x, wanted)
    problem = solution.problem.transformed(inverse, basis, None)
    of_q = dense.quadratic_forms(dense.magnitude(solution.problem.q), dense.magnitude(basis))
    problem = problem._replace(q=problem.q + dense.diagonal_matrix(jnp.where(wanted, bias * of_q, 0)))
    x, inputs = hermitian_part(sandwich(adjoint(basis), solution.x, basis)), solution.inputs
    if inputs is not None:
        # W's eigenvalues can lie as far apart as X's.
        _, mixing = coordinates.diagonalising(problem.weight(x), wanted)
        problem, inputs = problem.transformed(None, None, mixing), matmul(inputs, mixing)
    terms = sandwich(dense.magnitude(inverse), solution.terms, dense.magnitude(basis))
    left, right = matmul(inverse, solution.left), matmul(solution.right, basis)
    return Solution(problem.hermitian(), left, right, inputs, terms, x, *solution[6:])


def _less_stable(a: Array, terms: Array, wanted: Array, *, is_continuous: bool) -> Array:
    """The closed loop, moved towards instability by the margin, so that rounding cannot pass for damping.

    That slows a refinement, but does not change its limit.
    """
    roots = jnp.sqrt(jnp.maximum(dense.magnitude(a), terms))
    sizes = dense.largest(roots * roots.mT, (-1,))  # of the rows, and the same in any units
    margin = wanted.astype(sizes.dtype) * (_MARGIN * dense.product_roundoff(a.dtype))
    if is_continuous:
        return a + dense.diagonal_matrix(margin * sizes)
    return a + a * jnp.minimum(margin * jnp.maximum(dense.largest(sizes), 1), _SUBSTANTIAL)


def _relative_sizes(correction: Array, x: Array, cost: Array) -> tuple[Array, Array]:
    """The size of a correction relative to X: entry by entry beside X's diagonal, and in norm.

    A cross term can cancel Q and leave X zero. So X counts as no smaller than the `cost` of one step.
    """
    info, entries = jnp.finfo(x.dtype), dense.magnitude(correction)
    sizes = dense.magnitude(x) + dense.magnitude(cost)
    peak = dense.largest(sizes) + info.tiny / info.eps
    roots = jnp.sqrt(dense.diagonal(sizes) + info.eps * peak)
    return dense.largest(entries / roots / roots.mT), dense.largest(entries) / peak
