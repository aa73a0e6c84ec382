import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from jaxmatfun import quantum
from tests.support.helpers import assert_close, assert_no_result, hermitian, nested_jvp


def dimer(bias, repulsion=2.0, guess=0.5, **options):
    h = jnp.array([[1.0, 0], [0, -1]]) * jnp.asarray(bias)[..., None, None] - np.array([[0, 1j], [-1j, 0]])
    fock = lambda p: h + repulsion * p.real * np.eye(2)  # noqa: E731
    return quantum.self_consistent_density(fock, jnp.diag(jnp.array([guess, 1 - guess])), n_occupied=1, **options)


def exact_dimer(bias, beta=mpmath.inf):
    """The first site's charge is 1/2 + m, where m = -(d / 2r) tanh(beta r / 2), d = bias + 2m and r² = d² + 1."""

    def excess(m):
        d = bias + 2 * m
        return m + d / (2 * mpmath.hypot(d, 1)) * mpmath.tanh(beta * mpmath.hypot(d, 1) / 2)

    return 0.5 + mpmath.findroot(excess, 0)


def test_derivatives_depend_neither_on_the_guess_nor_on_the_steps():
    def charge(bias, guess):
        result = dimer(bias, guess=guess)
        return result.density[0, 0].real, result.steps

    run = jax.jit(jax.grad(jax.grad(charge, has_aux=True), has_aux=True))
    expected = np.array(float(mpmath.diff(exact_dimer, 0.5, 2)))
    (far, many), (near, few) = run(0.5, 1.0), run(0.5, float(exact_dimer(0.5)))
    assert many > few
    assert_close(far, expected, 1e-12)
    assert_close(near, expected, 1e-12)


@pytest.mark.slow
def test_the_response_to_temperature():
    slope = jax.jit(jax.grad(lambda beta: dimer(0.5, beta=beta).density[0, 0].real))(2.0)
    assert_close(slope, np.array(float(mpmath.diff(lambda beta: exact_dimer(0.5, beta), 2))), 1e-12)


def test_a_failure_is_flagged_and_spoils_only_its_own_derivatives():
    def run(bias):
        result = dimer(bias, max_steps=3)
        return result.density[:, 0, 0].real.sum(), result

    gradient, result = jax.jit(jax.grad(run, has_aux=True))(np.array([0, 3.0, np.nan]))
    assert (result.converged.tolist(), result.steps.tolist()) == ([True, False, False], [2, 3, 1])
    assert_close(gradient[0], np.array(-0.25))
    assert_no_result(np.append(gradient[1:], result.density[1:]))


def test_a_singular_response_gives_nan():
    # At this attraction the symmetric state is critical: it converges, and its susceptibility is infinite.
    value, slope = jax.jit(
        lambda: jax.jvp(lambda bias: dimer(bias, repulsion=-2.0).density[0, 0].real, (0.0,), (1.0,))
    )()
    assert_close(value, np.array(0.5))
    assert not abs(slope) < 1e14


def test_members_that_the_fock_matrix_couples_as_spins_are():
    h, v = hermitian(0, 2, 4, 4)

    def spins(t):
        fock = lambda p: h + t * v + 0.5 * p[::-1] * np.eye(4)  # noqa: E731
        return quantum.self_consistent_density(fock, np.zeros((2, 4, 4)), n_occupied=np.array([1, 2])).density

    run = jax.jit(lambda t: jax.jvp(spins, (t,), (1.0,)))
    differences = sum(weight * run(k * 1e-3)[0] for k, weight in {-2: 1, -1: -8, 1: 8, 2: -1}.items()) / 12e-3
    assert_close(run(0.0)[1], differences, 1e-8)


@pytest.mark.slow
def test_a_loose_tolerance_in_float32():
    with jax.enable_x64(False):
        loose, tight = (jax.jit(functools.partial(dimer, tol=tol))(0.5) for tol in (1e-2, None))
        slope = jax.jit(lambda: nested_jvp(lambda bias: dimer(bias).density[0, 0].real, 0.5, 1.0))()
    assert loose.converged
    assert loose.steps < tight.steps
    assert_close(tight.density[0, 0], np.array(float(exact_dimer(0.5))), 2e-6)
    assert_close(slope, np.array(float(mpmath.diff(exact_dimer, 0.5))), 1e-5)


@pytest.mark.parametrize(
    ("fock", "options", "error", "message"),
    [
        (np.eye(2), {}, TypeError, "fock must be a function"),
        (lambda p: jnp.eye(3), {}, ValueError, "keep the size"),
        (jnp.diag, {}, ValueError, r"fock\(guess\) must be square"),
        (jnp.sin, {"max_steps": 0}, ValueError, "max_steps"),
        (jnp.sin, {"tol": -1.0}, ValueError, "tol must be"),
        (jnp.sin, {"beta": -1.0}, ValueError, "negative"),
    ],
)
def test_a_mistake_raises_an_error_that_names_its_cause(fock, options, error, message):
    with pytest.raises(error, match=message):
        quantum.self_consistent_density(fock, np.eye(2), n_occupied=1, **options)
