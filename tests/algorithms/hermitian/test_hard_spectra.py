"""Graded matrices, and functions whose terms cancel."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jaxmatfun as jmf
from tests.support import reference
from tests.support.helpers import (
    all_orders,
    assert_close,
    assert_exact,
    assert_no_result,
    hermitian,
    normal,
    on_hermitian,
    with_spectrum,
)


@functools.cache
def covariance_in_mixed_units():
    a = np.cov(pytest.importorskip("sklearn.datasets").load_breast_cancer().data.T).astype(np.float32)
    with mpmath.workdps(40):
        values, vectors = mpmath.eigsy(mpmath.matrix(a.tolist()))
        return a, np.array(values.tolist(), float)[:, 0], np.array(vectors.tolist(), float)


@pytest.mark.usefixtures("side")
@pytest.mark.parametrize(
    ("name", "f", "slope"),
    [
        ("logm", np.log, lambda x: 1 / x),
        ("invsqrtm", lambda x: x**-0.5, lambda x: -0.5 * x**-1.5),
        ("sqrtm", np.sqrt, lambda x: 0.5 / np.sqrt(x)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_covariance_of_real_data_in_float32(name, f, slope):
    (a, values, q), e = covariance_in_mixed_units(), hermitian(0, 30, 30, dtype=np.float32)
    loewner = (f(values)[:, None] - f(values)) / (values[:, None] - values + np.eye(30)) + np.diag(slope(values))
    value, derivative = all_orders(on_hermitian(getattr(jmf, name)))(a, e)
    assert_close(value, q * f(values) @ q.T, 3e-5)
    assert_close(derivative, q @ (loewner * (q.T @ e @ q)) @ q.T, 1e-4)


@pytest.mark.parametrize("count", [1, 40])
def test_a_graded_matrix_of_lower_rank_keeps_its_small_eigenvalue_and_its_null_space(count):
    x = normal(0, 4, 3) * np.array([1e-5, 1, 1e-5, 1e-2])[:, None]
    u, s, _ = np.linalg.svd(x, full_matrices=False)
    result = jmf.invsqrtm(np.tile(x @ x.T, (count, 1, 1)).astype(np.float32), semidefinite=True)
    assert_close(result[0], u / s @ u.T, 1e-4)


def phi(x):
    return jnp.expm1(x) / x


def guarded(x):
    return jnp.where(x == 0, 1, phi(jnp.where(x == 0, 1, x)))


def exact_phi(x):
    return mpmath.hyp1f1(1, 2, x)


BOTH_ROUTES = pytest.mark.parametrize("route", [True, pytest.param(False, marks=pytest.mark.slow)])
LAPLACIAN = np.array([[-1.0, 1, 0], [1, -2, 1], [0, 1, -1]])


class TestTermsThatCancel:
    @BOTH_ROUTES
    def test_a_removable_singularity_at_a_rounded_zero(self, route):
        slope = jax.jit(jax.grad(lambda s: jnp.trace(jmf.funm(LAPLACIAN + s * np.eye(3), phi, hermitian=route))))
        assert_close(slope(0.0), np.array(float(sum(mpmath.diff(exact_phi, x) for x in (0, -1, -3)))), 1e-12)

    @BOTH_ROUTES
    def test_the_same_in_a_trace_behind_a_guard(self, route):
        gradient = jax.jit(jax.grad(functools.partial(jmf.trace_funm, f=guarded, hermitian=route)))
        for x in (0, 1e-12, 1e-5):
            assert_close(
                gradient(np.diag([x, -1.0])), np.diag([float(mpmath.diff(exact_phi, y)) for y in (x, -1)]), 1e-12
            )

    @pytest.mark.slow
    def test_a_guard_at_an_exact_zero_in_a_jordan_block(self):
        assert_close(jmf.funm([[0.0, 1], [0, 0]], guarded), np.array([[1, 0.5], [0, 1]]))

    @pytest.mark.slow
    @pytest.mark.parametrize(
        ("f", "exact", "order"),
        [
            (guarded, exact_phi, 3),
            (jnp.sinc, mpmath.sincpi, 2),
            (lambda x: (1 - jnp.cos(x)) / x**2, lambda x: mpmath.sinc(x / 2) ** 2 / 2, 2),
        ],
        ids=["expm1(x)/x", "sinc", "a value that cancels too"],
    )
    def test_derivatives_at_every_distance_from_zero(self, f, exact, order):
        function, directions = all_orders(functools.partial(jmf.funm, f=f, hermitian=True)), hermitian(0, order, 3, 3)
        for x in np.geomspace(1e-17, 1, 18):
            a = np.diag([x, -2 * x, 0.8])
            for k, pair in enumerate(
                zip(function(a, *directions), reference.frechet(exact, a, *directions), strict=True)
            ):
                if k:
                    # The last f is ½ with a slope of 0.03. Its own rounding, 200 ε at 0.1, is on the scale of the ½.
                    assert_close(*pair, 1e-13 * 20**k, floor=0.1, label=f"x = {x}, order {k}:")

    def test_what_cannot_be_recovered_is_nan(self):
        function = functools.partial(jmf.funm, f=lambda x: jnp.where(x > 0, phi(x), 0), hermitian=True)
        assert_no_result(jax.jvp(function, (np.array([[1e-14]]),), (np.ones((1, 1)),))[1])


def test_third_derivatives_of_a_power_at_evenly_spaced_eigenvalues():
    function = functools.partial(jmf.powm, p=0.375, hermitian=True)
    for gap in np.geomspace(0.01, 0.3, 8):
        assert_exact(
            function,
            lambda x: x**0.375,
            with_spectrum(1 + gap * np.arange(4)),
            tolerance=4e-15,
            growth=4,
            hermitian_directions=True,
        )


@pytest.mark.ci
def test_a_second_derivative_holds_at_most_30_matrices():
    blocks = with_spectrum([0.1, 0.3, 0.7, 1.2]), *hermitian(0, 2, 4, 4)
    matrices = [np.kron(block, np.eye(250)) for block in blocks]
    second = jax.jit(
        lambda *xs: all_orders.__wrapped__(functools.partial(jmf.funm, f=jnp.tanh, hermitian=True))(*xs)[2]
    )
    compiled = second.lower(*matrices).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 30 * 8e6
    assert_close(compiled(*matrices), np.kron(reference.frechet(mpmath.tanh, *blocks)[2], np.eye(250)))
