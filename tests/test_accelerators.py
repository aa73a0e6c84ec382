"""What can be shown without an accelerator: that everything lowers for one, and that its algorithms are right."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.linalg import block_diag

import jaxmatfun as jmf
from jaxmatfun import quantum
from tests import reference
from tests.helpers import all_orders, assert_exact, assert_no_result, jordan, normal, rotation, similar_to

FUNCTIONS = {name: getattr(jmf, name) for name in reference.SCALAR}
FUNCTIONS |= {"powm": functools.partial(jmf.powm, p=0.3), "funm": functools.partial(jmf.funm, f=jnp.tanh)}
FUNCTIONS |= {f"{name} hermitian": functools.partial(f, hermitian=True) for name, f in FUNCTIONS.items()}
FUNCTIONS |= {
    f"density_matrix {method} {beta}": functools.partial(
        quantum.density_matrix, n_occupied=2, beta=beta, overlap=np.eye(9, dtype=np.float32), method=method
    )
    for method in ("eigh", "recursive")
    for beta in (None, 2.0)
}


def lowered(function, platforms):
    """The value, the gradient and a Hessian-vector product, in one module."""

    def everything(a, v):
        return jax.jvp(jax.value_and_grad(lambda a: jnp.sum(function(a) ** 2)), (a,), (v,))

    a = jax.ShapeDtypeStruct((9, 9), np.float32)
    return jax.jit(everything).trace(a, a).lower(lowering_platforms=platforms).as_text()


def products(text):
    found = re.findall(r"stablehlo\.dot_general.*", text)
    assert found
    return found


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_lowers_for_accelerators_with_no_cpu_call_and_at_the_highest_precision(name):
    text = lowered(FUNCTIONS[name], ("cuda", "rocm", "tpu"))
    assert not re.search("lapack|callback", text)
    assert all("[HIGHEST, HIGHEST]" in product for product in products(text))


def test_the_cpu_gets_its_schur_fallback():
    assert "lapack_sgees" in lowered(jmf.sqrtm, ("cpu",))


@pytest.mark.parametrize("name", ["expm", "logm hermitian"])
def test_the_user_s_precision_is_respected(name):
    def function(a):
        with jax.default_matmul_precision("tensorfloat32"):
            return FUNCTIONS[name](a)

    assert all("[HIGH, HIGH]" in product for product in products(lowered(function, ("cuda",))))


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(lax, "platform_dependent", lambda *operands, default, **_: default(*operands))
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.usefixtures("as_on_an_accelerator")
def test_without_the_fallback_a_result_is_right_or_nan():
    directions = normal(0, 2, 4, 4)
    for name in ("sqrtm", "logm"):
        function, f = getattr(jmf, name), reference.SCALAR[name]
        assert_exact(function, f, similar_to(jordan(2, 4)), order=2)
        assert_exact(function, f, similar_to(block_diag(rotation(3.1), 1, 2)), order=2, tolerance=1e-12, growth=10)
        for core in (np.diag([0, 1, 2, 3]), np.diag([-1, -1, 2, 3]), jordan(0, 4), block_diag(jordan(-1, 2), 1, 2)):
            for seed in range(5):
                assert_no_result(all_orders(function)(similar_to(core, seed), *directions))

    for a in (np.diag([10, 0.6, -0.04, -0.01]), block_diag(rotation(1.56), -3, -3)):
        assert_exact(jmf.signm, reference.SCALAR["signm"], similar_to(a), order=2, tolerance=1e-12)
    for core in (np.diag([0, 1, -1, 2]), block_diag([[0, 2], [-2, 0]], 1, -1)):
        for seed in range(5):
            assert_no_result(all_orders(jmf.signm)(similar_to(core, seed), *directions))

    assert_exact(FUNCTIONS["funm"], reference.SCALAR["tanhm"], jordan(0.3, 4), order=1)
    assert_no_result(jmf.funm(np.diag([0.01, 1, 5]), jnp.log))
