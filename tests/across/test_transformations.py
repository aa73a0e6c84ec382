"""Every transformation, in any nesting. The rules are shared, so two cheap algorithms stand for all."""

import functools
import itertools
import math
import re

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
from jax import lax
from jax.experimental.jet import jet

import jaxmatfun as jmf
from jaxmatfun._core import dense
from tests.support import reference
from tests.support.accelerator import about_the_cpu
from tests.support.helpers import assert_close, dense_frechet, hermitian, nested_jvp, normal, on_hermitian

sqrtm = on_hermitian(jmf.sqrtm)
ROUTES = pytest.mark.parametrize(
    ("function", "f"), [(jmf.expm, mpmath.exp), (sqrtm, mpmath.sqrt)], ids=["general", "hermitian"]
)
W = normal(9, 2, 2)
E, V = hermitian(1, 2, 2, 2)


def scalar_along(function, terms, weights):
    """x -> <W, F(A(x))>, for a path with these Taylor coefficients."""

    def scalar(x):
        a = sum(m * math.prod(x[v] ** d for v, d in enumerate(index) if d) for index, m in terms.items())
        return jnp.sum(weights * function(a))

    return scalar


def exact_tensor(f, terms, weights, order):
    coefficients = reference.series(f, terms, (order, order), digits=250) if order < 3 else None
    tensor = np.zeros((2,) * order, complex)
    for variables in itertools.product(range(2), repeat=order):
        index = (variables.count(0), variables.count(1))
        term = (coefficients or reference.series(f, terms, index))[index]
        tensor[variables] = np.sum(weights * term) * math.factorial(index[0]) * math.factorial(index[1])
    return tensor


@pytest.mark.parametrize("modes", ["".join(m) for m in itertools.product("fr", repeat=3)])
def test_every_ordering_of_the_modes_at_third_order_on_a_complex_nonlinear_path(modes):
    blocks = normal(0, 5, 2, 2, dtype=complex) / 2
    terms = dict(zip([(1, 0), (0, 1), (1, 1), (2, 0), (2, 1)], blocks, strict=True)) | {
        (0, 0): np.array([[1j, 1], [0, 1j]])
    }
    weights = normal(1, 2, 2, dtype=complex)
    # A fourth power compiles in a moment, and its third derivative involves every block.
    quartic = functools.partial(jmf.powm, p=4)
    function, f = (jmf.expm, mpmath.exp) if modes == "rfr" else (quartic, lambda z: z**4)
    derivative = lambda x: scalar_along(function, terms, weights)(x).real  # noqa: E731
    for mode in modes:
        derivative = (jax.jacfwd if mode == "f" else jax.jacrev)(derivative)
    assert_close(jax.jit(derivative)(np.zeros(2)), exact_tensor(f, terms, weights, 3).real)


@ROUTES
def test_a_hessian_through_checkpoint_scan_cond_and_vmap(function, f):
    def wrapped(a):
        def step(total, scale):
            return total + scale * lax.cond(scale > 0, jax.checkpoint(function), jnp.zeros_like, a), None

        return lax.scan(step, jnp.zeros_like(a), jnp.array([0.25, -1, 0.75]))[0]

    terms = {(0, 0): np.eye(2), (1, 0): E, (0, 1): V, (1, 1): E @ E}
    hessians = jax.jit(jax.vmap(jax.hessian(scalar_along(wrapped, terms, W))))(np.zeros((2, 2)))
    assert_close(hessians[1], exact_tensor(f, terms, W, 2).real)


@ROUTES
def test_linearize_transpose_and_while_loop_outside_jit(function, f):
    a, expected = np.eye(2), reference.frechet(f, np.eye(2), E, V)

    def looped(a):
        return lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, function(s[1])), (0, a))[1]

    assert_close(nested_jvp(looped, a, E), expected[1])
    assert_close(jax.linearize(function, a)[1](E), expected[1])
    # Transposed in the first direction, though the second was added last.
    (cotangent,) = jax.linear_transpose(lambda e: nested_jvp(function, a, e, V), E)(W)
    assert_close(jnp.sum(cotangent * E), np.sum(W * expected[2]))


@pytest.mark.parametrize("function", [jmf.expm, sqrtm], ids=["general", "hermitian"])
def test_complex_gradients_follow_jax_s_convention(function):
    a, e, w = normal(0, 3, 3, 3, dtype=complex)
    a = a / 4 + 2 * np.eye(3)
    loss = lambda a: jnp.sum(abs(function(a) - w) ** 2)  # noqa: E731
    assert_close(jnp.sum(jax.jit(jax.grad(loss))(a) * e).real, jax.jit(lambda: nested_jvp(loss, a, e))())


@ROUTES
def test_mixed_order_eight(function, f):
    a, directions = np.diag([1.0, 1.5]), hermitian(0, 8, 2, 2)
    gradient = jax.jit(jax.grad(lambda a: jnp.sum(W * nested_jvp(function, a, *directions[:7]))))(a)
    assert_close(jnp.sum(gradient * directions[7]), np.sum(W * reference.frechet(f, a, *directions, digits=40)[8]))


def test_past_the_limit_the_error_points_to_taylor():
    with pytest.raises(ValueError, match=r"jaxmatfun\.taylor"):
        jax.eval_shape(lambda a: nested_jvp(jmf.expm, a, *[a] * 10), np.eye(2))


def test_vmap_over_any_axis_and_over_directions_alone():
    a = normal(0, 3, 5, 3)
    assert_close(jax.vmap(jmf.expm, 1, 2)(a), np.moveaxis(scipy.linalg.expm(a.swapaxes(0, 1)), 0, 2))
    value, slopes = jax.vmap(lambda e: jax.jvp(jmf.expm, (a[:, 0],), (e,)), 1, (None, 0))(a)
    assert_close(value, scipy.linalg.expm(a[:, 0]))
    assert_close(slopes[3], dense_frechet(scipy.linalg.expm, a[:, 0], a[:, 3]))


def test_work_on_a_is_not_repeated_for_each_direction():
    text = jax.jit(jax.jacfwd(jmf.sqrtm)).lower(np.eye(6)).as_text()
    factorised = re.findall(r"(?:lapack_\wge(?:trf|es)|jaxmatfun_(?:inverse|root)).*?: \(tensor<([\dx]+)x6x6x", text)
    assert factorised
    assert max(math.prod(map(int, batch.split("x"))) for batch in factorised) == 2


def test_known_zero_and_unwanted_blocks_cost_no_products(monkeypatch):
    products = []
    monkeypatch.setattr(dense, "matmul", lambda a, b, **_: products.append(a) or a @ b)
    square = functools.partial(jmf.powm, p=2)
    compiled = jax.jit(lambda *xs: nested_jvp(square, *xs)).lower(*normal(0, 3, 23, 23)).compile()
    assert len(products) == 7  # of 9: the mixed block of the input is zero
    assert compiled.cost_analysis().get("flops", 0) < 2.5 * 2 * 23**3


@about_the_cpu
def test_a_gradient_s_memory_does_not_depend_on_the_norm():
    gradient = jax.jit(jax.grad(lambda a: jnp.sum(jmf.expm(a) ** 2))).lower(np.eye(64)).compile()
    assert gradient.memory_analysis().temp_size_in_bytes < 20 * 64 * 64 * 8
    skew = 1e9 * (np.eye(64, k=1) - np.eye(64, k=-1))
    # At a skew matrix the gradient is 2I. The matrix's norm is 2e9, so one rounding of it moves that by 4e-7.
    assert_close(gradient(skew), 2 * np.eye(64), 4e-6)


def test_a_repeated_call_outside_jit_does_not_compile_again(caplog):
    def calls(a):
        jmf.expm(a)
        jax.grad(lambda a: sqrtm(a).sum())(a)
        jmf.powm(a, a[0, 0].item(), hermitian=True)
        jmf.frechet(lambda a: sqrtm(a), a, a)

    calls(np.eye(2))
    with jax.log_compiles():
        calls(2.5 * np.eye(2))
    assert "Compiling" not in caplog.text


@ROUTES
def test_jet_composes_matrix_functions_with_other_code(function, f):
    # sin(t) E has derivatives E, 0, -E, 0.
    _, terms = jet(lambda t: function(np.eye(2) + jnp.sin(t) * E), (0.0,), ([1.0, 0.0, 0.0, 0.0],))
    expected = reference.taylor(f, [np.eye(2), E, 0 * E, -E / 6], 4)
    for k, term in enumerate(terms, start=1):
        assert_close(term, expected[k] * math.factorial(k))


@pytest.mark.slow
@pytest.mark.parametrize("hermitian", [False, True])
@pytest.mark.parametrize("name", ["tanhm", "invsqrtm", "logm", "signm", "powm", "funm"])
def test_every_algorithm_takes_blocks_of_unlike_batch_shapes(name, hermitian):
    def function(a, t):
        extra = {"powm": [t], "funm": [lambda x: jnp.sin(t * x)]}.get(name, [])
        return getattr(jmf, name)(a, *extra, hermitian=hermitian)

    hessian = jax.jit(jax.vmap(jax.jacfwd(jax.jacrev(function, (0, 1)), (0, 1)), (None, 0)))
    assert hessian.lower(np.eye(2), np.ones(3)).out_info[0][0].shape == (3, 2, 2, 2, 2, 2, 2)
