"""General matrices at the edge of what has an answer: right or NaN, and NaN only where no digit is known."""

import functools
import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
from scipy.linalg import block_diag

import jaxmatfun as jmf
from jaxmatfun._algorithms.linalg import triangular
from tests.support import reference
from tests.support.helpers import (
    all_orders,
    assert_close,
    assert_exact,
    assert_no_result,
    jordan,
    normal,
    rotation,
    similar_to,
    unitary,
    with_spectrum,
)

BOTH_SIDES = pytest.mark.usefixtures("side")
HADAMARD = scipy.linalg.hadamard(4) / 2  # exactly orthogonal
E, V = normal(0, 2, 4, 4)
power = functools.partial(jmf.powm, p=1.375)
FUNCTIONS = {name: (getattr(jmf, name), f) for name, f in reference.SCALAR.items()}
FUNCTIONS |= {"powm": (power, lambda z: z**1.375), "funm": (functools.partial(jmf.funm, f=jnp.exp), mpmath.exp)}
WITH_SCHUR = ["sqrtm", "invsqrtm", "logm", "powm", "signm", "funm"]


def derivatives(name, a):
    """Orders 0 to 2 of a 4×4 matrix, by the one program that the tests share."""
    return all_orders(FUNCTIONS[name][0])(
        np.asarray(a), *np.broadcast_to([E, V], (2, 4, 4)).astype(np.asarray(a).dtype)
    )


def hidden_triangular_matrices(name):
    """Seeded, of growing departure from normality, with the exact result and a bound on the problem's own loss."""
    rng = np.random.default_rng(0)
    for size in 2.0 ** np.arange(0, 21, 2.5).round():
        for pattern in (np.eye(4, k=1), np.triu(rng.choice([-1, 1], (4, 4)), 1), np.diag([1, 0, 1], 1)):
            diagonal = rng.choice([0.5, 1, 1, 1.25], 4) * ([1, -1, 1, -1] if name == "signm" else 1)
            t = np.diag(diagonal) + size * pattern
            value, slope = (HADAMARD @ m @ HADAMARD for m in reference.frechet(FUNCTIONS[name][1], t, E))
            yield HADAMARD @ t @ HADAMARD, value, 2.0**-53 * max(size * abs(slope).max() / abs(value).max(), 1)


@pytest.mark.ci
@BOTH_SIDES
@pytest.mark.parametrize("name", WITH_SCHUR)
def test_a_hidden_triangular_matrix_is_as_accurate_as_its_condition_allows_or_nan(name):
    for a, expected, loss in hidden_triangular_matrices(name):
        result = derivatives(name, a)[0]
        if loss < 1e-5 or np.isfinite(result).any():
            assert_close(result, expected, min(300 * loss, 0.2))


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if name not in WITH_SCHUR])
def test_a_hidden_triangular_matrix_keeps_a_digit_in_the_exponential_family_or_is_nan(name):
    for a, expected, loss in hidden_triangular_matrices(name):
        result = FUNCTIONS[name][0](a)
        if loss < 1e-12 or np.isfinite(result).any():
            assert_close(result, expected, 1e-7 if loss < 1e-12 else 0.2)


@BOTH_SIDES
class TestFarFromNormal:
    A = np.array([[226, -75, -75, -75], [75, -224, 75, 75], [75, 75, 76, -225], [-75, -75, 225, -74]], float)

    def test_the_logarithm_and_a_power_of_a_hidden_jordan_block(self):
        assert derivatives("logm", self.A)[0][0, 0] == pytest.approx(2227725, rel=1e-5)
        assert jmf.powm(self.A, 0.5)[0, 0] == pytest.approx(416363.5, rel=1e-5)

    def test_the_derivative_of_the_sign(self):
        a = block_diag([[1e6, 1 - 1e6], [1 + 1e6, -1e6]], 1, -1)
        assert_close(derivatives("signm", a)[1], reference.frechet(FUNCTIONS["signm"][1], a, E)[1], 1e-2)

    def test_the_sign_of_a_definite_matrix_has_zero_derivatives(self):
        for a in (block_diag([[5.0, 2], [2, 1]], 1, 1), -scipy.linalg.hilbert(4), similar_to(jordan(1e-3, 4))):
            value, *slopes = derivatives("signm", a)
            assert_close(value, np.sign(np.trace(a)) * np.eye(4), 1e-15)
            assert not np.any(slopes)


@BOTH_SIDES
class TestPowersAboveOne:
    @pytest.mark.slow
    def test_the_hilbert_matrix(self):
        assert_exact(functools.partial(jmf.powm, p=2.5), lambda z: z**2.5, scipy.linalg.hilbert(10), order=1, growth=10)

    @pytest.mark.slow
    def test_one_eigenvalue_far_from_normal(self):
        a = scipy.linalg.pascal(7, kind="lower").astype(float)
        assert_exact(functools.partial(jmf.powm, p=2.5), lambda z: z**2.5, a, order=2, growth=10)

    @pytest.mark.slow
    def test_a_wide_spectrum_in_a_basis_that_is_not_orthogonal(self):
        a = similar_to(np.diag([1, 1e-3, 1.05e-3, 1e-7]))
        run = jax.jit(lambda a, p: all_orders.__wrapped__(functools.partial(jmf.powm, p=p))(a, E, V))
        for p in (3.5, 4.99):
            for result, expected in zip(run(a, p), reference.frechet(lambda z, p=p: z**p, a, E, V), strict=True):
                assert_close(result, expected, 2e-13)


@BOTH_SIDES
class TestExactEigenvalues:
    @pytest.mark.parametrize("order", [[0, 1, 2, 3], [3, 2, 1, 0], [2, 0, 3, 1]])
    def test_beside_the_cut_and_tiny_on_it(self, order):
        a = block_diag([[-1 + 1e-8j, 1], [0, -1 - 1e-8j]], -1e-15, 1)
        turn = np.pi - 1e-8
        expected = block_diag([[turn * 1j, turn * 1e8], [0, -turn * 1j]], math.log(1e-15) + np.pi * 1j, 0)
        result = jmf.logm(a[np.ix_(order, order)])
        np.testing.assert_allclose(result, expected[np.ix_(order, order)], rtol=1e-14)

    def test_a_tiny_eigenvalue_beside_a_zero_one(self):
        a = block_diag([[1, 0, 0], [-1, 2e-14, 0], [0, -2e-14, 0]], 1)
        root = np.asarray(derivatives("sqrtm", a)[0])
        assert root[1, 1] == pytest.approx(math.sqrt(2e-14), rel=1e-15)
        np.testing.assert_allclose(root @ root, a, rtol=1e-14, atol=1e-22)

    @pytest.mark.parametrize("name", ["sqrtm", "invsqrtm", "logm"])
    def test_a_graded_matrix_with_tiny_eigenvalues_near_the_cut(self, name):
        d = np.array([1e-12, 1, 1e-12, 1e-5])
        core = np.eye(4) + 0.02 * E
        core[np.ix_([0, 2], [0, 2])] = rotation(3.13)
        assert_exact(*FUNCTIONS[name], d[:, None] * core * d, order=2, tolerance=1e-12, growth=10)


@BOTH_SIDES
class TestProductsOfCovariances:
    def test_a_small_eigenvalue_beside_a_zero_one(self):
        x, y = np.array([[3, -2, 1], [3 / 256, 0, 3 / 256]]), np.array([[-3, 3, -2], [2 / 256, 3 / 256, -3 / 256]])
        root = derivatives("sqrtm", block_diag(x.T @ x @ (y.T @ y), 0))[0]
        assert jnp.trace(root) == pytest.approx(np.linalg.svd(x @ y.T)[1].sum(), rel=1e-7)

    @pytest.mark.slow
    def test_few_samples_with_a_decaying_spectrum(self, side):
        n = 192 if side == "cpu" else 70
        for seed, decay in enumerate([1, 2, 3, 4, 6, 8]):
            x, y = normal(seed, 2, n // 2, n) * np.geomspace(1, 10.0**-decay, n) @ unitary(seed, n)
            root = jmf.sqrtm(a := x.T @ x @ (y.T @ y))
            assert_close(jnp.trace(root), np.linalg.svd(x @ y.T)[1].sum(), 5e-7)
            assert_close(root @ root, a, 1e-12)


@pytest.mark.slow
@BOTH_SIDES
@pytest.mark.parametrize("name", WITH_SCHUR)
def test_members_that_differ_in_norm_rank_and_steps_give_what_they_give_alone(name):
    cores = [
        np.diag([1.0, 2, 3, 4]),
        np.diag([1, 100, 1e4, 1e-2]),
        np.diag([0.0, 0, 1, 2]),
        jordan(0.5, 4),
        jordan(0, 4),
    ]
    cores += [block_diag(rotation(angle), 1, -1 if name == "signm" else 1) for angle in (0.1, 1.57, 3, np.pi - 1e-6)]
    members = [*cores, *map(similar_to, cores), 1e-30 * cores[0], 30 * cores[0], TestFarFromNormal.A, np.nan * E]
    # Enough of them for the kernels that work across the batch.
    batch = np.stack(members * 2)
    results = all_orders(FUNCTIONS[name][0])(batch, 0 * np.nan_to_num(batch) + E)
    for i, a in enumerate(members):
        for result, alone in zip(results, derivatives(name, a), strict=False):
            assert np.isfinite(result[i]).all() == np.isfinite(alone).all(), i
            if np.isfinite(alone).all():
                assert_close(result[i], alone, 1e-5 if a is TestFarFromNormal.A else 1e-8, floor=1e-300, label=i)


@pytest.mark.parametrize("n", [5, 131])
def test_the_triangular_solvers_in_one_tile_and_in_several(n):
    t, c = normal(0, 2, 2, n, n, dtype=complex)
    t, labels = np.triu(t) / np.sqrt(n) + np.diag(np.linspace(1, 9, n)), np.arange(n) % 3
    together = np.broadcast_to(labels[:, None] == labels, t.shape)
    x, (v, d) = jax.jit(triangular.sylvester)(t, 2 * t, c), jax.jit(triangular.decouple)(t, together)
    root = jax.jit(triangular.root)(t, np.sqrt(np.diagonal(t, 0, 1, 2))[..., None])
    assert_close(t @ x + x @ (2 * t), c, 1e-14)
    assert_close(root @ root, t, 1e-14)
    assert_close(t @ v, v @ d, 1e-14)
    assert not np.any(d[~together])


def test_a_large_matrix_is_not_taken_for_singular_in_float32():
    a = with_spectrum(np.resize([1, 1e-4], 512), dtype=np.float32)
    singular = [with_spectrum(np.linspace(0, 1, 512), seed, np.float32) for seed in range(3)]
    results = jmf.powm(np.stack([a, *singular]), -1)
    assert_close(results[0], np.linalg.inv(a.astype(float)), 1e-2)
    assert_no_result(results[1:])


class TestNoDigitLeft:
    @pytest.mark.parametrize("dtype", [np.float32, np.float64])
    def test_a_rate_matrix_at_growing_times(self, dtype):
        times = np.geomspace(1e-4, 1e6, 60) / np.finfo(dtype).eps
        results = np.asarray(jmf.expm((times[:, None, None] * (np.ones((4, 4)) - 4 * np.eye(4))).astype(dtype)))
        assert np.isfinite(results[times * np.finfo(dtype).eps < 3e-3]).all()
        assert not (abs(results - 0.25) > 0.025).any()

    @pytest.mark.parametrize("name", ["expm", "cosm", "sinhm", "tanm", "tanhm"])
    def test_a_huge_angle(self, name):
        generator = np.array([[0, 1], [1 if name in ("cosm", "tanm") else -1, 0]])
        assert_no_result(FUNCTIONS[name][0](np.geomspace(1e17, 1e40, 20)[:, None, None] * generator))

    def test_a_huge_matrix_whose_result_saturates_has_one(self):
        a = 1e25 * with_spectrum([1, 2, 3, 4])
        assert not jmf.expm(-a).any()
        assert_close(jmf.tanhm(a), np.eye(4))


class TestDirectionsNearTheEndsOfTheRange:
    def test_the_log_likelihood_of_a_rare_event_in_float32(self):
        rates = np.array([[-1, 1], [0, 0]], np.float32)
        assert jax.grad(lambda q: jnp.log(jmf.expm(q * rates)[0, 0]))(np.float32(80)) == pytest.approx(-1, rel=1e-5)

    @pytest.mark.parametrize("name", ["expm", "sqrtm", "logm", "powm", "signm", "funm"])
    def test_a_derivative_is_linear_in_them(self, name):
        a = similar_to(np.diag([0.5, 0.7, 1, -0.4 if name == "signm" else 0.01]))
        _, first, second = derivatives(name, a)
        for size in (2.0**1010, 2.0**-1000):
            results = all_orders(FUNCTIONS[name][0])(a, E * size, V / size)
            assert_close(results[1] / size, first, 1e-14)
            assert_close(results[2], second, 1e-14)

    def test_they_are_judged_against_the_matrix(self):
        a = similar_to(np.diag([1.0, 2, 3, 4]))
        assert_close(derivatives("sqrtm", 2.0**660 * a)[2] * 2.0**990, derivatives("sqrtm", a)[2], 1e-14)


def test_the_contour_keeps_a_derivative_that_is_small_because_the_matrix_is():
    function = functools.partial(jmf.funm, f=jnp.tanh, method="contour")
    for size in (1e-2, 1e-9, 1e-20):
        assert_exact(function, mpmath.tanh, (size * E).astype(np.float32), order=2, tolerance=1e-6)
