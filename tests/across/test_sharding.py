"""On four virtual CPU devices, and in two processes."""

import functools
import os
import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxmatfun as jmf
from jaxmatfun import quantum
from tests.across.catalogue import PUBLIC
from tests.support import reference
from tests.support.accelerator import about_the_cpu
from tests.support.helpers import (
    assert_close,
    assert_no_result,
    dense_frechet,
    hermitian,
    on_hermitian,
    with_gradient,
    with_spectrum,
)

pytestmark = about_the_cpu

BATCHED = {
    "expm": (jmf.expm, scipy.linalg.expm, (8, 9, 9)),
    "sqrtm": (jmf.sqrtm, scipy.linalg.sqrtm, (8, 6, 6)),
    "logm hermitian": (on_hermitian(jmf.logm), scipy.linalg.logm, (8, 6, 6)),
    "funm hermitian tiny": (functools.partial(jmf.funm, f=jnp.cos, hermitian=True), scipy.linalg.cosm, (128, 2, 2)),
}


def mesh_of(kind, shape=(4,), names=("x",)):
    return jax.make_mesh(shape, names, axis_types=(kind,) * len(shape))


def moved_sizes(text):
    """The number of entries in each array that a collective operation returns."""
    results = re.findall(r"= (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute)(?:-start)?\(", text)
    return [np.prod([int(d) for d in dims.split(",") if d]) for r in results for dims in re.findall(r"\[([\d,]*)\]", r)]


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["auto", "explicit", "shard_map"])
@pytest.mark.parametrize("name", BATCHED)
def test_a_sharded_batch_is_never_gathered(name, mode):
    function, dense, shape = BATCHED[name]
    mesh = mesh_of(AxisType.Explicit if mode == "explicit" else AxisType.Auto)
    if mode == "shard_map":
        function = jax.shard_map(function, mesh=mesh, in_specs=P("x"), out_specs=P("x"))
    a, w = hermitian(0, *shape) / 6 + 2 * np.eye(shape[-1]), hermitian(1, *shape)

    def value_and_gradient(a, w):
        value, pullback = jax.vjp(function, a)
        return value, *pullback(w)

    with jax.set_mesh(mesh):
        placed = jax.device_put((a, w), NamedSharding(mesh, P("x")))
        compiled = jax.jit(value_and_gradient).lower(*placed).compile()
        value, gradient = compiled(*placed)
    # Loops agree on when to stop, which moves single numbers.
    assert max(moved_sizes(compiled.as_text()), default=1) == 1
    assert value.sharding.shard_shape(shape)[0] == gradient.sharding.shard_shape(shape)[0] == shape[0] // 4
    assert_close(np.asarray(value)[-1], dense(a[-1]))
    assert_close(np.asarray(gradient)[-1], dense_frechet(dense, a[-1], w[-1]))


def sharded_and_whole(function, argument, mode):
    """The largest array that is exchanged, once the value and the gradient are found to be those on one device."""
    mesh = mesh_of(AxisType.Explicit if mode == "explicit" else AxisType.Auto)

    with jax.set_mesh(mesh):
        placed = jax.device_put(argument, P("x"))
        inner = jax.shard_map(function, mesh=mesh, in_specs=P("x"), out_specs=P("x"))
        compiled = jax.jit(with_gradient(inner if mode == "shard_map" else function)).lower(placed).compile()
        results = compiled(placed)
    for result, expected in zip(results, jax.jit(with_gradient(function))(argument), strict=True):
        assert_close(np.asarray(result), np.asarray(expected), 1e-11)
    assert results[1].sharding.shard_shape(argument.shape)[0] == len(argument) // 4
    return max(moved_sizes(compiled.as_text()), default=1)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["auto", "explicit", "shard_map"])
@pytest.mark.parametrize("name", ["polar", "singular_funm", "trace_funm semidefinite", "phim"])
def test_other_functions_of_a_sharded_batch_exchange_single_numbers(name, mode):
    assert sharded_and_whole(PUBLIC[name], hermitian(0, 8, 4, 4) / 6 + 2 * np.eye(4), mode) == 1


@pytest.mark.parametrize("mode", ["auto", "explicit", "shard_map"])
def test_a_batch_that_lapack_takes_in_pieces_is_not_gathered(mode):
    assert sharded_and_whole(PUBLIC["sqrtm hermitian"], hermitian(0, 24, 32, 32) / 40 + np.eye(32), mode) == 1


def test_such_a_batch_need_not_divide_among_the_devices():
    a = hermitian(0, 3, 2, 48, 48) / 50 + np.eye(48)
    sharding = NamedSharding(mesh_of(AxisType.Auto, (2, 2), ("x", "y")), P(None, "y", "x"))
    root = np.asarray(jax.jit(PUBLIC["sqrtm hermitian"])(jax.device_put(a, sharding)))
    assert_close(root @ root, a)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["auto", "explicit"])
@pytest.mark.parametrize("beta", [None, 3.0])
def test_sharded_k_points_exchange_numbers_and_no_matrix(beta, mode):
    def density(h):
        return quantum.density_matrix(h, n_occupied=6, beta=beta, weights=np.full(8, 1 / 8))

    assert sharded_and_whole(density, hermitian(0, 8, 12, 12) / 20 + np.diag(np.repeat([-2.0, 2], 6)), mode) < 12


# The other rows run the same code as one of these does.
DISTINCT = [name for name in PUBLIC if not re.fullmatch("(cosh?m|sinh?m|tanm|invsqrtm) hermitian", name)]
MESHES = {
    "auto": (AxisType.Auto, lambda f, mesh: f, P("batch", "rows")),
    "explicit": (AxisType.Explicit, lambda f, mesh: f, P("batch", "rows")),
    "vmap over explicit": (AxisType.Explicit, lambda f, mesh: jax.vmap(f), P("batch")),
    "shard_map": (
        AxisType.Explicit,
        lambda f, mesh: jax.shard_map(jax.vmap(f), mesh=mesh, in_specs=P("batch"), out_specs=P("batch")),
        P("batch"),
    ),
}


@functools.cache
def on_one_device(name):
    """The value, a gradient and a forward derivative."""
    return jax.jit(lambda a: (*with_gradient(PUBLIC[name])(a), jax.jvp(PUBLIC[name], (a,), (jnp.ones_like(a),))[1]))


@pytest.mark.slow
@pytest.mark.parametrize("name", DISTINCT)
def test_where_the_value_is_nan_so_are_its_derivatives(name):
    """It is here to share the compiled reference of the next test."""
    good, failures = with_spectrum([0.4, 0.8, 1.0, 1.3]), 0
    for bad in (np.where(np.eye(4), np.nan, good), -np.eye(4), 0 * good, 1e30 * np.sign(good)):
        value, gradient, change = (np.asarray(x)[0] for x in on_one_device(name)(np.stack([bad, good])))
        failures += np.isnan(value).any()
        assert not np.isfinite(change[np.isnan(value)]).any()
        assert not (np.isnan(value).any() and np.isfinite(gradient).all())
    assert failures


@pytest.mark.slow
@pytest.mark.parametrize("name", DISTINCT)
def test_every_function_has_one_answer_on_every_mesh(name):
    a = np.stack([with_spectrum([0.4, 0.8, 1.0, 1.3]), with_spectrum([0.9, 1.1, 1.4, 1.7], 1)])
    expected = on_one_device(name)(a)[:2]
    for label, (kind, wrap, spec) in MESHES.items():
        with jax.set_mesh(mesh := mesh_of(kind, (2, 2), ("batch", "rows"))):
            results = jax.jit(with_gradient(wrap(PUBLIC[name], mesh)))(jax.device_put(a, spec))
        for result, exact in zip(results, expected, strict=True):
            assert_close(result, exact, 1e-11, floor=1e-2, label=label)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["general", "hermitian", "funm"])
@pytest.mark.parametrize("mode", ["explicit", "shard_map"])
def test_actions_on_a_sharded_batch_with_one_shared_vector(name, mode):
    m, mesh = np.array([[2.0, 1], [1, 3]]), mesh_of(AxisType.Explicit)
    a, times = np.stack([m, m, np.nan * m, m + 40 * np.eye(2)]), np.array([1, -2, 1, 0.5])

    def action(a, t, b):
        if name == "funm":
            return jmf.funm_multiply(lambda x: a @ x, b, lambda x: jnp.exp(t * x))
        return jmf.expm_multiply(lambda x: a @ x, b, t, hermitian=name == "hermitian")

    function = jax.vmap(action, (0, 0, None))
    if mode == "shard_map":
        function = jax.shard_map(function, mesh=mesh, in_specs=(P("x"), P("x"), P()), out_specs=P("x"))
    with jax.set_mesh(mesh):
        results = np.asarray(jax.jit(function)(*jax.device_put((a, times), P("x")), np.ones(2)))
    assert_no_result(results[2])
    for i in (0, 1, 3):
        assert_close(results[i], reference.frechet(mpmath.exp, times[i] * a[i])[0].sum(1))


def test_inside_shard_map_an_operator_that_communicates_acts_on_one_vector_in_pieces():
    mesh, b = mesh_of(AxisType.Explicit), np.sin(np.arange(16.0))

    def relax(rate, b):
        return jmf.expm_multiply(lambda x: rate * (jax.lax.psum(x.sum(), "x") / 16 - x), b, hermitian=True)

    function = jax.shard_map(relax, mesh=mesh, in_specs=(P(), P("x")), out_specs=P("x"))
    with jax.set_mesh(mesh):
        loss = jax.jit(jax.value_and_grad(lambda rate, b: jnp.sum(function(rate, b) ** 2)))
        value, slope = loss(1.0, jax.device_put(b, P("x")))
    assert_close(value, 16 * (b.mean() ** 2 + b.var() / np.e**2))
    assert_close(slope, -32 * b.var() / np.e**2)


def on_sites(x):
    return (2 + np.cos(np.arange(256))) * x + 0.3 * x.mean()


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["auto", "explicit"])
@pytest.mark.parametrize(
    "action",
    [
        lambda b: jmf.expm_multiply(on_sites, b),
        lambda b: jmf.expm_multiply(on_sites, b, -2.0, hermitian=True),
        lambda b: jmf.funm_multiply(on_sites, b, jnp.sqrt),
    ],
    ids=["general", "hermitian", "funm"],
)
def test_a_sharded_vector_is_never_gathered(action, mode):
    assert sharded_and_whole(action, np.sin(np.arange(256.0)), mode) == 1


@pytest.mark.parametrize("mode", ["explicit", "shard_map"])
def test_the_gradient_in_a_shared_parameter_is_summed_over_devices(mode):
    mesh, a = mesh_of(AxisType.Explicit), hermitian(0, 8, 3, 3)

    def layer(t, a):
        return jmf.funm(a, lambda x: jnp.sin(t * x), hermitian=True)

    if mode == "shard_map":
        layer = jax.shard_map(layer, mesh=mesh, in_specs=(P(), P("x")), out_specs=P("x"))
    with jax.set_mesh(mesh):
        gradient = jax.jit(jax.grad(lambda t, a: layer(t, a).sum()))(0.7, jax.device_put(a, P("x")))
    assert_close(gradient, np.sum(a @ scipy.linalg.cosm(0.7 * a)))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize(
    "function", [jmf.expm, functools.partial(quantum.density_matrix, n_occupied=16, method="recursive")]
)
def test_one_large_matrix_stays_sharded(function, kind):
    mesh = mesh_of(kind, (2, 2), ("x", "y"))
    a, w = with_spectrum(np.linspace(-2, 2, 32)), hermitian(1, 32, 32)

    def value_and_gradient(a, w):
        value, pullback = jax.vjp(function, a)
        return value, *pullback(w)

    values, vectors = np.linalg.eigh(a)
    f = np.exp(values) if function is jmf.expm else 1.0 * (values < 0)
    loewner = (f[:, None] - f) / (values[:, None] - values + np.eye(32)) + np.diag(f * (function is jmf.expm))
    expected = (vectors * f) @ vectors.T, vectors @ (loewner * (vectors.T @ w @ vectors)) @ vectors.T
    with jax.set_mesh(mesh):
        placed = jax.device_put((a, w), NamedSharding(mesh, P("x", "y")))
        compiled = jax.jit(value_and_gradient).lower(*placed).compile()
        results = compiled(*placed)
    assert max(moved_sizes(compiled.as_text())) < a.size
    for result, exact in zip(results, expected, strict=True):
        assert result.sharding.shard_shape(a.shape) == (16, 16)
        assert_close(result, exact)


MEMORY = """
import functools, jax, jax.numpy as jnp, numpy as np, jaxmatfun as jmf
hermitian = {"hermitian": True, "method": "products"}
functions = [
    lambda a: jmf.polar(a, method="products")[0],
    functools.partial(jmf.sqrtm, **hermitian),
    functools.partial(jmf.invsqrtm, **hermitian),
    functools.partial(jmf.signm, **hermitian),
    functools.partial(jmf.powm, p=-0.25, **hermitian),
    lambda a: jmf.quantum.density_matrix(a, n_occupied=9, beta=2.0, overlap=a, method="recursive"),
]
mesh = jax.make_mesh((4, 4), ("x", "y"), axis_types=(jax.sharding.AxisType.Auto,) * 2)
for function in functions:
    gradient = jax.jit(jax.grad(lambda a: jnp.sum(function(a) ** 3)))
    alone, shared = (
        gradient.lower(jax.ShapeDtypeStruct((512, 512), np.float32, sharding=sharding)).compile().memory_analysis()
        for sharding in (None, jax.NamedSharding(mesh, jax.P("x", "y")))
    )
    print(shared.temp_size_in_bytes / alone.temp_size_in_bytes)
"""


@pytest.mark.slow
def test_on_sixteen_devices_a_gradient_by_products_holds_under_a_third_on_each():
    flags = os.environ["XLA_FLAGS"].replace("device_count=4", "device_count=16")
    shares = subprocess.check_output([sys.executable, "-c", MEMORY], env=os.environ | {"XLA_FLAGS": flags}).split()
    assert len(shares) == 6
    assert max(map(float, shares)) < 1 / 3, shares


WORKER = """
import sys
import jax, numpy as np, scipy.linalg
jax.config.update("jax_enable_x64", True)
address = "127.0.0.1:" + sys.argv[1]
jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address, initialization_timeout=60)
import jaxmatfun as jmf

sharding = jax.NamedSharding(jax.make_mesh((2,), ("x",)), jax.P("x"))
a = np.random.default_rng(0).standard_normal((4, 3, 3)) * np.arange(1, 5)[:, None, None]
placed = jax.make_array_from_callback(a.shape, sharding, lambda index: a[index])
for hermitian in (False, True):
    gradient = jax.jit(jax.grad(lambda a: (jmf.expm(a, hermitian=hermitian) * np.eye(3)).sum()))(placed)
    (shard,) = gradient.addressable_shards
    assert shard.data.shape == (2, 3, 3)
    expected = scipy.linalg.expm((a + a.mT) / 2 if hermitian else a.mT)[shard.index]
    assert abs(shard.data - expected).max() < 1e-12 * abs(expected).max()

s = np.eye(32) + 0.5 * np.cos(np.subtract.outer(*[np.arange(32)] * 2))
placed = jax.make_array_from_callback(s.shape, sharding, lambda index: s[index])
loss = lambda s: (jmf.sqrtm(s, hermitian=True, method="products") * np.eye(32)).sum()
(shard,) = jax.jit(jax.grad(loss))(placed).addressable_shards
assert shard.data.shape == (16, 32)
assert abs(shard.data - np.linalg.inv(2 * scipy.linalg.sqrtm(s))[shard.index]).max() < 1e-13

b = np.sin(np.arange(16.0))
placed = jax.make_array_from_callback(b.shape, sharding, lambda index: b[index])
(shard,) = jax.jit(lambda b: jmf.expm_multiply(lambda x: x.sum() / 16 - x, b))(placed).addressable_shards
assert shard.data.shape == (8,)
assert abs(shard.data - (b.mean() + (b - b.mean()) / np.e)[shard.index]).max() < 1e-14
"""


@pytest.mark.ci
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = {k: v for k, v in os.environ.items() if k != "XLA_FLAGS" and not k.lower().endswith("_proxy")}
    workers = [subprocess.Popen([sys.executable, "-c", WORKER, str(port), str(i)], env=environment) for i in range(2)]
    try:
        assert [worker.wait(timeout=180) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()


@pytest.mark.slow
def test_a_response_inside_shard_map_sums_the_gradient_in_what_the_devices_share():
    def loss(a, strength, omega):
        def fock(p):
            return strength * np.arange(16.0).reshape(4, 4) * p

        def one(a):
            return jmf.quantum.response(a, [np.eye(4, k=1), a * a], [omega, 0.2], fock=fock, n_occupied=1)[0, 1]

        return jax.vmap(one)(a)

    a = np.stack([with_spectrum([0, 0.8, 1.0, 1.3]), with_spectrum([0, 1.1, 1.4, 1.7], 1)])
    expected = jax.jit(jax.grad(lambda *xs: loss(*xs).sum(), (0, 1, 2)))(a, 0.01, 0.1)
    with jax.set_mesh(mesh := mesh_of(AxisType.Explicit, (2, 2), ("batch", "rows"))):
        mapped = jax.shard_map(loss, mesh=mesh, in_specs=(P("batch"), P(), P()), out_specs=P("batch"))
        found = jax.jit(jax.grad(lambda *xs: mapped(*xs).sum(), (0, 1, 2)))(jax.device_put(a, P("batch")), 0.01, 0.1)
    for result, exact in zip(found, expected, strict=True):
        assert_close(result, exact, 1e-11)
