"""An action takes the cheaper route, reads a sparse matrix as JAX does, and keeps its times apart."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental import sparse

import jaxmatfun as jmf
from jaxmatfun._algorithms.actions import coefficients
from tests.support.helpers import assert_close, assert_no_result, nested_jvp, normal


def damped_cavity(levels):
    lower, one = np.diag(np.sqrt(np.arange(1.0, levels)), 1), np.eye(levels)
    decay = -(0.5 + 5j) * lower.T @ lower
    return np.kron(decay, one) + np.kron(one, decay.conj()) + np.kron(lower, lower)


@pytest.mark.ci
def test_a_stiff_matrix_takes_the_dense_route_and_a_short_time_the_series():
    a, b = damped_cavity(12), np.eye(144)[13]
    given = sparse.BCOO.fromdense(a)

    @jax.jit
    def vacuum(t):
        return jax.value_and_grad(lambda t: jmf.expm_multiply(given, b, t)[0].real)(t)

    for t in (0.01, 1e4):
        assert_close(np.array(vacuum(t)), [-np.expm1(-t), np.exp(-t)], 1e-11)


@pytest.mark.parametrize("n", [3, 256])
def test_indices_are_read_as_todense_reads_them(n):
    narrow = np.array([[0, 1], [1, n - 1], [n - 1, 0]], np.uint8)
    signed = np.array([[0, -1], [-2, 1], [1, n], [-n - 1, 0]], np.int32)
    for indices in (narrow, signed):
        a, b = sparse.BCOO((30 + jnp.arange(len(indices), dtype=float), indices), shape=(n, n)), normal(0, n)
        expected = np.zeros((n, n))
        np.add.at(expected, tuple(indices[: 3 if indices is narrow else 2].T), a.data[: 3 if indices is narrow else 2])
        assert_close(jmf.expm_multiply(a, b, 0.2), scipy.linalg.expm(0.2 * expected) @ b, 1e-12)


@pytest.mark.parametrize("n", [32, pytest.param(200, marks=pytest.mark.ci)])
def test_memory_is_linear_in_the_number_of_times(n):
    a, times = scipy.sparse.diags([1.0, -2, 1], [-1, 0, 1], (n, n)), np.linspace(0, 1, 50_000)
    compiled = jax.jit(functools.partial(jmf.expm_multiply, a)).lower(np.ones(n), times).compile()
    # The series holds a few tables of 512 coefficients for each time.
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * len(times) * 8 * (n + 512)
    values, vectors = np.linalg.eigh(a.toarray())
    assert_close(compiled(np.ones(n), times), np.exp(np.outer(times, values)) * vectors.sum(axis=0) @ vectors.T)


def test_many_times_on_the_dense_route_in_groups():
    rates, times = -np.arange(32.0), np.linspace(0, 1, 1500)

    def total(rates):
        return jnp.sum(jmf.expm_multiply(jnp.diag(rates), np.ones(32), times))

    assert_close(jax.jit(jax.grad(total))(rates), times @ np.exp(np.outer(times, rates)))


@pytest.mark.parametrize("hermitian", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_time_without_a_result_leaves_the_others_alone(hermitian):
    rates, times = np.linspace(-3, 1, 5), np.array([0.5, np.nan, 1e18, 1000, 20, -40, np.inf])

    def action(s):
        return jmf.expm_multiply(lambda x: s * rates * x, np.ones(5), times, hermitian=hermitian)

    values, slopes = np.asarray(jax.jit(lambda s: jax.jvp(action, (s,), (1.0,)))(1.0))
    for i in (0, 4, 5):
        assert_close(values[i], np.exp(times[i] * rates), 1e-12)
        assert_close(slopes[i], times[i] * rates * np.exp(times[i] * rates), 1e-12)
    for i in (1, 2, 3, 6):
        assert_no_result([values[i, -1], slopes[i, -1]])


@pytest.mark.slow
def test_a_long_time_does_not_spoil_the_derivatives_at_a_short_one():
    times = np.float32([1e-3, 1, 1e15])

    def action(s):
        return jmf.expm_multiply(lambda x: s * x, np.float32([1, 1]), times, hermitian=True)[:2, 0]

    np.testing.assert_allclose(nested_jvp(action, *np.float32([0, 1, 1])), times[:2] ** 2, rtol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_each_coefficient_is_accurate_however_small(dtype, side):
    z = np.array([0, 1e-30, 1e-3, -0.7, 5, -40, 355]) * (np.exp(0.9j) if dtype is np.complex128 else 1)
    z, info, orders = z.astype(dtype), np.finfo(dtype), [0, 1, 2, 7, 40, 129, 400]
    of_chebyshev = jax.jit(coefficients.chebyshev_table)(z)
    of_powers = jax.jit(coefficients.of_powers)(z[:-1])
    for i, x in enumerate(map(mpmath.mpmathify, z.tolist())):
        for k in orders:
            exact = complex(mpmath.besseli(k, x) * mpmath.exp(x if x.real < 0 else -x) * min(k + 1, 2))
            # A term is a product of k ratios, each with a few roundings, over a sum of some √|z| terms.
            assert abs(of_chebyshev[k, i] - exact) <= (k + 40) * info.eps * abs(exact) + info.tiny / info.eps
            if i < len(z) - 1:
                exact = complex(x**k / mpmath.factorial(k))
                assert abs(of_powers[k, i] - exact) <= (k + 1) * info.eps * abs(exact) + info.tiny / info.eps
