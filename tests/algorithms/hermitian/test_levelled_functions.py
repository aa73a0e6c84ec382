"""Functions that are nearly constant on all or part of the spectrum, with derivatives far smaller than their values."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jaxmatfun as jmf
from tests.support import reference
from tests.support.helpers import all_orders, assert_close, assert_exact, hermitian, similar_to, with_spectrum

IN_THE_TAIL = [12, 12, 12 + 1e-7, 12.5, 19, 40]
on_hermitian = functools.partial(jmf.funm, hermitian=True)


@pytest.mark.parametrize(
    ("function", "f", "dtype", "order"),
    [
        (functools.partial(jmf.tanhm, hermitian=True), mpmath.tanh, float, 2),
        pytest.param(functools.partial(on_hermitian, f=jnp.tanh), mpmath.tanh, complex, 3, marks=pytest.mark.slow),
        pytest.param(functools.partial(on_hermitian, f=jnp.tanh), mpmath.tanh, float, 4, marks=pytest.mark.slow),
        pytest.param(
            functools.partial(on_hermitian, f=lambda x: 1e9 + jnp.sin(3 * x)),
            lambda x: 1e9 + mpmath.sin(3 * x),
            float,
            2,
            marks=pytest.mark.slow,
        ),
        pytest.param(
            functools.partial(on_hermitian, f=lambda x: 1 / (1 + jnp.exp(-2 * x))),
            lambda x: 1 / (1 + mpmath.exp(-2 * x)),
            float,
            2,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_derivatives_keep_their_own_digits(function, f, dtype, order):
    assert_exact(
        function, f, with_spectrum(IN_THE_TAIL, 0, dtype), order=order, tolerance=5e-14, hermitian_directions=True
    )


@pytest.mark.parametrize(
    ("f", "exact", "order"),
    [
        (jnp.tanh, mpmath.tanh, 2),
        pytest.param(jnp.tanh, mpmath.tanh, 4, marks=pytest.mark.slow),
        pytest.param(
            lambda x: jnp.tanh(x) + jnp.tanh(x - 1e4),
            lambda x: mpmath.tanh(x) + mpmath.tanh(x - 1e4),
            2,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_far_eigenvalue_on_another_plateau_does_not_hide_the_loss(f, exact, order):
    a, function = np.diag([-7.5e7, 17, 19.45, 320, 7.5e7]), functools.partial(on_hermitian, f=f)
    directions = [hermitian(k, 5, 5) for k in range(order)]
    _, first, *higher = all_orders(function)(a, *directions)
    _, exact_first, *exact_higher = reference.frechet(exact, a, *directions)
    assert_close(first, exact_first, 5e-14)
    # Higher derivatives are led by those of f at 17, and a rounding of A's norm moves that eigenvalue by 8e-9.
    for found, expected in zip(higher, exact_higher, strict=True):
        assert_close(found, expected, 8e-9)


@pytest.mark.slow
def test_on_a_general_matrix():
    a = similar_to(np.diag([12, 12, 14 + 3j, 19, 30 - 1j]))
    assert_exact(functools.partial(jmf.funm, f=jnp.tanh), mpmath.tanh, a, order=2, tolerance=2e-13)


@pytest.mark.slow
def test_in_a_batch_with_a_parameter_and_a_jump():
    spectra = [[6, 6, 7, 9, 30], [-1, 0, 1, 2, 30], [6, 6, 7, 9, 60]]
    a, e = np.stack([with_spectrum(s) for s in spectra]).astype(np.float32), hermitian(1, 5, 5).astype(np.float32)

    def gradient(height):
        def loss(a):
            return jnp.sum(e * on_hermitian(a, lambda x: height * jnp.tanh(x) + (x > 50)))

        return jax.grad(loss)(a)

    found = jax.jit(lambda height: jax.jvp(gradient, (height,), (height,)))(np.float32(2))
    backwards = jax.jit(jax.grad(lambda height: jnp.sum(gradient(height)[0] * e)))(np.float32(2))
    assert_close(2 * backwards, np.sum(found[1][0] * e), 2e-5)
    for member in range(3):
        of_tanh, of_jump = (
            reference.frechet(f, a[member], e)[1] for f in (lambda x: 2 * mpmath.tanh(x), lambda x: int(x.real > 50))
        )
        assert_close(found[0][member], of_tanh + of_jump, 2e-5)
        if member < 2:
            assert_close(found[1][member], of_tanh, 2e-5)
