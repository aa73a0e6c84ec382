"""A user's f on the Hermitian route, and divided differences."""

import functools
import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax

import jaxmatfun as jmf
from tests.support import reference
from tests.support.helpers import (
    all_orders,
    assert_close,
    assert_exact,
    assert_no_result,
    hermitian,
    nested_jvp,
    normal,
    with_spectrum,
)


@jax.custom_jvp
def own_sine(x):
    return lax.stop_gradient(jnp.sin(x))


@jax.custom_jvp
def own_cosine(x):
    return lax.stop_gradient(jnp.cos(x))


own_sine.defjvps(lambda t, _, x: own_cosine(x) * t)
own_cosine.defjvps(lambda t, _, x: -own_sine(x) * t)


def with_control_flow(x):
    cube = lax.fori_loop(0, 2, lambda _, y: y * x, x)
    doubled = lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, 2 * s[1]), (0, cube))[1]
    return lax.cond(x > -5, jnp.sin, jnp.cos, doubled / 8)


AROUND_ZERO = [np.zeros((3, 3)), np.diag([-1e-9, 0, 1.5]), with_spectrum([-1, -0.9, 0.3])]
POSITIVE = [np.eye(3), with_spectrum([0.2, 1, 1 + 1e-7]), with_spectrum([0.5, 0.56, 0.63])]
CASES = {
    "softplus": (jax.nn.softplus, lambda x: mpmath.log1p(mpmath.exp(x)), AROUND_ZERO),
    "sigmoid": (jax.nn.sigmoid, mpmath.sigmoid, AROUND_ZERO),
    "gelu": (functools.partial(jax.nn.gelu, approximate=False), lambda x: x * mpmath.ncdf(x), AROUND_ZERO),
    "custom rules that name each other": (own_sine, mpmath.sin, AROUND_ZERO),
    "control flow": (with_control_flow, lambda x: mpmath.sin(x**3 / 2), AROUND_ZERO),
    "phase": (lambda x: jnp.exp(-3j * x), lambda x: mpmath.exp(-3j * x), AROUND_ZERO),
    "arctan": (jnp.arctan, mpmath.atan, AROUND_ZERO),
    "square": (lambda x: x**2.0, lambda x: x**2, AROUND_ZERO),
    "entropy": (lambda x: jax.scipy.special.xlogy(x, x), lambda x: x * mpmath.log(x), POSITIVE),
    "cancelling": (lambda x: 1 - jax.nn.sigmoid(30 * x), lambda x: mpmath.sigmoid(-30 * x), POSITIVE[:1]),
    "cold": (
        lambda x: jax.nn.sigmoid(-1e4 * x),
        lambda x: mpmath.sigmoid(-1e4 * x),
        [
            np.diag([-400, 399.9, 400]),
            np.diag([-1e-4, 2e-5, 3]),
            np.diag([-0.01, 0.01, 0.0100001]),
            np.diag([-1, 1, 1 + 1e-9]),
        ],
    ),
    "a bump between two eigenvalues": (
        lambda x: jnp.sin(x) + jnp.exp(-1e4 * x * x),
        lambda x: mpmath.sin(x) + mpmath.exp(-1e4 * x * x),
        [np.diag([0, 0.15, 0.16])],
    ),
    "flat": (
        lambda x: x**24,
        lambda x: x**24,
        [np.diag([0, 1e-9, 1]), np.diag([1e-5, 1e-4, 1]), np.diag([0.01, 0.03, 1]), with_spectrum([0, 0, 1])],
    ),
    "relu": (
        jax.nn.relu,
        lambda x: max(x, 0 * x),
        [
            np.diag([-1e-9, 2e-9, 1]),
            np.diag([-1, 1, 1 + 1e-9]),
            1e-20 * np.diag([-1, 2, 2]),
            with_spectrum([-1, -1, 1]),
        ],
    ),
    "clip": (
        lambda x: jnp.clip(x, 0.5, 2) ** 2,
        lambda x: min(max(x, 0.5), 2) ** 2 + 0 * x,
        [np.diag([0.49, 0.51, 0.511]), np.diag([0.1, 1, 3]), np.diag([0.5 + 1e-9, 0.5 + 2e-9, 1])],
    ),
}


@functools.cache
def spectral(f):
    return functools.partial(jmf.funm, f=f, hermitian=True)


@pytest.mark.parametrize("case", CASES)
def test_derivatives_of_a_user_s_function_match_mpmath(case):
    f, exact, matrices = CASES[case]
    order = 3 if case in ("sigmoid", "cold", "flat", "relu") else 2
    for a in matrices:
        assert_exact(spectral(f), exact, a, order=order, growth=20, floor=1e-2, hermitian_directions=True)


def test_float32_is_kept_whatever_f_closes_over():
    a = with_spectrum([1e-3, 1e-3, 2e-3], dtype=np.float32)
    function = spectral(lambda x: np.float64(2) * jnp.log(x))
    assert function(a).dtype == np.float32
    assert_exact(function, lambda x: 2 * mpmath.log(x), a, order=2, tolerance=2e-6, growth=5, hermitian_directions=True)


def test_where_f_has_no_value_it_has_no_derivative():
    for result in all_orders(spectral(jnp.log))(-np.eye(3), *hermitian(0, 2, 3, 3)):
        assert_no_result(result)


def test_a_changed_global_is_seen_and_an_unchanged_function_is_not_compiled_again(caplog):
    settings = {"rate": 1.0}
    f = lambda x: jnp.exp(settings["rate"] * x)  # noqa: E731
    for settings["rate"] in (1.0, 2.0):
        assert_close(jmf.funm(np.eye(2), f, hermitian=True), np.exp(settings["rate"]) * np.eye(2))
    with jax.log_compiles():
        jmf.funm(np.eye(2), lambda x: jnp.exp(2.0 * x), hermitian=True)
    assert "Compiling" not in caplog.text


def test_a_jitted_function_may_close_over_an_array_or_a_traced_value():
    def trace(rate):
        return jmf.trace_funm(np.diag([1.0, 2]), jax.jit(lambda x: jnp.exp(rate * x)), hermitian=True)

    for rate in (0.5, 1.5):
        assert_close(trace(jnp.asarray(rate)), np.exp(rate) + np.exp(2 * rate))
        assert_close(jax.grad(trace)(rate), np.exp(rate) + 2 * np.exp(2 * rate))


@pytest.mark.parametrize("options", [{"hermitian": True}, {"method": "schur"}, {"method": "contour"}], ids=str)
class TestParameters:
    A, E, W = with_spectrum([1, 1, 1.6]), hermitian(1, 3, 3), normal(2, 3, 3)

    @pytest.mark.slow
    def test_mixed_second_derivatives_in_both_modes(self, options):
        def loss(v, evolve):
            return jnp.sum(self.W * evolve(self.A + v[0] * self.E, v[1], v[2])).imag

        def by_funm(a, t, weight):
            return jmf.funm(a, lambda x: weight * jnp.exp(-1j * t * x), **options)

        v = np.array([0, 0.7, 1.3])
        expected = jax.jit(jax.hessian(functools.partial(loss, evolve=lambda a, t, w: w * jmf.expm(-1j * t * a))))(v)
        ours = functools.partial(loss, evolve=by_funm)
        for hessian in [jax.hessian(ours)] + [jax.jacrev(jax.jacrev(ours))] * ("hermitian" in options):
            assert_close(jax.jit(hessian)(v), expected)

    @pytest.mark.slow
    def test_a_weight_of_zero_does_not_hide_its_function(self, options):
        a = with_spectrum([0.2, 1, 3] if "contour" not in options.values() else [1, 1.3, 2])

        def slope(w):
            return nested_jvp(lambda m: jmf.funm(m, lambda x: x + w * jnp.log(x), **options), a, self.E)

        expected = np.sum(self.W * reference.frechet(mpmath.log, a, self.E)[1].real)
        assert_close(jax.jit(jax.grad(lambda w: jnp.sum(self.W * slope(w))))(0.0), expected, 1e-12)

    @pytest.mark.slow
    def test_vmap_over_a_parameter(self, options):
        times = np.array([0.0, 0.5, 2.0])
        results = jax.vmap(lambda t: jmf.funm(self.A, lambda x: jnp.cos(t * x), **options))(times)
        assert_close(results, jmf.cosm(times[:, None, None] * self.A))


def test_a_network_s_weights_get_their_hessian_vector_product_over_a_batch():
    weights, direction = ({"in": normal(s, 5), "bias": normal(s + 1, 5), "out": normal(s + 2, 5)} for s in (0, 3))
    a, target = np.stack([np.eye(3), with_spectrum([0, 0, 2])]), normal(6, 2, 3, 3)
    values, vectors = np.linalg.eigh(a)

    def network(w, x):
        return jnp.tanh(w["in"] * x + w["bias"]) @ w["out"]

    def by_funm(w):
        return jmf.funm(a, functools.partial(network, w), hermitian=True)

    def by_fixed_eigenvectors(w):
        return (vectors * network(w, values[..., None])[:, None]) @ vectors.swapaxes(1, 2)

    def product(layer):
        gradient = jax.grad(lambda w: jnp.sum((layer(w) - target) ** 2))
        return jax.jit(lambda: jax.jvp(gradient, (weights,), (direction,)))()

    jax.tree.map(assert_close, product(by_funm), product(by_fixed_eigenvectors))


@pytest.mark.slow
def test_a_third_derivative_in_a_parameter_and_the_matrix_in_reverse_mode():
    a, e = with_spectrum([1, 1, 2]), hermitian(0, 3, 3)

    def third(function):
        inner = jax.grad(lambda t, s: function(a + s * e, t)[0, 1])
        return jax.jit(jax.grad(jax.grad(inner, argnums=1)))(0.7, 0.0)

    ours = third(lambda m, t: jmf.funm(m, lambda x: jnp.sin(t * x), hermitian=True))
    assert_close(ours, third(lambda m, t: jmf.sinm(t * m)))


class TestDividedDifference:
    @staticmethod
    def exact(f, points):
        """The corner of f of a bidiagonal matrix."""
        return reference.frechet(f, np.diag(points) + np.eye(len(points), k=1), digits=400)[0][0, -1]

    @pytest.mark.parametrize("count", [1, 2, 4, 7])
    def test_repeated_close_and_distant_points(self, count):
        gaps = np.array([0, 1e-14, 1e-7, 1e-2, 0.1, 0.3, 1])
        points = 1 + gaps[:, None] * np.array([0, 2, 0, 1, 3, 1, 4])[:count] + 0.5
        for result, row in zip(jmf.divided_difference(jnp.log, points), points, strict=True):
            assert_close(result, self.exact(mpmath.log, row), 1e-15 * 6**count)

    def test_complex_points(self):
        points = np.array([1j, 1j + 1e-9, 2 - 1j])
        assert_close(jmf.divided_difference(jnp.exp, points), self.exact(mpmath.exp, points))

    def test_the_derivative_in_a_point_repeats_it(self):
        gradient = jax.grad(lambda x: jmf.divided_difference(jnp.exp, x))(np.array([0.5, 0.5, 0.5]))
        assert_close(gradient, np.full(3, np.exp(0.5) / math.factorial(3)))
