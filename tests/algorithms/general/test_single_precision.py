"""Dense functions where a loss once went unseen or a NaN was needless, mostly in single and half precision."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
from jax import lax
from jax.experimental import sparse

import jaxmatfun as jmf
from jaxmatfun import quantum
from jaxmatfun._algorithms.general.squaring.scaling import measure
from tests.support import reference
from tests.support.helpers import (
    all_orders,
    assert_close,
    assert_exact,
    assert_no_result,
    hermitian,
    jordan,
    normal,
    on_hermitian,
    similar_to,
    unitary,
    with_spectrum,
)


@pytest.mark.parametrize("name", ["logm", "invsqrtm"])
@pytest.mark.parametrize("units", [[1e-4, 1e3, 1e-3], [1, 1e-6, 1e3, 1e-5, 1e3]])
def test_derivatives_of_a_covariance_in_mixed_units(name, units, side):
    e = np.outer(units, units).astype(np.float32)
    a = (e + np.diag(np.diag(e))) / 2
    results = all_orders(on_hermitian(getattr(jmf, name)))(a, e)
    for result, expected in zip(results, reference.frechet(reference.SCALAR[name], a, e), strict=True):
        assert_close(result, expected, 1e-6)


def assert_half_of_the_digits_or_nan(results, expected):
    for result, exact in zip(results, expected, strict=True):
        if np.isfinite(result).any():
            assert_close(result, exact, 2e-7)


@pytest.mark.parametrize(
    ("f", "twin"),
    [
        (jax.nn.elu, lambda x: x if x.real > 0 else mpmath.expm1(x)),
        (lambda x: jnp.sin(x + 1) + 1e-6 * jnp.abs(x), lambda x: mpmath.sin(x + 1) + 1e-6 * abs(x)),
    ],
    ids=["in the curvature", "slight"],
)
def test_a_kink_between_close_eigenvalues(f, twin):
    run, directions = all_orders(functools.partial(jmf.funm, f=f, hermitian=True)), hermitian(1, 3, 4, 4)
    for gap in (1e-2, 1e-5, 1e-8, 1e-12):
        a = np.diag([-gap, 0.7 * gap, 1, -2])
        results = run(a, *directions)
        assert np.isfinite(results[: 4 if gap == 1e-2 else 2]).all()
        assert_half_of_the_digits_or_nan(results[2:], reference.frechet(twin, a, *directions)[2:])


@pytest.mark.slow
def test_a_power_above_two_of_a_singular_matrix_or_near_the_cut():
    run, directions = all_orders(functools.partial(jmf.powm, p=3.7)), normal(1, 3, 4, 4, dtype=complex)
    for spectrum in ([0, 1e-6, 1e-3, 1], [-1e-6 + 1e-8j, -1e-6 - 1e-8j, 1e-3, 1], [0, 0.1, 0.5, 1]):
        diagonal = np.diag(spectrum).astype(complex)
        for a in (similar_to(diagonal), diagonal + 0.3 * np.triu(normal(0, 4, 4), 1)):
            results = run(a, *directions)
            assert np.isfinite(results[: 4 if spectrum[1] == 0.1 else 1]).all()
            expected = reference.frechet(lambda z: z**3.7 * (abs(z) > 1e-11), a, *directions)
            assert_half_of_the_digits_or_nan(results, expected)


def by_uniformisation(q, terms=120):
    """Sums of positive numbers alone."""
    rate, total, term = -q.diagonal().min(), np.eye(len(q)), np.eye(len(q))
    for k in range(1, terms):
        term = term @ (q + rate * np.eye(len(q))) / k
        total += term
    return total * np.exp(-rate)


def rates(jumps):
    return jumps - np.diag(jumps.sum(1))


def test_every_entry_of_a_markov_chain_s_transitions_and_the_gradient_of_its_logarithm():
    chain = np.eye(32, k=1) + np.eye(32, k=-1)
    cube = sum(np.eye(32)[np.arange(32) ^ 2**k] for k in range(5))
    for jumps in (0.1 * chain, 1e-4 * cube, chain + 1e-40, np.roll(np.eye(32), 1, 0) * np.logspace(-2, 0, 32)):
        np.testing.assert_allclose(jmf.expm(rates(jumps)), by_uniformisation(rates(jumps)), rtol=1e-13)
    q = rates(0.1 * chain)
    exact, gradient = by_uniformisation(q), jax.grad(lambda q: jnp.log(jmf.expm(q)[0, 31]))(q)
    assert_close(np.sum(gradient * q), (q @ exact)[0, 31] / exact[0, 31])


def test_states_that_are_near_each_other_take_no_further_squarings():
    dense, blocks = np.abs(normal(0, 32, 32)), np.kron(np.eye(8), np.ones((4, 4)))
    for a in (rates(dense / 100), rates(dense / 1e8), rates(blocks / 100), np.eye(32, k=1) / 9 - np.eye(32, k=-1) / 9):
        assert jax.jit(lambda a: measure(a, 1).scaled.halvings)(a) == 0


@pytest.mark.parametrize("scale", [1e-20, 1e18, 1e-37])
def test_a_factorisation_that_squares_the_entries_gets_them_in_range(scale, monkeypatch):
    def squaring(factorise):
        return lambda a, **options: factorise(jnp.sign(a) * jnp.sqrt(lax.optimization_barrier(a * a)), **options)

    monkeypatch.setattr(lax.linalg, "eigh", squaring(lax.linalg.eigh))
    monkeypatch.setattr(lax.linalg, "svd", squaring(lax.linalg.svd))
    # No other test has this size, so nothing that is compiled with the patch is shared. Some entries are subnormal.
    a = scipy.linalg.block_diag(with_spectrum(np.linspace(20, 40, 21)), [[30, 1e-3], [1e-3, 30]])
    scaled = (scale * a).astype(np.float32)
    as_xla_reads_it = np.where(abs(scaled) < np.finfo(np.float32).tiny, 0, a)
    assert_close(jmf.sqrtm(scaled, hermitian=True), scipy.linalg.sqrtm(as_xla_reads_it) * scale**0.5, 3e-6)
    assert_close(jmf.polar(scaled)[0], np.eye(23), 3e-6)


def test_a_stiff_defective_exponential(side):
    a, e = np.array([[[-350, 300], [-300, 250]], [[-1, 1], [0, 2]]], np.float32), normal(0, 2, 2, 2, dtype=np.float32)
    results, (exp, phi) = all_orders(jmf.expm)(a, e), jmf.phim(a, [0, 1])
    # Rounding A moves the first member's results by 0.4%.
    for i, tolerance in enumerate((5e-3, 1e-6)):
        value, slope = reference.frechet(mpmath.exp, a[i], e[i])
        for result, expected in ((results[0], value), (results[1], slope), (exp, value)):
            assert_close(result[i], expected, tolerance)
    assert_close(phi[0], np.array([[-0.1, 0.12], [-0.12, 0.14]]), 2e-5)


def test_phi_of_a_legendre_memory_whose_exponential_has_decayed_below_its_errors():
    i = np.arange(64)
    a = 3 * (2 * i[:, None] + 1) * np.where(i[:, None] < i, -1, (-1.0) ** (i[:, None] - i + 1))
    assert_close(jmf.phim(a.astype(np.float32), 1), -np.linalg.inv(a), 3e-6)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_within_rounding_is_within_that_of_half_precision(dtype):
    g, eps = jnp.asarray(normal(0, 20, 8, 3), dtype), float(jnp.finfo(dtype).eps)
    u, s, _ = np.linalg.svd(np.asarray(g, float), full_matrices=False)
    root, inverse = (u * s[:, None] @ u.mT), (u / s[:, None] @ u.mT)
    assert_close(np.asarray(jmf.sqrtm(g @ g.mT, hermitian=True), float), root, eps)
    assert_close(
        np.asarray(jmf.invsqrtm(g @ g.mT, semidefinite=True), float), inverse, eps * (s[:, 0] / s[:, -1]).max() ** 2 / 2
    )
    assert_close(np.asarray(jmf.sqrtm(g @ g.mT), float), root, eps**0.5)
    # A diagonal entry is its own eigenvalue, however small.
    assert jmf.sqrtm(jnp.diag(jnp.array([1, 2**-12], dtype)), hermitian=True)[1, 1] == 2**-6
    assert_no_result(np.asarray(jmf.sqrtm(jnp.diag(jnp.array([1, -(2**-12)], dtype)), hermitian=True), float))


@pytest.mark.slow
def test_an_entire_function_whose_formula_has_a_branch_point():
    function = functools.partial(jmf.funm, f=lambda z: jnp.cos(jnp.sqrt(z)))
    for a in (np.diag([0.0, 1, 1]), np.zeros((3, 3)), np.diag([0, 0, 900.0]), jordan(0, 3)):
        assert_exact(function, lambda z: mpmath.cos(mpmath.sqrt(z)), a, order=1)


@pytest.mark.slow
def test_the_recursive_density_follows_the_count_where_particles_are_dilute():
    h, v = with_spectrum([-2, -1, -0.9, 1, 1.05, 3]), hermitian(0, 6, 6)

    @functools.partial(jax.jit, static_argnums=2)
    def mixed(count, beta, method):
        def in_count(s):
            density = functools.partial(quantum.density_matrix, h + s * v, beta=beta, method=method)
            return jax.jvp(lambda count: density(n_occupied=count), (count,), (1.0,))

        return jax.tree.leaves(jax.jvp(in_count, (0.0,), (1.0,)))

    for point in np.array([(0, 2), (6, 2), (0, 300), (2.5, 3), (3, 30), (3, 500), (3 + 1e-12, 30)]):
        for result, expected in zip(mixed(*point, "recursive"), mixed(*point, "eigh"), strict=True):
            assert_close(result, expected, 1e-12, floor=1, label=point)


def test_a_sparse_matrix_is_refused_with_both_remedies():
    with pytest.raises(TypeError, match=r"todense\(\).*expm_multiply"):
        jmf.expm(sparse.BCOO.fromdense(np.eye(60)))


def test_a_large_definite_matrix_with_many_small_eigenvalues_takes_the_fast_way():
    values, q = np.resize([1, 1e-4], 512), unitary(0, 512)
    root = jmf.sqrtm((q * values @ q.T).astype(np.float32), method="fast")
    # One rounding of A moves the root of a small eigenvalue by u / (2 √1e-4).
    assert_close(root, q * np.sqrt(values) @ q.T, 1e-4)
    # With one eigenvalue that rounding could make zero, it does not.
    assert_no_result(jmf.invsqrtm((q * np.append(values[1:], 1e-8) @ q.T).astype(np.float32), method="fast"))
