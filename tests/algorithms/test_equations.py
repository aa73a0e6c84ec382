"""Sylvester and Lyapunov equations, and Gramians."""

import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
from jax.experimental import checkify

import jaxmatfun as jmf
from jaxmatfun._algorithms.equations import solver
from tests.support.helpers import (
    assert_close,
    assert_no_result,
    error,
    hermitian,
    jordan,
    nested_jvp,
    normal,
    similar_to,
)

N = 6
G, EYE = normal(0, N, N) / N**0.5, np.eye(N)
GRADES = np.logspace(-4, 4, N)[:, None]
STABLE = {
    "plain": G - 2 * EYE,
    "lightly damped": G - G.T - 1e-3 * EYE,
    "stiff": similar_to(np.diag(-np.logspace(-2, 2, N))),
    "defective": similar_to(jordan(-1, N)),
    "badly scaled": GRADES * (G - 2 * EYE) / GRADES.T,
}
OTHERS = {
    "mixed": G,
    "unstable": G + 2 * EYE,
    "far from normal": similar_to(jordan(-0.2, N)),
    "triangular": np.triu(G, 1) - np.diag(np.logspace(-7, 3, N)),
}
SINGULAR = {
    "skew": G - G.T,
    "null": similar_to(np.diag([0.0, -1, -1, -2, -2, -3])),
    "defective": similar_to(scipy.linalg.block_diag(jordan(0, 3), -np.eye(3))),
    "mirrored": similar_to(np.diag([1.0, -1, -2, -3, -4, -5])),
    "not finite": np.nan * G,
}


def in_mpmath(a):
    return np.vectorize(mpmath.mpmathify, otypes=[object])(np.asarray(a).astype(np.result_type(a, float)))


def by_kronecker(a, q, *, discrete):
    with mpmath.workdps(60):
        a, one = in_mpmath(a), in_mpmath(np.eye(len(a)))
        system = np.kron(one, one) - np.kron(a, a) if discrete else np.kron(a, one) + np.kron(one, a)
        solution = mpmath.lu_solve(mpmath.matrix(system.tolist()), in_mpmath(q).ravel().tolist())
        return np.array(solution.tolist(), float).reshape(q.shape)


def dense_solve(a, b, q, *, discrete=False):
    """For JAX to differentiate."""
    left, right = jnp.eye(len(a)), jnp.eye(len(b))
    system = jnp.kron(left, right) - jnp.kron(a, b.T) if discrete else jnp.kron(a, right) + jnp.kron(left, b.T)
    return jnp.linalg.solve(system, q.ravel()).reshape(q.shape)


@pytest.mark.ci
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("discrete", [False, True], ids=["continuous", "discrete"])
def test_each_member_is_as_accurate_as_by_schur_forms_or_has_no_unique_solution(discrete, dtype, side):
    cases = STABLE | OTHERS
    if discrete:
        cases["triangular"] = np.triu(G, 1) + np.diag([-1e-3, -50, 3, 1, 2, -0.5])
    a = np.stack([scipy.linalg.expm(x) if discrete else x for x in (*cases.values(), *SINGULAR.values())]).astype(dtype)
    q = hermitian(1, N, N, dtype=dtype)
    results = np.asarray((jmf.solve_discrete_lyapunov if discrete else jmf.solve_continuous_lyapunov)(a, q))
    assert results.dtype == dtype
    assert_no_result(results[len(cases) :])
    for name, matrix, result in zip(cases, a, results, strict=False):
        if name == "far from normal" and dtype == np.float32 and np.isnan(result).all():
            continue  # its condition is 1e8
        expected = by_kronecker(matrix, q, discrete=discrete)
        # What rounding A does to the solution is the problem's own condition.
        nudged = (matrix * (1 + np.finfo(dtype).eps * np.sign(normal(seed, N, N))) for seed in range(2))
        own = max(error(by_kronecker(x, q, discrete=discrete), expected) for x in nudged)
        assert_close(result, expected, 16 * max(own, np.finfo(dtype).eps), label=name)
        assert (result == result.T).all()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_stable_matrix_takes_no_schur_form(dtype):
    a = np.stack(list(STABLE.values())).astype(dtype)
    assert jax.jit(solver._Factorise(is_continuous=True))(a).trusted.all()


@pytest.mark.parametrize("size", [1e-30, 100, 1e30])
def test_the_size_of_q_does_not_matter(size):
    a, q = np.array([[-0.01, 1], [-1, -0.01]], np.float32), np.float32(size) * np.eye(2, dtype=np.float32)
    assert_close(jmf.solve_continuous_lyapunov(a, -q), 50 * q.astype(float), 1e-5)


@pytest.mark.slow
def test_unstable_problems_of_several_tiles():
    a, b, q = normal(0, 70, 70), normal(1, 130, 130, dtype=complex) / 9, normal(2, 70, 130)
    x, y = jmf.solve_sylvester(a, b, q), jmf.solve_discrete_lyapunov(b, b)
    assert_close(a @ x + x @ b, q, 1e-13, floor=np.abs(x).max())
    assert_close(y - b @ y @ b.conj().T, b, 1e-13, floor=np.abs(y).max())


@pytest.mark.parametrize("name", ["sylvester", "continuous", "discrete"])
def test_a_hessian_in_every_argument_on_both_ways(name):
    a, e, q, w = normal(0, 4, 3, 3, dtype=complex) / 3
    b = normal(1, 2, 2)

    def loss(v, shift, solve):
        x = solve(a + v[0] * e + shift * np.eye(3), b * (1 + v[1]) + shift * np.eye(2), q + v[2] * w)
        return jnp.sum(abs(x - w[:, : x.shape[1]]) ** 2)

    ours, dense = {
        "sylvester": (lambda a, b, q: jmf.solve_sylvester(a, b, q[:, :2]), lambda a, b, q: dense_solve(a, b, q[:, :2])),
        "continuous": (
            lambda a, _, q: jmf.solve_continuous_lyapunov(a, q),
            lambda a, _, q: dense_solve(a, a.conj().T, q),
        ),
        "discrete": (
            lambda a, _, q: jmf.solve_discrete_lyapunov(a / 2, q),
            lambda a, _, q: dense_solve(a / 2, a.conj().T / 2, q, discrete=True),
        ),
    }[name]
    hessian = jax.jit(jax.hessian(loss), static_argnums=2)
    for shift in (-3.0, 0.1):
        assert_close(hessian(np.zeros(3), shift, ours), hessian(np.zeros(3), shift, dense), 1e-11)


def test_series_to_high_order():
    path = np.array([-2.0, 1, *[0] * 29]).reshape(-1, 1, 1)
    solutions = jmf.taylor(lambda a: jmf.solve_continuous_lyapunov(a, [[-1.0]]), path)
    np.testing.assert_allclose(solutions.ravel(), 0.25 / 2.0 ** np.arange(31), rtol=1e-13)
    integrals = jmf.taylor(lambda a: jmf.gramian(a + 2, [[1.0]], 0.5), path)
    np.testing.assert_allclose(integrals.ravel(), [0.5 / math.factorial(k + 1) for k in range(31)], rtol=1e-13)


def by_van_loan(a, q, t, expm=jmf.expm):
    n = len(a)
    whole = expm(t * jnp.block([[a, q], [0 * a, -a.conj().T]]))
    return whole[:n, n:] @ whole[:n, :n].conj().T


class TestGramian:
    def test_every_entry_of_a_stiff_system_from_a_short_time_to_a_long_one(self):
        a, q, times = np.array([[0, 1], [0, -420.0]]), np.diag([0, 1.0]), np.array([1e-9, 0.1, -0.01, 1e6, 1e40])
        for t, result in zip(times, jmf.gramian(a, q, times), strict=True):
            with mpmath.workdps(80):
                once, twice = (-mpmath.expm1(-k * mpmath.mpf(t)) / k for k in (420, 840))
                expected = [[(t - 2 * once + twice) / 420**2, (once - twice) / 420], [(once - twice) / 420, twice]]
            np.testing.assert_allclose(result, np.array(expected, float), rtol=2e-14)

    def test_every_entry_of_a_long_chain_of_integrators(self):
        n, t = 16, 0.01
        powers = np.arange(n)[::-1]
        factorials, degrees = np.array([float(math.factorial(k)) for k in powers]), powers[:, None] + powers + 1
        result = jmf.gramian(np.eye(n, k=1), np.diag(np.eye(n)[-1]), t)
        np.testing.assert_allclose(result, t**degrees / degrees / np.outer(factorials, factorials), rtol=1e-14)

    def test_a_batch_is_hermitian_and_fails_member_by_member(self):
        skew, q = G - G.T, hermitian(0, N, N, dtype=complex)
        a = np.stack([STABLE["plain"], G, skew, skew, np.nan * G])
        results = np.asarray(jmf.gramian(a, q, np.array([1e9, 2, 0, 1e17, 1])))
        assert_close(results[0], scipy.linalg.solve_continuous_lyapunov(a[0] + 0j, -q))
        assert_close(results[1], by_van_loan(G, q, 2, scipy.linalg.expm), 1e-12)
        assert not results[2].any()
        assert (results[:2] == results[:2].conj().mT).all()
        assert_no_result(results[3:])

    @pytest.mark.slow
    def test_a_hessian_in_every_argument(self):
        a, e, q, w = normal(0, 4, 3, 3, dtype=complex)

        def loss(v, integral):
            return jnp.sum(abs(integral(v[0] * a + v[1] * e, q + q.conj().T + v[2] * w, v[3]) - w) ** 2)

        hessian = jax.jit(jax.hessian(loss), static_argnums=1)
        for point in np.array([[1, 0, 0, 0.7], [0, 0, 0, 2], [1, 1, 1, 0]]):
            assert_close(hessian(point, jmf.gramian), hessian(point, by_van_loan), 1e-12)

    def test_a_third_derivative_at_zero(self):
        e = normal(0, 3, 3)
        result = jax.jit(lambda a: nested_jvp(lambda a: jmf.gramian(a, np.eye(3), 1.0), a, e, e, e))(0 * e)
        assert_close(result, (e @ e @ e + 3 * e @ e @ e.T + 3 * e @ e.T @ e.T + e.T @ e.T @ e.T) / 4)


def test_checkify_says_that_there_is_no_unique_solution():
    assert "no unique solution" in checkify.checkify(jmf.solve_sylvester)(np.eye(1), -np.eye(1), np.eye(1))[0].get()


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: jmf.solve_sylvester(EYE, np.eye(2), EYE), ValueError, r"Q must end in shape \(6, 2\)"),
        (lambda: jmf.solve_discrete_lyapunov(EYE, np.eye(2)), ValueError, "of one size"),
        (lambda: jmf.gramian(EYE, EYE, 1j), TypeError, "t must be real"),
        (lambda: jmf.gramian([EYE] * 2, EYE, np.ones(3)), ValueError, r"t has batch shape \(3,\)"),
    ],
)
def test_a_mistake_raises_an_error_that_names_its_cause(call, kind, message):
    with pytest.raises(kind, match=message):
        call()
