"""What can be shown without an accelerator: that everything lowers for one, and that its algorithms are right."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax import lax

import jaxmatfun as jmf
from jaxmatfun._algorithms.general.squaring.scaling import Shape
from jaxmatfun._algorithms.linalg.qr_algorithm import qr_algorithm
from jaxmatfun._core.backend import choice
from tests.across.catalogue import PUBLIC
from tests.support import reference
from tests.support.helpers import assert_close, error, jordan, normal, similar_to


def lowered(function, platforms):
    """The value, the gradient and a Hessian-vector product, in one module."""

    def everything(a, v):
        return jax.jvp(jax.value_and_grad(lambda a: jnp.sum(function(a) ** 2)), (a,), (v,))

    a = jax.ShapeDtypeStruct((9, 9), np.float32)
    return jax.jit(everything).trace(a, a).lower(lowering_platforms=platforms).as_text()


def precisions(text):
    return {line.partition("precision = [")[2].partition("]")[0] for line in text.splitlines() if "dot_general" in line}


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_it_lowers_for_accelerators_with_no_cpu_call_and_at_the_highest_precision(name):
    text = lowered(PUBLIC[name], ("cuda", "rocm", "tpu"))
    assert not re.search("lapack|callback", text)
    assert precisions(text) <= {"HIGHEST, HIGHEST"}
    # The input is float32, and x64 is on. A Python number is a constant that is converted. JAX's own SVD for the TPU
    # takes the cube root of one first.
    text = lowered(PUBLIC[name], ("cuda",)) if "cbrt" in text else text
    assert not re.search(r"stablehlo\.(?!constant|convert).*f64", text)


def test_the_cpu_gets_its_schur_fallback():
    assert "lapack_sgees" in lowered(jmf.sqrtm, ("cpu",))


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_only_the_cpu_gets_its_compiler_s_workarounds(platform):
    traced = jax.jit(jmf.cosm).trace(jax.ShapeDtypeStruct((64, 3, 3), np.float32))
    # `materialise` compares an array with itself, and divides by the outcome.
    guards = re.findall(r"compare +NE, (%\S+), \1,", traced.lower(lowering_platforms=(platform,)).as_text())
    assert bool(guards) == (platform == "cpu")


@pytest.mark.parametrize(
    ("name", "batch"), [("sqrtm", ()), ("logm hermitian", ()), ("expm", (400,)), ("polar", (400,))]
)
def test_the_accelerator_s_side_of_a_test_takes_no_code_of_the_cpu_s(name, batch, side):
    text = jax.jit(PUBLIC[name]).lower(jax.ShapeDtypeStruct((*batch, 3, 3), np.float32)).as_text()
    assert ("@jaxmatfun_" in text) == (side == "cpu" and choice.has_kernels())
    assert side == "cpu" or not re.search("xla_cpu_small_call|gees", text)


@pytest.mark.parametrize("name", ["expm", "logm hermitian"])
def test_the_user_s_precision_is_respected(name):
    def function(a):
        with jax.default_matmul_precision("tensorfloat32"):
            return PUBLIC[name](a)

    assert precisions(lowered(function, ("cuda",))) == {"HIGH, HIGH"}


@pytest.mark.parametrize(
    ("asked", "level"),
    [("default", "DEFAULT"), ("ANY_F8_ANY_F8_F32", "DEFAULT"), ("F16_F16_F16", "HIGH"), ("F64_F64_F64", "HIGHEST")],
)
def test_every_kind_of_precision_works_and_leaves_double_precision_alone(asked, level):
    a = normal(0, 9, 9, dtype=complex)
    with jax.default_matmul_precision(asked):
        assert precisions(lowered(jmf.expm, ("cuda",))) == {f"{level}, {level}"}
        assert_close(jmf.expm(a), scipy.linalg.expm(a))


def test_coarse_products_put_no_ordinary_exponential_in_doubt():
    with jax.default_matmul_precision("bfloat16"):
        assert not Shape.of(normal(0, 96, 96, dtype=np.float32) / 96**0.5).is_doubtful(jnp.ones(()))


def test_an_accelerator_takes_jacobi_s_method_for_many_tiny_matrices_and_no_full_u_for_slender_ones():
    def for_cuda(function, *shape):
        return (
            jax.jit(function)
            .trace(jax.ShapeDtypeStruct(shape, np.float32))
            .lower(lowering_platforms=("cuda",))
            .as_text()
        )

    assert "syev" not in for_cuda(PUBLIC["expm hermitian"], 64, 3, 3)
    assert "syev" in for_cuda(PUBLIC["expm hermitian"], 64, 5, 5)
    assert "1000x1000" not in for_cuda(jmf.polar, 1000, 8)


@pytest.mark.ci
@pytest.mark.parametrize("name", ["sqrtm", "funm"])
def test_one_export_serves_the_cpu_and_cuda(name):
    a = np.diag([4.0, 0, 9])
    exported = jax.export.export(jax.jit(PUBLIC[name]), platforms=("cpu", "cuda"))(a)
    assert_close(exported.call(a), np.sqrt(a) if name == "sqrtm" else np.sin(a))


@pytest.mark.parametrize("n", [1, 2, 12, 24])
def test_the_schur_form_in_plain_jax(n):
    cycle, rank_one = np.roll(np.eye(n), 1, axis=0), np.ones((n, n))
    hard = [cycle, rank_one, np.zeros((n, n)), np.tri(n), similar_to(jordan(1, n)), 1e200 * cycle, 1e-200 * rank_one]
    a = np.stack([*normal(0, 3, n, n, dtype=complex), *hard])
    t, q = jax.jit(qr_algorithm)(a)
    assert not np.tril(t, -1).any()
    for member in range(len(a)):
        assert_close(q[member] @ t[member] @ q[member].conj().T, a[member], 1e-14, floor=1e-300)
        assert_close(q[member] @ q[member].conj().T, np.eye(n), 1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sqrtm", "signm", "logm", "expm"])
def test_products_rounded_as_in_tf32_give_that_accuracy(name, side, monkeypatch):
    exact_product = jnp.matmul

    def rounded_product(a, b, precision=None):
        rounded = [x if precision != "tensorfloat32" else lax.reduce_precision(x, 8, 10) for x in (a, b)]
        return exact_product(*rounded)

    monkeypatch.setattr(jnp, "matmul", rounded_product)
    monkeypatch.setattr(choice, "has_kernels", lambda: False)  # whose products cannot be rounded from here
    spectrum = np.linspace(1, 2, 8) * (np.resize([1, -1], 8) if name == "signm" else 1)
    a, e = similar_to(np.diag(spectrum)).astype(np.float32), normal(0, 8, 8, dtype=np.float32)
    with jax.default_matmul_precision("tensorfloat32"):
        results = jax.jit(lambda a: jax.jvp(PUBLIC[name], (a,), (e,)))(a)
    for result, expected in zip(results, reference.frechet(reference.SCALAR[name], a, e), strict=True):
        # The lower bound shows that the fast method was trusted, and that the rounding took place.
        assert 1e-5 < error(result, expected) < 1e-2
