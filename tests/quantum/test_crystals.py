"""Members that share a chemical potential, free energies, and overlaps with a cutoff."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg

from jaxmatfun import quantum
from tests.support.helpers import assert_close, assert_no_result, hermitian, nested_jvp, normal, with_spectrum

CELLS = 5
PHASES = np.exp(2j * np.pi * np.arange(CELLS) / CELLS)[:, None, None]
WEIGHTS = np.full(CELLS, 1 / CELLS)
SHIFT = np.roll(np.eye(CELLS), 1, axis=1)
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def chain(x):
    """The blocks within a cell of two sites, and to the next cell."""
    return jnp.array([[0.3 + x * x, -1 - x], [-1 - x, -0.3]]), jnp.array([[0.1 * x, 0], [-0.6 + x, 0.2]])


def on_a_mesh(x):
    inside, onward = chain(x)
    return inside + onward * PHASES + onward.T * PHASES.conj()


def supercell(x):
    inside, onward = chain(x)
    return jnp.kron(np.eye(CELLS), inside) + jnp.kron(SHIFT, onward) + jnp.kron(SHIFT.T, onward.T)


def derivatives(function, order):
    return jax.jit(
        lambda *others: [nested_jvp(lambda x: function(x, *others), 0.0, *[1.0] * k) for k in range(order + 1)]
    )


@pytest.mark.ci
@pytest.mark.parametrize(
    ("beta", "method"), [(None, "eigh"), slow(7.0, "eigh"), slow(None, "recursive"), slow(7.0, "recursive")]
)
def test_a_mesh_equals_its_supercell_for_an_insulator_and_a_metal(beta, method):
    def both(x, count):
        options = {"beta": beta, "n_occupied": count / CELLS, "weights": WEIGHTS}
        found = [quantum.density_matrix(on_a_mesh(x), method=method, **options).mean(0).real]
        expected = [quantum.density_matrix(supercell(x), n_occupied=count, beta=beta)[:2, :2]]
        for function, share in ((quantum.free_energy, CELLS), (quantum.chemical_potential, 1))[
            : 2 * (method == "eigh")
        ]:
            found.append(function(on_a_mesh(x), **options))
            expected.append(function(supercell(x), n_occupied=count, beta=beta) / share)
        return found, expected

    run = derivatives(both, 2)
    for count in (5.0, 3.0):
        for found, expected in run(count):
            jax.tree.map(functools.partial(assert_close, tolerance=1e-11, floor=0.1), found, expected)


def test_unequal_weights_stand_for_repeated_members_in_each_of_several_systems():
    h, counts = hermitian(0, 2, 3, 2, 2), np.array([0.75, 1.0])
    weighted = quantum.density_matrix(h, n_occupied=counts, beta=2.0, weights=[0.5, 0.25, 0.25])
    for system, count, result in zip(h, counts, weighted, strict=True):
        whole = quantum.density_matrix(scipy.linalg.block_diag(system[0], *system), n_occupied=4 * count, beta=2.0)
        assert_close(scipy.linalg.block_diag(result[0], *result), whole)
    assert quantum.chemical_potential(h, n_occupied=counts, weights=[0.5, 0.25, 0.25]).shape == (2,)


def test_a_count_that_splits_a_pair_of_k_points_has_an_energy_and_no_density():
    options = {"n_occupied": 2 / CELLS, "weights": WEIGHTS}
    assert_no_result(quantum.density_matrix(on_a_mesh(0.0), **options))
    assert_close(quantum.free_energy(on_a_mesh(0.0), **options), np.linalg.eigvalsh(supercell(0.0))[:2].sum() / CELLS)


H, V, S = with_spectrum([-1, -1, 0.5, 0.9]), hermitian(1, 4, 4), with_spectrum([0.5, 1, 1, 2], 3)


def exact_free_energy(x, y, beta, count, mu=None):
    """Along H + xV with the overlap S + yV."""
    factor = mpmath.cholesky(mpmath.matrix(S) + y * mpmath.matrix(V)) ** -1
    h = factor * (mpmath.matrix(H) + x * mpmath.matrix(V)) * factor.T
    levels = mpmath.eigsy((h + h.T) / 2, eigvals_only=True)
    if mu is None:
        mu = mpmath.findroot(lambda mu: sum(mpmath.sigmoid(beta * (mu - e)) for e in levels) - count, -0.5)
    return mu * count - sum(mpmath.log1p(mpmath.exp(beta * (mu - e))) for e in levels) / beta


@pytest.mark.parametrize("fixed", ["mu", slow("n_occupied")])
def test_the_free_energy_s_hessian_in_the_matrices_the_temperature_and_the_filling(fixed):
    def ours(v):
        return quantum.free_energy(H + v[0] * V, overlap=S + v[1] * V, beta=v[2], **{fixed: v[3]})

    def exact(x, y, beta, last):
        return exact_free_energy(x, y, beta, 0, last) if fixed == "mu" else exact_free_energy(x, y, beta, last)

    point = [0, 0, 3.0, 0.2 if fixed == "mu" else 1.7]
    value, gradient, hessian = jax.jit(lambda v: (ours(v), jax.grad(ours)(v), jax.hessian(ours)(v)))(np.array(point))
    with mpmath.workdps(30):
        slope = lambda *variables: float(mpmath.diff(exact, point, np.bincount(variables, minlength=4).tolist()))  # noqa: E731
        assert_close(value, np.array(float(exact(*point))))
        assert_close(gradient, np.array([slope(i) for i in range(4)]))
        assert_close(hessian, np.array([[slope(i, j) for j in range(4)] for i in range(4)]), 1e-12)


@pytest.mark.slow
def test_the_gradient_in_the_weights():
    h, w = hermitian(0, 3, 2, 2), np.array([0.5, 0.3, 0.2])

    def both(w):
        return jnp.stack(
            [f(h, n_occupied=0.8, beta=2.0, weights=w) for f in (quantum.free_energy, quantum.chemical_potential)]
        )

    run, step = jax.jit(both), 1e-4 * np.array([1, -2, 0.5])
    expected = (8 * (run(w + step) - run(w - step)) - run(w + 2 * step) + run(w - 2 * step)) / 12
    assert_close(jax.jit(jax.jacrev(both))(w) @ step, expected, 1e-9)


@pytest.mark.ci
def test_the_first_particle_and_the_first_hole_spread_as_gibbs_states():
    def slope(count, t):
        return jax.jacfwd(lambda count: quantum.density_matrix(H + t * V, n_occupied=count, beta=2.0))(count)

    def gibbs(sign, t):
        state = jax.scipy.linalg.expm(sign * 2 * (H + t * V))
        return state / jnp.trace(state)

    run = jax.jit(lambda count, along: jax.jvp(slope, (count, 0.0), (along, 1.0)))
    mixed = jax.jit(lambda count: jax.jvp(functools.partial(slope, count), (0.0,), (1.0,)))
    for count, sign in ((0.0, -1), (4.0, 1)):
        jax.tree.map(
            functools.partial(assert_close, tolerance=1e-12),
            mixed(count),
            jax.jvp(functools.partial(gibbs, sign), (0.0,), (1.0,)),
        )
    assert_no_result(run(0.0, 1.0)[1])


@pytest.mark.parametrize(
    ("beta", "method"), [(None, "eigh"), slow(0.5, "eigh"), slow(None, "recursive"), slow(0.5, "recursive")]
)
def test_a_cutoff_makes_a_redundant_basis_equal_the_one_that_it_spans(beta, method):
    spanning, turn = normal(0, 4, 6), normal(1, 4, 6)

    def both(x):
        c, h = spanning + x * turn, H + x * V
        options = {"n_occupied": 3, "beta": beta}
        redundant = {"overlap": c.T @ c, "overlap_cutoff": 1e-6}
        found = [c @ quantum.density_matrix(c.T @ h @ c, method=method, **options, **redundant) @ c.T]
        expected = [quantum.density_matrix(h, **options)]
        if method == "eigh":
            found.append(quantum.free_energy(c.T @ h @ c, **options, **redundant))
            expected.append(quantum.free_energy(h, **options))
        return found, expected

    for found, expected in derivatives(both, 2)():
        jax.tree.map(functools.partial(assert_close, tolerance=1e-10), found, expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": np.ones(3), "mu": 0}, "shape of H's last batch axes"),
        ({"weights": -WEIGHTS, "mu": 0}, "weights must not be negative"),
        ({"weights": WEIGHTS, "n_occupied": 2.5}, r"lie in \[0, 2\]"),
        ({"overlap_cutoff": 1e-6, "mu": 0}, "needs an overlap"),
        ({}, "exactly one"),
    ],
)
def test_a_mistake_raises_an_error_that_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        quantum.free_energy(on_a_mesh(0.0), **options)
