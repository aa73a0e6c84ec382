"""Covariances with channels that are dead, constant or far quieter than the rest."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import optax
import pytest

import jaxmatfun as jmf
from jaxmatfun._algorithms.linalg.eigh import rounding_share
from tests.support.helpers import assert_close, assert_exact, assert_no_result, hermitian, normal, with_spectrum

FUNCTIONS = {
    "invsqrtm": (jmf.invsqrtm, lambda x: 1 / mpmath.sqrt(x)),
    "logm": (jmf.logm, mpmath.log),
    "powm": (functools.partial(jmf.powm, p=-0.25), lambda x: x**-0.25),
    "funm": (functools.partial(jmf.funm, f=jnp.cos), mpmath.cos),
}


def covariance(h):
    centred = h - h.mean(0)
    return centred.T @ centred / len(h)


@pytest.mark.parametrize(
    ("name", "dtype", "order"),
    [
        ("invsqrtm", float, 2),
        pytest.param("logm", complex, 3, marks=pytest.mark.slow),
        pytest.param("powm", float, 4, marks=pytest.mark.slow),
        pytest.param("funm", complex, 2, marks=pytest.mark.slow),
    ],
)
def test_the_eigenvalues_that_a_cutoff_drops_still_enter_the_derivatives(name, dtype, order):
    (ours, f), a = FUNCTIONS[name], with_spectrum([2, 2, 0.7, 0.1, 0.1, -0.05], 0, dtype)
    cut = functools.partial(ours, semidefinite=True, rtol=0.1)
    assert_exact(cut, lambda x: f(x) if x.real > 0.2 else 0, a, order=order, hermitian_directions=True)


@pytest.mark.slow
def test_a_trace_with_a_cutoff_for_each_member_and_a_parameter():
    a, e, shares = with_spectrum([4, 1, 0.1, 0]), hermitian(1, 4, 4), np.array([0.5, 0.1, 0.01])

    def traces(t, p):
        return jmf.trace_funm(np.stack([a] * 3) + t * e, lambda x: jnp.log(p * x), semidefinite=True, rtol=shares)

    def by_eigenvalues(t, p):
        levels = jnp.linalg.eigvalsh(a + t * e)[::-1]
        return jnp.cumsum(jnp.log(p * levels[:3]))

    found, expected = (jax.jit(jax.hessian(f, (0, 1)))(0.0, 2.0) for f in (traces, by_eigenvalues))
    assert_close(np.array(found), np.array(expected), 1e-12)


def test_a_constant_column_whitens_to_zero_and_a_negative_eigenvalue_fails_alone():
    h = normal(0, 50, 5, dtype=np.float32)
    h[:, 2] = 0.1
    a = covariance(h)
    found = jmf.invsqrtm(np.stack([a, 0 * a, a - np.eye(5, dtype=a.dtype) / 99]), semidefinite=True, rtol=1e-6)
    assert_close(found[0] @ found[0], np.linalg.pinv(a.astype(float), 1e-6), 1e-5)
    assert not found[1].any()
    assert_no_result(found[2])


@pytest.mark.parametrize("quiet", [1e-14, pytest.param(1e-17, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "function",
    [
        functools.partial(jmf.invsqrtm, semidefinite=True),
        pytest.param(functools.partial(jmf.invsqrtm, hermitian=True), marks=pytest.mark.slow),
        pytest.param(functools.partial(jmf.powm, p=-0.5, hermitian=True), marks=pytest.mark.slow),
        pytest.param(functools.partial(jmf.funm, f=jax.lax.rsqrt, hermitian=True), marks=pytest.mark.slow),
    ],
)
def test_a_gradient_that_single_precision_can_hold_is_finite(function, quiet):
    units = np.array([1, 1, quiet, 1, 1, quiet])
    h = (normal(0, 40, 6) * units).astype(np.float32)
    found = jax.jit(jax.grad(lambda h: jnp.sum(jnp.sin(h @ function(covariance(h))))))(h)

    # This route divides by sums of roots alone, and in double precision has range to spare.
    exact = jax.jit(jax.grad(lambda h: jnp.sum(jnp.sin(h @ jmf.invsqrtm(covariance(h), hermitian=True)))))
    assert_close(found * units, exact(h.astype(float)) * units, 2e-5)


def after_relu(seed, units, dtype, samples=160):
    x, weights = normal(seed, samples, len(units), dtype=dtype), normal(seed + 1, len(units), len(units), dtype=dtype)
    h = x @ weights / len(units) ** 0.5
    h = np.where(h.real > 0, h, 0) * np.random.default_rng(seed).permutation(units)
    h = h - h.mean(0)
    return (h.conj().T @ h / samples).astype(dtype)


def whitening_error(a, root):
    """Each channel counts in its own units. A plain `eigh` leaves the quiet ones without a digit."""
    a, root = a.astype(complex), np.asarray(root, complex)
    return np.abs(root @ a @ root - np.diag(np.diag(a) != 0)).max()


@pytest.mark.parametrize(
    ("n", "dtype"),
    [
        (40, np.float32),
        pytest.param(9, np.float32, marks=pytest.mark.slow),
        pytest.param(65, np.complex128, marks=pytest.mark.slow),
    ],
)
def test_dead_and_quiet_channels_keep_their_digits(n, dtype, side):
    def channels(*small):
        return after_relu(len(small), np.r_[small, np.ones(n - len(small))], dtype)

    ridge = 1e-5 * np.eye(n, dtype=dtype)
    members = [
        channels(),
        channels(0) + ridge,
        channels(1e-14),
        channels(0, 1e-3, 1e-3, 1e-3),
        channels(0.1, 1e-3, 1e-6),
    ]
    for a, root in zip(members, jmf.invsqrtm(np.stack(members), semidefinite=True), strict=True):
        assert whitening_error(a, root) < 50 * np.finfo(dtype).eps


def graded_kinds(n, dtype):
    """Smooth and stepped units on correlations that are dense, banded, nearly none and all alike."""
    g, noise = np.random.default_rng(n), hermitian(n, n, n, dtype=dtype)
    correlations = [
        np.eye(n) + 0.5 * noise / np.linalg.norm(noise, 2),
        np.eye(n) + 0.4 * (np.eye(n, k=1) + np.eye(n, k=-1)),
        np.eye(n) + 1e-4 * noise,
        (1 + np.eye(n)) / 2,
    ]
    units = np.logspace(-12, 0, n), np.where(np.arange(n) % 2, 1e-9, 1), np.r_[1e-14, np.ones(n - 1)]
    return [(c * np.outer(*[g.permutation(d)] * 2)).astype(dtype) for c in correlations for d in units]


@pytest.mark.parametrize(
    ("n", "dtype"),
    [
        (44, np.float32),
        pytest.param(14, np.float32, marks=pytest.mark.ci),
        pytest.param(128, np.float64, marks=pytest.mark.slow),
        pytest.param(50, np.complex64, marks=pytest.mark.slow),
    ],
)
def test_one_matrix_keeps_its_digits_however_it_is_graded(n, dtype, side):
    root = jax.jit(functools.partial(jmf.invsqrtm, hermitian=True))
    for a in graded_kinds(n, dtype):
        assert whitening_error(a, root(a)) < 6 * rounding_share(n, dtype)


def test_a_graded_matrix_that_is_not_semidefinite_takes_a_plain_eigh():
    a = graded_kinds(44, np.float64)[0]
    a[np.argmax(np.diag(a)), :] += 1
    a = (a + a.T) / 2
    values, vectors = np.linalg.eigh(a)
    assert values[0] < -1
    assert_close(jmf.funm(a, jnp.tanh, hermitian=True), vectors * np.tanh(values) @ vectors.T)


@pytest.mark.parametrize("bad", [np.inf, np.nan])
def test_a_graded_matrix_that_is_not_finite_fails_alone(bad):
    a = np.stack(graded_kinds(44, np.float32)[:3])
    a[0, 0, 0] = a[1, 0, 1] = bad
    roots = jmf.invsqrtm(a, hermitian=True)
    assert_no_result(roots[:2])
    assert whitening_error(a[2], roots[2]) < 6 * rounding_share(44, np.float32)


def test_a_tiny_indefinite_matrix_keeps_the_signs_of_its_quiet_block():
    block = np.array([[-1, 1], [1, 2]])
    a, expected = np.zeros((3, 3), np.float32), np.eye(3)
    a[0, 0], a[1:, 1:], expected[1:, 1:] = 1, 1e-20 * block, (2 * block - np.eye(2)) / 13**0.5
    assert_close(jmf.signm(a, hermitian=True), expected, 1e-6)


@pytest.mark.parametrize("method", ["auto", "fast"])
def test_relu_features_with_a_ridge_are_whitened_as_eigh_does_it_or_better(method):
    root = jax.jit(functools.partial(jmf.invsqrtm, hermitian=True, method=method))
    for seed in range(10):
        g = np.random.default_rng(seed)
        h = np.maximum(g.random((256, 64)) @ g.standard_normal((64, 128)) / 4, 0).astype(np.float32)
        a = covariance(h) + np.float32(1e-5) * np.eye(128, dtype=np.float32)
        values, vectors = jnp.linalg.eigh(a)
        by_hand = whitening_error(a, vectors / np.sqrt(values) @ vectors.T)
        assert whitening_error(a, root(a)) < (2 * by_hand if method == "fast" else 3e-5)


@pytest.mark.slow
def test_a_batch_of_graded_matrices_that_are_regular_singular_and_indefinite():
    n, ridge = 40, 1e-4 * np.eye(40, dtype=np.float32)
    quiet, graded = (after_relu(0, u, np.float32) for u in (np.r_[[1e-5] * 4, np.ones(n - 4)], np.logspace(-15, 0, n)))
    low_rank = after_relu(0, np.r_[[1e-5] * (n - 6), np.ones(6)], np.float32, samples=13)
    ridged = after_relu(0, np.r_[0, np.ones(n - 1)], np.float32, samples=20) + ridge
    indefinite = quiet - np.diag(np.diag(quiet)) * 0.9
    roots = jmf.invsqrtm(np.stack([quiet, graded, low_rank, ridged, indefinite]), semidefinite=True)
    assert whitening_error(quiet, roots[0]) < 6e-6
    assert whitening_error(graded, roots[1]) < 6e-6
    assert_close(np.trace(np.asarray(roots[2], float) @ low_rank @ np.asarray(roots[2], float)), 12, 1e-4)
    assert whitening_error(ridged, roots[3]) < 3e-3
    assert_no_result(roots[4])


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [1e-5, pytest.param(None, marks=pytest.mark.slow)])
def test_a_network_that_whitens_dying_channels_trains(rtol):
    x = normal(0, 128, 6, dtype=np.float32)
    labels, optimiser = (x[:, 0] * x[:, 1] > 0).astype(np.float32), optax.adam(0.02)

    def loss(weights):
        h = jax.nn.gelu(x @ weights[0] + weights[1])
        white = (h - h.mean(0)) @ jmf.invsqrtm(covariance(h), semidefinite=True, rtol=rtol)
        return optax.sigmoid_binary_cross_entropy(white @ weights[2], labels).mean()

    def step(state, _):
        value, gradient = jax.value_and_grad(loss)(state[0])
        updates, moments = optimiser.update(gradient, state[1])
        return (optax.apply_updates(state[0], updates), moments), value

    weights = normal(1, 6, 16, dtype=np.float32) / 3, -np.arange(16, dtype=np.float32) / 2, np.zeros(16, np.float32)
    _, losses = jax.lax.scan(step, (weights, optimiser.init(weights)), length=400)
    assert np.isfinite(losses).all()
    # The loss jumps at each step where an eigenvalue crosses the cutoff, and rounding decides which steps those are.
    assert np.median(losses[-100:]) < 0.02


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rtol": 0.1, "hermitian": True}, "Pass semidefinite=True"),
        ({"rtol": 0.1, "semidefinite": True, "method": "products"}, "needs the eigenvalues"),
        ({"rtol": -1, "semidefinite": True}, "not negative"),
        ({"rtol": [0.1, 0.2], "semidefinite": True}, r"batch shape \(\)"),
    ],
)
def test_a_mistake_raises_an_error_that_names_its_cause(options, message):
    for function in (jmf.invsqrtm, jmf.logm, functools.partial(jmf.powm, p=2)):
        with pytest.raises(ValueError, match=message):
            function(np.eye(2), **options)
