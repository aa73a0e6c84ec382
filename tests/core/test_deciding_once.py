"""What an ordinary call does not pay for, and the kernels that small matrices are merged into."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.experimental import checkify

import jaxmatfun as jmf
from jaxmatfun._core.binding import merging
from tests.support import reference
from tests.support.accelerator import about_the_cpu
from tests.support.helpers import (
    assert_close,
    assert_exact,
    assert_no_result,
    normal,
    similar_to,
    with_gradient,
    with_spectrum,
)

ORDINARY, SINGULAR = similar_to(np.diag([1.0, 1, 2, 3, 4, 5, 6])), similar_to(np.diag([0.0, 1, 2, 3, 4, 5, 6]))


@pytest.mark.parametrize("name", ["sqrtm", "logm", "signm"])
def test_the_fast_method_is_right_or_nan_and_takes_no_schur_form(name):
    fast = functools.partial(getattr(jmf, name), method="fast")
    easy = similar_to(np.diag([1, 2, -1.0 if name == "signm" else 3])).astype(complex)
    hard = similar_to(np.diag([1, 2, 1e-9 + 1j if name == "signm" else -1]))
    both = jax.jit(checkify.checkify(lambda a: jax.jvp(fast, (a,), (a * a,))))
    error, results = both(np.stack([easy, hard]))
    assert 'method="auto" has an answer' in error.get()
    for result, expected in zip(results, reference.frechet(reference.SCALAR[name], easy, easy * easy), strict=True):
        assert_close(result[0], expected)
        assert_no_result(result[1])
    assert "gees" not in both.lower(np.stack([easy, hard])).as_text()


def test_the_fast_method_on_the_hermitian_route_takes_one_plain_eigh():
    function = jax.jit(functools.partial(jmf.logm, hermitian=True, method="fast"))
    graded = with_spectrum([1, 2, 3, 4, 5]) * np.outer(*[np.logspace(-1, 1, 5)] * 2)
    a = np.stack([with_spectrum([1, 1, 2, 3, 4]), graded, with_spectrum([0, 1, 2, 3, 4])])
    results = function(a)
    assert_close(results[0], with_spectrum(np.log([1, 1, 2, 3, 4])))
    assert_close(results[1], reference.frechet(reference.SCALAR["logm"], graded)[0])
    assert_no_result(results[2])
    assert "potrf" not in function.lower(a).as_text()


@about_the_cpu
def test_an_eager_call_traces_the_safe_way_only_when_it_needs_it(monkeypatch):
    traced, schur = [], jax.lax.linalg.schur
    monkeypatch.setattr(jax.lax.linalg, "schur", lambda a: traced.append(a) or schur(a))
    jax.clear_caches()
    both = with_gradient(jmf.sqrtm)
    results = [both(ORDINARY)]
    assert not traced
    results.append(both(SINGULAR))
    assert traced
    compiled = jax.jit(both)
    for a, found in zip((ORDINARY, SINGULAR), results, strict=True):
        assert_close(np.array(found), np.array(compiled(a)), 1e-12)


@about_the_cpu
def test_a_hessian_vector_product_has_one_schur_form():
    gradient = jax.grad(lambda a: jnp.sum(jmf.logm(a) ** 2))
    text = jax.jit(lambda a: jax.jvp(gradient, (a,), (a,))).lower(ORDINARY).as_text()
    assert text.count("custom_call @lapack_dgees") == 1


@pytest.mark.ci
def test_one_series_is_not_taken_across_a_branch_cut():
    a = similar_to(np.diag([-5 + 0.2j, -5 - 0.1j, -5.2 + 0.3j]))
    assert_exact(functools.partial(jmf.funm, f=jnp.log), mpmath.log, a, order=1, tolerance=2e-13)


@pytest.mark.parametrize("scale", [1e-250, 1e250])
def test_a_direction_may_have_any_size(scale):
    e = normal(0, 7, 7)
    slope = jax.jit(lambda e: jax.jvp(jmf.expm, (ORDINARY,), (e,))[1])
    assert_close(slope(e * scale) / scale, slope(e))


@pytest.mark.parametrize("function", [jmf.cosm, functools.partial(jmf.logm, hermitian=True)])
def test_merged_kernels_give_the_same_without_xla_s_attribute(function, monkeypatch):
    a = with_spectrum([1, 1, 2], dtype=complex)
    merged = jax.jit(with_gradient(function))(a)
    monkeypatch.setattr(merging, "ATTRIBUTES", {})
    plain = jax.jit(with_gradient(function)).lower(a)
    assert "xla_cpu_small_call" not in plain.as_text()
    assert_close(np.array(plain.compile()(a)), np.array(merged))
