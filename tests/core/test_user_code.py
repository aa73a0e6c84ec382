"""A user's function means what it means in JAX: its rules, its effects, and what it closes over."""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax import lax
from jax.experimental import checkify

import jaxmatfun as jmf
from jaxmatfun import quantum
from tests.support.helpers import (
    assert_close,
    assert_no_result,
    dense_frechet,
    jordan,
    nested_jvp,
    normal,
    with_spectrum,
)

ONE = np.ones((1, 1))
LINE = [ONE, ONE, 0 * ONE]
UNUSED_RULE = functools.partial(pytest.warns, UserWarning, match="own code is differentiated")


def spectral(f):
    return lambda a: jmf.funm(a, f, hermitian=True)


# Ways to the derivative of a scalar function at one.
SLOPES = {
    "frechet": lambda f: jmf.frechet(f, ONE, ONE)[0, 0],
    "taylor": lambda f: jmf.taylor(f, LINE)[1][0, 0],
    "funm": lambda f: jax.grad(lambda a: spectral(f)(a)[0, 0])(ONE)[0, 0],
    "divided_difference": lambda f: jmf.divided_difference(f, [1.0, 1.0]),
    "cond": lambda f: jmf.cond(f, ONE) * f(1.0),
}
EACH = pytest.mark.parametrize("way", SLOPES)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def softened_root(x, eps):
    return jnp.sqrt(x)


softened_root.defjvp(lambda eps, xs, ts: (softened_root(xs[0], eps), ts[0] / (2 * jnp.sqrt(xs[0] + eps))))


@jax.custom_vjp
def flipped(x):
    return x


flipped.defvjp(lambda x: (flipped(x), None), lambda _, cotangent: (-cotangent,))


def growth(rate):
    """exp(rate x), with a rule that mentions the function itself. Both close over the rate."""
    f = jax.custom_jvp(lambda x: jnp.exp(rate * x))
    f.defjvps(lambda t, y, _: rate * y * t)
    return f


class TestForwardRules:
    @EACH
    def test_two_rules_from_one_line_are_told_apart(self, way):
        for eps, expected in ((3.0, 0.25), (0.0, 0.5)):
            assert SLOPES[way](lambda x, eps=eps: softened_root(x, eps)) == pytest.approx(expected, rel=1e-14)

    def test_rules_that_first_differ_far_down_are_told_apart(self):
        def monomial(n, k=0):
            """The k-th derivative of x^n / n! at zero."""
            f = jax.custom_jvp(lambda x: 0 * x + float(k == n))
            f.defjvps(lambda t, _, x: monomial(n, k + 1)(x) * t)
            return f

        for n in (5, 6):
            terms = jmf.taylor(monomial(n), [0 * ONE, ONE] + [0 * ONE] * 5)
            assert_close(np.ravel(terms), np.eye(7)[n] / np.prod(np.arange(1, n + 1)))

    @EACH
    def test_a_rule_may_close_over_a_tracer(self, way):
        def slope(eps):
            root = jax.custom_jvp(jnp.sqrt)
            root.defjvps(lambda t, _, x: t / (2 * jnp.sqrt(x + eps)))
            return SLOPES[way](root)

        assert_close(jax.jit(jax.vmap(slope))(np.array([3.0, 0])), np.array([0.25, 0.5]))
        if way == "funm":
            assert_close(jax.jit(jax.grad(slope))(3.0), np.array(-1 / 32))

    @pytest.mark.slow
    @pytest.mark.parametrize("factor", [1, 2])
    def test_a_chain_of_rules_without_end_reaches_the_terms_of_the_general_route(self, factor):
        @functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
        def derivative(k, x):
            return (x + k) * jnp.exp(x) / factor**k

        def rule(k, primals, tangents):
            slope = derivative(k + 1, *primals)
            return derivative(k, *primals), (slope if factor == 1 else factor * slope) * tangents[0]

        derivative.defjvp(rule)
        a, limit = jordan(0.5, 4), sys.getrecursionlimit()
        assert_close(jmf.funm(a, functools.partial(derivative, 0)), a @ scipy.linalg.expm(a))
        assert sys.getrecursionlimit() == limit

    @pytest.mark.slow
    def test_sinc_on_the_general_route_at_and_near_zero(self):
        def exact(a):
            generator = np.block([[1j * np.pi * a, np.eye(len(a))], [0 * a, 0 * a]])
            return scipy.linalg.expm(generator)[: len(a), len(a) :].real

        e = normal(1, 4, 4)
        both = jax.jit(lambda a: jax.jvp(lambda a: jmf.funm(a, jnp.sinc), (a,), (e,)))
        for a in (jordan(0.0, 4), jordan(1e-3, 4), normal(0, 4, 4)):
            value, slope = both(a)
            assert_close(value, exact(a))
            assert_close(slope, dense_frechet(exact, a, e))

    def test_the_gradient_reaches_what_a_function_with_a_rule_closes_over(self):
        a = with_spectrum([0.5, 0.5, 1])

        def mixed(function):
            return jax.jit(jax.grad(lambda rate: nested_jvp(functools.partial(function, rate), a, a @ a)[0, 1]))(0.7)

        assert_close(mixed(lambda rate, m: spectral(growth(rate))(m)), mixed(lambda rate, m: jmf.expm(rate * m)))

    def test_a_rule_that_closes_over_an_intermediate_value_is_refused(self):
        f = lambda x: growth(jnp.cos(0.0))(x)  # noqa: E731
        assert_close(spectral(f)(ONE), np.e * ONE)
        with pytest.raises(TypeError, match="as an argument of the custom_jvp"):
            SLOPES["funm"](f)

    @pytest.mark.parametrize("f", [jax.nn.relu, jax.nn.softplus, jax.scipy.special.entr])
    def test_a_repeated_call_with_one_of_jax_s_rules_does_not_compile_again(self, f, caplog):
        def calls():
            spectral(lambda x: f(x))(ONE)
            jmf.frechet(lambda a: f(jmf.powm(a, 2)), ONE, ONE)

        calls()
        with jax.log_compiles():
            calls()
        assert "Compiling" not in caplog.text


@pytest.mark.parametrize(
    "action",
    [
        jmf.expm_multiply,
        functools.partial(jmf.expm_multiply, hermitian=True),
        functools.partial(jmf.funm_multiply, f=jnp.exp),
    ],
    ids=["general", "hermitian", "funm"],
)
def test_an_eager_action_of_an_operator_with_a_rule(action):
    """Such an operator cannot be cached, so the call is not jitted, and its loops see their bounds as numbers."""
    rates, same = np.linspace(-2, 1, 100), jax.custom_jvp(lambda x: x)
    same.defjvps(lambda tangent, *_: tangent)
    assert_close(action(lambda x: same(rates) * x, np.ones(100)), np.exp(rates))


def in_a_loop(x):
    return lax.scan(lambda y, _: (flipped(y) * x, None), x, length=1)[0]


class TestReverseRules:
    @EACH
    @pytest.mark.parametrize("f", [lambda x: flipped(x) * x, in_a_loop], ids=["plain", "in a loop"])
    def test_where_the_rule_cannot_be_used_the_code_is(self, way, f):
        with UNUSED_RULE():
            assert SLOPES[way](f) == pytest.approx(2, rel=1e-14)

    def test_a_rule_beside_the_matrix_is_kept(self):
        assert jax.grad(lambda t: jmf.frechet(lambda a: flipped(t) * a, ONE, ONE)[0, 0])(1.0) == -1

    @staticmethod
    def charge(bias, on_bias=lambda x: x, on_density=lambda p: p):
        def fock(p):
            return on_bias(bias) * np.diag([1.0, -1]) - np.eye(2)[::-1] + on_density(p) * np.eye(2)

        return quantum.self_consistent_density(fock, np.eye(2) / 2, n_occupied=1).density[0, 0]

    @pytest.mark.ci
    def test_a_self_consistent_gradient_uses_the_rule(self):
        # At no bias the response is -1 / (2 + U), and the flip turns the repulsion U = 1 into an attraction.
        assert_close(jax.jit(jax.grad(self.charge), static_argnums=1)(0.0, flipped), np.array(1 / 3))
        batch = jax.vmap(functools.partial(self.charge, on_density=flipped))
        assert_close(jax.jit(jax.grad(lambda bias: batch(bias).sum()))(np.zeros(2)), -np.ones(2))

    @pytest.mark.slow
    def test_a_self_consistent_forward_derivative_warns_and_uses_the_code(self):
        with UNUSED_RULE():
            assert_close(jax.jacfwd(functools.partial(self.charge, on_density=flipped))(0.0), np.array(-1 / 3))
        with UNUSED_RULE():
            hessian = jax.jit(jax.hessian(functools.partial(self.charge, on_bias=flipped)))(0.3)
        assert_close(hessian, -jax.jit(jax.hessian(self.charge))(0.3))


def through_a_reference(x):
    reference = jax.new_ref(x)
    reference[...] = reference[...] * x
    return reference[...]


def with_a_check(x):
    checkify.check(jnp.all(x < 0), "the user's own check")
    return x * x


class TestEffects:
    @pytest.mark.parametrize("way", ["frechet", "cond"])
    def test_jax_s_own_differentiation_passes_through_a_reference(self, way):
        assert SLOPES[way](through_a_reference) == pytest.approx(2, rel=1e-14)

    @pytest.mark.parametrize("way", ["taylor", "funm", "divided_difference"])
    def test_a_series_cannot(self, way):
        with pytest.raises(TypeError, match=r"without jax\.new_ref"):
            SLOPES[way](through_a_reference)

    @pytest.mark.parametrize(
        "call",
        [
            lambda: jmf.frechet(with_a_check, ONE, ONE),
            lambda: jmf.taylor(with_a_check, LINE),
            lambda: jmf.cond(with_a_check, ONE),
            lambda: quantum.self_consistent_density(with_a_check, ONE, n_occupied=1),
        ],
    )
    def test_a_check_is_kept(self, call):
        assert "the user's own check" in jax.jit(checkify.checkify(call))()[0].get()

    @pytest.mark.parametrize("f", [with_a_check, lambda x: lax.cond(x > 0, with_a_check, jnp.sin, x)])
    def test_a_check_in_a_scalar_function_is_refused_at_once(self, f):
        with pytest.raises(TypeError, match="side effects, but it uses 'check'"):
            jax.eval_shape(spectral(f), ONE)

    def test_a_print_is_kept_or_warned_of(self, capsys):
        def talking(x):
            jax.debug.print("here")
            return x * x

        assert SLOPES["taylor"](talking) == 2
        jax.effects_barrier()
        assert capsys.readouterr().out == "here\n"
        with pytest.warns(UserWarning, match="is not run"):
            assert SLOPES["funm"](talking) == 2

    def test_an_operation_without_a_derivative_is_named(self):
        f = lambda x: jax.pure_callback(np.sin, x, x, vmap_method="expand_dims")  # noqa: E731
        assert_close(spectral(f)(ONE), np.sin(ONE))
        with pytest.raises(TypeError, match=r"(?s)'pure_callback'.*custom_jvp"):
            SLOPES["funm"](f)


@EACH
def test_a_jitted_function_may_hold_a_random_key(way):
    for seed in (0, 1):
        key = jax.random.key(seed)
        f = jax.jit(lambda x, key=key: (1 + jax.random.uniform(key)) * x)
        assert_close(SLOPES[way](f), 1 + jax.random.uniform(key))


def test_a_key_may_be_traced():
    keys = jax.random.split(jax.random.key(0), 2)
    slopes = jax.vmap(lambda key: SLOPES["funm"](lambda x: jax.random.uniform(key) * x))(keys)
    assert_close(slopes, jax.vmap(jax.random.uniform)(keys))


@pytest.mark.ci
@pytest.mark.parametrize("hermitian", [True, False])
def test_a_polynomial_with_an_array_of_exponents_at_zero(hermitian):
    f = lambda x: jnp.sum(jnp.array([1, 2, 3, 4]) * x ** jnp.arange(4))  # noqa: E731
    gradient = jax.jit(jax.grad(lambda a: jnp.trace(jmf.funm(a, f, hermitian=hermitian))))
    for scale in (0, 1e-200):
        assert_close(gradient(scale * np.eye(2)), 2 * np.eye(2))


def test_the_gradient_in_a_parameter_under_a_root():
    gradient = jax.jit(jax.grad(lambda t: spectral(lambda x: jnp.sqrt(t) * x + t**-2)(ONE)[0, 0]))
    assert_close(gradient(4.0), np.array(1 / 4 - 2 / 64))
    assert_no_result(gradient(0.0))


def test_the_root_of_what_vanishes_to_a_high_order_is_not_taken_for_zero():
    assert_no_result(jmf.taylor(lambda a: jnp.sqrt(a**4), [0 * ONE, ONE, 0 * ONE])[2])
    assert not np.any(jmf.taylor(lambda a: jnp.sqrt(jax.nn.relu(-a)), LINE))
