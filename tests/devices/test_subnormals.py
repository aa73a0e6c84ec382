"""A GPU keeps subnormal numbers, where the CPU flushes them to zero. Both must give the same results."""

import os
import pathlib
import pickle
import platform
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxmatfun as jmf
from jaxmatfun._core import private
from tests.across.catalogue import PUBLIC
from tests.support.accelerator import about_the_cpu
from tests.support.helpers import assert_close, hermitian, with_spectrum

# JAX 0.10 ignores the flag that stops the flushing, so a callback resets the floating-point mode of XLA's threads too.
# They never go back to flushing, which is why this runs in a process of its own.
WITHOUT_FLUSHING = """
import ctypes, pickle, sys, time
import jax, numpy as np
from tests.support.accelerator import as_on_an_accelerator
from tests.across.catalogue import PUBLIC

def stop_flushing(x):
    ctypes.CDLL("libm.so.6").fesetenv(ctypes.c_void_p(-1))
    time.sleep(0.002)  # so that other threads take the other calls
    return x

def after_that(x):
    return jax.pure_callback(stop_flushing, x, x)

jax.block_until_ready(jax.jit(lambda xs: list(map(after_that, xs)))([np.zeros(1000, np.float32)] * 200))
cases, e = pickle.load(sys.stdin.buffer)
results = {}
for name, matrices in cases.items():
    def run(a):
        value, slope = jax.jvp(PUBLIC[name], (after_that(a),), (e,))
        return value, slope, jax.numpy.where(slope.ravel()[0] == 7, 1, 1e-30) * (e[0, 0] * 1e-11 + 0 * a[0, 0])
    with as_on_an_accelerator():
        results[name] = jax.device_get(list(map(jax.jit(run), matrices)))
pickle.dump(results, sys.stdout.buffer)
"""


@pytest.mark.ci
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it resets the floating-point mode through glibc")
@about_the_cpu
def test_results_agree_with_and_without_flushing():
    ordinary, e = with_spectrum([0.2, 0.7, 1.5]), hermitian(0, 3, 3, dtype=np.float32)
    pair = np.diag([1.0, 0, 0]) + np.pad([[1, 0.99], [0.99, 1]], (1, 0)) * 2e-38  # with a subnormal eigenvalue
    weak = np.diag([0.2, 0.7, 1.5]) + 1e-21 * ordinary  # whose entries have subnormal squares
    subnormal, pair, weak = np.float32([np.diag([1, 0.5, 1e-41]), pair, weak])
    cases = dict.fromkeys(["sqrtm hermitian", "trace_funm semidefinite"], (subnormal, pair, weak))
    cases |= {"sqrtm": [subnormal, weak], "response": [weak]}
    given, root = pickle.dumps((cases, e)), pathlib.Path(__file__).parents[2]
    command = [sys.executable, "-c", WITHOUT_FLUSHING]
    environment = os.environ | {"XLA_FLAGS": os.environ["XLA_FLAGS"] + " --xla_cpu_ftz=false"}
    kept = pickle.loads(subprocess.check_output(command, input=given, cwd=root, env=environment, timeout=600))
    for name, matrices in cases.items():
        flushing = jax.jit(lambda a, name=name: jax.jvp(PUBLIC[name], (a,), (e,)))
        for number, (a, (*found, witness)) in enumerate(zip(matrices, kept[name], strict=True)):
            assert witness.view(np.int32) != 0, "the run flushed after all"
            for y, expected in zip(found, flushing(a), strict=True):
                assert_close(y, expected, 1e-5, floor=1e-30, label=f"{name} of matrix {number}:")


@pytest.mark.skipif("jax_cpu_flush_subnormals" not in jax.config.values, reason="this JAX always flushes on the CPU")
@pytest.mark.parametrize("n", [3, 40])
@about_the_cpu
def test_a_cpu_that_is_told_to_keep_them_gives_the_same(n):
    a = np.diag([1, 0.25, *[1e-41] * (n - 2)]).astype(np.float32)
    with private.flag_context("jax_cpu_flush_subnormals", False):
        found = jmf.invsqrtm(a, semidefinite=True), jmf.singular_funm(a, jax.lax.rsqrt)
    for result in found:
        assert_close(result, np.diag([1, 2, *[0] * (n - 2)]), 1e-6)
