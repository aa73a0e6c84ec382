"""Whole runs: the two fits in the training notebook, the manual's optimisers, rotations and a tensor network."""

import functools
import pathlib
import re
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
from flax import linen

import jaxmatfun as jmf
from tests.support.helpers import assert_close, dense_frechet, normal


def descriptors(images):
    y, x = np.broadcast_arrays(*np.mgrid[:8, :8] / 7, images)[:2]
    features = np.stack([x * images, y * images, images, *np.gradient(images, axis=(1, 2))], 1).reshape(-1, 5, 64) / 8
    centred = features - features.mean(2, keepdims=True)
    return (centred @ centred.mT / 64).astype(np.float32)


def through_eigh(a, f):
    values, vectors = jnp.linalg.eigh(a)
    return (vectors * f(values)[..., None, :]) @ vectors.mT


@pytest.mark.ci
def test_an_spd_network_trains_in_float32_from_repeated_eigenvalues_where_eigh_gives_nan():
    digits = pytest.importorskip("sklearn.datasets").load_digits(n_class=3)
    covariances, labels = descriptors(digits.images[:120]), digits.target[:120]
    exact = functools.partial(jmf.funm, hermitian=True), functools.partial(jmf.logm, hermitian=True)
    naive = through_eigh, functools.partial(through_eigh, f=jnp.log)

    def loss(weights, layers):
        funm, logm = layers
        x = funm(weights["map"] @ covariances @ weights["map"].T, lambda x: jnp.maximum(x, 1e-2))
        x = funm(logm(x), lambda x: x + weights["bend"] * jnp.tanh(x + 2))
        return optax.softmax_cross_entropy_with_integer_labels(x.reshape(-1, 36) @ weights["head"], labels).mean()

    with jax.enable_x64(False):
        weights = {
            "map": jnp.eye(6, 5),
            "bend": jnp.zeros(()),
            "head": 0.01 * jax.random.normal(jax.random.key(0), (36, 3)),
        }
        optimiser = optax.adam(0.05)

        def step(state, _):
            value, gradient = jax.value_and_grad(loss)(state[0], exact)
            updates, moments = optimiser.update(gradient, state[1])
            return (optax.apply_updates(state[0], updates), moments), value

        (trained, _), losses = jax.lax.scan(step, (weights, optimiser.init(weights)), length=60)
        naive_value, naive_gradient = jax.jit(jax.value_and_grad(loss), static_argnums=1)(weights, naive)
    assert losses.dtype == np.float32
    assert_close(losses[0], naive_value, 1e-5)
    assert losses[-1] < 0.1 * losses[0]
    assert trained["bend"] != 0
    assert np.isnan(naive_gradient["map"]).any()


def test_newton_s_method_fits_a_markov_generator_with_honest_standard_errors():
    off_diagonal, rates = np.nonzero(1 - np.eye(3)), np.array([0.5, 0.2, 0.3, 0.4, 0.1, 0.6])

    def generator(rates):
        q = jnp.zeros((3, 3)).at[off_diagonal].set(rates)
        return q - jnp.diag(q.sum(1))

    counts = np.random.default_rng(0).multinomial(20_000, scipy.linalg.expm(generator(rates)))
    loss = lambda x: -jnp.sum(counts * jnp.log(jmf.expm(generator(jnp.exp(x)))))  # noqa: E731
    derivatives = jax.jit(lambda x: (jax.grad(loss)(x), jax.hessian(loss)(x)))
    x = np.log(np.full(6, 0.3))
    for _ in range(8):
        gradient, hessian = derivatives(x)
        x = x - np.linalg.solve(hessian, gradient)

    # Six rates for six free probabilities: the fit is the logarithm of the observed frequencies,
    # and the Hessian is Fisher's information.
    q, p = np.asarray(generator(np.exp(x))), counts / 20_000
    assert_close(q, scipy.linalg.logm(p), 1e-12)
    slopes = np.stack([dense_frechet(scipy.linalg.expm, q, generator(e)).ravel() for e in np.diag(np.exp(x))])
    assert_close(hessian, 20_000 * (slopes / p.ravel()) @ slopes.T, 1e-11)
    assert (abs(x - np.log(rates)) < 3 * np.sqrt(np.diag(np.linalg.inv(hessian)))).all()


class Classifier(linen.Module):
    """Most rows of its embedding are never used, and so have no gradient."""

    dtype: type

    @linen.compact
    def __call__(self, pixels):
        types = {"dtype": self.dtype, "param_dtype": self.dtype}
        x = linen.Embed(2000, 4, **types)(pixels)
        x = linen.relu(linen.Conv(8, (3, 3), 2, **types)(linen.LayerNorm(**types)(x)))
        return linen.Dense(10, **types)(x.reshape(len(x), -1)) * self.param("gain", lambda _: jnp.ones((), self.dtype))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float32])
@pytest.mark.parametrize(("name", "rate"), [("muon", 0.02), ("shampoo", 0.2)])
def test_the_manual_s_optimisers_train_a_flax_network(name, rate, dtype):
    page = (pathlib.Path(__file__).parents[2] / "docs" / "recipes.md").read_text("utf-8")
    recipe = {"jax": jax, "jnp": jnp, "jmf": jmf}
    exec(re.search(r"import optax\n.*?(?=def fit)", page, re.DOTALL).group(), recipe)
    digits = pytest.importorskip("sklearn.datasets").load_digits()
    model, optimiser = Classifier(dtype), recipe[name](rate)

    def loss(weights, images, labels):
        logits = model.apply(weights, images).astype(np.float32)
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    def step(state, batch):
        value, gradient = jax.value_and_grad(loss)(state[0], *batch)
        updates, moments = optimiser.update(gradient, state[1])
        return (optax.apply_updates(state[0], updates), moments), value

    with jax.enable_x64(False):
        chosen = np.random.default_rng(0).integers(len(digits.target), size=(300, 32))
        batches = digits.images.astype(np.int32)[chosen], digits.target[chosen]
        weights = model.init(jax.random.key(0), batches[0][0])
        (trained, _), losses = jax.lax.scan(step, (weights, optimiser.init(weights)), batches)
    assert {x.dtype for x in jax.tree.leaves(trained)} == {np.dtype(dtype)}
    assert np.isfinite(losses).all()
    assert losses[-20:].mean() < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("n", [3, 5])
def test_rotations_descend_from_near_half_turns_in_single_precision(n):
    angles, planes = np.pi - np.logspace(-5, 0, 20), np.linalg.qr(normal(0, 20, n, 2))[0]
    generators = planes @ np.array([[0, -1], [1, 0]]) @ planes.mT * angles[:, None, None]

    def step(rotations, _):
        def loss(w):
            return jnp.sum(jmf.logm(rotations + rotations @ (w - w.mT), unitary=True) ** 2) / 2

        value, slope = jax.value_and_grad(loss)(jnp.zeros_like(rotations))
        return rotations @ jmf.expm(-0.01 * slope), value

    _, losses = jax.lax.scan(step, scipy.linalg.expm(generators).astype(np.float32), length=300)
    # The gradient is twice the logarithm, so each step takes a fiftieth off each angle.
    np.testing.assert_allclose(losses, np.sum(angles**2) * 0.98 ** (2 * np.arange(300)), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_an_ipeps_reaches_the_heisenberg_model_s_energy(seed):
    example = runpy.run_path(str(pathlib.Path(__file__).parents[2] / "examples" / "heisenberg.py"))
    energies = example["optimise"](seed, 300)
    assert np.isfinite(energies).all()
    assert abs(energies[-1] + 0.6602) < 1e-4
