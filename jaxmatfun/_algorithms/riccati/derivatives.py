"""The derivatives that a Riccati equation implies, taken in the solution's own coordinates.

In discrete time those coordinates move with the problem. An unstable A can give X eigenvalues that lie any factor
apart. As their eigenvectors turn, each order of derivative in fixed coordinates cancels by the root of that factor. In
coordinates that keep X diagonal, and in which the best gain stays zero, nothing large is left to cancel.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._algorithms.general.verdict import TOLERATED_LOSS
from jaxmatfun._algorithms.riccati import linearised
from jaxmatfun._algorithms.riccati.problem import Riccati
from jaxmatfun._algorithms.riccati.rounds import Solution
from jaxmatfun._core import dense, loops
from jaxmatfun._core.binding import implicit, placement, primitive
from jaxmatfun._core.binding.known_derivative import change_of, with_derivative
from jaxmatfun._core.dense import adjoint, hermitian_part, matmul, sandwich, size_of
from jaxmatfun._core.settings import under_own_settings


@jax.jit(static_argnames="is_continuous")
@under_own_settings
@placement.automatic
def differentiable(problem: Riccati, found: Solution, unit: Array, *, is_continuous: bool) -> Array:
    """X in the user's coordinates and unit of cost, as a function of the problem."""
    everything = problem, found, unit
    problem, found, unit = jax.tree.map(lambda x: placement.varying_with(loops.on_mesh(x), everything), everything)
    e = None if problem.e is None else jnp.zeros_like(found.x) + dense.on_diagonal(found.x.shape[-1])
    own = found.problem._replace(e=e)
    if is_continuous:
        own = with_derivative(_in_fixed_coordinates, own, (problem, found[1:4], unit))
        stack = _stacked(found.x, found.feedback.gain)
        stack = implicit.solution(_continuous_equation, _Solver(is_continuous), stack, own, found)
        return _for_the_user(_parts(stack)[0], found.left) * unit
    # Derivatives would magnify the rounding of the closed loop's last correction, by the root of X's condition.
    feedback = found.feedback.refined(matmul(adjoint(own.b), found.x), own, is_continuous=False)
    # The discrete equation is the closed loop's. The open loop's terms cancel if A is large.
    frame = _Frame(_for_the_user(found.x, found.left), own._replace(a=feedback.closed_loop), feedback.gain, *found[1:4])
    return with_derivative(_in_moving_coordinates, frame, (problem, found._replace(feedback=feedback), unit)).x * unit


class _Frame(NamedTuple):
    """X in the user's coordinates, and the discrete problem in its own, with the closed loop in the place of A."""

    x: Array
    problem: Riccati
    gain: Array
    left: Array
    right: Array
    inputs: Any


def _in_fixed_coordinates(own: Riccati, given: tuple[Any, ...], changes: tuple[Any, ...]) -> Riccati:
    _, coordinates, unit = given
    return _filled(own, changes[0].in_units(unit).transformed(*coordinates))


def _in_moving_coordinates(frame: _Frame, given: tuple[Any, ...], changes: tuple[Any, ...]) -> _Frame:
    (_, found, unit), (_, own, gain, left, right, inputs) = given, frame
    moved = _filled(own, changes[0].in_units(unit).transformed(left, right, inputs))
    moved = moved if changes[0].b is None else moved._replace(a=moved.a - matmul(moved.b, gain))
    # X is solved for again, and not carried along: its derivatives must be those of the problem's as they were rounded.
    rule, known = implicit.Implicit(_discrete_equation, _Solver(is_continuous=False)), ((own, gain), found)
    stack = implicit.solution(rule.equation, rule.solver, _stacked(found.x, jnp.zeros_like(gain)), *known)
    (x, _), (dx, d_further) = _parts(stack), _parts(rule(stack, known, ((moved, None), None)))

    weight, (d_weight,) = own.weight(x), change_of(lambda both: both[0].weight(both[1]), (own, x), (moved, dx))
    of_rows = _turning(x, dx, found.x, found.problem.q)
    of_inputs = _turning(weight, d_weight, found.feedback.weight, found.problem.r)
    of_states = of_rows if moved.e is None else of_rows - moved.e  # so that E stays the identity
    d_cross = moved.s
    if own.s is not None and d_cross is not None:
        d_cross += matmul(adjoint(of_states), own.s) + matmul(own.s, of_inputs)
    turned = Riccati(
        moved.a - matmul(own.b, d_further) - matmul(of_rows, own.a) + matmul(own.a, of_states),
        moved.b - matmul(of_rows, own.b) + matmul(own.b, of_inputs),
        moved.q + 2 * hermitian_part(matmul(hermitian_part(own.q), of_states)),
        moved.r + 2 * hermitian_part(matmul(hermitian_part(own.r), of_inputs)),
        None if own.e is None else jnp.zeros_like(own.e),
        d_cross,
    )
    d_gain = d_further - matmul(of_inputs, gain) + matmul(gain, of_states)
    coordinates = -matmul(of_rows, left), matmul(right, of_states), matmul(inputs, of_inputs)
    return _Frame(_for_the_user(dx, left), turned, d_gain, *coordinates)


def _turning(m: Array, change: Array, at_the_point: Array, of_one_step: Array) -> Array:
    """The Ω for which M's change plus ΩᴴM + MΩ is diagonal, in the rows that the dynamics have made costly.

    The others stay, since a change need not be small beside them.
    """
    sizes, (rows, columns) = jnp.abs(dense.diagonal(at_the_point)), dense.index_grid(m.shape[-1])
    is_costly = sizes > TOLERATED_LOSS * size_of(of_one_step)
    is_pivot = is_costly & ((sizes > sizes.mT) | ((sizes == sizes.mT) & (rows < columns)))
    return change * jnp.where(is_pivot, -1 / jnp.where(is_costly, dense.diagonal(m).real, 1), 0)


def _filled(own: Riccati, moved: Riccati) -> Riccati:
    def filled(m: Array | None, change: Array | None) -> Array | None:
        return None if m is None else jnp.zeros_like(m) if change is None else jnp.broadcast_to(change, m.shape)

    return Riccati(*map(filled, own, moved))  # type: ignore[arg-type]


def _for_the_user(x: Array, left: Array) -> Array:
    return hermitian_part(sandwich(adjoint(left), x, left))


def _stacked(x: Array, k: Array) -> Array:
    return jnp.concatenate([x, k], axis=-2)


def _parts(stack: Array) -> tuple[Array, Array]:
    x, k = jnp.split(stack, [stack.shape[-1]], axis=-2)
    return hermitian_part(x), k


def _continuous_equation(stack: Array, problem: Riccati, _: Solution) -> Array:
    (x, k), (a, b, q, r, e, s) = _parts(stack), problem
    costate, pull = x if e is None else matmul(x, e), matmul(hermitian_part(r), k)
    of_x = 2 * matmul(adjoint(a), costate) + q - matmul(adjoint(k), pull)
    return _stacked(hermitian_part(of_x), matmul(adjoint(b), costate) - pull + (0 if s is None else adjoint(s)))


def _discrete_equation(stack: Array, given: tuple[Riccati, Array], _: Solution) -> Array:
    (x, further), ((a, b, q, r, e, s), gain) = _parts(stack), given
    k, closed_loop, cross = gain + further, a - matmul(b, further), 0 if s is None else adjoint(s)
    costate, pull = matmul(x, closed_loop), matmul(hermitian_part(r), k)
    of_x = matmul(adjoint(closed_loop), costate) - (x if e is None else sandwich(adjoint(e), x, e))
    of_x += q + matmul(adjoint(k), pull - 2 * cross)
    return _stacked(hermitian_part(of_x), matmul(adjoint(b), costate) - pull + cross)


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
