"""Roots, the logarithm, powers and the sign of general matrices."""

import functools
import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from scipy.linalg import block_diag

import jaxmatfun as jmf
from tests.support import reference
from tests.support.helpers import (
    all_orders,
    assert_close,
    assert_exact,
    assert_no_result,
    dense_frechet,
    jordan,
    normal,
    rotation,
    similar_to,
    unitary,
    with_spectrum,
)

pytestmark = pytest.mark.usefixtures("side")
power = functools.partial(jmf.powm, p=1.375)
FUNCTIONS = {name: (getattr(jmf, name), reference.SCALAR[name]) for name in ("sqrtm", "invsqrtm", "logm")}
FUNCTIONS["powm"] = power, lambda z: z**1.375
G = normal(0, 4, 4)
DIRECTIONS = normal(1, 2, 4, 4)
MATRICES = {
    "identity": np.eye(4),
    "Jordan block": jordan(2, 4),
    "defective": similar_to(jordan(0.7, 4)),
    "close": similar_to(np.diag([1, 1 + 1e-9, 1 + 1e-5, 3])),
    "complex pairs": similar_to(block_diag(2 * rotation(2), 0.5 * rotation(0.3))),
    "large": 1e60 * scipy.linalg.expm(G / 3),
    "small": 1e-60 * scipy.linalg.expm(G / 3),
    "stochastic": scipy.linalg.expm((abs(G) - np.diag(abs(G).sum(1))) / 3),
}


def exact(name, a, **options):
    assert_exact(*FUNCTIONS[name], a, order=2, **options)


def results_of(name, a):
    return all_orders(FUNCTIONS[name][0])(a, *DIRECTIONS.astype(a.dtype))


@pytest.mark.parametrize("name", FUNCTIONS)
class TestEach:
    def test_value_and_derivatives_match_mpmath(self, name):
        for label, a in MATRICES.items():
            exact(
                name,
                a,
                tolerance=2e-13 if name == "powm" and label in ("large", "small") else 2e-14,
                floor=1e-200 + (label == "identity"),
            )

    @pytest.mark.parametrize("distance", [1e-2, 1e-5, 1e-9])
    def test_a_rotation_near_pi_has_a_real_result(self, name, distance):
        q = unitary(0, 4)
        a = q @ block_diag(rotation(np.pi - distance), rotation(1)) @ q.T
        assert results_of(name, a)[0].dtype == np.float64
        exact(name, a, tolerance=4e-15 / distance)

    def test_a_lone_eigenvalue_near_the_negative_axis_costs_no_digits(self, name):
        for angle, modulus in itertools.product([1e-4, 1e-2, 0.1, -0.03], [0.17, 0.25, 0.4]):
            exact(name, similar_to(np.diag([-modulus * np.exp(-1j * angle), 0.8, 1.1, 1.7])), tolerance=5e-14)

    def test_a_real_pair_near_the_negative_axis_costs_a_shift_only_its_condition(self, name):
        function, f = FUNCTIONS[name]
        for angle, modulus in itertools.product([1e-4, 1e-3, 1e-2], [0.17, 0.25, 0.4]):
            a = similar_to(block_diag(modulus * rotation(np.pi - angle), 0.8, 1.7))
            result = all_orders(function)(a, np.eye(4), np.eye(4))[2]
            assert_close(result, reference.frechet(f, a, np.eye(4), np.eye(4))[2], 1e-14 / angle)

    def test_a_real_matrix_with_a_negative_eigenvalue_has_no_result(self, name):
        for core in (np.diag([-1, 1, 2, 3]), np.diag([-1, -1, 2, 3]), block_diag(jordan(-1, 2), np.eye(2)), -np.eye(4)):
            for seed in range(5):
                for result in results_of(name, similar_to(core, seed)):
                    assert_no_result(result)

    def test_a_zero_eigenvalue_in_a_jordan_block_has_no_result(self, name):
        for core in (block_diag(jordan(0, 2), np.eye(2)), block_diag(jordan(0, 3), 0), jordan(0, 4)):
            for a in (core, *(similar_to(core, seed) for seed in range(5))):
                assert_no_result(results_of(name, a)[0])

    def test_a_diagonal_similarity_changes_no_entry_s_accuracy(self, name):
        d = 2.0 ** np.array([-100, -30, 0, 90])
        a, scale = MATRICES["complex pairs"], d[:, None] / d
        assert_close(results_of(name, a * scale)[0] / scale, reference.frechet(FUNCTIONS[name][1], a)[0], 1e-13)


@pytest.mark.parametrize(
    "order", [4, pytest.param(9, marks=pytest.mark.slow), pytest.param(60, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("name", ["sqrtm", pytest.param("logm", marks=pytest.mark.slow)])
def test_a_long_series_is_right_for_an_eigenvalue_at_any_angle(name, order):
    series = jax.jit(functools.partial(jmf.taylor, FUNCTIONS[name][0]))
    for angle, modulus in itertools.product([0, 0.7, 1.5, 2.1, 2.8, 3.1], [0.25, 0.85]):
        values = np.array([modulus * np.exp(1j * angle), 1, 1.2])
        path = np.zeros((order + 1, 3, 3), complex)
        path[0], path[1] = similar_to(np.diag(values)), np.eye(3)
        factor = scipy.special.binom(0.5, order) * values**0.5 if name == "sqrtm" else (-1) ** (order + 1) / order
        # The root's coefficient is smaller than the terms that form it, by the order to the power 3/2.
        assert_close(series(path)[order], similar_to(np.diag(factor / values**order)), 5e-14 * order**1.5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sqrtm", "logm"])
def test_rounding_does_not_flip_the_branch_on_the_negative_axis(name):
    f = FUNCTIONS[name][1]
    from_above = lambda z: {"sqrtm": 1j * f(-z), "logm": f(-z) + 1j * mpmath.pi}[name] if z.real < 0 else f(z)  # noqa: E731
    for core in (np.diag([-1, -1, -3, 2 + 1j]), block_diag(jordan(-2, 3), 1)):
        for seed in range(4):
            q = unitary(seed, 4, np.complex128)
            assert_exact(FUNCTIONS[name][0], from_above, q @ core @ q.conj().T, order=2, tolerance=5e-14)
    below = similar_to(np.diag([-1 - 1e-9j, 1, 2, 3]))
    exact(name, below)


@pytest.mark.parametrize("name", ["invsqrtm", "logm"])
def test_a_singular_matrix_has_no_result_but_a_graded_one_has(name):
    for a in (np.zeros((4, 4)), np.diag([0.0, 1, 2, 3]), *(similar_to(np.diag([0, 1, 2, 3]), s) for s in range(8))):
        for result in results_of(name, a):
            assert_no_result(result)
    graded = [1e-30, 1e-20, 0.5, 2]
    expected = np.diag([float(FUNCTIONS[name][1](x)) for x in graded])
    np.testing.assert_allclose(results_of(name, np.diag(graded))[0], expected, rtol=2e-13)


@pytest.mark.parametrize(("name", "p"), [("sqrtm", 0.5), ("powm", 1.375)])
def test_a_singular_matrix_with_a_root_has_it_and_its_derivatives_at_constant_rank(name, p):
    for seed in range(5):
        x, y = normal(seed, 2, 4, 2)
        a = (x @ x.T) @ (y @ y.T)
        smallest = np.linalg.eigvals(y.T @ x @ x.T @ y).real.min()
        f = lambda z, cut=smallest / 100: z**p if abs(z) > cut else 0 * z  # noqa: E731
        condition = np.linalg.norm(a) / smallest
        assert_exact(FUNCTIONS[name][0], f, a, order=2, tolerance=1e-14 * condition, growth=10)
    assert not np.any(results_of(name, np.zeros((4, 4))))


def test_the_frechet_inception_distance_of_rank_deficient_covariances():
    x, y = normal(0, 60, 20), normal(1, 60, 35)
    root = jmf.sqrtm((x @ x.T) @ (y @ y.T))
    assert_close(jnp.trace(root), np.linalg.svd(x.T @ y, compute_uv=False).sum())
    assert_close(root @ root, (x @ x.T) @ (y @ y.T))


def test_a_rigid_motion_near_the_identity_keeps_the_digits_of_its_twist():
    twist = np.array([[0, -3e-9, 2e-9, 1e-7], [3e-9, 0, -1e-9, 2e-7], [-2e-9, 1e-9, 0, -3e-7], [0, 0, 0, 0]])
    motion = np.eye(4) + twist + twist @ twist / 2
    off_diagonal = ~np.eye(4, dtype=bool)
    np.testing.assert_allclose(results_of("logm", motion)[0][off_diagonal], twist[off_diagonal], rtol=1e-14)


class TestKnownFailuresElsewhere:
    def test_the_gradient_of_the_root_at_the_identity(self):
        assert_close(jax.grad(lambda a: jmf.sqrtm(a)[0, 1])(np.eye(3)), np.outer([1, 0, 0], [0, 0.5, 0]), 1e-15)

    def test_ones_in_the_corners(self):
        a = np.zeros((4, 4), int)
        a[::3, ::3] = 1
        assert_close(jmf.sqrtm(a), a * np.sqrt(0.5), 1e-15)

    def test_a_nilpotent_block_has_no_root(self):
        assert_no_result(jmf.sqrtm([[0, 1], [0, 0]]))

    def test_a_small_diagonal_entry_in_float32(self):
        d = np.array([0.3206, 0.8825, 0.1113, 0.9454, 0.0052], np.float32)
        np.testing.assert_allclose(jmf.sqrtm(np.diag(d)), np.diag(np.sqrt(d)), rtol=4e-7)

    def test_a_quarter_turn(self):
        a = np.array([[0.0, 1], [-1, 0]])
        assert jmf.logm(a).dtype == np.float64
        assert_close(jmf.logm(a), np.pi / 2 * a, 1e-15)

    def test_the_gradient_of_the_logarithm_in_complex64(self):
        a = np.array([[5, 2, 3], [2, 9, 4], [3, 2, 6]], np.complex64)
        expected = dense_frechet(scipy.linalg.logm, a.T.astype(complex), np.ones((3, 3)))
        assert_close(jax.grad(lambda a: jmf.logm(a).sum(), holomorphic=True)(a), expected, 2e-6)

    def test_half_a_power_of_a_nearly_defective_matrix(self):
        assert_close(jmf.powm([[1 + 2e-16, 1], [0, 1]], 0.5), np.array([[1, 0.5], [0, 1]]), 1e-15)


class TestSign:
    def test_value_and_derivatives_match_mpmath(self):
        halves = similar_to(block_diag(jordan(1, 2), jordan(-0.5, 2)))
        beside_the_axis = similar_to(block_diag(rotation(np.pi / 2 - 1e-6), -3, -3))
        beside_zero = similar_to(np.diag([1e-7, -1, 2, -3]))
        for a in (halves, beside_the_axis, beside_zero, np.eye(4)):
            assert_exact(jmf.signm, reference.SCALAR["signm"], a, tolerance=5e-14, floor=1e-2)

    def test_an_imaginary_eigenvalue_has_no_result(self):
        for core in (np.diag([0, 1, -1, 2]), block_diag([[0, 2], [-2, 0]], 1, -1), np.zeros((4, 4))):
            for a in (core, *(similar_to(core, seed) for seed in range(5))):
                for result in all_orders(jmf.signm)(a.astype(float), G, G, G):
                    assert_no_result(result)


@pytest.mark.parametrize("hermitian", [False, True])
class TestExponent:
    A = with_spectrum([0.5, 2, 2])

    def test_every_kind_of_exponent_gives_the_same_value_and_gradient(self, hermitian):
        function = functools.partial(jmf.powm, self.A, hermitian=hermitian)

        def value_and_gradient(p):
            value, pullback = jax.vjp(function, p)
            return value, pullback(np.outer([1.0, 0, 0], [0, 1, 0]))

        for p in (-1.25, 2.0):
            value, slope = (
                reference.frechet(f, self.A)[0] for f in (lambda z, p=p: z**p, lambda z, p=p: z**p * mpmath.log(z))
            )
            for form in (p, np.float64(p)):
                result, (gradient,) = value_and_gradient(form)
                assert_close(result, value)
                assert_close(gradient, slope[0, 1])

    @pytest.mark.slow
    def test_one_exponent_for_each_matrix_has_its_own_mixed_derivatives(self, hermitian):
        a, e, p = np.stack([self.A, np.eye(3)]), with_spectrum([1, -1, 3], 5), np.array([0.5, -1.0])

        def gradient(t, p):
            return jax.grad(lambda p: jmf.powm(a + t * e, p, hermitian=hermitian)[:, 0, 1].sum())(p)

        _, result = jax.jit(lambda: jax.jvp(gradient, (0.0, p), (1.0, np.ones(2))))()
        for i in range(2):
            mixed = reference.frechet(lambda z, i=i: z ** p[i].item() * mpmath.log(z), a[i], e)[1]
            second = reference.frechet(lambda z, i=i: z ** p[i].item() * mpmath.log(z) ** 2, a[i])[0]
            assert_close(result[i], (mixed + second)[0, 1])

    @pytest.mark.slow
    def test_a_whole_exponent_works_for_singular_and_indefinite_matrices(self, hermitian):
        a, e = with_spectrum([-2, 0, 1]), with_spectrum([1, -1, 3], 5)
        run = jax.jit(lambda a, p: jax.jvp(lambda a: jmf.powm(a, p, hermitian=hermitian), (a,), (e,)))
        for k, m in ((0, a), (1, a), (5, a), (-3, a + 0.5 * np.eye(3))):
            expected = jax.jvp(lambda a, k=k: jnp.linalg.matrix_power(a, k), (m,), (e,))
            for results in (run(m, float(k)), jax.jvp(lambda a, k=k: jmf.powm(a, k, hermitian=hermitian), (m,), (e,))):
                jax.tree.map(functools.partial(assert_close, floor=1), results, expected)
        assert_no_result(jmf.powm(a, -1, hermitian=hermitian))
        assert_no_result(run(a, -1.0)[0])
        assert_no_result(run(self.A, np.nan)[0])

    @pytest.mark.slow
    def test_one_matrix_broadcasts_with_several_exponents(self, hermitian):
        results = jmf.powm(self.A, [2, 0.5], hermitian=hermitian)
        assert_close(results, np.stack([self.A @ self.A, scipy.linalg.sqrtm(self.A)]))

    @pytest.mark.slow
    def test_a_complex_exponent(self, hermitian):
        assert_close(
            jmf.powm(self.A, 0.5 + 2j, hermitian=hermitian), reference.frechet(lambda z: z ** (0.5 + 2j), self.A)[0]
        )


@pytest.mark.slow
def test_identities_and_their_derivatives_hold_across_a_batch_of_tiny_matrices():
    g, e = normal(0, 2, 64, 4, 4)
    a, basis = scipy.linalg.expm(g / 2), similar_to(np.diag([1.0, 2, 3, 1]))

    @jax.jit
    def check(a, g):
        root, sign = jmf.sqrtm(jnp.stack([a, basis @ a @ np.linalg.inv(basis)])), jmf.signm(g)
        return (
            root[0] @ root[0] - a,
            jmf.expm(jmf.logm(a)) - a,
            root[1] @ basis - basis @ root[0],
            (sign @ sign - np.eye(4)) / jax.lax.stop_gradient(jnp.sum(sign**2, (1, 2), keepdims=True)) ** 2,
        )

    for residual in jax.tree.leaves(jax.jvp(check, (a, g), (e, e))):
        assert abs(residual).max() < 1e-12


def test_a_matrix_that_needs_the_fallback_or_has_no_result_leaves_the_others_alone():
    members = [MATRICES["defective"], np.diag([4.0, 0, 1, 9]), jordan(0, 4), np.full((4, 4), np.nan), 1e200 * np.eye(4)]
    results = jmf.sqrtm(np.stack(members))
    assert_close(results[0], scipy.linalg.sqrtm(members[0]))
    assert_close(results[1], np.diag([2.0, 0, 1, 3]))
    assert_no_result(results[2:4])
    assert_close(results[4], 1e100 * np.eye(4))
