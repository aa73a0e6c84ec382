"""One generator at many times."""

import functools
import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jaxmatfun as jmf
from tests.support import reference
from tests.support.helpers import (
    assert_close,
    assert_no_result,
    error,
    hermitian,
    jordan,
    normal,
    similar_to,
    with_spectrum,
)

ROUTES = pytest.mark.parametrize("route", [False, True], ids=["general", "hermitian"])
TIMES = np.array([0.3, 0, 7, -2, 1e-9, 7, 25, 3.3])


@ROUTES
@pytest.mark.parametrize("times", [TIMES, TIMES * (0.1 - 1j), TIMES * 1j ** np.arange(8)], ids=["real", "a ray", "any"])
def test_each_time_matches_mpmath_with_its_derivative(route, times):
    a = with_spectrum([-1, -1, 0, 0.5]) if route else similar_to(jordan(-0.2, 4))
    e = hermitian(0, 4, 4)
    results = jax.jit(lambda a, t: jax.jvp(lambda a: jmf.expm(a, t=t, hermitian=route), (a,), (e,)))(a, times)
    for t, *found in zip(times, *results, strict=True):
        for result, expected in zip(found, reference.frechet(lambda z, t=t: mpmath.exp(t * z), a, e), strict=True):
            assert_close(result, expected, 1e-14 * (1 + abs(t)), floor=1e-30, label=t)


@ROUTES
def test_a_hessian_in_the_matrix_and_the_times(route):
    a, e, w = with_spectrum([-1, -1, 0.3]), hermitian(0, 3, 3), normal(1, 8, 3, 3)

    def loss(v, expm):
        return jnp.sum(abs(expm(v[0] * a + v[1] * e, v[2] * TIMES / 5 + v[3] * (1 + 1j)) - w) ** 2)

    hessian = jax.jit(jax.hessian(loss), static_argnums=1)
    ours, each = (lambda a, t: jmf.expm(a, t=t, hermitian=route)), (lambda a, t: jmf.expm(t[:, None, None] * a))
    for point in np.array([[1.0, 0, 1, 0], [0, 0, 1, 0], [1, 1, 0, 0]]):
        assert_close(hessian(point, ours), hessian(point, each), 1e-12)


def test_a_series_in_time_of_higher_order_than_the_polynomial():
    series = jmf.taylor(lambda t: jmf.expm([[0.5]], t=t[0, 0] * np.arange(1, 6))[1], np.eye(31)[1].reshape(31, 1, 1))
    np.testing.assert_allclose(series.ravel(), [1 / math.factorial(k) for k in range(31)], rtol=1e-13)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_small_entries_of_stiff_and_long_chains_are_as_accurate_as_on_their_own(dtype):
    rates, walk = np.array([1e6, 1e-6, 1, 1e3] * 3), np.eye(12, k=1) + np.eye(12, k=-1)
    a = np.stack([np.diag(rates[:-1], 1) - np.diag(rates), walk - np.diag(walk.sum(1))]).astype(dtype)
    times = np.geomspace(1e-2, 1e2, 20).astype(dtype)
    results, expected = jmf.expm(a, t=times), jmf.expm(times[:, None, None, None] * a.astype(float))
    assert results.dtype == dtype
    np.testing.assert_allclose(results, expected, rtol=1000 * np.finfo(dtype).eps, atol=np.finfo(dtype).tiny * 1e8)


def test_a_stiff_defective_matrix_takes_steps_as_it_does_alone():
    a, times = np.array([[-350, 300], [-300, 250]], np.float32), np.array([1, 0.5, 0.1, 0, 0.25])
    for t, result in zip(times, jmf.expm(a, t=times), strict=True):
        assert error(result, np.exp(-50 * t) * (np.eye(2) + t * (a + 50 * np.eye(2)))) < 5e-3


@ROUTES
def test_shapes_and_failures_that_stay_alone(route):
    function = functools.partial(jmf.expm, hermitian=route)
    for shape in [(), (0,), (2, 3)]:
        result = jax.eval_shape(lambda a, t: function(a, t=t), np.ones((5, 2, 2), np.float32), np.ones(shape, complex))
        assert (result.shape, result.dtype) == ((*shape, 5, 2, 2), np.complex64)
    results = np.asarray(function([[[-1.0]], [[np.nan]]], t=[1, np.nan, 1e300, 0, 2]))[..., 0, 0]
    assert_no_result(np.append(results[:, 1], results[1]))
    np.testing.assert_allclose(results[[0, 2, 3, 4], 0], np.exp([-1, -np.inf, 0, -2]), rtol=1e-14)


@ROUTES
@pytest.mark.ci
def test_a_gradient_holds_a_few_results(route):
    gradient = jax.grad(lambda a, t: jnp.sum(jmf.expm(a, t=t, hermitian=route) ** 2), (0, 1))
    compiled = jax.jit(gradient).lower(np.eye(32), np.ones(2000)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 25 * 2000 * 32**2 * 8
    times = np.linspace(0, 1, 2000)
    in_matrix, in_times = compiled(np.eye(32), times)
    assert_close(in_matrix, 2 * times @ np.exp(2 * times) * np.eye(32))
    assert_close(in_times, 64 * np.exp(2 * times))
