import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg

import jaxmatfun as jmf
from jaxmatfun._algorithms.general.squaring import exponential, scaling
from tests.support import reference
from tests.support.helpers import (
    all_orders,
    assert_close,
    assert_exact,
    assert_no_result,
    dense_frechet,
    jordan,
    normal,
    similar_to,
    unitary,
)

FAMILY = ["expm", "cosm", "sinm", "coshm", "sinhm"]
G = normal(0, 4, 4) / 3
MATRICES = {
    "zero": np.zeros((4, 4)),
    "identity": np.eye(4),
    "tiny": 1e-9 * G,
    "moderate": G,
    "large": 12 * G,
    "nilpotent": 30 * np.eye(4, k=1),
    "defective": similar_to(jordan(-1.5, 4)),
    "close": similar_to(np.diag([1, 1 + 1e-9, 1 + 1e-5, -2])),
}


@pytest.mark.parametrize("name", [*FAMILY, "tanm", "tanhm"])
def test_value_and_derivatives_match_mpmath(name):
    for label, a in MATRICES.items():
        # Beside a pole, or far out on tanh's plateau, the tangents are ill-conditioned.
        if not (name.startswith("tan") and label in ("large", "defective")):
            assert_exact(getattr(jmf, name), reference.SCALAR[name], a, floor=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["expm", "sinm", "tanm"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex128, 2e-14), (np.float32, 4e-6)])
def test_other_dtypes_match_mpmath(name, dtype, tolerance):
    assert_exact(
        getattr(jmf, name), reference.SCALAR[name], normal(1, 3, 3, dtype=dtype) / 2, order=2, tolerance=tolerance
    )


def test_accuracy_holds_on_both_sides_of_each_scaling_threshold():
    for norm in np.geomspace(0.3, 4, 12):
        for direction in (np.outer(*[unitary(0, 4)[0]] * 2), similar_to(np.eye(4, k=1))):
            assert_exact(jmf.expm, mpmath.exp, -norm * direction, tolerance=3e-15, growth=2)


def test_the_polynomial_is_the_taylor_series_through_order_21():
    class Polynomial(np.polynomial.Polynomial):
        def __matmul__(self, other):
            return self * other

    x = Polynomial([0, 1])
    terms = exponential.taylor_expm1(x, x**2, x**3).coef
    assert terms[0] == 0
    np.testing.assert_allclose(terms[1:22], [1 / math.factorial(k) for k in range(1, 22)], rtol=4e-15)


def test_the_scaling_thresholds_bound_the_truncation_by_roundoff():
    assert 21 * Fraction(scaling.CUBE_BOUND[64]) ** 14 * math.factorial(8) / math.factorial(22) < 2**-53
    assert Fraction(scaling.NORM_BOUND[64]) ** 19 / math.factorial(19) < 2**-52


@pytest.mark.parametrize(("x", "dtype"), [(10.7, np.float64), (7.8, np.float32), (-600.0, np.float64)])
def test_a_diagonal_matrix_gives_the_scalar_exponentials(x, dtype):
    d = np.array([x, 0], dtype)
    np.testing.assert_allclose(jmf.expm(np.diag(d)), np.diag(np.exp(d.astype(float))), rtol=2 * np.finfo(dtype).eps)


@pytest.mark.parametrize("corner", [1e8, 1e100, 1e300])
def test_a_large_corner_leaves_every_entry_accurate(corner):
    expected = np.array([[np.e, corner * np.sinh(1)], [0, 1 / np.e]])
    np.testing.assert_allclose(jmf.expm([[1, corner], [0, -1]]), expected, rtol=2e-15)
    np.testing.assert_allclose(jmf.expm([[1, 0], [corner, -1]]), expected.T, rtol=2e-15)


def test_the_end_of_a_long_triangular_chain_is_accurate():
    expected = scipy.linalg.toeplitz(np.eye(40)[0], [1 / math.factorial(k) for k in range(40)]) * np.exp(-3)
    np.testing.assert_allclose(jmf.expm(jordan(-3, 40)), expected, rtol=2e-14)


def test_a_stiff_matrix_keeps_its_slow_modes():
    a = np.array([[-1e12, 1e12, 0, 0], [0, -1, 2, 0], [0, -2, -1, 1], [0, 0, 0, -40]])
    for order in (np.arange(4), [2, 0, 3, 1]):
        permuted = a[np.ix_(order, order)]
        np.testing.assert_allclose(jmf.expm(permuted), reference.frechet(mpmath.exp, permuted)[0].real, 1e-13, 1e-25)


def test_a_huge_negative_matrix_gives_zero_in_float32():
    g = unitary(0, 10) * np.linspace(1, 2, 10)
    assert not jmf.expm((-1e6 * g @ g.T).astype(np.float32)).any()


def test_a_stiff_branching_chain_reaches_its_absorbing_states():
    rates = np.diag([1.0, 1, 1, 0, 0, 0, 0])
    rates[[0, 0, 1, 1, 2, 2], [1, 2, 3, 4, 5, 6]] = -0.5
    np.testing.assert_allclose(jmf.expm(-2000 * rates)[0], [0, 0, 0, 0.25, 0.25, 0.25, 0.25], rtol=1e-15)


@pytest.mark.parametrize(("dtype", "spread"), [(np.float64, 30), (np.float64, 450), (np.float32, 12), (np.float32, 55)])
def test_a_diagonal_similarity_changes_no_entry_s_accuracy(dtype, spread):
    d = 2.0 ** np.linspace(-spread, spread, 4).round()
    scale, a, e = d[:, None] / d, G.astype(dtype), normal(3, 4, 4, dtype=dtype)
    value, slope = all_orders(jmf.expm)((a * scale).astype(dtype), (e * scale).astype(dtype))
    for result, expected in zip((value, slope), reference.frechet(mpmath.exp, a, e), strict=True):
        assert_close(result / scale, expected, 30 * np.finfo(dtype).eps)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("place", [(0, 0), (0, 3)])
def test_one_non_finite_entry_spoils_the_whole_result(bad, place):
    a = np.triu(G)
    a[place] = bad
    for name in ("expm", "sinm"):
        for result in all_orders(getattr(jmf, name))(a, G, G, G):
            assert_no_result(result)


def test_the_derivative_along_the_identity_is_e():
    assert jax.grad(lambda t: jmf.expm(t * jnp.eye(3))[0, 0])(1.0) == pytest.approx(np.e, rel=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(130, 130), (2000, 4, 4), (120, 16, 16)])
def test_the_kernels_for_large_and_for_batched_matrices_match_the_dense_block_form(shape):
    a, e, f = (normal(seed, *shape) * 2 / np.sqrt(shape[-1]) for seed in range(3))
    results = all_orders(jmf.expm)(a, e, f)
    for member in [0, 77, -1] if len(shape) == 3 else [...]:
        for k, result in enumerate(results):
            expected = dense_frechet(scipy.linalg.expm, *(m[member] for m in (a, e, f)[: k + 1]))
            assert_close(result[member], expected, 2e-13)


def test_the_norm_estimate_finds_one_large_eigenvalue_among_many():
    q = unitary(0, 200)
    values = np.append(np.linspace(-1, 1, 199), 13.0)
    assert_close(jmf.expm((q * values) @ q.T), (q * np.exp(values)) @ q.T, 3e-14)


def test_tanh_survives_a_pole_at_half_the_argument_and_overflow_of_cosh():
    pole_at_half = scipy.linalg.block_diag([[0, np.pi], [-np.pi, 0]], [[0, 4 * np.pi], [-4 * np.pi, 0]])
    assert_exact(jmf.tanhm, mpmath.tanh, similar_to(pole_at_half), tolerance=1e-13, floor=1)
    assert_exact(jmf.tanhm, mpmath.tanh, similar_to(np.diag([0.1, 800, -900, 2])), tolerance=1e-12)
