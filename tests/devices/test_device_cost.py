"""How often an accelerator's host waits for it, and how many kernels it launches."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmatfun as jmf
from jaxmatfun._algorithms.actions import coefficients
from jaxmatfun._algorithms.linalg import device_solvers
from jaxmatfun._algorithms.linalg.qr_algorithm import qr_algorithm
from tests.support.accelerator import about_the_cpu
from tests.support.device_cost import measure
from tests.support.helpers import assert_close, hermitian, normal

pytestmark = [pytest.mark.usefixtures("accelerator"), about_the_cpu]

SIZE = 64
ANGLES = 2 * np.pi * np.arange(SIZE // 2 + 1) / SIZE


@pytest.mark.ci
@pytest.mark.parametrize(
    ("action", "rate", "drift", "dtype"),
    [
        (functools.partial(jmf.expm_multiply, t=1000.0, hermitian=True), 1000, 0, np.float32),
        (functools.partial(jmf.expm_multiply, t=20.0), 20, 4, np.float64),
        (functools.partial(jmf.expm_multiply, t=300.0), 300, 0.1, np.float32),
        (functools.partial(jmf.funm_multiply, f=lambda x: jnp.cos(200 * x)), 200j, 0, np.float64),
    ],
    ids=["Hermitian", "Taylor steps", "diffusion with drift", "funm_multiply"],
)
def test_a_matrix_free_action_waits_once_in_16_products(action, rate, drift, dtype):
    """The operator is diffusion with drift on a ring. It takes two Fourier transforms, which also give the answer."""
    spectrum, b = 2 * np.cos(ANGLES) - 2 + 1j * drift * np.sin(ANGLES), normal(0, SIZE, dtype=dtype)
    symbol = spectrum.astype(np.result_type(dtype, np.complex64))

    def first_entry(scale):
        return action(lambda x: scale * jnp.fft.irfft(jnp.fft.rfft(x) * symbol, SIZE), b)[0]

    exponents, eps = rate * spectrum, np.finfo(dtype).eps
    for order, function in enumerate((first_entry, jax.grad(first_entry))):
        cost, weights = measure(function, dtype(1)), exponents**order * np.exp(exponents)
        exact = np.fft.irfft(np.fft.rfft(b.astype(float)) * (weights if drift else weights.real), SIZE)[0]
        # One rounding of the operator moves the exponents by eps times the largest.
        assert abs(cost.result - exact) <= 100**order * eps * np.abs(exponents).max()
        assert 0 < 16 * cost.waits <= cost.transforms / 2


@pytest.mark.parametrize("n", [2, 3, 4])
def test_many_tiny_matrices_take_one_wait_for_their_sweeps(n):
    """`test_gpu_compile.py` counts their kernels. The CPU takes one for each entry where a GPU takes one for all."""
    a = hermitian(n, 1000, n, n, dtype=np.float32)
    values, vectors = np.linalg.eigh(a.astype(float))
    exponential = measure(functools.partial(jmf.expm, hermitian=True), a)
    assert_close(exponential.result, vectors * np.exp(values)[:, None] @ vectors.mT, 2e-6)
    assert exponential.waits == 1
    modulus = measure(lambda a: jmf.polar(a)[1], a)
    assert_close(modulus.result, vectors * np.abs(values)[:, None] @ vectors.mT, 2e-6)
    assert modulus.waits == 2  # one is for a member that has lost its rank


@pytest.mark.parametrize("function", [device_solvers.eigh, device_solvers.svd])
def test_the_probe_of_a_factorisation_takes_no_wait(function):
    cost = measure(function, hermitian(0, 40, 40, dtype=np.float32))
    assert np.isfinite(cost.result[0]).all()
    assert cost.waits == 0
    assert cost.kernels <= 30


@pytest.mark.ci
def test_a_schur_form_takes_a_number_of_kernels_that_is_linear_in_its_size():
    a = normal(0, 96, 96, dtype=np.complex64)
    cost = measure(lambda a: jnp.stack(qr_algorithm(a)), a)
    t, q = np.asarray(cost.result)
    assert_close(q @ t @ q.conj().T, a, 2e-5)
    assert cost.kernels <= 520 * len(a)  # some 35 steps for each row


def test_an_action_s_coefficients_take_few_kernels():
    cost = measure(lambda z: coefficients.chebyshev_table(z) + coefficients.of_powers(z), np.float32(3))
    assert cost.waits == 0
    assert cost.kernels <= 150
