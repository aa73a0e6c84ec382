"""JAX's modes, for the value and the gradient of every public function."""

import contextlib
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

import jaxmatfun as jmf
from jaxmatfun import quantum
from tests.across.catalogue import PUBLIC, self_consistent
from tests.support.helpers import assert_close, with_gradient, with_spectrum

A = np.stack([with_spectrum([0.4, 0.8, 1.3]), with_spectrum([0.5, 0.7, 1.1], 1)])
EACH = pytest.mark.parametrize("name", PUBLIC)
# These report through the F that they are given, and that of the table cannot fail by itself.
WITHOUT_A_MESSAGE = ("taylor", "frechet", "partial_derivative")


@functools.cache
def strictly(name):
    """Outside `jit`, so that what the gradient saves is checked for NaN too."""
    with jax.debug_nans(), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        return with_gradient(PUBLIC[name])(jnp.asarray(A))


def assert_same(results, name, tolerance=1e-12):
    for result, expected in zip(results, strictly(name), strict=True):
        assert_close(result, expected, tolerance, floor=1e-2)


def test_the_table_holds_every_public_function():
    public = {name for module in (jmf, quantum) for name in module.__all__ if name.islower()}
    assert {key.split()[0] for key in PUBLIC} == public - {"formulas", "quantum"}


@EACH
def test_strict_promotion(name):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        for dtype in (np.float32, np.complex128)[: 1 if name == "divided_difference" else 2]:
            _, gradient = jax.eval_shape(with_gradient(PUBLIC[name]), A.astype(dtype))
            assert gradient.dtype == dtype


def in_double_precision(function):
    def wide(a):
        with jax.enable_x64(True):
            results = function(a.astype(np.float64) + (A - A.astype(np.float32)))
            return jax.tree.map(lambda x: x.astype(np.float32), results)

    return wide


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_debug_nans_and_export_give_one_answer(name):
    pytest.importorskip("flatbuffers")
    both = with_gradient(PUBLIC[name])
    exported = jax.export.export(jax.jit(both))(jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 3, 3"), A.dtype))
    assert_same(jax.export.deserialize(exported.serialize()).call(A), name)


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_x64_as_a_context_lowers_in_double_precision(name):
    with jax.enable_x64(False):
        text = jax.jit(in_double_precision(with_gradient(PUBLIC[name]))).lower(A.astype(np.float32)).as_text()
    arithmetic = [line for line in text.splitlines() if re.search(r"stablehlo\.(multiply|divide|add) ", line)]
    assert any("f64" in line for line in arithmetic)
    assert not any("f32" in line for line in arithmetic)


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_disable_jit_gives_the_same_answer(name):
    with jax.disable_jit():
        results = with_gradient(PUBLIC[name])(jnp.asarray(A))
    assert_same(results, name)


def test_disable_jit_reaches_a_rare_branch():
    # A singular matrix needs the Schur form, and a projector is its own root.
    projector = np.array([[1.0, 2], [0, 0]])
    with jax.disable_jit():
        assert_close(jmf.sqrtm(projector), projector)


@pytest.mark.parametrize("name", ["expm", "logm hermitian"])
def test_the_gradient_may_be_taken_outside_the_x64_context(name):
    with jax.enable_x64(False):
        results = jax.jit(with_gradient(in_double_precision(PUBLIC[name])))(A.astype(np.float32))
    assert_same(results, name, 1e-6)


@pytest.mark.parametrize("name", [name for name in PUBLIC if name not in WITHOUT_A_MESSAGE])
def test_checkify_has_a_message_for_the_value_and_the_gradient(name):
    for function in (PUBLIC[name], with_gradient(PUBLIC[name])):
        error, _ = jax.eval_shape(checkify.checkify(function), A)
        assert f"function='{name.split()[0]}'" in str(jax.tree.structure(error))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: quantum.chemical_potential(a, n_occupied=1, overlap=-a), "chemical_potential.*overlap"),
        (lambda a: jmf.cond(lambda m: m - a, a), r"cond.*F\(A\) is zero"),
    ],
)
def test_checkify_names_the_cause_for_functions_with_a_number_as_result(call, message):
    with pytest.raises(checkify.JaxRuntimeError, match=message):
        checkify.checkify(call)(np.eye(2))[0].throw()


def test_an_infinite_chemical_potential_is_no_failure():
    error, mu = checkify.checkify(lambda h: quantum.chemical_potential(h, n_occupied=np.array([0, 2])))(np.eye(2))
    assert error.get() is None
    assert mu.tolist() == [-np.inf, np.inf]


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, lambda f: jax.grad(lambda a: f(a).sum())])
@pytest.mark.parametrize(
    ("mode", "function"),
    [
        (jax.debug_nans, functools.partial(jmf.sqrtm, hermitian=True)),
        (jax.debug_nans, functools.partial(quantum.density_matrix, n_occupied=1)),
        (jax.debug_infs, lambda a: jmf.powm(1e200 * a[:1, :1], 3)),
    ],
)
def test_a_failure_raises_under_debug_nans(mode, function, wrap):
    with mode(), pytest.raises(FloatingPointError):
        wrap(function)(-np.eye(2))


def test_x64_off_around_one_call():
    def narrow(a):
        with jax.enable_x64(False):
            return jmf.expm(a)

    assert_same(jax.jit(with_gradient(narrow))(A.astype(np.float32)), "expm", 1e-5)


def test_a_self_consistent_result_is_serialised():
    pytest.importorskip("flatbuffers")
    exported = jax.export.export(jax.jit(self_consistent))(A)
    result = jax.export.deserialize(exported.serialize()).call(A)
    assert isinstance(result, quantum.SelfConsistentResult)
    assert_close(result.density, quantum.density_matrix(A, n_occupied=1))


@contextlib.contextmanager
def switched_on(*flags):
    before = {flag: jax.config.values[flag] for flag in flags if flag in jax.config.values}
    try:
        for flag in before:
            jax.config.update(flag, True)
        yield
    finally:
        for flag, value in before.items():
            jax.config.update(flag, value)


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="the flags are unfinished before JAX 0.12")
def test_the_trial_implementations_of_scan_and_of_custom_rules():
    @jax.custom_vjp
    def identity(x):
        return x

    identity.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))

    def cube(x):
        return jax.lax.scan(lambda y, _: (identity(y) * jax.nn.relu(x), None), jax.checkpoint(jnp.abs)(x), length=2)[0]

    def loss(t):
        return jnp.trace(jmf.funm(A[0], lambda x: cube(t * x), hermitian=True))

    with switched_on("jax_scan3", "jax_custom_vjp3", "jax_custom_jvp3", "jax_remat3"):
        with pytest.warns(UserWarning, match="custom_vjp"):
            assert_close(jax.jit(jax.grad(loss))(2.0), 12 * np.trace(A[0] @ A[0] @ A[0]))
        with pytest.warns(UserWarning, match="custom_vjp"):
            assert_close(np.ravel(jmf.taylor(cube, [[[1.0]], [[1.0]], [[0.0]]])), np.array([1.0, 3, 3]))
        with pytest.warns(UserWarning, match="custom_vjp"):
            assert_close(jmf.frechet(cube, [[1.0]], [[1.0]]), np.array([[3.0]]))
        names = "funm", "density_matrix thermal", "self_consistent_density", "cond"
        results = {name: jax.jit(with_gradient(PUBLIC[name]))(A) for name in names}
    for name in names:
        assert_same(results[name], name)
