"""Gaussian, cold and Methfessel–Paxton smearing, beside their definitions in mpmath."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import erfc

from jaxmatfun import quantum
from tests.across.table import twins
from tests.support import liouville
from tests.support.helpers import assert_close, assert_no_result, hermitian, up_to_order, with_spectrum
from tests.support.liouville import exact

NAMES = "gaussian", "cold", "methfessel-paxton"
H, V = with_spectrum([-1, -0.2, -0.2, 0.5, 0.9]), hermitian(1, 5, 5)
FUNCTIONS = {"density": quantum.density_matrix, "mu": quantum.chemical_potential, "free_energy": quantum.free_energy}


def assert_derivatives(quantity, smearing, filling, order, h=H, tolerance=1e-13, digits=150):
    """filling(t) gives the numbers."""
    at_rest = filling(0.0)
    near = None if "mu" in at_rest else float(quantum.chemical_potential(h, smearing=smearing, **at_rest))

    def expected(t):
        filled = twins.Filled(exact(h) + t * exact(V[: len(h), : len(h)]), smearing=smearing, near=near, **filling(t))
        return mpmath.matrix([[filled.mu]]) * 0 + getattr(filled, quantity) if quantity != "density" else filled.density

    def found(t):
        return FUNCTIONS[quantity](h + t * V[: len(h), : len(h)], smearing=smearing, **filling(t))

    results = jax.jit(lambda: up_to_order(found, order))()
    for k, right in enumerate(liouville.derivatives(expected, order, digits)):
        assert_close(results[k], right.reshape(results[k].shape), tolerance * 10**k, label=f"order {k}:")


@pytest.mark.slow
@pytest.mark.parametrize("quantity", ["mu", "free_energy", "density"])
@pytest.mark.parametrize("smearing", NAMES)
def test_with_a_count(quantity, smearing):
    assert_derivatives(quantity, smearing, lambda t: {"n_occupied": 2.25, "beta": 2 + t}, 2)


@pytest.mark.parametrize("smearing", NAMES)
def test_the_free_energy_at_a_fixed_mu_and_its_slopes(smearing):
    assert_derivatives("free_energy", smearing, lambda t: {"mu": 0.25 - t, "beta": 2 + t}, 1)


@pytest.mark.parametrize("smearing", [pytest.param(name, marks=pytest.mark.slow) for name in NAMES])
def test_third_derivatives_and_a_count_that_moves(smearing):
    assert_derivatives("density", smearing, lambda _: {"mu": 0.25, "beta": 4}, 3)
    assert_derivatives("density", smearing, lambda t: {"n_occupied": 2.25 + t, "beta": 2}, 2)


@pytest.mark.parametrize(
    "smearing", [pytest.param(name, marks=pytest.mark.slow) for name in ("gaussian", "methfessel-paxton")]
)
@pytest.mark.parametrize("levels", [[-1, -0.5, 0.5, 1], [-0.5, -0.5, 0.5, 1]])
def test_mu_in_a_gap_where_every_tail_underflows(smearing, levels):
    assert_derivatives(
        "mu", smearing, lambda _: {"n_occupied": 2, "beta": 60}, 2, with_spectrum(levels) + np.eye(4), 1e-12, 1000
    )


def occupations(name, x):
    y = x + 0.5**0.5
    if name == "cold":
        return erfc(y) / 2 + np.exp(-y * y) / (2 * np.pi) ** 0.5
    return erfc(x) / 2 - (name != "gaussian") * x * np.exp(-x * x) / (2 * np.pi**0.5)


@pytest.mark.parametrize("smearing", NAMES[1:])
def test_of_several_roots_it_takes_the_nearest_to_the_gaussian_s(smearing):
    draw = np.random.default_rng(0)
    levels = np.cumsum(draw.uniform(0, 6, (200, 6)), axis=-1)
    counts = draw.integers(1, 6, 200) + draw.choice([0, 1, -1], 200) * 10 ** draw.uniform(-5, -1, 200)
    found = quantum.chemical_potential(levels[..., None] * np.eye(6), n_occupied=counts, beta=1.0, smearing=smearing)
    grid, ambiguous = np.linspace(-5, 40, 4501), 0
    for mu, own, count in zip(np.asarray(found), levels, counts, strict=True):

        def excess(mu, name=smearing, own=own, count=count):
            return occupations(name, own - np.asarray(mu)[..., None]).sum(-1) - count

        roots = np.array([brentq(excess, *grid[i : i + 2]) for i in np.flatnonzero(np.diff(excess(grid) > 0))])
        ambiguous += len(roots) > 1
        assert mu == pytest.approx(roots[np.argmin(abs(roots - brentq(excess, -5, 40, "gaussian")))], abs=1e-9)
    assert ambiguous > 10


@pytest.mark.parametrize("smearing", NAMES)
def test_an_insulator_has_its_projector_and_mu_in_its_gap(smearing):
    h = np.stack([with_spectrum([-1, -0.5, -0.45, 0.5, 1])] * 4).astype(np.float32)
    filling = {"n_occupied": np.array([3, 3, 0, 5]), "beta": np.array([20, 1e6, 5, 5]), "smearing": smearing}
    expected = quantum.density_matrix(h, n_occupied=filling["n_occupied"])
    assert_close(quantum.density_matrix(h, **filling), expected, 2e-6)
    np.testing.assert_allclose(quantum.chemical_potential(h, **filling), [0.025, 0.025, -np.inf, np.inf], atol=1e-4)


@pytest.mark.slow
def test_with_no_particle_there_is_no_slope_in_the_count():
    value, slope = jax.jvp(
        lambda count: quantum.density_matrix(H, n_occupied=count, beta=2.0, smearing="gaussian"), (0.0,), (1.0,)
    )
    assert not jnp.any(value)
    assert_no_result(slope)


def test_the_recursion_takes_no_other_smearing():
    with pytest.raises(ValueError, match="Fermi function alone"):
        quantum.density_matrix(H, mu=0, beta=1, method="recursive", smearing="cold")
