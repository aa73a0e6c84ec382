"""The rules that every function follows: shapes, dtypes and mistakes."""

import functools
import importlib.metadata
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import jaxmatfun as jmf
from jaxmatfun import quantum
from tests.across.catalogue import MATRIX_FUNCTIONS as FUNCTIONS
from tests.across.catalogue import PUBLIC
from tests.support import reference
from tests.support.helpers import assert_close, assert_no_result, normal

SCALARS = reference.SCALAR | {"powm": lambda z: z**0.3, "funm": reference.SCALAR["sinm"]}
EACH = pytest.mark.parametrize("name", FUNCTIONS)
BOTH = pytest.mark.parametrize("hermitian", [False, True])


@EACH
@BOTH
def test_shapes_and_dtypes_are_kept_under_strict_promotion(name, hermitian):
    function = functools.partial(FUNCTIONS[name], hermitian=hermitian)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        for shape in [(0, 0), (0, 3, 3), (2, 0, 0), (2, 1, 3, 3)]:
            for dtype in (jnp.float16, jnp.bfloat16, np.float32, np.float64, np.complex64, np.complex128):
                result = jax.eval_shape(function, jax.ShapeDtypeStruct(shape, dtype))
                assert (result.shape, result.dtype) == (shape, dtype)


@pytest.mark.parametrize("name", [name for name in PUBLIC if name.split()[0] not in FUNCTIONS])
def test_the_other_functions_keep_batch_axes_and_half_precision(name):
    for batch, dtype in [((0,), np.float32), ((2, 1), jnp.bfloat16)]:
        result = jax.eval_shape(PUBLIC[name], jax.ShapeDtypeStruct((*batch, 3, 3), dtype))
        assert (result.shape[: len(batch)], result.dtype) == (batch, dtype)


@pytest.mark.slow
@EACH
@BOTH
def test_one_by_one_matrices_without_x64_beside_a_nan(name, hermitian):
    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        result = FUNCTIONS[name]([[[0.7]], [[np.nan]], [[3.0]]], hermitian=hermitian)
    assert result.dtype == np.float32
    assert_no_result(result[1])
    np.testing.assert_allclose(np.asarray(result)[::2, 0, 0], [float(SCALARS[name](x)) for x in (0.7, 3)], rtol=3e-6)


@pytest.mark.parametrize(
    "a",
    [
        [[1, 1], [0, 1]],
        ((True, True), (False, True)),
        np.array([[1, 0], [1, 1]], np.int32).T,
        np.array([[1, 1], [0, 1]], np.uint8),
        np.array([[1, 1], [0, 1]], ">f8"),
        np.array([[1.0, 0], [1, 1]])[::-1, ::-1],
        [np.array([1.0, 1]), jnp.array([0.0, 1])],
    ],
)
def test_input_is_promoted_as_jax_numpy_would(a):
    result = jmf.expm(a)
    assert result.dtype == jnp.exp(jnp.asarray(a.astype(a.dtype.newbyteorder("=")) if hasattr(a, "dtype") else a)).dtype
    assert_close(result, np.e * np.array([[1, 1], [0, 1]]), 4 * np.finfo(result.dtype).eps)


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_half_precision_is_computed_in_float32(dtype):
    a = jnp.asarray(normal(0, 2, 2), dtype)
    assert jnp.array_equal(jmf.expm(a), jmf.expm(a.astype(np.float32)).astype(dtype))


@pytest.mark.parametrize("count", [3, 40])
def test_a_member_s_norm_does_not_change_the_others(count):
    a = normal(0, count, 3, 3)
    a[1] = 1e150 * (a[1] - a[1].T) - 1e151 * np.eye(3)
    a[2] = np.inf
    result = jmf.expm(a)
    assert_close(result[0], scipy.linalg.expm(a[0]), 1e-14)
    assert not result[1].any()
    assert_no_result(result[2])


@pytest.mark.parametrize(
    "function",
    [
        jmf.expm,
        jmf.sqrtm,
        functools.partial(jmf.sqrtm, hermitian=True),
        functools.partial(quantum.density_matrix, n_occupied=1, beta=1e5),
    ],
)
def test_valid_input_does_not_trip_debug_nans(function):
    a = np.diag([0.0, 1])
    with jax.debug_nans():
        gradient = jax.grad(lambda a: function(a)[0, 1])(a)
    # The entry beside the diagonal moves by the divided difference, and the eigenvalues lie one apart.
    assert_close(np.sum(gradient), np.diff(np.diag(function(a)))[0], 1e-10)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jmf.expm(np.ones((2, 3))), ValueError, r"A must be square.*\(2, 3\)"),
        (lambda: jmf.logm(2.0), ValueError, "Reshape a number"),
        (lambda: jmf.expm([[1, 2], [3]]), TypeError, "rectangular"),
        (lambda: jmf.expm(None), TypeError, "A must be a dense numeric array, got NoneType"),
        (lambda: jmf.expm([["one"]]), TypeError, "A must be a dense numeric"),
        (lambda: jmf.expm(scipy.sparse.eye(2)), TypeError, "toarray"),
        (lambda: jmf.expm(np.eye(2), hermitian="yes"), TypeError, "hermitian must be True or False"),
        (lambda: jax.jit(jmf.expm)(np.eye(2), hermitian=True), TypeError, "make it static"),
        (lambda: jmf.powm(np.ones((3, 2, 2)), np.ones(2)), ValueError, r"p has batch shape \(2,\)"),
        (lambda: jmf.powm(np.eye(2), "half"), TypeError, "p must be"),
        (lambda: jmf.funm(np.eye(2), "exp"), TypeError, "f must be a function"),
        (lambda: jmf.funm(np.eye(2), np.exp), TypeError, "written in JAX"),
        (lambda: jmf.funm(np.eye(2), lambda x: x if x > 0 else 0, hermitian=True), TypeError, "jnp.where"),
        (lambda: jmf.funm(np.eye(2), lambda x: x * jnp.ones(2)), TypeError, r"scalar.*shape \(2,\)"),
        (lambda: jmf.funm(np.eye(2), jax.scipy.special.erf), TypeError, "hermitian=True"),
        (lambda: jmf.funm(np.eye(2), jax.scipy.special.entr), TypeError, "hermitian=True"),
        (lambda: jmf.funm(np.eye(2), jnp.exp, method="pade"), ValueError, "method must be one of 'auto'"),
        (lambda: jmf.funm(np.eye(2), jnp.exp, hermitian=True, method="schur"), ValueError, "leave it out"),
        (lambda: jmf.divided_difference(jnp.exp, []), ValueError, "at least one point"),
    ],
)
def test_a_mistake_raises_an_error_that_names_its_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_importing_changes_no_setting():
    code = "from jax import config; old = dict(config.values); import jaxmatfun; assert old == config.values"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.skipif(np.dtype(np.longdouble).itemsize == 8, reason="this platform has nothing wider than float64")
def test_extended_precision_is_refused_with_the_remedy():
    with pytest.raises(TypeError, match=r"wider than any in JAX.*astype\(np.float64\)"):
        jmf.expm(np.eye(2, dtype=np.longdouble))


def test_the_version_is_that_of_the_installed_package():
    if not (installed := list(importlib.metadata.distributions(name="jaxmatfun"))):
        pytest.skip("the package runs from a bare checkout")
    assert jmf.__version__ == installed[0].version
