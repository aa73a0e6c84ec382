"""Functions by matrix products alone."""

import functools
import re

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg

import jaxmatfun as jmf
from jaxmatfun import quantum
from jaxmatfun._algorithms.products import schedule
from tests.support import reference
from tests.support.helpers import (
    all_orders,
    assert_close,
    assert_exact,
    assert_no_result,
    hermitian,
    normal,
    unitary,
    with_gradient,
    with_spectrum,
)

HERMITIAN = {name: getattr(jmf, name) for name in ("sqrtm", "invsqrtm", "logm", "signm")}
HERMITIAN = {
    name: functools.partial(function, hermitian=True, method="products")
    for name, function in (HERMITIAN | {"powm": functools.partial(jmf.powm, p=-0.25)}).items()
}
SCALAR = reference.SCALAR | {"powm": lambda z: z**-0.25}


def isometry(a, **options):
    return jmf.polar(a, method="products", **options)[0]


def with_values(values, m, dtype=np.float64):
    return (unitary(0, m, dtype)[:, : len(values)] * np.asarray(values)) @ unitary(1, len(values), dtype)


@pytest.mark.parametrize(("lowest", "tolerance"), [(1e-9, 1e-6), (1e-3, 1e-15), (0.03, 0.04), (0.9, 0.5)])
def test_the_polynomials_do_what_they_promise(lowest, tolerance):
    x = start = np.geomspace(lowest / 1e3, 1, 20001)
    for a, b, c in schedule.steps(lowest, tolerance):
        x = x * (a + x**2 * (b + c * x**2))
    assert np.abs(x[start >= lowest] - 1).max() <= tolerance + 1e-15
    assert x.min() > 0
    assert x.max() <= 1 + tolerance + 1e-15


@pytest.mark.parametrize("name", HERMITIAN)
def test_values_and_derivatives_match_mpmath_at_repeated_eigenvalues(name):
    signs = np.array([1, 1, -1, -1, 1]) if name == "signm" else 1
    for spectrum, tolerance in (([1, 1, 1, 1, 1], 2e-14), ([1e5, 1e5, 3e6, 3e6, 1e7], 1e-13)):
        a = with_spectrum(signs * np.array(spectrum), dtype=complex)
        floor = float(spectrum[0] == 1)
        assert_exact(
            HERMITIAN[name], SCALAR[name], a, order=2, tolerance=tolerance, floor=floor, hermitian_directions=True
        )


@pytest.mark.parametrize("name", HERMITIAN)
def test_each_member_is_right_or_does_not_converge(name):
    spectra = (
        np.geomspace(1e-4, 1, 40),
        np.linspace(1e-30, 2e-30, 40),
        np.linspace(0, 1, 40),
        np.linspace(-1, 2, 40) + 0.01,
    )
    a = np.stack([with_spectrum(spectrum, dtype=np.float32) for spectrum in spectra])
    results = np.asarray(HERMITIAN[name](a))
    assert_no_result(results[2 : 3 if name == "signm" else 4])
    for i, tolerance in enumerate((3e-4 if name != "sqrtm" else 1e-5, 3e-6)):
        assert_close(results[i], with_spectrum([float(SCALAR[name](x)) for x in spectra[i]]), tolerance)


@pytest.mark.parametrize(("m", "dtype"), [(3, np.float64), (5, np.complex128)])
def test_the_polar_factor_matches_mpmath(m, dtype):
    a, (e, v) = with_values([2, 2, 0.1], m, dtype), normal(2, 2, m, 3, dtype=dtype)

    def dilated(x):
        return np.block([[np.zeros((m, m)), x], [x.conj().T, np.zeros((3, 3))]])

    expected = reference.frechet(lambda x: mpmath.sign(x.real) * (abs(x) > 0.01), *map(dilated, (a, e, v)))
    for result, exact in zip(all_orders(isometry)(a, e, v), expected, strict=True):
        assert_close(result, exact[:m, m:], 5e-13)
    gradient = jax.grad(lambda a: jnp.sum(isometry(a.T).T * v).real)(a)
    assert_close(np.sum(gradient * e).real, np.sum(expected[1][:m, m:] * v).real, 5e-13)
    assert_no_result(isometry(with_values([2, 1, 0], m, dtype)))
    assert_close(isometry(with_values([2, 1, 1e-12], m, dtype) * 1e200), with_values([1, 1, 1], m, dtype), 1e-3)


def test_a_power_is_differentiable_in_its_exponent_and_gives_no_derivative_that_has_cancelled():
    a, e = with_spectrum([1e-7, 1e-3, 1]), hermitian(0, 3, 3)
    power = functools.partial(jmf.powm, hermitian=True, method="products")
    assert_close(
        jax.jacfwd(power, 1)(a, 2.0), with_spectrum([x**2 * np.log(x) for x in (1e-7, 1e-3, 1)]), 1e-11, floor=1
    )
    results = all_orders(functools.partial(power, p=3.5))(a, e, e)
    assert np.isfinite(results[:2]).all()
    for result, expected in zip(results, reference.frechet(lambda z: z**3.5, a, e, e), strict=True):
        if np.isfinite(result).any():
            assert_close(result, expected, 1e-7)


@pytest.mark.parametrize("dtype", [np.float32, jnp.bfloat16])
@pytest.mark.parametrize("tol", [0.05, 0.3])
def test_fixed_steps_bring_the_large_singular_values_near_one(tol, dtype):
    values = np.concatenate([np.ones(30), np.geomspace(1, 1e-3, 30), np.zeros(4)])
    left, right = unitary(0, 100)[:, :64], unitary(1, 64)
    u = isometry(jnp.asarray(1e6 * (left * values) @ right, dtype).T, tol=tol)
    found = np.diag(left.T @ np.asarray(u, float).T @ right.T)
    assert u.dtype == dtype
    assert np.abs(found[values >= tol] - 1).max() <= tol
    assert np.linalg.norm(np.asarray(u, float), 2) <= 1 + tol


def test_fixed_steps_are_one_polynomial_with_no_loop():
    rough, (a, e) = functools.partial(isometry, tol=0.05), normal(0, 2, 5, 3)
    assert not re.search(r"stablehlo\.(while|case|if)\b", jax.jit(with_gradient(rough)).lower(a).as_text())
    assert_close(jax.jvp(rough, (a,), (e,))[1], (rough(a + 1e-6 * e) - rough(a - 1e-6 * e)) / 2e-6, 1e-6)
    assert not rough(0 * a).any()


def thermal_density(a):
    return quantum.density_matrix(
        a, n_occupied=3, beta=2.0, overlap=a @ a.T + jnp.eye(len(a), dtype=a.dtype), method="recursive"
    )


@pytest.mark.parametrize("function", [*HERMITIAN.values(), isometry, thermal_density])
def test_nothing_is_factorised(function):
    traced = jax.jit(with_gradient(function)).trace(jax.ShapeDtypeStruct((12, 12), np.float32))
    assert not re.search("custom_call|triangular_solve|cholesky", traced.lower(lowering_platforms=("cuda",)).as_text())


def test_the_recursive_density_with_an_overlap_of_mixed_scales():
    scales = np.outer(*[np.logspace(-3, 3, 6)] * 2)
    h, s = hermitian(0, 6, 6), with_spectrum(np.geomspace(1e-2, 2, 6))
    values, vectors = scipy.linalg.eigh(h, s)
    result = quantum.density_matrix(h * scales, mu=0.1, beta=2.0, overlap=s * scales, method="recursive")
    assert_close(result * scales, vectors / (1 + np.exp(2 * (values - 0.1))) @ vectors.T, 1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jmf.sqrtm(np.eye(2), method="products"), "hermitian=True"),
        (lambda: jmf.polar(np.eye(2), tol=0.1), 'method="products"'),
        (lambda: isometry(np.eye(2), tol=2), "between 0 and 1"),
        (lambda: isometry(np.eye(2), special=True), "determinant"),
    ],
)
def test_a_mistake_raises_an_error_that_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
