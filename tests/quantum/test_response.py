"""The response at frequencies, beside the dense equation of motion, sums over states and real-time propagation."""

import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.experimental import checkify
from scipy.integrate import solve_ivp

from jaxmatfun import quantum
from tests.support import liouville
from tests.support.helpers import (
    assert_close,
    assert_no_result,
    hermitian,
    nested_jvp,
    normal,
    up_to_order,
    with_spectrum,
)
from tests.support.liouville import exact

PAIRS, DISTINCT = [-1, -1, 0.5, 0.5], [-1, -0.4, 0.5, 1.3]
E, VS, S = hermitian(1, 4, 4), normal(2, 5, 4, 4), with_spectrum([0.7, 1, 1.2, 1.5], 5)
H, V = with_spectrum(DISTINCT), hermitian(3, 4, 4)


def field(p):
    """Of Hartree's and Fock's kinds."""
    own = mpmath.diag([p[i, i] for i in range(4)]) if isinstance(p, mpmath.matrix) else jnp.diag(jnp.diag(p))
    return 0.7 * own - 0.3 * p


def case(name, levels, frequencies, order, marks=(), **options):
    return pytest.param(levels, frequencies, order, options, id=name, marks=marks)


@pytest.mark.parametrize(
    ("levels", "frequencies", "order", "options"),
    [
        case("degenerate", PAIRS, [0.3], 3, n_occupied=2),
        case("Kerr effect", PAIRS, [0.3, -0.3, 0], 1, mu=0, overlap=S),
        case("at a gap among the empty levels", DISTINCT, [0.8, 0.2], 1, n_occupied=2),
        case("Fock matrix", PAIRS, [0.3, 0.2], 1, n_occupied=2, overlap=S, fock=field),
        case("slow and warm", DISTINCT, [1e-7, 2e-7], 1, mu=0.1, beta=2),
        case("warm and degenerate", PAIRS, [0.3 + 0.1j], 2, pytest.mark.slow, mu=0.1, beta=2, dtype=complex),
        case("fifth order", PAIRS, [0.1, 0.2, -0.1, 0.3j, 0], 0, pytest.mark.slow, n_occupied=2),
        case("Fock matrix at a bare gap", DISTINCT, [0.9], 2, pytest.mark.slow, n_occupied=2, fock=field),
        case(
            "Fock matrix, warm", PAIRS, [1.5 + 0.01j, 0.1, 0.2], 1, pytest.mark.slow, n_occupied=1, beta=2, fock=field
        ),
        case("hot", DISTINCT, [0.3], 1, pytest.mark.slow, n_occupied=1, beta=1e-7),
        case("cold", DISTINCT, [0.6, -0.6], 2, pytest.mark.slow, mu=0, beta=1e4),
        case("dilute", DISTINCT, [0.3, 0.1], 1, pytest.mark.slow, mu=-30, beta=2),
        case("a shell at mu", [-1, 0, 0, 1], [0.3, 0.1], 2, pytest.mark.slow, mu=0.01, beta=20),
        case("cold smearing", PAIRS, [0.3], 2, pytest.mark.slow, mu=0.1, beta=1, smearing="cold"),
    ],
)
def test_the_value_and_its_derivatives(levels, frequencies, order, options):
    options = dict(options)
    h, fock = with_spectrum(levels, 0, options.pop("dtype", float)), options.pop("fock", None)

    def moved(t, convert):
        perturbations = [convert(v) + t * convert(v.T) for v in VS[: len(frequencies)]]
        overlap = {"overlap": convert(S) + t * convert(E) / 8} if "overlap" in options else {}
        return convert(h) + t * convert(E), perturbations, options | overlap

    def found(t):
        matrix, perturbations, filling = moved(t, jnp.asarray)
        return quantum.response(matrix, perturbations, frequencies, fock=fock, **filling)

    def expected(t):
        matrix, perturbations, filling = moved(t, exact)
        # The dense system is singular where a sum of frequencies is zero, or equal to a gap that does not count.
        detuned = [omega + mpmath.mpf(10) ** -25 * 1j for omega in frequencies]
        return liouville.response(matrix, perturbations, detuned, fock, **filling)

    results = jax.jit(lambda: up_to_order(found, order))()
    assert results[0].dtype == np.result_type(h, *frequencies)
    for k, right in enumerate(liouville.derivatives(expected, order, 250)):
        assert_close(results[k], right, 3e-14 * 3**k, label=f"order {k}:")


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_a_spectrum_is_the_sum_over_states(dtype):
    h, v = with_spectrum(np.linspace(-2, 2, 9), 1, dtype), hermitian(2, 9, 9, dtype=dtype)
    frequencies, (levels, vectors) = np.linspace(0, 5, 41) + 0.05j, np.linalg.eigh(h.astype(complex))
    strengths, gaps = abs(vectors.conj().T @ v @ vectors)[4:, :4] ** 2, levels[4:, None] - levels[:4]
    expected = np.sum(2 * gaps * strengths / (gaps**2 - frequencies[:, None, None] ** 2), axis=(1, 2))
    whole, observed = (quantum.response(h, [v], [frequencies], n_occupied=4, observable=o) for o in (None, v))
    assert whole.dtype == observed.dtype == np.result_type(dtype, np.complex64)
    for found in (np.einsum("ij,wji->w", v, whole), observed):
        assert_close(-found, expected, 300 * np.finfo(dtype).eps)


def test_real_time_propagation_with_a_fock_matrix_that_is_not_linear():
    def potential(p):
        return jnp.diag(jnp.cbrt(jnp.diag(p).real)) - 0.2 * p

    start, (first, second) = quantum.density_matrix(H, n_occupied=2), (0.3 + 1j, 0.5 + 1j)
    other, base = hermitian(4, 4, 4), H - potential(start)

    @jax.jit
    def slope(t, p, a, b):
        """Each pulse grows from nothing, in two phases."""
        f = base + potential(p) + (a * jnp.exp(-1j * first * t)).real * V + (b * jnp.exp(-1j * second * t)).real * other
        return -1j * (f @ p - p @ f)

    def at_the_end(a, b):
        def flat(t, p):
            return np.asarray(slope(t, p.reshape(4, 4), a, b)).ravel()

        return solve_ivp(flat, (-20, 0), np.ravel(start + 0j), "DOP853", rtol=1e-12, atol=1e-14).y[:, -1].reshape(4, 4)

    phases = list(itertools.product(1j ** np.arange(4), repeat=2))
    expected = sum(at_the_end(a / 500, b / 500) / (a * b) for a, b in phases) * 1000**2 / len(phases)
    assert_close(quantum.response(H, [V, other], [first, second], fock=potential, n_occupied=2), expected, 1e-4)


@pytest.mark.parametrize("fock", [None, pytest.param(field, marks=pytest.mark.slow)])
@pytest.mark.parametrize("order", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_at_finite_temperature_zero_is_static_and_a_small_frequency_is_not(fock, order):
    filling, directions = {"n_occupied": 1.5, "beta": 2.0}, [V, E][:order]

    def density(h):
        if fock is None:
            return quantum.density_matrix(h, **filling)
        start = quantum.density_matrix(H, **filling)
        return quantum.self_consistent_density(lambda p: h + fock(p - start), start, **filling).density

    def spectrum(omega, v=V):
        return quantum.response(H, [v, E][:order], [omega] * order, fock=fock, **filling)

    static, slow = jax.jit(spectrum)(np.array([0, 1e-12]))
    assert_close(static, jax.jit(lambda: nested_jvp(density, H, *directions))())
    assert abs(static - slow).max() > 1e-3


@pytest.mark.slow
def test_the_static_response_is_linear_over_complex_numbers_and_has_no_slope_in_the_frequency():
    def respond(v, omega=0.0):
        return quantum.response(H, [v], [omega], n_occupied=1.5, beta=2.0)

    v = VS[0]
    assert_close(respond(v), respond((v + v.T) / 2) + 1j * respond((v - v.T) / 2j))
    slopes = jax.jit(lambda omega: jax.jvp(lambda omega: respond(v, omega), (omega,), (np.ones(2),))[1])(
        np.array([0, 0.3])
    )
    assert_no_result(slopes[0])
    expected = liouville.derivatives(
        lambda t: liouville.response(exact(H), [exact(v)], [0.3 + t], n_occupied=1.5, beta=2), 1
    )
    assert_close(slopes[1], expected[1])


@pytest.mark.parametrize("fock", [None, lambda p: 0.25 * p])
def test_a_resonance_is_nan_for_its_member_alone_and_checkify_asks_for_a_broadening(fock):
    pole = 0.9 if fock is None else 0.9 + 0.25

    def spectrum(omega):
        return quantum.response(H, [V], [omega], fock=fock, n_occupied=2)

    error, (found, slopes) = jax.jit(checkify.checkify(lambda omega: jax.jvp(spectrum, (omega,), (np.ones(2),))))(
        np.array([0.2, pole])
    )
    assert "add a broadening" in error.get()
    assert_no_result(np.stack([found[1], slopes[1]]))
    linear = None if fock is None else lambda p: p / 4
    assert_close(found[0], liouville.rounded(liouville.response(exact(H), [exact(V)], [0.2], linear, n_occupied=2)))


def test_frequencies_that_cancel_in_part_and_a_closed_gap_are_nan():
    found = quantum.response(H, [V, V], [0.3, np.array([-0.3, -0.2])], mu=0.1, beta=2.0)
    assert_no_result(found[0])
    assert np.isfinite(found[1]).all()
    assert_no_result(quantum.response(with_spectrum(PAIRS), [V], [0.3], n_occupied=1))


def test_a_real_problem_with_a_complex_answer_is_nan():
    assert_no_result(quantum.response(H, [V], [0.3], fock=lambda p: V * p.imag[0, 1], n_occupied=2))


def test_it_transposes_in_one_perturbation_and_not_in_two():
    def respond(v, other=E):
        return quantum.response(H, [v, other], [0.3, 0.1], n_occupied=2)

    (pulled,) = jax.linear_transpose(respond, V)(VS[0])
    assert_close(np.sum(pulled * VS[1]), np.sum(VS[0] * respond(VS[1])))
    with pytest.raises(TypeError, match="not linear in"):
        jax.linear_transpose(lambda v: respond(v, v), V)(VS[0])


@pytest.mark.slow
def test_k_points_share_a_fermi_level_and_a_cutoff_leaves_directions_out():
    h, weights = np.stack([H, with_spectrum(PAIRS, 2)]), np.array([0.25, 0.75])
    # A fifth basis function repeats the first.
    repeat = np.c_[np.eye(4), np.eye(4)[0]]
    filling = {"n_occupied": 1.7, "beta": 3.0, "weights": weights}
    found = quantum.response(
        *(repeat.T @ h @ repeat, [repeat.T @ V @ repeat], [np.array([[0.3], [0.7j]])]),
        overlap=repeat.T @ repeat,
        overlap_cutoff=1e-6,
        **filling,
    )
    mu = liouville.twins.Filled(list(map(exact, h)), **filling).mu
    for (i, omega), (k, member) in itertools.product(enumerate([0.3, 0.7j]), enumerate(h)):
        expected = liouville.response(exact(member), [exact(V)], [omega], mu=mu, beta=3)
        assert_close(repeat @ found[i, k] @ repeat.T, liouville.rounded(expected))


@pytest.mark.slow
@pytest.mark.parametrize("beta", [2.0, 250.0])
def test_the_derivatives_in_the_filling_and_the_frequency(beta):
    def respond(count, beta, omega):
        return quantum.response(H, [V, E], [omega, 0.2], n_occupied=count, beta=beta)

    slopes = jax.jit(jax.jacrev(respond, (0, 1, 2)))(2.0, beta, 0.3)
    for moved, slope in zip(np.eye(3), slopes, strict=True):

        def expected(t, moved=moved):
            count, b, omega = (x + t * t * t * dx for x, dx in zip((2, beta, 0.3), moved, strict=True))
            return liouville.response(exact(H), [exact(V), exact(E)], [omega, 0.2], n_occupied=count, beta=b, near=0.05)

        # A step of t³ stays below the number of particles in the gap.
        assert_close(slope, liouville.derivatives(expected, 3, 300)[3] / 6, 1e-12, floor=1e-2)


def test_no_levels_and_one_level():
    assert quantum.response(np.zeros((0, 0)), [np.zeros((0, 0))], [np.ones(3)], n_occupied=0).shape == (3, 0, 0)
    assert quantum.response([[1]], [[[2]]], [1], n_occupied=1).tolist() == [[0]]


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        ((V, [0.1]), {}, TypeError, r"perturbations must be a list.*\[V\]"),
        (([V], 0.1), {}, TypeError, "frequencies must be a list"),
        (([V], [0.1, 0.2]), {}, ValueError, "as many frequencies"),
        (([], []), {}, ValueError, "1 to 9 perturbations"),
        (([V[:3, :3]], [0.1]), {}, ValueError, "of one size"),
        (([np.stack([V, V])], [np.ones(3)]), {}, ValueError, r"frequencies\[0\] has batch shape \(3,\)"),
        (([V], [0.1]), {"mu": 0}, ValueError, "exactly one"),
        (([V], [0.1]), {"fock": lambda p: jnp.stack([p, p])}, ValueError, "keep the shape"),
        (([V], [0.1]), {"fock": lambda p: jnp.arctan2(p, jax.lax.erf(p))}, TypeError, "accept a complex"),
        (([V], [0.1]), {"smearing": "marzari"}, ValueError, "smearing must be one of"),
    ],
)
def test_a_mistake_raises_an_error_that_names_its_cause(arguments, options, error, message):
    with pytest.raises(error, match=message):
        quantum.response(H, *arguments, n_occupied=2, **options)
