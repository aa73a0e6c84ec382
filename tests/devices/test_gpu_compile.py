"""Every function compiles for an H100, within limits on what it launches and holds. No card is needed."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmatfun as jmf
from tests.across.catalogue import PUBLIC
from tests.support import gpu_compiler

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not gpu_compiler.HAS_PLUGIN, reason="it needs the `cuda` extra")]

# At some 5 µs for a launch and 20 µs for a wait, these add a few milliseconds to a call.
SIZE, MOST_KERNELS, MOST_WAITS = 256, 400, 16
# These take a fixed number of nodes or of steps, each with several kernels.
MORE_KERNELS = {"funm contour": 1300, "cond": 800, "expm_multiply": 450}
LARGE, TINY = (1024, 1024), (65536, 3, 3)


def cost(function, shape):
    with jax.enable_x64(False):
        return gpu_compiler.cost(function, shape, np.float32)


def gradient(function):
    return jax.grad(lambda a: jnp.sum(function(a) ** 3))


def hermitian_logm(a):
    return jmf.logm(a, hermitian=True)


def lower_half(a):
    return jmf.eigenspace(a, 0, a.shape[-1] // 2)[1]


@pytest.mark.parametrize("name", PUBLIC)
def test_every_function(name):
    found = cost(PUBLIC[name], (SIZE, SIZE))
    assert 0 < found.kernels <= MORE_KERNELS.get(name, MOST_KERNELS)
    assert found.waits <= MOST_WAITS


@pytest.mark.parametrize(
    ("function", "shape", "limits"),
    [
        pytest.param(jmf.expm, LARGE, (60, 5, 8), id="large expm"),
        pytest.param(jmf.expm, TINY, (20, 3, 10.5), id="tiny expm"),
        pytest.param(gradient(jmf.expm), TINY, (42, 6, 16), id="its gradient"),
        pytest.param(hermitian_logm, LARGE, (30, 1, 10.5), id="large Hermitian logm"),
        pytest.param(hermitian_logm, TINY, (28, 1, 11), id="tiny Hermitian logm"),
        pytest.param(gradient(hermitian_logm), TINY, (40, 1, 12), id="the gradient of that"),
        pytest.param(hermitian_logm, (65536, 2, 2), (20, 1, 13), id="2 x 2"),
        pytest.param(hermitian_logm, (65536, 4, 4), (50, 1, 12), id="4 x 4"),
        pytest.param(lambda a: jmf.polar(a)[0], TINY, (28, 1, 11), id="tiny polar"),
        pytest.param(lower_half, LARGE, (80, 2, 6), id="eigenspace"),
        pytest.param(gradient(functools.partial(jmf.funm, f=jnp.sin)), LARGE, (800, 24, 64), id="gradient of funm"),
    ],
)
def test_the_kernels_the_waits_and_the_matrices_held(function, shape, limits):
    found = cost(function, shape)
    assert np.all(np.array(found) <= limits), found
