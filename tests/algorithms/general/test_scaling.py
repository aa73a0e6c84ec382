"""Results are right in the user's own coordinates, whatever was balanced or rescaled on the way."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg

import jaxmatfun as jmf
from jaxmatfun import quantum
from tests.support.helpers import (
    assert_close,
    assert_exact,
    assert_no_result,
    hermitian,
    nested_jvp,
    normal,
    on_hermitian,
    with_spectrum,
)

SINGLE = np.float32
FILLS = {np.float64: 1e-40, SINGLE: 1e-20}


def rounding(dtype):
    return 100 * np.finfo(dtype).eps


def companion(roots):
    return np.vstack([-np.poly(roots)[1:], np.eye(len(roots))[:-1]])


@pytest.mark.parametrize(("p", "dtype"), [(0.5, np.float64), (0.5, SINGLE), (2.375, np.float64)])
def test_tiny_fill_beside_a_zero_eigenvalue_changes_nothing(p, dtype):
    s, triangular = FILLS[dtype], np.array([[1, 1, 0], [0, 0.5, 1], [0, 0, 0]])
    a = triangular + s * np.tril(np.ones((3, 3)), -1)
    values, vectors = np.linalg.eig(triangular)
    expected = (vectors * values**p) @ np.linalg.inv(vectors)
    function = jmf.sqrtm if p == 0.5 else functools.partial(jmf.powm, p=p)
    results = function(np.stack([a, a.T]).astype(dtype))
    assert_close(results, np.stack([expected, expected.T]), rounding(dtype))


def test_a_root_that_balancing_has_spoilt_is_taken_in_the_user_s_coordinates(side):
    """A nudge in norm moves these roots by √u, which is also what balancing costs some of them."""
    a = np.diag([0, 0.17, 1, 0.07, 0.19, 0.61])
    a[1, 2], a[3, :3], a[3, 4], a[4, 1] = 0.28, (0.08, 0.06, 0.15), 0.12, 0.81
    random = np.random.default_rng(0)
    filled = a + 0j + (a == 0) * random.random((200, 6, 6)) * 10 ** -random.uniform(20, 25, (200, 1, 1))
    roots = np.asarray(jmf.sqrtm(filled))
    assert_close(roots @ roots, filled, 1e-7)


def test_a_matrix_at_the_edge_of_singular_has_a_sign_and_a_high_power():
    """Frank's. Rounding moves its smallest eigenvalues by a tenth of their size in single precision."""
    a = np.triu(10.0 - np.maximum.outer(*[np.arange(10)] * 2), -1)
    assert_close(jmf.signm(SINGLE(a)), np.eye(10), 1e-5)
    assert_close(jmf.powm(SINGLE(a), 2.5), a @ a @ scipy.linalg.sqrtm(a).real, 1e-4)
    assert_no_result(jmf.powm(SINGLE(a), -0.7))


class TestEquations:
    @pytest.mark.parametrize("dtype", FILLS)
    def test_the_identity_sets_the_scale_of_a_discrete_one(self, dtype):
        a = np.array([[0, 1, 0], [0, 2, 1], [1e-20, 0, 0]])
        expected = np.linalg.solve(np.eye(9) - np.kron(a, a), np.eye(3).ravel()).reshape(3, 3)
        assert_close(jmf.solve_discrete_lyapunov(a.astype(dtype), np.eye(3, dtype=dtype)), expected, rounding(dtype))

    def test_each_coefficient_sets_the_scale_of_the_other(self):
        a, b, q = np.array([[0, 1, 0], [0, 0, 1], [1e-20, 0, 0]]), np.diag([1.0, -2]), np.ones((3, 2))
        expected = np.linalg.solve(np.kron(a, np.eye(2)) + np.kron(np.eye(3), b), q.ravel()).reshape(3, 2)
        assert_close(jmf.solve_sylvester(a, b, q), expected)
        assert_close(jmf.solve_sylvester(b, a.T, q.T), expected.T)

    def test_a_slow_signal_through_a_fast_filter(self):
        a = SINGLE([[-1e-4, 0, 0], [0, 0, 1], [1e6, -1e6, -1e3]])
        variances = np.diag(jmf.solve_continuous_lyapunov(a, np.diag(SINGLE([-1, 0, 0]))))
        np.testing.assert_allclose(variances, [5000, 5000, 500], rtol=1e-5)

    @pytest.mark.parametrize("dtype", FILLS)
    @pytest.mark.parametrize("discrete", [False, True], ids=["continuous", "discrete"])
    def test_none_without_a_unique_solution_has_a_result(self, discrete, dtype):
        """Whole numbers keep them exactly singular, while their eigenvalues are ill-conditioned."""
        lower, upper = np.random.default_rng(0).integers(-3, 4, (2, 2000, 3, 3))
        bases = (np.tril(lower, -1) + np.eye(3)) @ (np.triu(upper, 1) + np.eye(3))
        spectra = np.array([[1, 0.25, 3], [2, 0.5, 0]] if discrete else [[0, -2, -3], [1, -1, -3]])
        a = bases * np.tile(spectra, (1000, 1))[:, None] @ np.round(np.linalg.inv(bases))
        solve = jmf.solve_discrete_lyapunov if discrete else jmf.solve_continuous_lyapunov
        assert_no_result(solve(a.astype(dtype), np.eye(3, dtype=dtype)))


class TestGramian:
    def test_a_fast_filter_in_companion_form(self):
        rates = np.array([1e4, 1e8, 1e9])
        a = SINGLE([companion([-rate] * 3) for rate in rates])
        results = jmf.gramian(a, np.diag(SINGLE([1, 0, 0])), 100 / rates)
        np.testing.assert_allclose(results[:, 0, 0], 3 / 16 / rates, rtol=1e-5)

    @pytest.mark.parametrize("outer", [jax.jacfwd, pytest.param(jax.jacrev, marks=pytest.mark.slow)])
    def test_derivatives_in_the_time_after_it_has_settled(self, outer):
        def corner(v):
            return jmf.gramian(jnp.array([[-v[1], 0.5], [0, -1.5]]), np.eye(2, dtype=SINGLE), v[0])[0, 0]

        def slope(t, rate):
            coupled = (mpmath.exp(-rate * t) - mpmath.exp(-1.5 * t)) / (2 * (1.5 - rate))
            return mpmath.exp(-2 * rate * t) + coupled**2

        hessian = jax.jit(outer(jax.grad(corner)))(SINGLE([10, 1]))
        in_time, in_rate = (float(mpmath.diff(slope, (10, 1), orders)) for orders in ((1, 0), (0, 1)))
        np.testing.assert_allclose(hessian.ravel()[:3], [in_time, in_rate, in_rate], rtol=1e-4)

    def test_a_series_in_the_time(self):
        terms = jmf.taylor(
            lambda t: jmf.gramian([[-1.0]], [[1.0]], t[0, 0]), np.reshape([30.0, 1, *[0] * 11], (-1, 1, 1))
        )
        expected = [-np.exp(-60) * (-2) ** k / 2 / mpmath.factorial(k) for k in range(1, 13)]
        np.testing.assert_allclose(terms[1:].ravel(), np.array(expected, float), rtol=1e-11)


def test_the_sign_by_products_with_tiny_eigenvalues_on_one_side():
    sign = functools.partial(on_hermitian(jmf.signm), method="products")
    assert_exact(sign, lambda x: mpmath.sign(x.real), with_spectrum([-1, 1e-13, 2e-13, 1]), hermitian_directions=True)


def test_a_long_time_does_not_spoil_the_derivatives_at_a_short_one():
    e, times = normal(0, 2, 2, dtype=SINGLE) / 2, SINGLE([0.05, 1, 1e18, 2, 3])
    results = jax.jit(lambda a: nested_jvp(functools.partial(jmf.expm, t=times), a, e, e))(0 * e)
    for t, result in zip(times.astype(float), results, strict=True):
        assert_close(result, t * t * (e @ e).astype(float), 1e-5)


class TestBesideAHugeLevel:
    H = SINGLE(scipy.linalg.block_diag(with_spectrum([1, 2, 3]), 1e7))
    LOWEST = np.linalg.eigh(H.astype(float))[1][:, :1]

    def test_the_lowest_state(self):
        m, v = jmf.eigenspace(self.H, 0, 1)
        assert_close(m, [[1]], 1e-5)
        for projector in (
            v @ v.T,
            quantum.density_matrix(self.H, n_occupied=1),
            quantum.density_matrix(self.H, mu=1.5),
        ):
            assert_close(projector, self.LOWEST @ self.LOWEST.T, 1e-5)
        assert_close(quantum.chemical_potential(self.H, n_occupied=1), np.array(1.5), 1e-5)

    def test_a_tie_is_still_one(self):
        h = SINGLE(scipy.linalg.block_diag(with_spectrum([1, 1, 3]), 1e7))
        assert_no_result(jmf.eigenspace(h, 0, 1)[0])
        assert_no_result(quantum.density_matrix(h, n_occupied=1))

    def test_a_cut_between_singular_values(self):
        assert_close(jmf.truncated_svd(np.diag(SINGLE([1e6, 20, 19])), 2)[1][1], [0, 20], 1e-6)


@pytest.mark.parametrize("a", [np.diag([1.0, 0]), np.outer(*normal(0, 2, 3, dtype=complex))], ids=["real", "complex"])
def test_a_truncation_that_cuts_nothing_is_the_identity_in_every_direction(a):
    e, f = normal(1, *a.shape, dtype=a.dtype), hermitian(2, *a.shape, dtype=a.dtype)

    def product(a):
        return jnp.linalg.multi_dot(jmf.truncated_svd(a, len(a)))

    first, second = jax.jit(lambda a: (nested_jvp(product, a, e), nested_jvp(product, a, e, f)))(a)
    assert_close(first, e)
    assert_close(second, 0 * e, floor=1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["powm", "funm", "funm through a loop"])
def test_a_root_has_its_slope_at_an_eigenvalue_near_underflow(name, dtype):
    function = {
        "powm": lambda a: jmf.powm(a, 0.5, hermitian=True),
        "funm": lambda a: jmf.funm(a, jnp.sqrt, hermitian=True),
        "funm through a loop": lambda a: jmf.funm(
            a, lambda x: jax.lax.fori_loop(0, 1, lambda _, y: jnp.sqrt(y), x), hermitian=True
        ),
    }[name]
    small = np.finfo(dtype).tiny * np.logspace(0.5, 16, 32)
    values = np.stack([small, 2 * small, np.ones_like(small)], axis=-1).astype(dtype)
    a, roots = values[..., None] * np.eye(3, dtype=dtype), np.sqrt(values.astype(float))
    _, slopes = jax.jit(lambda a: jax.jvp(function, (a,), (np.ones(a.shape, dtype),)))(a)
    assert np.abs(slopes * (roots[..., None] + roots[:, None]) - 1).max() < 50 * np.finfo(dtype).eps
