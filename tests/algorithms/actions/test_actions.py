"""Matrix functions applied to vectors, and the φ functions."""

import functools
import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental import checkify
from jax.experimental.sparse import BCOO, BCSR

import jaxmatfun as jmf
from tests.support import reference
from tests.support.helpers import (
    assert_close,
    assert_exact,
    assert_no_result,
    hermitian,
    jordan,
    nested_jvp,
    normal,
    similar_to,
    with_spectrum,
)

ROUTES = pytest.mark.parametrize("route", [False, True], ids=["general", "hermitian"])
B, (E, V, W) = normal(0, 4), hermitian(1, 3, 4, 4)


def lattice(potential, x):
    return potential * x + sum(jnp.roll(x, shift, axis) for shift in (1, -1) for axis in (0, 1))


def lattice_matrix(potential):
    return jax.jacfwd(functools.partial(lattice, potential))(potential).reshape(potential.size, -1)


def as_function(a):
    """A small matrix itself would take the dense exponential."""
    return lambda x: a @ x


def by_eigh(f, a, b):
    values, vectors = np.linalg.eigh(a)
    return vectors @ (f(values) * (vectors.conj().T @ b))


@ROUTES
class TestExponential:
    @pytest.mark.ci
    def test_a_stencil_from_no_time_to_a_long_one(self, route):
        potential, b = normal(0, 2, 12, 12)
        run = jax.jit(lambda t: jmf.expm_multiply(functools.partial(lattice, potential), b, t, hermitian=route))
        for t in (0, 1e-9, -3j, -200j, 7, -60, -20j - 4):
            expected = by_eigh(lambda x, t=t: np.exp(t * x), lattice_matrix(potential), b.ravel())
            assert_close(run(complex(t)).ravel(), expected, 1e-14 * (1 + 5 * abs(t)), label=t)

    def test_times_in_any_order_and_direction(self, route):
        a, times = hermitian(0, 6, 6), np.array([3j, 0, -150j, 0.1, 150j, 40j, -2, 9 + 9j, 3j, -0.3])
        for t, result in zip(
            times, jmf.expm_multiply(as_function(a), np.eye(6)[:, :2], times, hermitian=route), strict=True
        ):
            assert_close(result, by_eigh(lambda x, t=t: np.exp(t * x)[:, None], a, np.eye(6)[:, :2]), 1e-12, label=t)

    @pytest.mark.ci
    def test_derivatives_at_zero_at_repeats_and_on_an_eigenvector(self, route):
        run = jax.jit(
            lambda a, b: [
                nested_jvp(lambda a: jmf.expm_multiply(as_function(a), b, hermitian=route), a, *(E, V, W)[:k])
                for k in (1, 3)
            ]
        )
        last = np.eye(4) if route else similar_to(jordan(0, 4))
        for a, b in (
            (np.zeros((4, 4)), B),
            (with_spectrum([1, 1, -7, -7]), B),
            (np.diag([1.0, 2, 3, 4]), np.eye(4)[0]),
            (last, B),
        ):
            for result, expected in zip(run(a, b), reference.frechet(mpmath.exp, a, E, V, W)[1::2], strict=True):
                assert_close(result, expected @ b, 2e-13)

    @pytest.mark.slow
    @pytest.mark.parametrize("modes", ["fr", "rr"])
    def test_a_hessian_in_the_operator_the_vector_and_the_times(self, route, modes):
        def loss(v, action):
            return jnp.sum(
                abs(action(E + v[0] * V, B + v[1] * W[0], -1j * v[2] * np.array([0, 40.0, 1]) + v[3]) - W[:3]) ** 2
            )

        def dense(a, b, times):
            return jmf.expm(times[:, None, None] * a) @ b

        def ours(a, b, times):
            return jmf.expm_multiply(lambda x: a @ x, b, times, hermitian=route, max_products=2000)

        point, outer = np.array([0, 0, 1.0, 0]), jax.jacfwd if modes == "fr" else jax.jacrev
        expected = jax.jit(jax.hessian(functools.partial(loss, action=dense)))(point)
        assert_close(jax.jit(outer(jax.grad(functools.partial(loss, action=ours))))(point), expected, 1e-11)

    @pytest.mark.ci
    def test_under_vmap_a_member_past_the_limit_fails_alone(self, route):
        def loss(scale):
            return jmf.expm_multiply(as_function(scale * E), B, 1j, hermitian=route)[0].real

        scales = np.array([0.1, 400, 1e9, np.nan])
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss)))(scales)
        assert_no_result(np.append(values[2:], slopes[2:]))
        for scale, value, slope in zip(scales[:2], values, slopes, strict=False):
            expected = reference.frechet(mpmath.cos, scale * E, E)
            assert_close(value, (expected[0] @ B)[0], 1e-11)
            assert_close(slope, (expected[1] @ B)[0], 1e-11)

    @pytest.mark.ci
    @pytest.mark.parametrize("kind", [BCOO, BCSR])
    def test_sparse_matrices_and_the_gradient_in_their_entries(self, route, kind):
        n = 130  # a smaller matrix takes the dense exponential
        ring = np.eye(n) + np.roll(np.eye(n), 1, 0) + np.roll(np.eye(n), -1, 0)
        arrow = np.maximum(np.eye(n), np.eye(n)[0] + np.eye(n)[0, :, None])
        arrow[3, 4] = arrow[2, 1] = arrow[3, 2] = 1
        arrow[1, 0] = 0
        b = normal(1, n, 2)
        run = jax.jit(
            jax.value_and_grad(lambda a: jnp.sum(jmf.expm_multiply(a, b, hermitian=route) ** 2), allow_int=True)
        )
        for pattern in (ring, arrow):
            a = pattern * normal(0, n, n)
            value, gradient = run(kind.fromdense(a))
            expected, dense = jax.value_and_grad(lambda a: jnp.sum((jmf.expm(a, hermitian=route) @ b) ** 2))(a)
            assert_close(value, expected)
            assert_close(gradient.data, dense[pattern != 0])

    def test_a_gradient_s_memory_grows_as_the_root_of_the_limit(self, route):
        def loss(potential):
            operator = functools.partial(lattice, potential)
            return jnp.sum(jmf.expm_multiply(operator, potential, hermitian=route, max_products=20_000))

        # A level potential v is an eigenvector, so each site adds v exp(v + 4) to the loss.
        level = np.full((300, 300), 0.5)
        gradient = jax.jit(jax.grad(loss)).lower(level).compile()
        assert gradient.memory_analysis().temp_size_in_bytes < 250 * level.nbytes
        assert_close(gradient(level), (1 + level) * np.exp(level + 4))


def test_a_lindbladian_on_a_density_matrix_in_single_precision():
    h, jump = hermitian(0, 3, 3, dtype=np.complex64), np.eye(3, k=1, dtype=np.complex64)

    def lindbladian(rho):
        decay = jump.conj().T @ jump
        return -1j * (h @ rho - rho @ h) + jump @ rho @ jump.conj().T - (decay @ rho + rho @ decay) / 2

    start = np.diag([0, 0, 1]).astype(np.float32)
    result = jmf.expm_multiply(lindbladian, start, 5.0)
    matrix = np.stack([lindbladian(unit).ravel() for unit in np.eye(9).reshape(9, 3, 3)], axis=1)
    assert result.dtype == np.complex64
    assert_close(result.ravel(), scipy.linalg.expm(5 * matrix) @ start.ravel(), 1e-5)


class TestFunction:
    @pytest.mark.parametrize(
        ("f", "shift"),
        [
            (lambda x: jax.nn.sigmoid(-20 * x), 0),
            (jnp.sqrt, None),
            (lambda x: jnp.exp(-3j * x), 0),
            (lambda x: jnp.exp(-30 * x), 0),
        ],
        ids=["Fermi", "root at condition 1000", "complex", "steep"],
    )
    def test_a_stencil_whose_bounds_are_found(self, f, shift):
        potential, b = normal(0, 2, 12, 12)
        if shift is None:
            potential = potential - np.linalg.eigvalsh(lattice_matrix(potential))[0] + 0.01
        result = jmf.funm_multiply(functools.partial(lattice, potential), b, f)
        assert_close(result.ravel(), by_eigh(f, lattice_matrix(potential), b.ravel()), 1e-12)

    def test_derivatives_from_a_point_spectrum_to_a_wide_one(self):
        run = jax.jit(
            lambda a, b: [nested_jvp(lambda a: jmf.funm_multiply(a, b, jnp.tanh), a, *(E, V)[:k]) for k in range(3)]
        )
        for size in (0, 1e-12, 0.01, 0.3, 0.6, 5):
            for a, b in ((size * with_spectrum([1, 1, -1, 0.2]), B), (size * np.diag([1.0, 2, 3, 4]), np.eye(4)[0])):
                for k, (result, expected) in enumerate(
                    zip(run(a, b), reference.frechet(mpmath.tanh, a, E, V), strict=True)
                ):
                    assert_close(
                        result, expected @ b, 1e-14 * 50**k, floor=1e-13 + (k > 0), label=f"{size}, order {k}:"
                    )

    @pytest.mark.ci
    def test_a_hessian_in_what_the_operator_and_f_close_over(self):
        a = with_spectrum([0.5, 0.5, 2, 3])

        def loss(v, action):
            return W[0] @ action(a + v[0] * E, lambda x: x + v[1] * jnp.log(x))

        ours = functools.partial(loss, action=lambda a, f: jmf.funm_multiply(lambda x: a @ x, B, f))
        dense = functools.partial(loss, action=lambda a, f: jmf.funm(a, f, hermitian=True) @ B)
        assert_close(*(jax.jit(jax.hessian(function))(np.zeros(2)) for function in (ours, dense)), 1e-12)

    def test_a_root_of_few_eigenvalues_far_apart(self):
        root = jax.jit(lambda a: jmf.funm_multiply(a, B, jnp.sqrt))
        for lowest in (1e-3, 1e-5):
            spectrum = np.array([lowest, lowest, 1, 1])
            assert_close(root(np.diag(spectrum)), np.sqrt(spectrum) * B, 1e-12)

    def test_a_gradient_through_a_compiled_bank_of_filters(self):
        spectrum, rates = np.array([1.0, 2, 3, 4]), np.array([-3.0, 2, 5])

        def one(rate, b):
            return jmf.funm_multiply(np.diag(spectrum), b, lambda x: jnp.cos(rate * x), bounds=(0.9, 4.1))

        bank = jax.jit(jax.vmap(one, (0, None)))
        of_rates, of_b = jax.jit(jax.grad(lambda *xs: jnp.sum(bank(*xs)), (0, 1)))(rates, B)
        assert_close(of_rates, -np.sin(np.outer(rates, spectrum)) @ (spectrum * B))
        assert_close(of_b, np.cos(np.outer(rates, spectrum)).sum(axis=0))

    def test_given_bounds_are_used_and_checked(self):
        a = with_spectrum([1, 2, 3, 4])
        run = jax.jit(lambda bounds: jmf.funm_multiply(a, B, jnp.log, bounds=bounds))
        assert_close(run((1.0, 4.0)), by_eigh(np.log, a, B))
        for bounds in ((1.0, 3.9), (-1.0, 4.0)):
            assert_no_result(run(bounds))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: jmf.expm_multiply(as_function(E), B, 1e3j, hermitian=True, max_products=100),
            "more than max_products",
        ),
        (lambda: jmf.expm_multiply(lambda x: (E + 1e-8 * np.eye(4, k=1)) @ x, B, hermitian=True), "not Hermitian"),
        (lambda: jmf.expm_multiply(lambda x: E @ x + 1, B), "not linear"),
        (lambda: jmf.funm_multiply(E, B, jnp.abs, max_products=500), "does not converge"),
    ],
)
def test_a_failure_is_nan_with_a_message(call, message):
    error, result = checkify.checkify(call)()
    assert_no_result(result)
    assert message in error.get()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jmf.expm_multiply(E, np.ones(3)), ValueError, r"B must have shape \(4,\)"),
        (lambda: jmf.expm_multiply(np.ones((2, 4, 4)), B), ValueError, "jax.vmap"),
        (lambda: jmf.expm_multiply(lambda x: x[1:], B), ValueError, "keep the shape"),
        (lambda: jmf.expm_multiply(jnp.real, B, 1j), TypeError, "imaginary part"),
        (lambda: jmf.expm_multiply(lambda x: [x["a"]], {"a": B}), ValueError, "keep the structure"),
        (lambda: jmf.expm_multiply(E, B, E), ValueError, "one axis"),
        (lambda: jmf.expm_multiply(E, B, max_products=0), ValueError, "positive integer"),
        (lambda: jmf.funm_multiply(E, B, jnp.exp, bounds=(2, 1)), ValueError, "lower one first"),
        (lambda: jmf.phim(E, -1), ValueError, "between 0 and 20"),
        (lambda: jmf.phim(E, 1.5), TypeError, "must be an integer"),
    ],
)
def test_a_mistake_raises_an_error_that_names_its_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()


def exact_phi(k):
    return lambda z: mpmath.hyp1f1(1, k + 1, z) / math.factorial(k)


@ROUTES
class TestPhi:
    def test_derivatives_at_singular_tiny_and_stiff_matrices_match_mpmath(self, route):
        function = functools.partial(jmf.phim, k=2, hermitian=route)
        last = with_spectrum([0, 0, 5, -3]) if route else similar_to(jordan(0, 4))
        for a in (np.zeros((4, 4)), 1e-9 * E, 3 * E, np.diag([-1e6, -30, 0, 1]), last):
            assert_exact(function, exact_phi(2), a, order=2, hermitian_directions=route)

    def test_a_sequence_on_a_batch_with_its_gradient(self, route):
        a, ks = 2 * hermitian(0, 2, 4, 4, dtype=complex), (3, 0, 1)
        results, pullback = jax.vjp(lambda a: jmf.phim(a, ks, hermitian=route), a)
        exact = [reference.frechet(exact_phi(k), a[1], E) for k in ks]
        for result, (value, _) in zip(results, exact, strict=True):
            assert_close(result[1], value)
        (gradient,) = pullback(tuple(k + 0 * a + W for k in ks))
        assert_close(
            np.sum(gradient[1] * E), sum(np.sum((k + W) * slope) for k, (_, slope) in zip(ks, exact, strict=True))
        )
