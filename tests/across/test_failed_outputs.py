"""Where an output is NaN, so is each derivative of it: for that output alone, in each argument, and under `jit`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmatfun as jmf
from jaxmatfun import quantum
from tests.support.helpers import assert_close, assert_no_result, normal, with_spectrum

GOOD, TIED = with_spectrum([0.4, 0.8, 1.3]), np.eye(3)
SPOILT = np.where(np.eye(3, k=1), np.nan, GOOD)


# The function, a matrix on which it fails, and the outputs that are then NaN.
FAILURES = {
    "truncated_svd": (lambda a: jmf.truncated_svd(a, 2), TIED, (0, 1, 2)),
    "eigenspace": (lambda a: jmf.eigenspace(a, 0, 2), TIED, (0, 1)),
    "ground_state": (quantum.ground_state, SPOILT, (0, 1)),
    "polar": (jmf.polar, SPOILT, (0, 1)),
    "polar products": (functools.partial(jmf.polar, method="products"), np.ones((3, 3)), (0, 1)),
    "trace_funm": (lambda a: [jmf.trace_funm(a, jnp.log, hermitian=True)], -GOOD, (0,)),
    "sylvester in q": (lambda q: [jmf.solve_sylvester(GOOD, GOOD, q)], SPOILT, (0,)),
    "density_matrix": (lambda a: [quantum.density_matrix(a, n_occupied=1)], TIED, (0,)),
    "chemical_potential": (lambda s: [quantum.chemical_potential(GOOD, n_occupied=1, overlap=s)], -GOOD, (0,)),
}


@pytest.mark.ci
@pytest.mark.parametrize("name", FAILURES)
def test_each_output_alone_in_every_mode_and_for_that_member_only(name):
    function, bad, outputs = FAILURES[name]
    a, e = np.stack([bad, GOOD]), normal(0, 2, 3, 3)

    def forward(f):
        return lambda a: jax.jvp(f, (a,), (e,))[1]

    def reverse(f):
        return jax.grad(lambda a: jnp.sum(f(a)))

    def derivatives(a, i):
        def f(a):
            return function(a)[i]

        second = [forward(reverse(f))(a), reverse(forward(f))(a)] if i == outputs[-1] else []
        return [f(a), forward(f)(a), reverse(f)(a), *second]

    for found in jax.jit(lambda a: [derivatives(a, i) for i in outputs])(a):
        for failed, sound in found:
            assert np.isnan(failed).all()
            assert np.isfinite(sound).all()


def test_an_output_that_exists_keeps_its_derivative_beside_one_that_has_none():
    # Of a matrix of lower rank, P has a derivative and U has none.
    a = np.diag([2.0, 1, 0])
    assert_close(jax.jit(jax.grad(lambda a: jmf.polar(a)[1][0, 0]))(a), np.diag([1.0, 0, 0]))


def test_a_number_that_the_members_share_has_no_derivative_if_one_fails():
    def total(beta):
        return quantum.free_energy(np.stack([GOOD, SPOILT]), mu=0.5, beta=beta).sum()

    assert_no_result(jax.jit(jax.grad(total))(2.0))


def test_a_power_that_fails_has_no_derivative_in_its_exponent():
    assert_no_result(jax.jit(jax.grad(lambda p: jmf.powm(0 * GOOD, p, hermitian=True).sum()))(-0.3))


def test_a_series_of_a_failed_trace_is_nan_though_f_has_slopes():
    assert_no_result(np.array(jmf.taylor(lambda a: jmf.trace_funm(a, jnp.log, hermitian=True), [-GOOD, TIED, TIED])))
