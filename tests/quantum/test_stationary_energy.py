"""Self-consistency in metals, and the energy that is stationary in the density."""

import re

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from jaxmatfun import quantum
from tests.across.table import twins
from tests.support import lattices, liouville
from tests.support.helpers import assert_close, assert_no_result, hermitian, up_to_order, with_spectrum
from tests.support.liouville import exact

V, S = hermitian(1, 3, 3), with_spectrum([0.8, 1, 1.2], 2)


def hubbard(h, repulsion=0.1):
    return lambda p: jnp.sum(h * p.mT + repulsion / 2 * p * p * np.eye(p.shape[-1]), axis=(-2, -1)).real


@pytest.mark.parametrize(
    ("levels", "dtype", "filling", "order"),
    [
        ([-1, 0.5, 0.5], complex, lambda _: {"n_occupied": 1}, 2),
        pytest.param([-1, 0.5, 0.5], float, lambda _: {"n_occupied": 1}, 3, marks=pytest.mark.slow),
        pytest.param([0, 0, 1], float, lambda t: {"n_occupied": 1.25 + t, "beta": 2 - t}, 2, marks=pytest.mark.slow),
        pytest.param(
            [0, 0, 1], float, lambda t: {"n_occupied": 1, "beta": 1 + t, "smearing": "cold"}, 3, marks=pytest.mark.slow
        ),
    ],
)
def test_derivatives_in_the_energy_the_overlap_and_the_filling(levels, dtype, filling, order):
    h = with_spectrum(levels, 0, dtype)

    def found(t):
        energy, guess = hubbard(h + t * V, 0.1 + t), np.zeros((3, 3), dtype)
        return quantum.self_consistent_energy(energy, guess, overlap=S + t * V / 4, **filling(t)).energy

    def expected(t):
        numbers = filling(t) | ({"near": 0.1} if "beta" in filling(t) else {})
        moved, overlap = exact(h) + t * exact(V), exact(S) + t * exact(V) / 4
        return mpmath.matrix([[twins.self_consistent_energy(moved, 0.1 + t, overlap=overlap, **numbers)]])

    results = jax.jit(lambda: up_to_order(found, order))()
    for k, right in enumerate(liouville.derivatives(expected, order, 120)):
        assert_close(results[k], right[0, 0], 1e-13 * 3**k, label=f"order {k}:")


def test_a_gradient_solves_no_response_equation_and_a_hessian_vector_product_one():
    def energy(h):
        return quantum.self_consistent_energy(hubbard(h), np.eye(3) / 3, n_occupied=1, overlap=S + h / 9).energy

    def solves(function):
        """Only the short recurrence has a loop over two stacks of one matrix."""
        state = r"stablehlo\.while.*(tensor<1x3x3xf64>, ){2}tensor<1x1xf64>, tensor<i32>$"
        return len(re.findall(state, jax.jit(function).lower(V).as_text(), re.MULTILINE))

    product = lambda h: jax.jvp(jax.grad(energy), (h,), (V,))[1]  # noqa: E731
    assert (solves(jax.grad(energy)), solves(product)) == (0, 1)


@pytest.mark.slow
def test_k_points_with_weights():
    h = np.stack([with_spectrum([-1, 0, 1], k) + k / 4 * np.eye(3) for k in range(2)])

    def solve(weights):
        def energy(p):
            return weights @ hubbard(h, 0)(p) + (weights @ p[:, 0, 0]) ** 2

        return quantum.self_consistent_energy(energy, 0 * h, n_occupied=1.3, beta=3.0, weights=weights).energy

    def expected(t):
        weights = [0.25 + t, 0.75 + 2 * t]

        def filled(charge):
            moved = [exact(x) + mpmath.diag([2 * charge, 0, 0]) for x in h]
            return twins.Filled(moved, n_occupied=1.3, beta=3, weights=weights, near=0)

        charge = mpmath.findroot(lambda q: mpmath.fdot(weights, [p[0, 0] for p in filled(q).density]) - q, 0.3)
        return mpmath.matrix([[filled(charge).free_energy - charge**2]])

    results = jax.jit(lambda: up_to_order(lambda t: solve(np.array([0.25, 0.75]) + t * np.array([1, 2])), 2))()
    assert_close(np.array(results), np.ravel(liouville.derivatives(expected, 2, 100)), 1e-12)


def test_separate_systems_fail_alone_and_entangled_ones_are_refused():
    h = np.stack([with_spectrum([-1, 0, 1]), np.zeros((3, 3))])

    apart = quantum.self_consistent_energy(hubbard(h, 0), 0 * h, n_occupied=1)
    assert apart.converged.tolist() == [True, False]
    assert_close(apart.energy[0], np.array(-1.0))
    assert_no_result(apart.energy[1])
    entangled = quantum.self_consistent_energy(lambda p: hubbard(h, 0)(p) - p[::-1, 0, 0], 0 * h, n_occupied=1)
    assert entangled.converged.all()
    assert_no_result(entangled.energy)


@pytest.mark.slow
def test_the_hessian_of_a_buckyball_fits_in_three_gigabytes():
    def energy(positions):
        functional, overlap = lattices.carbon(positions)
        return quantum.self_consistent_energy(functional, jnp.eye(240) / 2, n_occupied=120, overlap=overlap).energy

    memory = jax.jit(jax.hessian(energy)).lower(lattices.buckyball()).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 3e9


@jax.jit
def solve_metal(h, repulsion, beta):
    guess = jnp.eye(len(h), dtype=h.dtype) / 2
    return quantum.self_consistent_density(lattices.fock(h, repulsion), guess, n_occupied=len(h) // 2, beta=beta)


def test_the_chain_on_which_the_charge_sloshes():
    assert solve_metal(*lattices.metal("chain", 16), 11.604).density[0, 0] == pytest.approx(0.53959390, abs=5e-9)


@pytest.mark.parametrize(
    ("n", "dtype"),
    [
        (16, np.float64),
        pytest.param(64, np.float32, marks=pytest.mark.slow),
        pytest.param(64, np.float64, marks=pytest.mark.slow),
        pytest.param(200, np.float64, marks=pytest.mark.slow),
    ],
)
def test_metals_converge_with_the_defaults(n, dtype):
    for kind, beta in [("chain", None), *((kind, b) for kind in ("chain", "ring", "slab") for b in (38.68, 3.868))]:
        h, repulsion = lattices.metal(kind, n)
        p = np.asarray(solve_metal(h.astype(dtype), repulsion.astype(dtype), beta).density, float)
        levels, vectors = np.linalg.eigh(lattices.fock(h, repulsion)(p))
        own = np.diag(vectors.T @ p @ vectors)
        filled = np.arange(n) < n // 2
        if beta is not None:
            mu = levels[n // 2] - np.log(1 / own[n // 2] - 1) / beta
            filled = 0.5 - np.tanh(beta * (levels - mu) / 2) / 2
        # The repulsion magnifies the rounding of P a thousandfold in the next density.
        assert_close((vectors * filled) @ vectors.T, p, 1e4 * np.finfo(dtype).eps, label=f"{kind} at {beta}:")


@pytest.mark.parametrize(
    ("energy", "options", "error", "message"),
    [
        (np.eye(2), {}, TypeError, "energy must be a function"),
        (jnp.sin, {}, ValueError, "one for each system"),
        (lambda p: 1j * jnp.sum(p), {}, TypeError, "real number"),
        (jnp.sum, {"weights": [1, 0]}, ValueError, "no weight"),
        (lambda p: p[:, 0, 0], {"weights": [1, 1]}, ValueError, "one for each system"),
    ],
)
def test_a_mistake_raises_an_error_that_names_its_cause(energy, options, error, message):
    with pytest.raises(error, match=message):
        quantum.self_consistent_energy(energy, np.zeros((2, 3, 3)), n_occupied=1, **options)
