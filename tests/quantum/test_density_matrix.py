import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg

from jaxmatfun import quantum
from tests.support import reference
from tests.support.helpers import (
    all_orders,
    assert_close,
    assert_exact,
    assert_no_result,
    hermitian,
    nested_jvp,
    with_spectrum,
)

METHODS = pytest.mark.parametrize("method", ["eigh", "recursive"])
H, V = with_spectrum([-1, -1, 0.5, 0.5]), hermitian(1, 4, 4)


@functools.cache
def density(**options):
    return functools.partial(quantum.density_matrix, **options)


def below_zero(x):
    return mpmath.mpf(x.real < 0)


@METHODS
class TestZeroTemperature:
    @pytest.mark.parametrize(("filling", "dtype"), [({"mu": 0.0}, np.float64), ({"n_occupied": 2}, np.complex128)])
    def test_response_with_degenerate_levels_matches_mpmath(self, method, filling, dtype):
        for spectrum, tolerance in (([-1, -1, 0.5, 0.5], 2e-14), ([-3, -1e-3, 2e-3, 2e-3 + 1e-9], 2e-12)):
            h = with_spectrum(spectrum, dtype=dtype)
            assert_exact(
                density(method=method, **filling), below_zero, h, tolerance=tolerance, hermitian_directions=True
            )

    def test_no_gap_gives_nan_for_that_matrix_alone(self, method):
        h = np.stack([H, np.eye(4), *(with_spectrum([-1, 0, 0, 1], seed) for seed in range(8))])
        for filling in ({"n_occupied": 2}, {"mu": np.array([0, 1] + [0] * 8)}):
            for result in jax.jvp(
                functools.partial(quantum.density_matrix, method=method, **filling), (h,), (h * 0 + V,)
            ):
                assert np.isfinite(result[0]).all()
                assert_no_result(result[1:])

    def test_counts_may_be_traced_empty_or_full(self, method):
        fill = jax.jit(lambda n: quantum.density_matrix(H, n_occupied=n, method=method))
        empty, half, full, *invalid = fill(np.array([0, 2, 4, 2.5, -1, 5]))
        assert_close(np.stack([empty, full]), np.stack([0 * H, np.eye(4)]))
        assert_close(half, (0.5 * np.eye(4) - H) / 1.5)
        assert_no_result(np.stack(invalid))

    def test_an_overlap_gives_the_generalised_problem_and_moves_smoothly(self, method):
        s = with_spectrum([0.5, 1, 1, 2], 3)

        def exact(t):
            c = scipy.linalg.eigh(H, s + t * V)[1][:, :2]
            return c @ c.T

        run = jax.jit(
            lambda s: jax.jvp(lambda s: quantum.density_matrix(H, n_occupied=2, overlap=s, method=method), (s,), (V,))
        )
        value, slope = run(s)
        assert_close(value, exact(0))
        assert_close(slope, (8 * (exact(1e-4) - exact(-1e-4)) - exact(2e-4) + exact(-2e-4)) / 12e-4, 1e-9)
        for bad in (with_spectrum([-1, 1, 1, 2]), *(with_spectrum([0, 1, 1, 2], seed) for seed in range(8))):
            assert_no_result(np.stack(run(bad)))


def canonical_series(h, v, beta, count, order):
    """Derivatives in t of the density and of mu along H + tV at a fixed count, by differences in mpmath."""

    @functools.cache
    def state(t):
        values, vectors = mpmath.eigsy(mpmath.matrix(h.tolist()) + t * mpmath.matrix(v.tolist()))
        whole = round(count)

        def balance(mu):
            particles = sum(mpmath.sigmoid(beta * (mu - x)) for x in values[whole:, 0]) + max(whole - count, 0)
            holes = sum(mpmath.sigmoid(beta * (x - mu)) for x in values[:whole, 0]) + max(count - whole, 0)
            return mpmath.log(particles / holes)

        low, high = values[0] - 50 / beta, values[len(h) - 1] + 50 / beta
        for _ in range(50):
            low, high = ((low + high) / 2, high) if balance((low + high) / 2) < 0 else (low, (low + high) / 2)
        mu = mpmath.findroot(balance, (low, high), solver="secant", verify=False)
        p = vectors * mpmath.diag([mpmath.sigmoid(beta * (mu - x)) for x in values]) * vectors.T
        return np.array([*p, mu], dtype=object)

    with mpmath.workdps(110):
        step = mpmath.mpf(10) ** -22
        terms = [
            sum((-1) ** j * mpmath.binomial(k, j) * state((k - 2 * j) * step) for j in range(k + 1)) / (2 * step) ** k
            for k in range(order + 1)
        ]
        return [t[:-1].astype(float).reshape(h.shape) for t in terms], [np.array(float(t[-1])) for t in terms]


CANONICAL = [(1e-6, 1.3), (2.0, 2), (30.0, 2), (30.0, 2.7), (1e3, 2), (5e5, 2)]


class TestFiniteTemperature:
    @METHODS
    def test_the_fermi_function_from_hot_to_very_cold(self, method):
        run = jax.jit(
            lambda beta: all_orders.__wrapped__(density.__wrapped__(mu=0.1, beta=beta, method=method))(H, V, V)
        )
        for beta in (0.0, 1e-3, 3.0, 300.0, 6e5):
            expected = reference.frechet(lambda x, beta=beta: mpmath.sigmoid(beta * (0.1 - x)), H, V, V)
            for result, exact in zip(run(beta), expected, strict=True):
                assert_close(result, exact, floor=1e-3)

    @pytest.mark.ci
    @METHODS
    def test_the_chemical_potential_responds_so_that_the_count_stays(self, method):
        run = jax.jit(
            lambda beta, n: all_orders.__wrapped__(density.__wrapped__(n_occupied=n, beta=beta, method=method))(H, V, V)
        )
        for beta, count in CANONICAL:
            for k, (result, expected) in enumerate(
                zip(run(beta, float(count)), canonical_series(H, V, beta, count, 2)[0], strict=True)
            ):
                assert_close(result, expected, 1e-13 * 10**k, floor=1e-3, label=f"beta {beta}, order {k}:")
        for count in (0.0, 4.0):
            assert_close(np.stack(run(2.0, count)), np.stack([count / 4 * np.eye(4), 0 * H, 0 * H]), floor=1)

    def test_a_count_that_is_not_traced_in_a_cold_gap(self):
        run = jax.jit(lambda beta: all_orders.__wrapped__(density.__wrapped__(n_occupied=2, beta=beta))(H, V, V))
        for beta in (2.0, 30.0, 1e3, 5e5):
            for k, (result, expected) in enumerate(zip(run(beta), canonical_series(H, V, beta, 2, 2)[0], strict=True)):
                assert_close(result, expected, 1e-13 * 10**k, floor=1e-3, label=f"beta {beta}, order {k}:")

    @pytest.mark.parametrize("outer", [0, pytest.param(1, marks=pytest.mark.slow)])
    def test_in_a_cold_gap_an_added_particle_follows_the_frontier_levels(self, outer):
        h = with_spectrum([-1, -0.7, 0.5, 0.9])

        def response(t, count):
            return jnp.sum(V * quantum.density_matrix(h + t * V, n_occupied=count, beta=200.0))

        # Half of it fills a hole in the second level, and half goes to the third.
        levels, vectors = np.linalg.eigh(h)
        couplings = np.abs(vectors.conj().T @ V @ vectors) ** 2
        expected = sum(couplings[i, j] / (levels[i] - levels[j]) for i in (1, 2) for j in range(4) if j != i)
        assert_close(jax.jit(jax.jacfwd(jax.grad(response, 1 - outer), outer))(0.0, 2.0), np.array(expected), 1e-11)

    @pytest.mark.slow
    def test_mu_and_its_derivatives_where_the_compressibility_underflows(self):
        h = with_spectrum([-1, -0.7, 0.5, 0.9])

        @jax.jit
        def run(beta, count):
            mu = lambda t: quantum.chemical_potential(h + t * V, n_occupied=count, beta=beta)  # noqa: E731
            return mu(0.0), jax.grad(mu)(0.0), jax.grad(jax.grad(mu))(0.0)

        for beta, count in CANONICAL:
            for k, (result, expected) in enumerate(
                zip(run(beta, float(count)), canonical_series(h, V, beta, count, 2)[1], strict=True)
            ):
                assert_close(result, expected, 1e-13 * 10**k, floor=0.1, label=f"beta {beta}, order {k}:")

    @pytest.mark.slow
    @METHODS
    def test_gradients_in_beta_and_mu(self, method):
        # P depends on them only through beta (H - mu).
        def slopes(fixed):
            def response(t, beta, mu):
                return jnp.sum(V * quantum.density_matrix(t * H, beta=beta, method=method, **fixed(mu)))

            return jax.jit(jax.grad(response, (0, 1, 2)))(1.0, 3.0, 0.1)

        by_scale, by_beta, by_mu = slopes(lambda mu: {"mu": mu})
        assert_close(
            by_mu,
            np.sum(
                V * reference.frechet(lambda x: 3 * mpmath.sigmoid(3 * (0.1 - x)) * mpmath.sigmoid(3 * (x - 0.1)), H)[0]
            ),
        )
        assert_close(3 * by_beta, by_scale + 0.1 * by_mu)
        by_scale, by_beta, _ = slopes(lambda _: {"n_occupied": 1.5})
        assert_close(3 * by_beta, by_scale)

    @METHODS
    def test_in_a_cold_gap_there_is_no_finite_derivative_in_the_count(self, method):
        fill = functools.partial(quantum.density_matrix, H, beta=1e5, method=method)
        assert_no_result(jax.jit(jax.jacfwd(lambda count: fill(n_occupied=count)))(2.0))

    def test_counts_and_temperatures_broadcast_in_float32(self):
        counts, betas = np.array([0.5, 2, 3.999]), np.array([[0.0], [5], [1e5]])
        p = quantum.density_matrix(H.astype(np.float32), n_occupied=counts, beta=betas)
        assert (p.shape, p.dtype) == ((3, 3, 4, 4), np.float32)
        np.testing.assert_allclose(jnp.trace(p, axis1=2, axis2=3), np.tile(counts, (3, 1)), rtol=2e-6)


def test_the_zero_temperature_chemical_potential_lies_midway():
    h = np.diag([-1.0, 0, 1, 5])
    assert quantum.chemical_potential(h, n_occupied=np.arange(5)).tolist() == [-np.inf, -0.5, 0.5, 3, np.inf]
    assert_close(jax.grad(lambda h: quantum.chemical_potential(h, n_occupied=2))(h), np.diag([0, 0.5, 0.5, 0]))


class TestPerturbationTheory:
    """The corrections in the paper's first appendix, for a complex Hamiltonian."""

    h, v, w = with_spectrum([-1, 0.5, 0.5, 2], dtype=complex), *hermitian(2, 2, 4, 4, dtype=complex)
    values, q = np.linalg.eigh(h)

    def test_the_density_matrix(self):
        inside = np.arange(4) < 1
        crosses = inside[:, None] != inside
        d = np.where(crosses, -1 / np.where(crosses, abs(self.values[:, None] - self.values), 1), 0)
        ub, ug = (self.q.conj().T @ m @ self.q for m in (self.v, self.w))
        vb, vg, side = d * ub, d * ug, np.where(inside, 1, -1)[:, None]
        second = side * d * (vb @ ug - ub @ vg + vg @ ub - ug @ vb) - side * ~crosses * (vb @ vg + vg @ vb)
        _, *results = all_orders(density(n_occupied=1))(self.h, self.v, self.w)
        for result, expected in zip(results, (vb, second), strict=True):
            assert_close(result, self.q @ expected @ self.q.conj().T)

    def test_the_eigenvector(self):
        u, gaps, rest = self.q.conj().T @ self.v @ self.q, self.values[1:] - self.values[0], self.q[:, 1:]
        c = u[1:, 0] / gaps
        second = 2 * rest @ ((u[1:, 1:] @ c - u[0, 0] * c) / gaps) - 2 * np.sum(abs(c) ** 2) * self.q[:, 0]
        _, *results = all_orders(density(n_occupied=1))(self.h, self.v, self.v)
        for result, expected in zip(results, (-rest @ c, second), strict=True):
            assert_close(result @ self.q[:, 0], expected)

    def test_the_ground_state_is_the_normalised_projection_with_a_fixed_phase(self):
        pivot = np.argmax(abs(self.q[:, 0]))

        def projected(h):
            column = quantum.density_matrix(h, n_occupied=1)[:, pivot]
            return column / jnp.sqrt(column[pivot].real)

        energy, vector = quantum.ground_state(self.h)
        assert_close(energy, np.array(-1.0))
        assert_close(vector, self.q[:, 0] * np.exp(-1j * np.angle(self.q[pivot, 0])))
        curvature, bend = jax.jit(lambda: nested_jvp(quantum.ground_state, self.h, self.v, self.v))()
        assert_close(
            curvature, -2 * np.sum(abs(self.q[:, 1:].conj().T @ self.v @ self.q[:, 0]) ** 2 / (self.values[1:] + 1))
        )
        assert_close(bend, jax.jit(lambda: nested_jvp(projected, self.h, self.v, self.v))())


def test_a_degenerate_ground_level_has_an_energy_and_nothing_else():
    (energy, vector), (slope, _) = jax.jvp(quantum.ground_state, (H,), (V,))
    assert_close(energy, np.array(-1.0))
    assert_no_result(np.append(vector, slope))


def test_empty_input():
    assert quantum.density_matrix(np.zeros((0, 0)), n_occupied=0).shape == (0, 0)
    assert quantum.density_matrix(np.zeros((0, 2, 2)), mu=0, beta=1).shape == (0, 2, 2)
    assert quantum.ground_state(np.zeros((0, 2, 2)))[1].shape == (0, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one.*neither"),
        ({"mu": 0, "n_occupied": 1}, "exactly one.*both"),
        ({"n_occupied": 5}, r"lie in \[0, 4\]"),
        ({"n_occupied": -0.5, "beta": 1}, r"lie in \[0, 4\]"),
        ({"n_occupied": 1.5}, "whole at zero temperature"),
        ({"mu": 0, "beta": -1}, "must not be negative"),
        ({"mu": 0, "overlap": np.eye(3)}, "overlap has shape"),
        ({"mu": np.zeros(2), "beta": np.ones(3)}, "must broadcast"),
        ({"mu": 0, "method": "sp2"}, "method must be one of"),
    ],
)
def test_a_mistake_raises_an_error_that_names_its_cause_also_under_jit(options, message):
    with pytest.raises(ValueError, match=message):
        jax.jit(lambda h: quantum.density_matrix(h, **options))(H)
