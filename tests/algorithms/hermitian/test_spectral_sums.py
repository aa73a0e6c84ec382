"""Traces of matrix functions, and semidefinite input."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
from jax.scipy.special import entr

import jaxmatfun as jmf
from tests.support import reference
from tests.support.helpers import (
    all_orders,
    assert_close,
    assert_exact,
    assert_no_result,
    hermitian,
    jordan,
    nested_jvp,
    normal,
    similar_to,
    unitary,
    with_spectrum,
)


@pytest.mark.parametrize(
    ("a", "route"),
    [
        (with_spectrum([1, 1, 2], dtype=complex), True),
        pytest.param(similar_to(jordan(0.7, 3)), False, marks=pytest.mark.slow),
    ],
    ids=["hermitian", "general"],
)
def test_derivatives_of_a_log_determinant_match_mpmath(a, route):
    directions = hermitian(0, 3, 3, 3, dtype=a.dtype)
    results = all_orders(functools.partial(jmf.trace_funm, f=jnp.log, hermitian=route))(a, *directions)
    for result, expected in zip(results, reference.frechet(mpmath.log, a, *directions), strict=True):
        assert_close(result, np.trace(expected), 1e-12)


@pytest.mark.parametrize("route", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_hessian_in_the_matrix_and_in_what_f_closes_over(route):
    a, e = with_spectrum([1, 1, 2]), hermitian(0, 3, 3)

    def ours(v):
        return jmf.trace_funm(a + v[0] * e, lambda x: jnp.exp(-v[1] * x), hermitian=route)

    expected = jax.jit(jax.hessian(lambda v: jnp.trace(jmf.expm(-v[1] * (a + v[0] * e)))))(np.array([0, 0.7]))
    for hessian in (jax.hessian(ours), jax.jacrev(jax.grad(ours)))[: 1 + route]:
        assert_close(jax.jit(hessian)(np.array([0, 0.7])), expected)


def test_the_value_takes_no_product_and_a_hessian_vector_product_five():
    function, a = functools.partial(jmf.trace_funm, f=jnp.cos, hermitian=True), np.eye(80)

    def count(function):
        text = jax.jit(function).lower(a, a).compile().as_text()
        return sum(" dot(" in line and "/cond/" not in line for line in text.splitlines())

    assert count(lambda a, _: function(a)) == 0
    assert 4 <= count(lambda a, v: nested_jvp(jax.grad(function), a, v)) <= 5


def test_a_real_matrix_with_no_real_result():
    for route in (True, False):
        assert_no_result(
            np.append(
                *jax.jvp(functools.partial(jmf.trace_funm, f=jnp.log, hermitian=route), (-np.eye(2),), (np.eye(2),))
            )
        )


class TestSemidefinite:
    def test_the_entropy_of_a_state_of_rank_two_in_any_basis(self):
        def entropy(p, q):
            return jmf.trace_funm(q * jnp.array([p, 1 - p, 0, 0]) @ q.conj().T, entr, semidefinite=True).real

        run = jax.jit(lambda q: [entropy(0.3, q), jax.grad(entropy)(0.3, q), jax.grad(jax.grad(entropy))(0.3, q)])
        for q in (np.eye(4, dtype=complex), *(unitary(seed, 4, complex) for seed in range(5))):
            assert_close(run(q), np.array([entr(0.3) + entr(0.7), np.log(7 / 3), -1 / 0.21]))

    @pytest.mark.parametrize(
        ("function", "f"),
        [
            (jmf.logm, mpmath.log),
            (jmf.invsqrtm, lambda x: x**-0.5),
            (functools.partial(jmf.powm, p=-1), lambda x: 1 / x),
            (functools.partial(jmf.funm, f=jnp.cos), mpmath.cos),
        ],
        ids=["logm", "invsqrtm", "powm", "funm"],
    )
    def test_f_is_zero_near_a_null_eigenvalue_and_a_negative_one_is_nan(self, function, f):
        function = functools.partial(function, semidefinite=True)
        for spectrum in ([0, 0, 1, 1.5], [0, 2, 2, 2], [1, 2, 3, 4]):
            a = with_spectrum(spectrum)
            assert_exact(
                function, lambda x: f(x) if x > 0.01 else 0 * x, a, order=2, growth=8, hermitian_directions=True
            )
        directions = hermitian(0, 2, 4, 4)
        assert not np.any(all_orders(function)(np.zeros((4, 4)), *directions))
        assert_no_result(all_orders(function)(with_spectrum([-1e-9, 0, 1, 2]), *directions))

    def test_the_gradient_of_a_pseudo_inverse_root_in_its_exponent(self):
        x = normal(0, 5, 2)
        u, s, _ = scipy.linalg.svd(x, full_matrices=False)
        gradient = jax.jit(jax.grad(lambda p: jmf.powm(x @ x.T, p, semidefinite=True)[0, 1]))(-0.25)
        assert_close(gradient, (u * s**-0.5 * np.log(s * s) @ u.T)[0, 1])


def test_the_gradient_of_a_large_batch_of_tiny_matrices():
    a = np.broadcast_to(np.array([[2.0, 1], [1, 2]]), (512, 2, 2))
    gradient = jax.jit(jax.grad(lambda a: jmf.trace_funm(a, jnp.log, hermitian=True).sum()))(a)
    assert_close(gradient, np.linalg.inv(a))
