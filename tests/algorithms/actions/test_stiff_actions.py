"""The actions on stiff problems, in nested modes, and on operators as people have them."""

import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax import lax
from jax.experimental import sparse

import jaxmatfun as jmf
from tests.support import reference
from tests.support.helpers import assert_close, assert_no_result, hermitian, nested_jvp, normal

N = 200
LAPLACIAN = (N + 1) ** 2 * (np.eye(N, k=1) - 2 * np.eye(N) + np.eye(N, k=-1))
DRIFT = (N + 1) * (np.eye(N, k=1) - np.eye(N, k=-1))
BUMP = np.exp(-((np.arange(N) - 50) ** 2) / 50)
M, B = np.array([[2.0, 1], [1, 3]]), np.array([1.0, -0.5])


@functools.partial(jax.jit, static_argnames=("hermitian", "max_products"))
def with_slope(a, b, t, **options):
    """The result, and by reverse mode the derivative of its sum in a factor of A."""
    result, pullback = jax.vjp(lambda s: jmf.expm_multiply(lambda x: s * (a @ x), b, t, **options), 1.0)
    return result, *pullback(jnp.ones_like(result))


@pytest.mark.parametrize(
    ("drift", "t", "options"),
    [(0, 1.0, {"hermitian": True, "max_products": 5000}), (10, 0.1, {})],
    ids=["heat", "drift"],
)
def test_diffusion_takes_about_the_root_of_the_norm(drift, t, options):
    a = LAPLACIAN + drift * DRIFT
    result, slope = with_slope(a, BUMP, t, **options)
    expected = scipy.linalg.expm(t * a) @ BUMP
    # Rounding A moves the exponent by 1e-11.
    assert_close(result, expected, 1e-10)
    assert_close(slope, t * np.sum(a @ expected), 1e-9)
    assert_no_result(np.append(*with_slope(a, BUMP, 1e6, **options)))


def test_a_small_rate_matrix_whose_rates_span_ten_orders():
    def moved(k):
        return jmf.expm_multiply(jnp.array([[-k, 1e4], [k, -1e4]]), np.array([1.0, 0]))[1]

    assert_close(jax.grad(moved)(1.0), 1e4 / (1e4 + 1) ** 2, 1e-11)
    chain = jmf.expm_multiply([[-1e8, 0], [1e8, -0.01]], [1.0, 0])
    assert_close(chain[1], np.exp(-0.01) / (1 - 1e-10))


def test_a_logarithm_uses_all_of_its_products_and_then_has_no_gradient_either():
    run = jax.jit(jax.value_and_grad(lambda s: jmf.funm_multiply(jnp.diag(jnp.array([s, 1])), np.ones(2), jnp.log)[0]))
    value, slope = run(3e-6)
    assert_close(value, np.log(3e-6), 1e-10)
    assert_close(slope, 1 / 3e-6, 1e-8)
    assert_no_result(np.array(run(1e-7)))


def test_a_long_diffusion_within_given_bounds():
    laplacian = np.array([[1.0, -1], [-1, 1]])
    result = jmf.funm_multiply(laplacian, [1.0, 0], lambda x: jnp.exp(-1e4 * x), bounds=(0, 2), max_products=1500)
    assert_close(result, np.full(2, 0.5), 1e-11)


@pytest.mark.slow
def test_a_high_derivative_keeps_half_of_its_digits_or_is_nan():
    e, b = hermitian(0, 2, 2), np.ones(2)

    @jax.jit
    def derivatives(a):
        series = jmf.taylor(lambda a: jmf.funm_multiply(a, b, jnp.tanh)[:, None], [a, e, *[0 * e] * 6])
        return jnp.stack(series)[..., 0]

    for scale in (1, 30):
        a = np.diag([0.3, scale])
        found = np.asarray(derivatives(a))
        assert np.isfinite(found[:3]).all()
        for result, expected in zip(found, reference.taylor(mpmath.tanh, [a, e], 7), strict=True):
            if np.isfinite(result).any():
                assert_close(result, expected @ b, 1.5e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["general", "hermitian", "funm"])
def test_forward_over_reverse_over_forward(name):
    def action(s):
        if name == "funm":
            return jmf.funm_multiply(lambda x: s * M @ x, B, jnp.exp, max_products=60)
        return jmf.expm_multiply(lambda x: s * M @ x, B, hermitian=name == "hermitian", max_products=60)

    assert_close(jax.jit(jax.jacfwd(jax.jacrev(jax.jacfwd(action))))(0.0), M @ M @ M @ B)


@pytest.mark.parametrize("route", [False, True])
def test_a_series_of_a_higher_order_than_any_step_s_degree(route):
    def action(s):
        return jmf.expm_multiply(lambda x: s[0, 0] * M @ x, B, hermitian=route)[:, None]

    terms = np.asarray(jmf.taylor(action, np.eye(25)[1].reshape(25, 1, 1)))[..., 0]
    for k, term in enumerate(terms):
        assert_close(term, np.linalg.matrix_power(M, k) @ B / float(mpmath.factorial(k)), 1e-12, label=k)


SPARSE = {name: getattr(scipy.sparse, name) for name in ("csr_array", "csc_matrix", "dia_array", "lil_array")}
SPARSE |= {name: getattr(sparse, name).fromdense for name in ("COO",)}
SPARSE |= {"CSR": sparse.csr_fromdense, "CSC": lambda a: sparse.csr_fromdense(a.T).T}


@pytest.mark.parametrize("kind", SPARSE)
def test_every_sparse_format(kind):
    a = (LAPLACIAN + 100 * DRIFT) / N**2
    assert_close(jmf.expm_multiply(SPARSE[kind](a), BUMP), scipy.linalg.expm(a) @ BUMP)


def test_an_operator_of_lineax_on_a_pytree():
    def oscillator(state):
        return {"x": state["v"], "v": -4 * state["x"]}

    start = {"x": jnp.array([1.0, 2]), "v": jnp.zeros(2)}
    operator = pytest.importorskip("lineax").FunctionLinearOperator(oscillator, jax.eval_shape(lambda: start))
    result = jmf.expm_multiply(operator, start, np.array([0.5, 1]))
    assert_close(result["x"], np.outer(np.cos([1, 2]), [1, 2]))
    assert_close(result["v"], np.outer(-2 * np.sin([1, 2]), [1, 2]))


def test_an_operator_s_products_ask_for_full_precision():
    a = np.ones((3, 3), np.float32)
    text = jax.jit(lambda a, b: jmf.expm_multiply(lambda x: a @ x, b)).lower(a, a[0]).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("bits", [10, 7], ids=["TF32", "bfloat16"])
def test_an_operator_that_rounds_coarsely_is_right_to_that_precision(bits):
    @jax.jit
    def run(a, b):
        def operator(x):
            return lax.reduce_precision(a, 8, bits) @ lax.reduce_precision(x, 8, bits)

        return jmf.expm_multiply(operator, b, hermitian=True), jmf.funm_multiply(operator, b, jnp.exp)

    for seed in range(8):
        a, b = hermitian(seed, 32, 32, dtype=np.float32) / 4, normal(seed, 32, 4, dtype=np.float32)
        for result in run(a, b):
            assert_close(result, scipy.linalg.expm(a) @ b, 8 * 2.0**-bits)


def test_an_operator_s_arrays_are_freed():
    def call(seed):
        a = jnp.asarray(normal(seed, 5, 5))
        jmf.expm_multiply(jax.jit(lambda x: a @ x), np.ones(5))
        return weakref.ref(a)

    references = [call(seed) for seed in range(3)]
    gc.collect()
    assert [reference() for reference in references] == [None] * 3


def test_a_matrix_that_is_closed_over_is_hidden_from_constant_folding():
    a = scipy.sparse.csr_array(LAPLACIAN / N**2)
    text = jax.jit(lambda b: nested_jvp(lambda b: jmf.expm_multiply(a, b), b, b)).lower(BUMP).as_text()
    assert text.count("optimization_barrier") >= 3


@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, scipy.sparse.coo_array, np.asarray])
def test_rate_matrices_far_from_normal_and_with_rows_of_any_length(kind):
    births = np.diag(np.full(N - 1, 30.0), -1) + np.diag(np.arange(1.0, N), 1)
    scattered = np.abs(normal(0, N, N)) * (normal(1, N, N) > 2)
    for jumps, t in ((births, 30), (scattered, 3), (-scattered, -3), (scattered, -0.5)):
        q = jumps - np.diag(jumps.sum(0))
        assert_close(jmf.expm_multiply(kind(q), BUMP, float(t)), scipy.linalg.expm(t * q) @ BUMP, 3e-12)
