"""What users and their code hand us, where JAX itself checks nothing."""

import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental import jet, sparse

import jaxmatfun as jmf
from jaxmatfun import quantum
from jaxmatfun._core.binding import eager
from tests.across.catalogue import PUBLIC
from tests.support import reference
from tests.support.helpers import (
    all_orders,
    assert_close,
    assert_no_result,
    dense_frechet,
    hermitian,
    normal,
    unitary,
    with_gradient,
    with_spectrum,
)


def with_cotangent(cast):
    """The real part, whose rule returns a cotangent of another dtype than its argument's."""
    part = jax.custom_vjp(jnp.real)
    part.defvjp(lambda z: (z.real, None), lambda _, cotangent: (cast(cotangent),))
    return part


class TestBlocksOfAnotherDtype:
    @pytest.mark.parametrize(
        "name", ["expm", "sqrtm", "cosm", "expm hermitian", "logm hermitian", "funm hermitian", "phim"]
    )
    @pytest.mark.parametrize(("dtype", "narrow"), [(np.complex128, np.float64), (np.float64, np.float32)])
    @pytest.mark.ci
    def test_a_cotangent_is_cast(self, name, dtype, narrow):
        a, function = with_spectrum([0.5, 1, 1], dtype=dtype), PUBLIC[name]
        weights = np.round(4 * normal(0, *jax.eval_shape(function, a).shape))

        def gradient(part):
            return jax.grad(lambda a: jnp.sum(weights * part(function(a))))(a)

        try:
            jax.grad(lambda z: with_cotangent(lambda c: c.astype(narrow))(z))(dtype(1))
        except (TypeError, ValueError):
            pytest.skip("this JAX refuses such a rule itself")
        assert_close(
            jax.jit(lambda: gradient(with_cotangent(lambda c: c.astype(narrow))))(),
            jax.jit(lambda: gradient(jnp.real))(),
        )

    @pytest.mark.filterwarnings("ignore:Casting complex values")
    @pytest.mark.parametrize(("dtype", "other"), [(complex, float), (float, complex), (float, np.float32)])
    def test_the_terms_of_jet_are_cast(self, dtype, other):
        a, e = normal(0, 3, 3, dtype=dtype), normal(1, 3, 3, dtype=other)
        _, terms = jet.jet(jmf.expm, (a,), ((e, 0 * e),))
        for order, term in enumerate(terms, start=1):
            assert_close(term, dense_frechet(scipy.linalg.expm, a, *[e.real.astype(float)] * order), 1e-12)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_map_over_an_empty_axis_is_empty(name):
    one, none = jax.eval_shape(PUBLIC[name], np.eye(3)), np.zeros((0, 3, 3))
    value, gradient = jax.jit(with_gradient(jax.vmap(PUBLIC[name])))(none)
    assert (value.shape, value.dtype, gradient.shape) == ((0, *one.shape), one.dtype, none.shape)


def test_an_empty_map_adds_nothing_to_what_its_members_would_share():
    def loss(a, p):
        powers = jax.vmap(jax.vmap(lambda p: jmf.powm(a, p)))(p)
        return jnp.sum(powers) + jnp.sum(jax.vmap(lambda q: jmf.solve_continuous_lyapunov(a, q))(jnp.zeros((0, 2, 2))))

    assert not jax.grad(loss)(np.eye(2), np.zeros((2, 0))).any()
    assert jax.jacfwd(lambda x: jmf.logm(np.eye(2) + x.sum()))(np.zeros(0)).shape == (2, 2, 0)


TAKING_F = {
    "funm": lambda f: jmf.funm(np.diag([1.0, 100]), f, hermitian=True),
    "general": lambda f: jmf.funm(np.diag([1.0, 100]), f),
    "trace_funm": lambda f: jmf.trace_funm(np.diag([1.0, 100]), f, semidefinite=True),
    "singular_funm": lambda f: jmf.singular_funm(np.diag([1.0, 100]), f),
    "funm_multiply": lambda f: jmf.funm_multiply(np.diag([1.0, 100]), np.ones(2), f),
    "divided_difference": lambda f: jmf.divided_difference(f, np.ones(2)),
}


class TestAFunctionOfTheWholeSpectrum:
    @pytest.mark.parametrize("name", TAKING_F)
    def test_every_function_refuses_it(self, name):
        with pytest.raises(TypeError, match=r"f gets one number.*reduce_sum.*eigvalsh\(A\)\[-1\]"):
            TAKING_F[name](lambda w: w / w.sum())

    @pytest.mark.parametrize(
        "f",
        [
            lambda w: jnp.maximum(w, 0.1 * w.max()),
            lambda w: w - jnp.mean(jnp.log(w)),
            lambda w: w / jnp.linalg.norm(w),
            lambda w: w - jax.nn.logsumexp(w),
            lambda w: w * (w > jnp.median(w)),
            lambda w: w * jnp.argmax(w),
            lambda w: w / jnp.count_nonzero(w),
            lambda w: jnp.cumsum(w**2)[0],
            lambda w: jnp.where((w < 0).any(), 0, w),
            lambda w: jax.lax.cond(w > 0, lambda: w / w.max(), lambda: w),
            lambda w: jax.lax.fori_loop(0, 3, lambda _, x: x - x.min() / 2, w),
            jax.jit(lambda w: w / w.std()),
            lambda w: w / w[-1],
            lambda w: w / len(w),
            jax.nn.softmax,
            jnp.sort,
        ],
    )
    def test_however_it_is_written(self, f):
        with pytest.raises(TypeError, match="f gets one number"):
            TAKING_F["funm"](f)

    @pytest.mark.parametrize(
        "f",
        [
            lambda x: jnp.sum(jnp.array([0.5, 1.5]) * x),
            lambda x: jnp.sum(jnp.array([2.0]) * x),
            lambda x: jnp.sum(x.reshape(1) @ jnp.full((1, 1), 2.0)),
            lambda x: jnp.stack([2 * x]).sum(),
            lambda x: jnp.max(jnp.stack([x, 2 * x])),
            lambda x: x * jnp.max(jnp.asarray(2.0)),
            jax.grad(lambda x: jnp.sum(x**2)),
            lambda x: x * jax.lax.while_loop(lambda k: jnp.any(k < 2 + 0 * x), lambda k: k + 1, 0),
        ],
    )
    def test_a_reduction_over_anything_else_is_fine(self, f):
        assert_close(TAKING_F["funm"](f), np.diag([2.0, 200]))


@pytest.mark.parametrize("name", TAKING_F)
def test_a_reverse_rule_of_f_is_not_dropped_without_a_word(name):
    f = jax.custom_vjp(jnp.sin)
    f.defvjp(lambda x: (jnp.sin(x), x), lambda x, c: (c * jnp.cos(x),))
    with pytest.warns(UserWarning, match="custom_vjp"):
        jax.eval_shape(lambda: TAKING_F[name](f))


ONE = np.eye(4, dtype=complex)
TAKING_THE_HERMITIAN_PART = {
    "expm": functools.partial(jmf.expm, hermitian=True),
    "expm at times": lambda a: jmf.expm(a, t=[1.0], hermitian=True),
    "phim": lambda a: jmf.phim(a, 1, hermitian=True),
    "sqrtm": functools.partial(jmf.sqrtm, semidefinite=True, rtol=1e-3),
    "powm": lambda a: jmf.powm(a, 2, hermitian=True),
    "trace_funm": functools.partial(jmf.trace_funm, f=jnp.cos, hermitian=True),
    "eigenspace": lambda a: jmf.eigenspace(a, 0, 4)[0],
    "expm_multiply": lambda a: jmf.expm_multiply(a, ONE[0], hermitian=True),
    "sparse expm_multiply": lambda a: jmf.expm_multiply(sparse.BCSR.fromdense(a, nse=16), ONE[0], hermitian=True),
    "sparse funm_multiply": lambda a: jmf.funm_multiply(sparse.BCOO.fromdense(a, nse=16), ONE[0], jnp.cos),
    "riccati": lambda q: jmf.solve_discrete_are(ONE / 2, ONE, q, ONE),
    "density_matrix": functools.partial(quantum.density_matrix, mu=0.5, beta=1.0),
    "response": lambda h: quantum.response(h, [ONE[::-1]], [0.1j], mu=2.5),
    "fock": lambda h: quantum.self_consistent_density(lambda _: h, ONE / 4, n_occupied=1, beta=1.0).density,
}


@pytest.mark.parametrize("name", TAKING_THE_HERMITIAN_PART)
def test_a_skew_hermitian_matrix_is_nan_where_its_hermitian_part_is_taken(name):
    q = unitary(0, 4, complex)
    h = q * np.arange(1, 5) @ q.conj().T
    assert (h != h.conj().T).any()
    run = jax.jit(with_gradient(TAKING_THE_HERMITIAN_PART[name]))
    for scale in (1, 1e-200, 1e200):
        for result in run(-1j * scale * h):
            assert_no_result(result)
    assert np.isfinite(run(0 * h)[0]).all()
    assert_close(run(h - 1e3j * h)[0], run(h)[0], 1e-10)


def test_a_skew_member_spoils_no_other_and_directions_may_be_skew():
    h = hermitian(0, 40, 3, 3, dtype=np.complex64)
    a = np.where(np.arange(40)[:, None, None] == 7, 1j * h, h)
    value, slope = map(np.asarray, all_orders(TAKING_THE_HERMITIAN_PART["expm"])(a, 1j * h))
    assert_no_result([value[7], slope[7]])
    assert_close(np.delete(value, 7, 0), np.delete(scipy.linalg.expm(h), 7, 0), 1e-5)
    assert not np.delete(slope, 7, 0).any()
    assert_close(jmf.expm(np.array([[0.0, 1], [-1, 0]]), hermitian=True), np.eye(2))


def test_a_large_sparse_skew_matrix_is_nan_too():
    hop = scipy.sparse.diags([1.0, 1.0], [-1, 1], (2000, 2000), "csr")
    assert_no_result(jmf.expm_multiply(-1j * hop, np.ones(2000), hermitian=True))


class TestThroughTheOrigin:
    """With `semidefinite=True`, such an f has its true derivatives at a null space."""

    LOW_RANK = with_spectrum([0, 0, 0.3, 1.5])

    @pytest.mark.parametrize(
        ("function", "f"),
        [
            (functools.partial(jmf.funm, f=jnp.tanh), mpmath.tanh),
            (functools.partial(jmf.funm, f=jnp.log1p), mpmath.log1p),
            (functools.partial(jmf.funm, f=lambda x: x / (1 + x)), lambda x: x / (1 + x)),
            (functools.partial(jmf.funm, f=lambda x: 1 - jnp.exp(1j * x)), lambda x: 1 - mpmath.expj(x)),
            (functools.partial(jmf.powm, p=1), lambda x: x),
            (functools.partial(jmf.powm, p=3.0), lambda x: x**3),
        ],
    )
    @pytest.mark.ci
    def test_in_every_direction_and_at_every_order(self, function, f):
        directions = hermitian(1, 4, 4, 4)
        found = all_orders(functools.partial(function, semidefinite=True))(self.LOW_RANK, *directions)
        for result, expected in zip(found, reference.frechet(f, self.LOW_RANK, *directions), strict=True):
            assert_close(result, expected, 1e-10, floor=1)

    @pytest.mark.ci
    def test_in_a_trace_and_with_parameters(self):
        def layer(a, k, **keywords):
            f = lambda x: jnp.tanh(k * x)  # noqa: E731
            return jmf.trace_funm(a, f, **keywords) + jnp.sum(jnp.cos(jmf.funm(a, f, **keywords)))

        found, expected = (
            jax.jit(jax.hessian(functools.partial(layer, **{keyword: True}), (0, 1)))(self.LOW_RANK, 0.7)
            for keyword in ("semidefinite", "hermitian")
        )
        jax.tree.map(functools.partial(assert_close, tolerance=1e-11), found, expected)

    @pytest.mark.parametrize("f", [jnp.cos, jnp.exp, jnp.sqrt, jax.scipy.special.entr])
    def test_any_other_f_is_still_zero_near_zero(self, f):
        a = np.diag([1.0, 0])
        assert jax.jvp(lambda a: jmf.funm(a, f, semidefinite=True), (a,), (np.eye(2),))[1][1, 1] == 0
        assert jax.hessian(lambda t: jmf.trace_funm(a + t * np.diag([0, 1]), f, semidefinite=True))(0.0) == 0

    def test_a_steep_f_in_single_precision(self):
        def slope(k):
            function = functools.partial(jmf.funm, f=lambda x: jnp.tanh(k * x), semidefinite=True)
            return jax.jvp(function, (np.diag([1, 0]).astype(np.float32),), (np.eye(2, dtype=np.float32),))[1][1, 1]

        assert_close(np.array(jax.jit(jax.value_and_grad(slope))(np.float32(1e6))) / [1e6, 1], np.ones(2), 1e-6)

    @pytest.mark.ci
    def test_a_power_keeps_its_derivatives_in_the_exponent(self):
        x, dx = normal(0, 2, 4, 2)

        def low_rank(t, p):
            return jnp.sum(jmf.powm((x + t * dx) @ (x + t * dx).T, p, semidefinite=True))

        def full_rank(t, p):
            y = x + t * dx
            return jnp.sum(y @ jmf.powm(y.T @ y, p - 1, hermitian=True) @ y.T)

        for mode in (jax.jacrev, jax.jacfwd):
            found, expected = (jax.jit(mode(jax.grad(f, (0, 1)), (0, 1))) for f in (low_rank, full_rank))
            for p in (-0.5, 0.0, 0.5, 1.0, 1.5, 2.0, 2.5):
                assert_close(np.array(found(0.0, p)), np.array(expected(0.0, p)), 1e-10, label=f"p = {p}:")


def test_sqrtm_takes_the_keywords_of_its_relatives():
    a = with_spectrum([0, 1e-6, 4], dtype=complex)
    assert_close(jmf.sqrtm(a, semidefinite=True), with_spectrum([0, 1e-3, 2], dtype=complex), 1e-12)
    assert_close(jmf.sqrtm(a, semidefinite=True, rtol=1e-3), with_spectrum([0, 0, 2], dtype=complex))
    assert_no_result(jmf.sqrtm(-a, semidefinite=True))
    x = normal(0, 3, 2)
    slopes = jax.hessian(lambda t: jnp.trace(jmf.sqrtm(t * x @ x.T, semidefinite=True)))(1.0)
    assert_close(slopes, -np.linalg.norm(x, "nuc") / 4)
    with pytest.raises(ValueError, match="semidefinite=True"):
        jmf.sqrtm(a, rtol=1e-3)


def test_programs_for_a_changing_closure_are_let_go(monkeypatch):
    monkeypatch.setattr(eager, "_MOST_KEPT", 2)
    scaled, watched = eager.lazily_compiled("f")(lambda x, *, f: f(x)), []
    client = jax.devices()[0].client
    before = len(client.live_executables())
    for factor in range(8):
        f = functools.partial(jnp.multiply, float(factor))
        assert scaled(np.ones(()), f=f).item() == factor
        watched.append(weakref.ref(f))
    gc.collect()
    assert [each() is not None for each in watched] == [False] * 6 + [True] * 2
    assert len(client.live_executables()) <= before + 2
