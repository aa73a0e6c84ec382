"""A user's f on general matrices."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg

import jaxmatfun as jmf
from tests.support.helpers import (
    all_orders,
    assert_close,
    assert_exact,
    assert_no_result,
    dense_frechet,
    jordan,
    normal,
    similar_to,
    unitary,
)

pytestmark = pytest.mark.usefixtures("side")
METHODS = ["schur", "contour"]


@functools.cache
def of(f, method):
    return functools.partial(jmf.funm, f=f, method=method)


@pytest.mark.ci
@pytest.mark.parametrize("method", METHODS)
def test_repeated_and_close_eigenvalues_match_mpmath(method):
    for a in (
        np.zeros((4, 4)),
        np.eye(4) / 2,
        jordan(0.3, 4),
        similar_to(np.diag([0.1, 0.1, 0.1 + 1e-8, -0.5])),
        normal(0, 4, 4) / 4,
    ):
        assert_exact(of(jnp.tanh, method), mpmath.tanh, a, order=2, floor=0.1)


@pytest.mark.parametrize("method", [*METHODS, "auto"])
def test_a_jordan_block_gives_the_derivative(method):
    assert_close(jmf.funm([[2, 1], [0, 2]], jnp.exp, method=method), np.exp(2) * np.array([[1, 1], [0, 1]]), 3e-15)
    assert_close(jmf.funm([[2, 1], [0, 2]], jnp.cos, method=method)[0, 1], -np.sin(2), 3e-15)


@pytest.mark.slow
def test_several_clusters_with_jordan_blocks_in_any_order():
    core = scipy.linalg.block_diag(jordan(0.01, 2), jordan(5, 2))
    interleaved = np.triu(normal(0, 4, 4), 1) + np.diag([1, 30, 1 + 1e-9, 30])
    assert_exact(of(jnp.log, "schur"), mpmath.log, similar_to(core), order=2, tolerance=3e-11)
    for a in (interleaved, 1e-8 * interleaved):
        assert_exact(of(jnp.log, "schur"), mpmath.log, a, order=2)


class TestClustersThatCannotBeParted:
    """Companion matrices have ill-conditioned eigenvectors, though these functions of them are well-conditioned."""

    A, E = scipy.linalg.companion(np.poly([0.05, 0.3, 0.6, 1.7, 2.1, 4, 5.7, 6.2])), normal(0, 8, 8)

    @staticmethod
    def resolvent(a, c=1.0):
        return jmf.funm(a, lambda z: 1 / (c + z))

    @pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 2e-11), (np.float32, 2e-3)])
    @pytest.mark.slow
    def test_a_pole_in_a_batch_beside_an_easy_member(self, dtype, tolerance):
        a, e = np.stack([self.A, np.diag(np.arange(8.0))]).astype(dtype), self.E.astype(dtype)
        r = np.linalg.inv(np.eye(8) + a.astype(float))
        for result, expected in zip(all_orders(self.resolvent)(a, e + 0 * a), (r, -r @ e @ r), strict=True):
            assert_close(result[0], expected[0], tolerance)
            assert_close(result[1], expected[1], 30 * np.finfo(dtype).eps)

    @pytest.mark.slow
    def test_a_hessian_in_the_matrix_and_in_the_pole(self):
        def loss(v, resolvent):
            return jnp.sum(self.E * resolvent(self.A + v[0] * self.E, v[1]))

        v = np.array([0.0, 1.0])
        expected = jax.hessian(loss)(v, lambda a, c: jnp.linalg.inv(a + c * np.eye(8)))
        assert_close(jax.jit(jax.hessian(loss), static_argnums=1)(v, self.resolvent), expected, 1e-10)

    @pytest.mark.ci
    def test_a_branch_point(self):
        assert_exact(of(jnp.log1p, "schur"), mpmath.log1p, self.A, order=1, tolerance=1e-11)

    @pytest.mark.slow
    def test_a_pole_on_the_convex_hull_of_the_discs(self):
        a = scipy.linalg.companion(
            np.poly([9.7, 7.8 + 1.7j, 7.8 - 1.7j, 4.3 + 2.7j, 4.3 - 2.7j, 1 + 2.04j, 1 - 2.04j, 0])
        )
        r = np.linalg.inv(np.eye(8) + a)
        # One rounding of A in norm moves the derivative by 9e-12, and the search allows a thousand times that.
        assert_close(all_orders(self.resolvent)(a, self.E)[1], -r @ self.E @ r, 1000 * 9e-12)

    @pytest.mark.slow
    def test_a_pole_inside_the_convex_hull_of_the_discs(self):
        roots = np.exp(0.424j) * np.array([2.12, 1.096, 0.715, 0.407, 0.336, 0.337, 0.055, 0.038])
        a = scipy.linalg.companion(np.poly(-roots))
        r = np.linalg.inv(np.eye(8) + a)
        assert_close(all_orders(self.resolvent)(a, self.E + 0j)[1], -r @ self.E @ r, 1e-12)

    @pytest.mark.slow
    def test_a_pole_among_the_eigenvalues_is_not_enclosed(self):
        r = np.linalg.inv(self.A - 3 * np.eye(8))
        assert_close(jax.jit(self.resolvent)(self.A, -3.0), r, 1e-10)


@pytest.mark.slow
def test_a_long_chain_of_eigenvalues_is_split_where_the_series_cannot_cover_it():
    a, e = similar_to(np.diag(np.linspace(-20, 20, 40))), normal(0, 40, 40)
    assert_close(all_orders(of(jnp.cos, "schur"))(a, e)[1], dense_frechet(scipy.linalg.cosm, a, e), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("order", "tolerance", "most_nan"), [(9, 1e-12, 0), (40, 1e-7, 8)])
def test_a_long_series_is_right_or_nan(order, tolerance, most_nan):
    series = jax.jit(functools.partial(jmf.taylor, lambda a: jmf.funm(a, lambda z: 1 / z)))
    path, count = np.zeros((order + 1, 5, 5), complex), 0
    for seed in range(40):
        path[0] = similar_to(np.diag(np.exp(normal(seed, 5, dtype=complex) * (0.1 + seed / 100))), seed)
        path[1] = np.eye(5) if seed % 2 else normal(seed, 5, 5) / 2
        inverse, result = np.linalg.inv(path[0]), series(path)[order]
        count += np.isnan(result).all()
        if not np.isnan(result).all():
            assert_close(result, np.linalg.matrix_power(-inverse @ path[1], order) @ inverse, tolerance)
    assert count <= most_nan


@pytest.mark.slow
def test_a_close_pair_across_a_branch_cut_is_not_bridged():
    a = np.triu(normal(0, 3, 3, dtype=complex), 1) + np.diag([-1 + 0.01j, -1 - 0.01j, 2])
    assert_exact(of(jnp.sqrt, "schur"), mpmath.sqrt, a, order=0)
    q = unitary(0, 3, complex)
    assert_close(of(jnp.sqrt, "schur")(q @ np.diag([-4, -1, 9]) @ q.conj().T), q @ np.diag([2j, 1j, 3]) @ q.conj().T)


@pytest.mark.parametrize(
    ("f", "spectrum"),
    [
        (jnp.log, [0.01, 1, 5]),
        (lambda z: 1 / (1 + z * z), [-2, 0, 2]),
        (lambda z: jnp.exp(z) + 1e-6 / (z - 0.1), [-1, 0.5, 1]),
        (jnp.cos, [-40, 0, 40]),
    ],
    ids=["cut", "poles", "weak pole", "cancellation"],
)
def test_the_contour_gives_nan_rather_than_a_wrong_value(f, spectrum):
    assert_no_result(jmf.funm(similar_to(np.diag(spectrum)), f, method="contour"))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_no_real_result_or_no_analytic_function_gives_nan(method):
    assert_no_result(jmf.funm(-jordan(2, 2), jnp.log, method=method))
    assert_no_result(jmf.funm(jordan(2, 2), jnp.abs, method=method))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_complex_valued_function_of_a_batch_in_float32(method):
    a = normal(0, 3, 3, 3, dtype=np.float32) / 2
    a[1, 0, 0] = np.nan
    result = jmf.funm(a, lambda z: jnp.exp(1j * z), method=method)
    assert result.dtype == np.complex64
    assert_no_result(result[1])
    assert_close(result[::2], scipy.linalg.expm(1j * a[::2].astype(float)), 5e-6)


@pytest.mark.slow
def test_a_taylor_term_whose_modulus_alone_overflows():
    a = np.diag(np.complex64([-5.2960057 + 2.233077j, -0.17001183 + 0.07168601j, 0]))
    assert_close(jmf.funm(a, lambda z: 1 / (1 + z), method="schur"), np.linalg.inv(np.eye(3) + a), 1e-6)
