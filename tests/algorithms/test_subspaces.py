"""Eigenspaces and truncated singular value decompositions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.experimental import checkify, jet

import jaxmatfun as jmf
from jaxmatfun import quantum
from jaxmatfun._algorithms.subspaces.gauge import unit_columns
from tests.support import reference
from tests.support.helpers import (
    all_orders,
    assert_close,
    assert_exact,
    assert_no_result,
    hermitian,
    normal,
    unitary,
    with_spectrum,
)


def middle_part(a):
    m, v = jmf.eigenspace(a, 2, -2)
    return v @ m @ v.conj().mT


def product(a, k=3, **options):
    u, s, vh = jmf.truncated_svd(a, k, **options)
    return u @ s @ vh


def with_values(values, m, dtype=np.float64):
    return (unitary(0, m, dtype)[:, : len(values)] * values) @ unitary(1, len(values), dtype)


def assert_smooth(function, path):
    """Each factor's first two derivatives are those of its own values nearby."""
    run = jax.jit(lambda t: jax.jvp(lambda t: jax.jvp(lambda t: function(path(t)), (t,), (1.0,)), (t,), (1.0,)))
    (below, _), (above, _), (_, found) = run(-1e-5), run(1e-5), run(0.0)
    for low, high, derivative in zip(*map(jax.tree.leaves, (below, above, found)), strict=True):
        assert_close(derivative, (high - low) / 2e-5, 1e-7, floor=1)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_an_eigenspace_matches_mpmath_whatever_repeats_on_either_side(dtype):
    a = with_spectrum([0, 0, 2, 2, 5, 5], dtype=dtype)
    assert_exact(middle_part, lambda x: x * (1 < x.real < 3), a, tolerance=5e-14, hermitian_directions=True)


@pytest.mark.parametrize("with_reference", [False, True])
def test_the_generalised_problem_has_smooth_factors(with_reference):
    s, (e, f), r = with_spectrum([1, 2, 3, 4, 5], 1, complex), hermitian(0, 2, 5, 5, dtype=complex), normal(0, 5, 2)
    root = scipy.linalg.sqrtm(s)
    a = root @ with_spectrum([1, 1, 2, 2, 3], dtype=complex) @ root

    def factors(t):
        return jmf.eigenspace(a + t * e, None, 2, overlap=s + t * f, reference=r + t if with_reference else None)

    m, v = factors(0.1)
    assert_close((a + 0.1 * e) @ v, (s + 0.1 * f) @ v @ m)
    assert_close(v.conj().T @ (s + 0.1 * f) @ v, np.eye(2))
    if with_reference:
        assert_close(scipy.linalg.polar(v.conj().T @ (s + 0.1 * f) @ (r + 0.1))[0], np.eye(2))
    assert_smooth(factors, lambda t: t)


def test_the_basis_stays_the_same_near_a_symmetric_matrix():
    ring = np.roll(np.eye(6), 1, 0) + np.roll(np.eye(6), -1, 0)
    assert_smooth(lambda a: jmf.eigenspace(a, 1, 3), lambda t: ring + t * hermitian(0, 6, 6))


def test_the_exchange_coupling_of_a_hubbard_dimer_to_sixth_order():
    u, hopping = 4.0, np.kron([[0, 1], [1, 0]], np.ones((2, 2)))
    path = [np.diag([0, 0, u, u]), -hopping, *[0 * hopping] * 5]
    series = jmf.taylor(lambda h: jmf.eigenspace(h, 0, 2, reference=np.eye(4, 2))[0], path)
    singlet = [0, 0, -4 / u, 0, 16 / u**3, 0, -128 / u**5]
    assert_close(np.array(series), np.multiply.outer(singlet, np.full((2, 2), 0.5)), 1e-14)
    _, terms = jet.jet(lambda h: quantum.ground_state(h)[0], (np.diag([0.0, 2]),), ([1 - np.eye(2), np.zeros((2, 2))],))
    assert_close(np.array(terms), np.array([0, -1.0]))


@pytest.mark.slow
def test_a_hessian_through_a_scan_in_reverse_mode():
    a, e, w = with_spectrum([1, 1, 2, 2]), *hermitian(0, 2, 4, 4)

    def loss(t, project):
        return jnp.sum(jax.lax.scan(lambda x, _: (x + t * e + project(x) / 9, None), a, length=2)[0] * w)

    def by_eigenspace(x):
        v = jmf.eigenspace(x, 0, 2)[1]
        return v @ v.T

    second = jax.jit(jax.grad(jax.grad(loss)), static_argnums=1)
    assert_close(second(0.0, by_eigenspace), second(0.0, functools.partial(quantum.density_matrix, n_occupied=2)))


@pytest.mark.parametrize("count", [3, 40])
def test_a_tie_across_the_cut_fails_alone(count, side):
    a = hermitian(0, count, 3, 3)
    a[1], a[2] = with_spectrum([1, 2, 2]), np.nan
    error, ((m, v), changes) = checkify.checkify(lambda a: jax.jvp(lambda a: jmf.eigenspace(a, 0, 2), (a,), (a,)))(
        a[:2]
    )
    assert "tie across the cut" in error.get()
    assert_no_result(np.concatenate([x[1] for x in (m, v, *changes)]))
    (m, v), (u, s, vh) = jmf.eigenspace(a, 0, 2), jmf.truncated_svd(a, 1)
    assert_no_result(np.concatenate([x[1:3].ravel() for x in (m, v, u, s, vh)]))
    for i in (0, *range(3, count)):
        assert_close(np.linalg.eigvalsh(m[i]), np.linalg.eigvalsh(a[i])[:2])
        assert_close(s[i, 0, 0], np.linalg.norm(a[i], 2))


def test_a_reference_that_misses_the_eigenspace_has_no_nearest_basis():
    assert_no_result(jmf.eigenspace(with_spectrum([1, 2, 3]), 0, 1, reference=unitary(0, 3)[:, 1:2])[1])


@pytest.mark.ci
@pytest.mark.parametrize(
    ("m", "dtype", "wide"), [(4, np.float64, False), (5, np.complex128, False), (5, np.float64, True)]
)
def test_the_nearest_matrix_of_a_rank_matches_mpmath(m, dtype, wide):
    a, e, v = with_values([3, 3, 2, 0], m, dtype), *normal(2, 2, m, 4, dtype=dtype)
    a, e, v = (x.T if wide else x for x in (a, e, v))

    def dilated(x):
        return np.block([[np.zeros((len(x),) * 2), x], [x.conj().T, np.zeros((x.shape[1],) * 2)]])

    expected = reference.frechet(lambda x: x * (abs(x) > 2.5), *map(dilated, (a, e, v)))
    two = functools.partial(product, k=2)
    for result, exact in zip(all_orders(two)(a, e, v), expected, strict=True):
        assert_close(result, exact[: len(a), len(a) :], 2e-13)
    w = normal(3, *a.shape, dtype=dtype)
    gradient = jax.grad(lambda a: jnp.sum(two(a) * w).real)(a)
    assert_close(np.sum(gradient * e).real, np.sum(expected[1][: len(a), len(a) :] * w).real, 2e-13)


def test_the_condition_number_is_not_squared():
    a = with_values([1, 1e-5, 1e-10, 1e-12], 6)
    assert_close(np.linalg.eigvalsh(jmf.truncated_svd(a, 3)[1])[0], 1e-10, 1e-5)
    assert_close(jax.jvp(product, (a,), (a,))[1], product(a), 1e-14)


@pytest.mark.ci
def test_above_the_rank_the_product_is_the_matrix_and_all_factors_are_smooth():
    x, y = normal(0, 2, 6, 2, dtype=complex), normal(1, 2, 2, 5)

    def path(t):
        return (x[0] + t * x[1]) @ (y[0] + t * y[1])

    u, s, vh = jmf.truncated_svd(path(0), 4)
    assert_close(u.conj().T @ u + vh @ vh.conj().T, 2 * np.eye(4))
    assert not s[2:].any()
    results = all_orders(lambda t: product(path(t), 4))(0.0, 1.0, 1.0)
    for result, expected in zip(results, (path(0), x[0] @ y[1] + x[1] @ y[0], 2 * x[1] @ y[1]), strict=True):
        assert_close(result, expected)
    assert_smooth(lambda a: jmf.truncated_svd(a, 4), path)
    assert not product(np.zeros((6, 5), complex), 4).any()


def test_a_split_multiplet_is_dropped_whole():
    a, e = with_values([3, 2, 2, 2, 1], 5), normal(0, 5, 5)
    assert_no_result(product(a))
    assert not jmf.truncated_svd(a, 3, drop_ties=True)[1][1:].any()
    dropped, kept = (jax.jvp(functools.partial(product, k=k, drop_ties=True), (a,), (e,)) for k in (3, 1))
    assert_close(np.array(dropped), np.array(kept))
    assert_close(dropped[0], with_values([3, 0, 0, 0, 0], 5))


@pytest.mark.parametrize(
    ("options", "count"),
    [({"gap": 1e-3}, 1), ({"rtol": 0.8}, 1), ({"rtol": 0.6665, "gap": 1e-3}, 1), ({"rtol": 0.1, "gap": 1e-6}, 3)],
)
def test_what_a_gap_or_a_cutoff_drops_is_zero_in_all_factors(options, count):
    a, e = with_values([3, 2, 1.9999, 1.999, 1], 5), normal(0, 5, 5)
    (u, s, vh), moved = jax.jvp(functools.partial(jmf.truncated_svd, k=3, **options), (a,), (e,))
    for x in (u, s, vh.T, moved[0], moved[1], moved[2].T):
        assert not x[:, count:].any()
    expected = jax.jvp(functools.partial(jmf.truncated_svd, k=count), (a,), (e,))
    for found, exact in zip(((u, s, vh), moved), expected, strict=True):
        for x, y in zip(found, exact, strict=True):
            assert_close(x[: y.shape[0], : y.shape[1]], y, 1e-11)


def test_a_tie_below_the_cutoff_is_no_tie_and_one_above_it_keeps_its_columns():
    assert_close(product(with_values([3, 2, 1, 1], 4), rtol=0.5), with_values([3, 2, 0, 0], 4))
    assert_no_result(product(with_values([3, 2, 1, 1], 4), rtol=0.1))
    u, _, _ = jmf.truncated_svd(with_values([3, 1, 1, 1], 4), 3, rtol=0.1, drop_ties=True)
    assert_close(u.T @ u, np.eye(3))


@pytest.mark.parametrize(
    ("dtype", "wide", "options"),
    [
        (float, False, {"gap": 0.1}),
        pytest.param(complex, True, {"gap": 0.1}, marks=pytest.mark.slow),
        pytest.param(complex, False, {}, marks=pytest.mark.slow),
    ],
)
def test_u_is_the_basis_nearest_to_a_reference(dtype, wide, options):
    a = with_values([3, 3, 2, 1, 0.95], 6, dtype)
    a, count = a.T if wide else a, 3 if options else 4
    near = normal(1, len(a), 4, dtype=dtype)
    run = jax.jit(lambda a, near: jmf.truncated_svd(a, 4, reference=near, **options))
    (left, values, right), (u, s, vh) = np.linalg.svd(a), run(a, near)
    left = left[:, :count]
    assert_close(u[:, :count], left @ scipy.linalg.polar(left.conj().T @ near[:, :count])[0])
    assert_close(u @ s @ vh, left * values[:count] @ right[:count])
    assert_close(run(a, u)[0], u)
    # A reference that has lost a column, or all, still gives a basis.
    for kept in ([1, 0, 1, 1], [0, 0, 0, 0]):
        other = run(a, u * np.array(kept))
        assert_close(other[0] * np.array(kept), u * np.array(kept), floor=1)
        assert_close(other[0] @ other[1] @ other[2], u @ s @ vh)
    assert_no_result(run(a, near * np.nan)[0])


@pytest.mark.slow
@pytest.mark.parametrize("kept", [[1, 1, 1, 1], [1, 0, 1, 0]])
@pytest.mark.parametrize("options", [{}, {"rtol": 1e-3}])
def test_the_factors_near_a_reference_are_smooth_also_above_the_rank(options, kept):
    x, y, near = normal(0, 2, 6, 2), normal(1, 2, 2, 5), normal(2, 2, 6, 4) * np.array(kept)

    def factors(t):
        return jmf.truncated_svd((x[0] + t * x[1]) @ (y[0] + t * y[1]), 4, reference=near[0] + t * near[1], **options)

    assert_smooth(factors, lambda t: t)
    if not options:
        u = factors(0.0)[0]
        assert_close(u.T @ u, np.eye(4))
        assert_close(jmf.truncated_svd(x[0] @ y[0], 4, reference=u)[0], u)


def test_seeded_windows_solve_their_equation_in_single_precision():
    for seed, (n, start, stop) in enumerate([(1, 0, 1), (2, -1, 9), (40, 5, 25)]):
        a = hermitian(seed, 2, n, n, dtype=np.complex64)
        m, v = jmf.eigenspace(a, start, stop)
        assert v.dtype == np.complex64
        assert_close(a @ v, v @ m, 5e-6)
        assert_close(np.linalg.eigvalsh(m), np.linalg.eigvalsh(a)[:, start:stop], 5e-6)


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: jmf.eigenspace(np.eye(3), 2, 1), ValueError, "0 <= start < stop <= 3"),
        (lambda: jmf.eigenspace(np.eye(3), 0, 1.5), TypeError, "stop must be an integer"),
        (
            lambda: jmf.eigenspace(np.eye(3), 0, 2, reference=np.eye(3)),
            ValueError,
            r"reference must end in shape \(3, 2\)",
        ),
        (lambda: jmf.truncated_svd(np.ones((3, 5)), 4), ValueError, "between 1 and 3"),
        (lambda: jmf.truncated_svd(np.ones((3, 5)), 2, reference=np.ones((5, 2))), ValueError, r"U's shape \(3, 2\)"),
        (lambda: jmf.truncated_svd(np.eye(3), 2, gap=-0.1), ValueError, "gap must be a real number"),
        (lambda: jax.jit(jmf.truncated_svd)(np.eye(3), 2), TypeError, "make it static"),
    ],
)
def test_a_mistake_raises_an_error_that_names_its_cause(call, kind, message):
    with pytest.raises(kind, match=message):
        call()


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_a_large_span_has_unit_columns_that_are_well_conditioned_and_stay_the_same_nearby(dtype):
    n, k = 48, 21
    # The lowest levels of a ring, where symmetry makes all rows tie, a random span, and one along the axes.
    ring = np.linalg.eigh(-np.roll(np.eye(n), 1, 0) - np.roll(np.eye(n), -1, 0))[1]
    spans = np.stack([ring, unitary(0, n, dtype), np.eye(n)[::-1]])[..., :k].astype(dtype)
    nearby = np.linalg.qr(spans @ unitary(1, k, dtype) + 1e-6 * normal(2, n, k, dtype=dtype))[0]
    columns, others = (np.asarray(jax.jit(unit_columns)(basis, k)) for basis in (spans, nearby))
    assert np.array_equal(columns, others)
    assert np.array_equal(columns.mT @ columns, np.tile(np.eye(k), (3, 1, 1)))
    assert np.linalg.cond(spans.conj().mT @ columns).max() < n


@pytest.mark.ci
def test_the_factors_of_a_large_matrix_are_smooth_also_above_its_rank():
    left, right, e = normal(0, 40, 6), normal(1, 6, 36), normal(2, 40, 6)
    u, s, vh = jmf.truncated_svd(left @ right, 9, rtol=1e-6)
    assert_close(u @ s @ vh, left @ right)
    assert_smooth(functools.partial(jmf.truncated_svd, k=9, rtol=1e-6), lambda t: (left + t * e) @ right)
