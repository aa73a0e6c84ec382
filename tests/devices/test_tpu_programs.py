"""The programs that a TPU gets, run on the CPU, beside the CPU's own in double precision.

They hold XLA's Jacobi method for `eigh` up to size 256, spectral divide and conquer above it, and a polar SVD.
"""

import jax
import numpy as np
import pytest

from tests.across.catalogue import PUBLIC
from tests.support.helpers import assert_close, normal, with_spectrum

pytestmark = pytest.mark.slow


def compare(name, n, dtype):
    """The value and a gradient. The CPU has no routine for the TPU's LU factorisation."""
    # The catalogue's functions cut the spectrum after the lowest levels and before the highest.
    a = with_spectrum([0.2, 0.55, *np.linspace(0.9, 1.2, n - 4), 1.45, 1.7], dtype=dtype)
    wide = a.astype(np.result_type(dtype, np.float64))

    def both(a):
        value, pull_back = jax.vjp(PUBLIC[name], a)
        return value, *pull_back(normal(0, *value.shape, dtype=value.dtype))

    anywhere = [jax.export.DisabledSafetyCheck.platform()]
    exported = jax.export.export(jax.jit(both), platforms=["tpu"], disabled_checks=anywhere)(a)
    if "@LuDecomposition" in exported.mlir_module():
        pytest.skip("it holds an LU factorisation")
    for order, (found, expected) in enumerate(zip(exported.call(a), jax.jit(both)(wide), strict=True)):
        # XLA ends Jacobi's sweeps at 1e-6 of the Frobenius norm, and each derivative divides by a gap near a quarter.
        assert_close(found, expected, 4e-6 * np.sqrt(n) * 4**order, label=f"order {order}:")


@pytest.mark.parametrize("name", PUBLIC)
def test_a_small_matrix(name):
    compare(name, 6, np.float32)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.parametrize(("n", "dtype"), [(12, np.complex64), (257, np.float32)])
def test_a_complex_matrix_and_a_large_one(name, n, dtype):
    compare(name, n, dtype)
