"""The programs that a TPU gets, run on the CPU, beside the CPU's own in double precision.

They hold XLA's Jacobi method for `eigh` up to size 256, spectral divide and conquer above it, and a polar SVD.
"""

import jax
import numpy as np
import pytest

import jaxmatfun as jmf
from tests.across.catalogue import PUBLIC
from tests.support.accelerator import about_the_cpu
from tests.support.helpers import assert_close, normal, with_spectrum

pytestmark = [pytest.mark.slow, about_the_cpu]


def for_the_tpu(function, *arguments):
    anywhere = [jax.export.DisabledSafetyCheck.platform()]
    return jax.export.export(jax.jit(function), platforms=["tpu"], disabled_checks=anywhere)(*arguments)


def compare(name, n, dtype):
    """The value and a gradient. The CPU has no routine for the TPU's LU factorisation."""
    # The catalogue's functions cut the spectrum after the lowest levels and before the highest. No gap is at one
    # of the response's frequencies.
    a = with_spectrum([0.2, 0.55, *np.linspace(1, 1.06, n - 4), 1.42, 1.75], dtype=dtype)
    wide = a.astype(np.result_type(dtype, np.float64))

    def both(a):
        value, pull_back = jax.vjp(PUBLIC[name], a)
        return value, *pull_back(normal(0, *value.shape, dtype=value.dtype))

    exported = for_the_tpu(both, a)
    if "@LuDecomposition" in exported.mlir_module():
        pytest.skip("it holds an LU factorisation")
    for order, (found, expected) in enumerate(zip(exported.call(a), jax.jit(both)(wide), strict=True)):
        # XLA ends Jacobi's sweeps at 1e-6 of the Frobenius norm, and each derivative divides by a gap near a quarter.
        assert_close(found, expected, 4e-6 * np.sqrt(n) * 4**order, floor=0.1, label=f"order {order}:")


@pytest.mark.parametrize("name", PUBLIC)
def test_a_small_matrix(name):
    compare(name, 6, np.float32)


@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.parametrize(("n", "dtype"), [(12, np.complex64), (257, np.float32)])
def test_a_complex_matrix_and_a_large_one(name, n, dtype):
    compare(name, n, dtype)


@pytest.mark.parametrize("name", ["eigh", "svd"])
def test_an_eigenvalue_at_the_median_of_the_diagonal(name):
    """Two sublattices of unlike size have levels at zero, where JAX cuts the spectrum. With 3 added, so for the SVD."""
    hopping = np.pad(normal(0, 120, 137) / 12, [(0, 137), (120, 0)])
    ring = np.roll(np.eye(257), 1, axis=0)
    a = np.stack([x + x.T + 3 * (name == "svd") * np.eye(257) for x in (hopping, ring)]).astype(np.float32)
    function = {"eigh": lambda a: jmf.sinm(a, hermitian=True), "svd": lambda a: jmf.singular_funm(a, jax.numpy.sin)}[
        name
    ]
    values, vectors = np.linalg.eigh(a.astype(float))
    assert_close(for_the_tpu(function, a).call(a), vectors * np.sin(values)[:, None] @ vectors.mT, 2e-5)
