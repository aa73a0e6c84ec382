"""The algebraic Riccati equations: SciPy's own cases, closed forms, mpmath, and problems without a solution."""

import warnings

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.experimental import checkify

import jaxmatfun as jmf
from tests.across.table import twins
from tests.support.helpers import all_orders, assert_close, assert_no_result, normal, rotation, unitary, up_to_order

with warnings.catch_warnings(action="ignore", category=pytest.PytestUnknownMarkWarning):
    from scipy.linalg.tests import test_solvers as scipys

CONTINUOUS, DISCRETE = jmf.solve_continuous_are, jmf.solve_discrete_are
EACH = pytest.mark.parametrize("solve", [CONTINUOUS, DISCRETE])


def exact(solve, *problem):
    with mpmath.workdps(80):
        matrices = (mpmath.matrix(np.atleast_2d(m).astype(complex).tolist()) for m in problem)
        return np.array(twins.riccati(*matrices, is_continuous=solve is CONTINUOUS).tolist(), complex)


def two_states(solve, a, b, q, r, dtype=np.float64):
    """With one input, and as a stack of 40, so that all such tests share a program for each dtype."""
    problem = [
        np.broadcast_to(np.asarray(m, dtype), (40, *shape))
        for m, shape in zip((a, b, q, r), [(2, 2), (2, 1), (2, 2), (1, 1)], strict=True)
    ]
    return np.asarray(solve(*problem))


@pytest.fixture
def in_scipy_s_place(monkeypatch):
    for solve in (CONTINUOUS, DISCRETE):
        monkeypatch.setattr(scipys, solve.__name__, lambda *problem, solve=solve: np.asarray(solve(*problem)))


# In this case of the CAREX collection the closed loop has the eigenvalues ±i, so no solution is stabilising.
ON_THE_AXIS = 10


def scipy_s_cases(group, solve):
    for j, case in enumerate(group.cases):
        yield pytest.param(
            solve,
            getattr(group(), f"test_{solve.__name__}"),
            j,
            case,
            marks=pytest.mark.slow,
            id=f"{solve.__name__}-{j}",
        )


@pytest.mark.parametrize(
    ("solve", "scipy_s_test", "j", "case"),
    [*scipy_s_cases(scipys.TestSolveContinuousAre, CONTINUOUS), *scipy_s_cases(scipys.TestSolveDiscreteAre, DISCRETE)],
)
def test_the_carex_and_darex_collections(solve, scipy_s_test, j, case, in_scipy_s_place):
    *problem, fails_in_scipy = case
    if solve is CONTINUOUS and j == ON_THE_AXIS:
        assert_no_result(solve(*problem))
    elif not fails_in_scipy:
        scipy_s_test(j, case)
    else:
        a, b, q, r = map(np.atleast_2d, problem)
        x = np.asarray(solve(*problem))
        gain = np.linalg.solve(r, b.conj().T @ x)
        residual, terms = a.conj().T @ x + x @ a + q - x @ b @ gain, abs(x) @ (abs(a) + abs(b) @ abs(gain)) + abs(q)
        assert abs(residual).max() <= 1e-14 * terms.max()
        assert np.linalg.eigvals(a - b @ gain).real.max() < 0


@pytest.mark.slow
@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_scipy_s_generalised_cases(time, in_scipy_s_place):
    getattr(scipys, f"test_solve_generalized_{time}_are")()


@EACH
@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.complex64, marks=pytest.mark.slow)])
def test_all_six_matrices_with_a_singular_a_and_a_semidefinite_cost(solve, dtype, side):
    factor = normal(2, 8, 12, dtype=dtype)
    cost, one = factor.conj().T @ factor, np.eye(10, dtype=dtype)
    a, e = normal(0, 10, 10, dtype=dtype) / 4 * (1 - one[0]), one + normal(3, 10, 10, dtype=dtype) / 10
    problem = a, normal(1, 10, 2, dtype=dtype), cost[:10, :10], cost[10:, 10:], e, cost[:10, 10:]
    x = np.asarray(solve(*problem))
    assert x.dtype == dtype
    assert np.array_equal(x, x.conj().T)
    assert_close(x, exact(solve, *problem), 500 * np.finfo(dtype).eps)


@EACH
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("a", "b"), [([[1, 0], [0, 2]], [[1], [1]]), ([[1, 1], [0, 1]], [[1], [3]])])
def test_r_may_lie_far_above_or_below_q(solve, dtype, a, b):
    prices = np.resize(10.0 ** np.arange(-14, 10, 2), (40, 1, 1)).astype(dtype)
    for r, x in zip(prices[:12], two_states(solve, a, b, np.eye(2), prices, dtype), strict=False):
        assert_close(x, exact(solve, a, b, np.eye(2), r), 200 * np.finfo(dtype).eps, label=f"R = {r}:")


def test_a_free_input_in_discrete_time():
    """The second state is set to zero in one step, and the first only decays."""
    x = two_states(DISCRETE, [[0.5, 0], [0, 3]], [[0], [1]], np.eye(2), 0)[0]
    assert_close(x, np.diag([4 / 3, 1]), 1e-15)


@EACH
def test_an_unstable_mode_that_costs_nothing_is_still_stabilised(solve):
    x = two_states(solve, [[2, 0], [0, -0.5]], [[1], [0]], np.zeros((2, 2)), 1)[0]
    assert_close(x, np.diag([4 if solve is CONTINUOUS else 3, 0]), 1e-15)


@EACH
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_what_cannot_be_stabilised_is_nan_and_spoils_no_neighbour(solve, dtype):
    turns = np.stack([unitary(seed, 2) for seed in range(40)])
    a, b = turns @ np.diag([1.5, -0.5]) @ turns.mT, turns[..., 1:].copy()
    a[1], b[1] = [[0, 1], [1, 0]], [[1], [-1]]
    b[0] = turns[0, :, :1]
    x = two_states(solve, a, b, np.eye(2), 1, dtype)
    assert_no_result(x[1:])
    assert_close(x[0], exact(solve, a[0], b[0], np.eye(2), 1), 30 * np.finfo(dtype).eps)


@EACH
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_mode_on_the_boundary_that_q_does_not_see_is_nan(solve, dtype):
    turns, rest = np.stack([unitary(seed, 2) for seed in range(40)]), float(solve is DISCRETE)
    a, q = turns @ np.diag([rest, -0.5]) @ turns.mT, turns @ np.diag([0, 1.0]) @ turns.mT
    a[0], q[0] = rotation(0.7 if rest else np.pi / 2), 0
    a[1], q[1] = [[rest, 1], [0, rest]], np.diag([0, 1])
    assert_no_result(two_states(solve, a, turns @ np.ones((2, 1)), q, 1, dtype))
    for seed in range(25):
        assert_no_result(two_states(solve, a[1] + 0 * a, normal(seed, 40, 2, 1), q[1] + 0 * q, 1, dtype))


@EACH
def test_checkify_says_that_there_is_no_stabilising_solution(solve):
    error, x = checkify.checkify(solve)(2.0, 0.0, 1.0, 1.0)
    assert_no_result(x)
    assert "no stabilising solution" in error.get()


@EACH
def test_three_derivatives_of_the_scalar_equation(solve):
    def closed_form(r):
        if solve is CONTINUOUS:
            return r * (2 + mpmath.sqrt(4 + 1 / r))
        return (3 * r + 1 + mpmath.sqrt((3 * r + 1) ** 2 + 4 * r)) / 2

    run = all_orders(lambda r: solve(2.0, 1.0, 1.0, r)[0, 0])
    for r in (0.7, 1e-9):
        with mpmath.workdps(60):
            expected = [float(x) for x in mpmath.diffs(closed_form, r, 3)]
        for found, right in zip(run(r, 1.0, 1.0, 1.0), expected, strict=True):
            assert_close(found, right, 1e-13)


@pytest.mark.parametrize("order", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_derivatives_in_all_six_matrices_where_the_costs_lie_far_apart(order, side):
    one, factor = np.eye(4), normal(2, 6, 6)
    cost, a = factor.T @ factor, normal(0, 4, 4) + np.diag([3e3, 0, 100, 0])
    problem = a, normal(1, 4, 2), cost[:4, :4], cost[4:, 4:], one + normal(3, 4, 4) / 10, cost[:4, 4:]
    changes = [normal(4 + i, *m.shape) for i, m in enumerate(problem)]
    changes[2:4] = (m + m.T for m in changes[2:4])

    def along(t):
        return DISCRETE(*(m + t * change for m, change in zip(problem, changes, strict=True)))

    def exactly(t):
        moved = (mpmath.matrix(m) + t * mpmath.matrix(change) for m, change in zip(problem, changes, strict=True))
        return np.array(twins.riccati(*moved, is_continuous=False).tolist())

    with mpmath.workdps(150):
        step = mpmath.mpf(2) ** -80
        samples = np.array([exactly(k * step) for k in range(order + 1)])
        rights = [(np.diff(samples, k, axis=0)[0] / step**k).astype(complex) for k in range(order + 1)]
    for k, result in enumerate(jax.jit(lambda: up_to_order(along, order))()):
        assert_close(result, rights[k], 1e-12, label=f"order {k}:")


@EACH
def test_batch_axes_broadcast_and_ordinary_input_takes_no_schur_form(solve):
    problem = np.ones((5, 1, 3, 3)), np.ones((3, 2)), np.ones((4, 3, 3)), np.eye(2)
    lowered = jax.jit(solve).lower(*problem)
    assert lowered.out_info.shape == (5, 4, 3, 3)
    assert "gees" not in lowered.as_text()


def test_without_inputs_it_is_a_lyapunov_equation():
    assert_close(CONTINUOUS(-2.0, jnp.zeros((1, 0)), 1.0, jnp.zeros((0, 0))), [[0.25]], 1e-15)


@pytest.mark.parametrize("name", ["B", "Q", "R", "e", "s"])
def test_a_wrong_shape_is_named(name):
    problem = {"A": np.eye(3), "B": np.ones((3, 2)), "Q": np.eye(3), "R": np.eye(2), name: np.ones((4, 2))}
    with pytest.raises(ValueError, match=rf"{name} must end in shape .*, got shape \(4, 2\)"):
        DISCRETE(**problem)
