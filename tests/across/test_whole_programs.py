"""Programs in a process of their own, with XLA's default flags: they end, fit in memory, and give the right numbers."""

import functools
import os
import pickle
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg

import jaxmatfun as jmf
from jaxmatfun._core.backend.choice import LAPACK_WAITS_FOR_THE_POOL
from tests.across.catalogue import PUBLIC
from tests.support import reference
from tests.support.accelerator import about_the_cpu
from tests.support.helpers import assert_close, hermitian, with_gradient, with_spectrum

pytestmark = [
    about_the_cpu,
    pytest.mark.skipif(sys.platform != "linux", reason="the limits on memory and on cores are Linux's"),
]

START = """
import functools, os, pickle, resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (4 << 30,) * 2)
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, jax.numpy as jnp, numpy as np, jaxmatfun as jmf
jax.config.update("jax_enable_x64", True)
given = pickle.load(sys.stdin.buffer)
"""


def run_on_two_cores_within_four_gigabytes(code, given):
    """The code reads `given`, and sets `results`."""
    program = START + code + "pickle.dump(jax.tree.map(np.asarray, results), sys.stdout.buffer)"
    environment = {key: value for key, value in os.environ.items() if key != "XLA_FLAGS"}
    command = [sys.executable, "-c", program]
    return pickle.loads(subprocess.check_output(command, input=pickle.dumps(given), timeout=600, env=environment))


SQUARED_GRADIENTS = """
name, cases = given
function = {"expm": jmf.expm, "softplus": functools.partial(jmf.funm, f=jax.nn.softplus, hermitian=True)}[name]
results = []
for n, dtype, order in cases:
    f = lambda a: jnp.sum(function(a) ** 2).real
    for _ in range(order):
        f = lambda a, f=f: jnp.sum(jax.grad(f)(a) ** 2).real
    results.append(jax.jit(f)(np.full((n, n), 0.1, dtype)))
"""


def squared_gradients(f, n, order):
    """The same from two eigenvalues: x along the vector of ones, and y on the n - 1 dimensions beside it."""

    def total(x, y):
        return f(x) ** 2 + (n - 1) * f(y) ** 2

    def squared_gradient(g, x, y):
        return mpmath.diff(g, (x, y), (1, 0)) ** 2 + mpmath.diff(g, (x, y), (0, 1)) ** 2 / max(n - 1, 1)

    for _ in range(order):
        total = functools.partial(squared_gradient, total)
    with mpmath.workdps(30):
        return np.array(float(total(mpmath.mpf(n) / 10, mpmath.mpf(0))))


@pytest.mark.ci
@pytest.mark.parametrize(
    ("name", "f", "largest"), [("expm", mpmath.exp, 8), ("softplus", lambda x: mpmath.log1p(mpmath.exp(x)), 4)]
)
def test_merged_kernels_compile(name, f, largest):
    """Every size that is merged, with the dtypes and the orders up to three in turn."""
    every = enumerate((n, dtype) for n in range(1, largest + 1) for dtype in "fdFD")
    cases = [(n, dtype, number // 2 % 4) for number, (n, dtype) in every if (number + n) % 2 == 0]
    results = run_on_two_cores_within_four_gigabytes(SQUARED_GRADIENTS, (name, cases))
    for (n, dtype, order), result in zip(cases, results, strict=True):
        # Each order squares the last, which doubles its relative error.
        assert_close(result, squared_gradients(f, n, order), 20 * 2**order * np.finfo(dtype).eps, label=f"{n} {dtype}:")


LONG_SUMS = """
functions = functools.partial(jmf.powm, p=0.375, hermitian=True), functools.partial(jmf.phim, k=8)
def derivative(f, a, directions):
    for e in directions:
        f = lambda a, f=f, e=e: jax.jvp(f, (a,), (e,))[1]
    return f(a)
results = [jax.jit(functools.partial(derivative, f))(*arguments) for f, arguments in zip(functions, given)]
"""


@pytest.mark.ci
def test_programs_with_many_small_products_compile():
    a, directions = np.eye(4) + 0.125, hermitian(0, 3, 4, 4)
    narrow = a.astype(np.float32), directions[:1].astype(np.float32)
    power, phi = run_on_two_cores_within_four_gigabytes(LONG_SUMS, [(a, directions), narrow])
    assert_close(power, reference.frechet(lambda x: x**0.375, a, *directions)[3])
    assert_close(phi, reference.frechet(lambda x: mpmath.hyp1f1(1, 9, x) / 40320, a, *narrow[1])[1], 2e-6)


SIDE_BY_SIDE = """
logm = functools.partial(jmf.logm, hermitian=True)
programs = jax.jit(lambda a, b: [logm(a), logm(b)]), jax.jit(lambda a, b: [jmf.solve_sylvester(a, b, a)])
results = [[jax.block_until_ready(program(*given)) for _ in range(20)][-1] for program in programs]
"""


@pytest.mark.ci
def test_batched_factorisations_side_by_side_do_not_hang():
    a, b = (np.eye(32) + hermitian(0, 2, 64, 32, 32) / 50).astype(np.float32)
    (first, second), (x,) = run_on_two_cores_within_four_gigabytes(SIDE_BY_SIDE, (a, b))
    assert_close(scipy.linalg.expm(first), a, 1e-5)
    assert_close(scipy.linalg.expm(second), b, 1e-5)
    assert_close(a @ x + x @ b, a, 1e-5)


FACTORISING = """sqrtm, funm, logm hermitian, polar special, singular_funm, eigenspace generalised, truncated_svd,
solve_sylvester, cond, density_matrix, self_consistent_density""".replace("\n", " ").split(", ")
CALLS = {name: PUBLIC[name] for name in FACTORISING}
CALLS["daleckii_krein"] = lambda a: jmf.formulas.daleckii_krein(jnp.exp, {(0,): a, (1,): a}, (1,))


@pytest.mark.ci
@pytest.mark.skipif(not LAPACK_WAITS_FOR_THE_POOL, reason="this jaxlib keeps every batch in the calling thread")
@pytest.mark.parametrize("name", CALLS)
def test_lapack_never_gets_a_batch_that_jaxlib_would_split(name):
    """Whether a program hangs is a matter of chance, so this reads it, with the work of an LU factorisation."""
    # An export takes no native kernel in LAPACK's place.
    function, batch = jax.jit(jax.vmap(with_gradient(CALLS[name]))), jax.ShapeDtypeStruct((50_000, 6, 6), float)
    text = jax.export.export(function)(batch).mlir_module() + function.lower(batch).as_text()
    calls = re.findall(r"custom_call @lapack_.*?: \((.*?)\) ->", text)
    assert calls
    for operands in calls:
        shapes = [[int(size) for size in re.findall(r"(\d+)x", operand)] for operand in operands.split(", ")]
        assert np.prod(shapes[0][:-2]) == 1 or np.prod(shapes[-1]) * min(shapes[0][-2:]) < 200_000


def test_a_batch_in_pieces_may_be_ragged_or_symbolic():
    a = np.stack([with_spectrum(np.linspace(1, 2, 16), seed) for seed in range(23)])
    function = jax.jit(functools.partial(jmf.sqrtm, hermitian=True))
    exported = jax.export.export(function)(jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 16, 16"), a.dtype))
    for root in (function(a), exported.call(a)):
        assert_close(root @ root, a)
