"""The polar decomposition, and functions of singular values."""

import functools
import re

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg

import jaxmatfun as jmf
from tests.support import reference
from tests.support.helpers import all_orders, assert_close, assert_no_result, nested_jvp, normal, unitary


def with_singular_values(values, shape, dtype=np.float64, seed=0):
    (m, n), k = shape, len(values)
    return (unitary(seed, m, dtype)[:, :k] * np.asarray(values) @ unitary(seed + 1, n, dtype)[:k]).astype(dtype)


def by_dilation(odd, a, *directions):
    """The corner of an odd function of [[0, A], [Aᴴ, 0]], in mpmath."""
    m, n = a.shape

    def dilated(x):
        return np.block([[np.zeros((m, m)), x], [x.conj().T, np.zeros((n, n))]])

    return [y[:m, m:] for y in reference.frechet(odd, dilated(a), *map(dilated, directions))]


def sign_off_zero(x):
    return mpmath.sign(x.real) * (abs(x) > 1e-9)


def assert_matches(function, odd, a, order=2, tolerance=2e-14):
    directions = normal(5, order, *a.shape, dtype=a.dtype)
    for k, pair in enumerate(zip(all_orders(function)(a, *directions), by_dilation(odd, a, *directions), strict=True)):
        assert_close(*pair, tolerance * 8**k, floor=1e-2, label=f"order {k}:")


def isometry(a):
    return jmf.polar(a)[0]


def rotation(a):
    return jmf.polar(a, special=True)[0]


class TestPolar:
    @pytest.mark.parametrize("side", ["right", "left"])
    @pytest.mark.parametrize("shape", [(3, 3), (5, 2), (2, 5)])
    def test_it_is_scipy_s(self, shape, side):
        a = normal(0, *shape, dtype=complex)
        for result, expected in zip(jmf.polar(a, side), scipy.linalg.polar(a, side), strict=True):
            assert_close(result, expected)

    @pytest.mark.parametrize(
        ("shape", "dtype", "order"),
        [((3, 3), np.float64, 2), pytest.param((2, 4), np.complex128, 3, marks=pytest.mark.slow)],
    )
    def test_derivatives_at_repeated_singular_values_match_mpmath(self, shape, dtype, order):
        for values in ([1, 1, 1], [2, 2 + 1e-9, 0.5]):
            assert_matches(isometry, sign_off_zero, with_singular_values(values[: min(shape)], shape, dtype), order)

    @pytest.mark.parametrize("count", [2, 40])
    def test_float32_at_condition_3000(self, count):
        a = np.stack([with_singular_values([1, 0.02, 1 / 3000], (3, 3), np.float32, seed) for seed in range(count)])
        assert_close(isometry(a), np.stack([scipy.linalg.polar(x.astype(float))[0] for x in a]), 1e-4)

    @pytest.mark.parametrize(("shape", "dtype"), [((3, 3), np.float64), ((4, 2), np.complex64)])
    def test_many_tiny_matrices_of_every_scale_and_rank(self, shape, dtype):
        a, info = normal(0, 40, *shape, dtype=dtype), np.finfo(dtype)
        a[0], a[1], a[2] = np.eye(*shape), a[1] * (info.tiny * 1e10), a[2] * (info.max / 1e3)
        a[3, 0, 0] = np.nan
        u = np.asarray(isometry(a))
        assert_no_result(u[3])
        assert_close(
            np.delete(u, 3, 0), np.stack([scipy.linalg.polar(x)[0] for x in np.delete(a, 3, 0)]), 100 * info.eps
        )
        a[3], a[4] = 0, 1
        u, p = jmf.polar(a)
        assert_close(u.conj().mT @ u, np.broadcast_to(np.eye(shape[1]), p.shape), 30 * info.eps)
        assert_close(u[3:] @ p[3:], a[3:], 30 * info.eps)

    def test_the_nearest_rotation_of_planar_and_of_mirrored_points(self):
        left, right = (q * np.linalg.det(q) for q in (unitary(0, 3), unitary(1, 3)))
        e, v = normal(0, 2, 3, 3)
        for last in (0, -0.3):
            a = left * [1, 1, last] @ right
            r, dr, ddr = all_orders(rotation)(a, e, v)
            dv = all_orders(rotation)(a, v, e)[1]
            assert_close(r, left @ right)
            # RᵀR = I and the symmetry of RᵀA, differentiated in both directions, determine R's derivatives.
            for skew in (r.T @ dr, r.T @ ddr + dr.T @ dv):
                assert_close(skew, -skew.T)
            for symmetric in (dr.T @ a + r.T @ e, ddr.T @ a + dr.T @ v + dv.T @ e):
                assert_close(symmetric, symmetric.T)
        for values in ([1, 0, 0], [1, 0.5, -0.5]):
            r, dr, _ = all_orders(rotation)(left * values @ right, e, v)
            assert_close(np.linalg.det(r), np.array(1.0))
            assert_no_result(dr)

    @pytest.mark.slow
    def test_at_lower_rank_only_p_has_derivatives(self):
        x, y, dx, dy = normal(0, 4, 1), normal(1, 1, 3), normal(2, 4, 1), normal(3, 1, 3)

        def path(t):
            return (x + t * dx) @ (y + t * dy)

        def exact(t):
            return path(t).T @ path(t) / jnp.linalg.norm(path(t))

        u, p = jax.jit(lambda: nested_jvp(lambda t: jmf.polar(path(t)), 0.0, 1.0, 1.0))()
        assert_no_result(u)
        assert_close(p, nested_jvp(exact, 0.0, 1.0, 1.0))
        assert_close(jax.jit(jax.jacrev(lambda t: jmf.polar(path(t))[1]))(0.0), nested_jvp(exact, 0.0, 1.0))


def shrink(s):
    return jax.nn.relu(s - 0.7)


class TestSingularFunm:
    CASES = (
        pytest.param(jnp.tanh, mpmath.tanh, (4, 2), np.float64, 2, id="tall"),
        pytest.param(jnp.tanh, mpmath.tanh, (2, 4), np.complex128, 3, id="wide, third order", marks=pytest.mark.slow),
        pytest.param(shrink, lambda x: max(x - 0.7, 0 * x) + min(x + 0.7, 0 * x), (2, 2), np.float64, 2, id="kink"),
        pytest.param(
            lambda s: 1 / s,
            lambda x: 1 / x * (abs(x) > 1e-9),
            (3, 2),
            np.float64,
            2,
            id="inverse",
            marks=pytest.mark.slow,
        ),
    )

    @pytest.mark.parametrize(("f", "odd", "shape", "dtype", "order"), CASES)
    def test_derivatives_at_repeats_and_at_low_rank_match_mpmath(self, f, odd, shape, dtype, order):
        function = functools.partial(jmf.singular_funm, f=f)
        for values in ([1, 1], [1.2, 0.4], [1, 0], [0, 0]):
            assert_matches(function, odd, with_singular_values(values, shape, dtype), order)

    @pytest.mark.slow
    def test_a_hessian_in_the_matrix_and_a_parameter(self):
        a, e, w = with_singular_values([1, 1, 0], (5, 3), complex), *normal(0, 2, 5, 3, dtype=complex)

        def ridge(a, weight):
            return a @ jnp.linalg.inv(a.conj().T @ a + weight * np.eye(3))

        def loss(v, layer):
            return jnp.sum(abs(layer(a + v[0] * e + v[1] ** 2 * w, v[1]) - w) ** 2)

        ours = functools.partial(loss, layer=lambda a, weight: jmf.singular_funm(a, lambda s: s / (s * s + weight)))
        point = np.array([0, 0.5])
        assert_close(jax.jit(jax.hessian(ours))(point), jax.hessian(functools.partial(loss, layer=ridge))(point), 1e-12)

    def test_a_complex_valued_function(self):
        a = with_singular_values([1, 2], (2, 3))
        assert_close(
            jmf.singular_funm(a, lambda s: jnp.exp(1j * s)),
            with_singular_values(np.exp([1j, 2j]).real, (2, 3)) + 1j * with_singular_values(np.sin([1, 2]), (2, 3)),
        )


@pytest.mark.parametrize("function", [isometry, functools.partial(jmf.singular_funm, f=jnp.tanh)])
def test_one_svd_serves_a_hessian_vector_product_with_no_square_of_the_long_side(function):
    def product(a):
        return nested_jvp(jax.grad(lambda a: jnp.sum(function(a) ** 3)), a, a * a)

    text = jax.jit(product).lower(np.ones((97, 5))).compile().as_text()
    assert len(re.findall(r'custom_call_target="lapack_\w*gesdd', text)) == 1
    assert "97,97" not in text


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (0, 2, 3)])
def test_empty_input(shape):
    u, p = jmf.polar(np.zeros(shape))
    assert u.shape == jmf.singular_funm(np.zeros(shape), jnp.tanh).shape == shape
    assert p.shape == shape[:-2] + shape[-1:] * 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jmf.polar(np.ones(3)), r"shape \(..., m, n\)"),
        (lambda: jmf.polar(np.eye(2), "top"), "side must be one of"),
        (lambda: jmf.polar(np.ones((3, 2)), special=True), "real square"),
        (lambda: jmf.polar(1j * np.eye(2), special=True), "real square"),
    ],
)
def test_a_mistake_raises_an_error_that_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(("n", "dtype"), [(3, np.float32), pytest.param(4, np.complex128, marks=pytest.mark.slow)])
def test_many_tiny_unitary_matrices_are_their_own_polar_factors(n, dtype):
    q = np.linalg.qr(normal(0, 200, n, n, dtype=dtype))[0]
    assert_close(jmf.polar(q)[0], q, 10 * np.finfo(dtype).eps)


def test_a_dense_hessian_of_the_polar_factor_matches_its_products_with_vectors():
    """Its directions share the cotangent's block, whose shape the rare branch for a lower rank must keep."""
    a, e = normal(0, 2, 3, 3)
    gradient = jax.grad(lambda a: jnp.sum(jmf.polar(a)[0] ** 3))
    assert_close(np.tensordot(jax.jit(jax.jacfwd(gradient))(a), e), jax.jvp(gradient, (a,), (e,))[1], 1e-12)
