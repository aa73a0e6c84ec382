import functools
import re

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg

import jaxmatfun as jmf
from jaxmatfun._algorithms.hermitian import logarithm
from tests.support import reference
from tests.support.helpers import (
    all_orders,
    assert_close,
    assert_exact,
    assert_no_result,
    dense_frechet,
    hermitian,
    nested_jvp,
    normal,
    on_hermitian,
    with_spectrum,
)

SPECTRA = [[1, 1, 1, 1], [0.5, 0.5, 1.2, 1.2], [1, 1 + 1e-13, 1 + 1e-7, 1.01], [0.1, 0.3, 0.7, 1.2]]
sqrtm, logm = on_hermitian(jmf.sqrtm), on_hermitian(jmf.logm)


@functools.cache
def power(p):
    return functools.partial(jmf.powm, p=p, hermitian=True)


def exact(function, f, a, **options):
    assert_exact(function, f, a, hermitian_directions=True, **options)


@pytest.mark.parametrize("name", reference.SCALAR)
def test_value_and_derivatives_match_mpmath_at_repeated_and_close_eigenvalues(name):
    order = 3 if name in ("expm", "sqrtm", "invsqrtm", "logm", "signm") else 2
    floor = float(name == "logm")  # near the identity, rounding A moves its logarithm by as much
    for spectrum in SPECTRA:
        values = np.array(spectrum) * ([1, 1, 1, -1] if name == "signm" else 1)
        exact(on_hermitian(getattr(jmf, name)), reference.SCALAR[name], with_spectrum(values), order=order, floor=floor)


@pytest.mark.parametrize("name", ["expm", "sqrtm", "logm", "signm"])
def test_complex_input_gets_the_principal_branch(name):
    a = with_spectrum([-2, -2, 1], dtype=np.complex128)
    exact(on_hermitian(getattr(jmf, name)), reference.SCALAR[name], a, order=2)


@pytest.mark.slow
def test_a_fractional_power_of_complex_input_gets_the_principal_branch():
    exact(power(0.375), lambda x: x**0.375, with_spectrum([-2, -2, 1], dtype=np.complex128), order=2)


@pytest.mark.ci
@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e5])
def test_every_gap_from_zero_to_one_is_accurate_at_every_scale(scale):
    rng = np.random.default_rng(0)
    for gap in [0, *np.geomspace(1e-15, 1e-3, 5), *np.geomspace(1e-2, 1, 12)]:
        a = with_spectrum(scale * (1 + gap * np.cumsum(rng.uniform(0.7, 1, 3))), seed=1)
        exact(logm, mpmath.log, a, floor=float(scale == 1))
        exact(power(0.375), lambda x: x**0.375, a, growth=8)
        if scale <= 1:
            exact(on_hermitian(jmf.expm), mpmath.exp, a)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_logarithm_s_quadrature_is_exact_to_rounding_across_its_reach(dtype):
    x = np.exp(np.linspace(-logarithm.RADIUS, logarithm.RADIUS, 5))[:, None]
    for order in (2, 3, 8, 20):
        poles, residues = np.asarray(logarithm.poles_and_residues(order, dtype), float).T
        terms = -np.sum(residues / (x + poles) ** (order + 1), axis=1)
        np.testing.assert_allclose(terms, x[:, 0] ** -order / order, rtol=(10 + 2 * order) * np.finfo(dtype).eps)


def test_eigenvalues_at_400_do_not_overflow_a_derivative():
    exact(on_hermitian(jmf.expm), mpmath.exp, with_spectrum([-400, 399.5, 400, 400]), tolerance=4e-13)


def test_the_argument_is_symmetrised_and_so_is_the_gradient():
    a = np.eye(3) + normal(0, 3, 3) / 10
    assert_close(sqrtm(a), scipy.linalg.sqrtm((a + a.T) / 2))
    expected = np.zeros((3, 3))
    expected[0, 1] = expected[1, 0] = 0.25
    assert_close(jax.grad(lambda a: sqrtm(a)[0, 1])(np.eye(3)), expected, 1e-15)


@pytest.mark.parametrize("route", [True, False])
def test_the_gradient_of_the_log_euclidean_exponential_map_at_the_identity(route):
    v = np.array([[2, 1], [1, 2]], np.float32)

    def total(p):
        log, slope = jax.jvp(functools.partial(jmf.logm, hermitian=route), (p,), (v,))
        return jmf.expm(log + slope, hermitian=route).sum()

    # At I the logarithm's first derivative is E, and its second is -(EV + VE) / 2.
    w = dense_frechet(scipy.linalg.expm, v.astype(float), np.ones((2, 2)))
    assert_close(jax.jit(jax.grad(total))(np.eye(2, dtype=np.float32)), w - (w @ v + v @ w) / 2, 2e-6)


@pytest.mark.parametrize("function", [logm, functools.partial(jmf.funm, f=jnp.tanh, hermitian=True)])
def test_a_compiled_hessian_holds_one_eigendecomposition(function):
    hessian = jax.jit(jax.hessian(lambda a: jnp.sum(function(a) ** 2)))
    text = hessian.lower(np.eye(5)).compile().as_text()
    calls = re.findall(r'custom_call_target="(?:lapack_\w*syevd|jaxmatfun_eigh).*', text)
    assert sum("/cond/" not in call for call in calls) == 1


@pytest.mark.ci
@pytest.mark.parametrize(
    ("function", "f"), [(logm, mpmath.log), (functools.partial(jmf.funm, f=jnp.tanh, hermitian=True), mpmath.tanh)]
)
def test_a_third_derivative_works_in_under_300_matrices(function, f):
    blocks = with_spectrum([0.1, 0.3, 0.7, 1.2]), *hermitian(0, 3, 4, 4)
    matrices = [np.kron(block, np.eye(128)) for block in blocks]
    compiled = jax.jit(functools.partial(nested_jvp, function)).lower(*matrices).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 300 * 512 * 512 * 8
    assert_close(compiled(*matrices), np.kron(reference.frechet(f, *blocks)[3], np.eye(128)))


@pytest.mark.parametrize(("n", "dtype"), [(1, np.float64), (2, np.float32), (3, np.float64), (4, np.complex128)])
def test_the_eigensolver_for_many_tiny_matrices_is_as_accurate_as_lapack(n, dtype):
    tiny, huge = np.finfo(dtype).tiny * 1e10, np.finfo(dtype).max / 1e3
    g = normal(0, 60, n, n, dtype=dtype)
    a = g @ g.conj().swapaxes(1, 2) + np.eye(n, dtype=dtype)
    a[0], a[1], a[2], a[3] = np.eye(n), a[1] * tiny, a[2] * huge, with_spectrum([2, 2, 2 + 1e-9, 5][:n], dtype=dtype)
    a[4, 0, 0] = np.nan
    results = np.asarray(sqrtm(a))
    assert_no_result(results[4])
    for matrix, result in zip(np.delete(a, 4, 0), np.delete(results, 4, 0), strict=True):
        values, vectors = np.linalg.eigh(matrix.astype(complex))
        assert_close(result, (vectors * np.sqrt(values)) @ vectors.conj().T, 16 * np.finfo(dtype).eps)


@pytest.mark.parametrize("shape", [(1, 1), (3, 3), (40, 3, 3)])
def test_jacobi_s_method_holds_at_both_ends_of_the_range(shape, side):
    a = with_spectrum([1, 2, 3][: shape[-1]])
    both = jax.jit(lambda a: (sqrtm(a), jmf.singular_funm(a, jnp.sqrt)))
    for power in (-118, 120):
        for result in both(np.broadcast_to(a * 2.0**power, shape).astype(np.float32)):
            root = np.asarray(result, float).reshape(-1, *a.shape)[0] * 2.0 ** (-power / 2)
            assert_close(root @ root, a, 2e-6)


def test_second_derivatives_of_many_tiny_logarithms_across_every_gap():
    gaps = np.array([0, *np.geomspace(1e-14, 1e-2, 7), *np.linspace(0.03, 0.2, 22), 3, 1e3])
    a = np.stack([with_spectrum(3 * (1 + gap * np.array([0, 0.2 + i % 3 * 0.4, 1])), i) for i, gap in enumerate(gaps)])
    e, v = hermitian(0, 2, *a.shape)
    for result, gap, *matrices in zip(
        jax.jit(functools.partial(nested_jvp, logm))(a, e, v), gaps, a, e, v, strict=True
    ):
        assert_close(result, reference.frechet(mpmath.log, *matrices)[2], 2e-14 * (1 + gap / 10))


class TestSemidefinite:
    def test_an_eigenvalue_that_rounds_below_zero_counts_as_zero(self):
        a = np.array([[1421, 52503, 9933], [52503, 1942611, 367521], [9933, 367521, 69531]])
        root = sqrtm(a)
        assert root.dtype == np.float64
        assert_close(root @ root, a, 1e-14)

    @pytest.mark.parametrize("dtype", [np.float32, np.float64])
    @pytest.mark.parametrize(("n", "rank"), [(3, 1), (40, 3)])
    def test_covariances_from_few_samples_have_a_root_of_the_same_rank(self, n, rank, dtype):
        samples = normal(0, 50, n, rank, dtype=dtype) * np.geomspace(1, 0.1, n, dtype=dtype)[:, None]
        u, s, _ = np.linalg.svd(samples.astype(float), full_matrices=False)
        assert_close(
            sqrtm(samples @ samples.swapaxes(1, 2)), (u * s[:, None]) @ u.swapaxes(1, 2), 100 * np.finfo(dtype).eps
        )

    @pytest.mark.parametrize(("function", "p"), [(sqrtm, 0.5), (power(0.375), 0.375)])
    def test_the_function_is_zero_near_a_null_eigenvalue(self, function, p):
        exact(function, lambda x: x**p if x > 0.01 else 0 * x, with_spectrum([0, 0, 1, 1.5]), growth=5)

    @pytest.mark.parametrize("function", [sqrtm, power(0.375)])
    def test_the_zero_matrix_gives_zero_at_every_order(self, function):
        assert not np.any(all_orders(function)(np.zeros((4, 4)), *hermitian(0, 3, 4, 4)))

    def test_fidelity_and_the_bures_distance_have_exact_hessians_at_low_rank(self):
        y = normal(1, 4, 2, dtype=np.complex128)

        def bures(parts, fidelity_root):
            x = (parts[0] + 1j * parts[1]).reshape(4, 2)
            return jnp.sum(parts**2) + np.sum(abs(y) ** 2) - 2 * fidelity_root(x)

        def by_roots(x):
            root = sqrtm(x @ x.conj().T)
            return jnp.trace(sqrtm(root @ y @ y.conj().T @ root)).real

        def by_nuclear_norm(x):
            m = x.conj().T @ y
            return jnp.sqrt(jnp.sum((m * m.conj()).real) + 2 * jnp.abs(m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0]))

        for derivative in (jax.grad, jax.hessian):
            ours, expected = (
                jax.jit(derivative(functools.partial(bures, fidelity_root=f)))(normal(0, 2, 8))
                for f in (by_roots, by_nuclear_norm)
            )
            assert_close(ours, expected, 1e-12)

    @pytest.mark.parametrize("n", [3, 4])
    def test_the_null_space_of_a_pure_state_has_an_orthonormal_basis(self, n):
        """Its rotations are found from rounding noise. For a projector P, exp P = I + (e - 1) P."""
        states = normal(0, 200, n, 1, dtype=np.complex128)
        projectors = states * states.conj().mT / np.sum(abs(states) ** 2, axis=1, keepdims=True)
        exp = jax.jit(on_hermitian(jmf.expm))
        for found in (exp(projectors), np.array([exp(p) for p in projectors])):
            np.testing.assert_allclose(found, np.eye(n) + (np.e - 1) * projectors, atol=1e-14, rtol=0)

    @pytest.mark.parametrize("function", [sqrtm, logm, power(0.375)])
    def test_a_clearly_negative_eigenvalue_is_never_clamped(self, function):
        for spectrum in ([-1e-10, 1, 2, 3], [-1, -1, -1, -1]):
            for result in all_orders(function)(with_spectrum(spectrum), *hermitian(0, 3, 4, 4)):
                assert_no_result(result)

    @pytest.mark.parametrize("name", ["logm", "invsqrtm", "signm"])
    def test_a_singular_matrix_has_no_result_but_a_graded_one_has(self, name):
        function = all_orders(on_hermitian(getattr(jmf, name)))
        directions = hermitian(0, 3, 4, 4)
        for seed in range(10):
            for result in function(with_spectrum([0, 1, 2, 3], seed), *directions):
                assert_no_result(result)
        graded = [1e-30, 1e-20, 0.5, 2]
        expected = np.diag([float(reference.SCALAR[name](x)) for x in graded])
        np.testing.assert_allclose(function(np.diag(graded), *directions)[0], expected, rtol=1e-15)
