"""The guards on a user's f hold for primitives that the package has never heard of."""

import contextlib
import warnings

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

import jaxmatfun as jmf
from jaxmatfun._algorithms.scalar.cancellation import HARMLESS, names_in
from jaxmatfun._algorithms.scalar.function import ScalarFunction
from tests.support.helpers import assert_close, nested_jvp

new_log_p = Primitive("a_logarithm_from_the_future")
new_log_p.def_impl(jnp.log)
new_log_p.def_abstract_eval(lambda x: x)
ad.defjvp(new_log_p, lambda dx, x: dx / x)
batching.defvectorized(new_log_p)
mlir.register_lowering(new_log_p, mlir.lower_fun(jnp.log, multiple_results=False))


@jax.custom_jvp
def by_its_series(x):
    """expm1(x) / x near zero. Its code cannot cancel, but its rule does."""
    return jnp.polyval(1 / np.cumprod(np.arange(1.0, 31))[::-1], x)


by_its_series.defjvps(lambda dx, y, x: (jnp.exp(x) - y) / x * dx)


def log_of_quotient(x):
    return mpmath.log(mpmath.expm1(x) / x)


@pytest.mark.parametrize(
    ("f", "exact", "nearest"),
    [
        (lambda x: np.log(2) * (jnp.log2(jnp.expm1(x)) - jnp.log2(x)), log_of_quotient, 1e-3),
        (lambda x: new_log_p.bind(jnp.expm1(x)) - new_log_p.bind(x), log_of_quotient, 1e-3),
        (lambda x: jax.lax.lgamma(x) + jnp.log(x), lambda x: mpmath.loggamma(x + 1), 1e-4),
        (by_its_series, lambda x: mpmath.expm1(x) / x, 1e-9),
    ],
    ids=["log2", "unknown", "lgamma", "rule"],
)
def test_terms_that_cancel_are_recovered_or_nan(f, exact, nearest):
    """Down to `nearest` a result is owed. JAX's own misses the bound there for the last two."""
    second = jax.jit(
        lambda t: nested_jvp(lambda t: jmf.funm(jnp.diag(t), f, hermitian=True)[0, 0], t, *[np.eye(2)[0]] * 2)
    )
    for x in 10.0 ** -np.arange(2, 10):
        found = second(np.array([x, 1]))
        with mpmath.workdps(60):
            error = abs(found / float(mpmath.diff(exact, mpmath.mpf(x), 2)) - 1)
        assert error < 1e-8 or (np.isnan(found) and x < nearest / 2), x
    assert_close(second(np.array([0.5, 1])), np.array(float(mpmath.diff(exact, 0.5, 2))), 1e-11)


@pytest.mark.parametrize("f", [jax.nn.softplus, jax.nn.gelu, jax.nn.relu, jnp.tanh, jnp.log, lambda x: x * jnp.log2(x)])
def test_common_functions_do_not_pay_for_the_guard(f):
    assert not ScalarFunction.trace(f, np.float32)[0].may_cancel


def test_an_exponential_can_undo_a_logarithm():
    assert ScalarFunction.trace(lambda x: jnp.exp(2 * jnp.log(x)), np.float32)[0].may_cancel


# Each of these has a pole or a branch point, or marks one, and so is rightly guarded.
SINGULAR = """acos acosh acospi asin asinpi atan2 atan2pi atanh cbrt digamma div eq erf_inv igamma igamma_grad_a igammac
lgamma ne nextafter polygamma pow regularized_incomplete_beta rsqrt sqrt tan tanpi zeta""".split()  # noqa: SIM905


def primitives_of(function):
    for count in (1, 2, 3):
        with contextlib.suppress(Exception):  # it is no function of that many numbers
            jaxpr = jax.make_jaxpr(function)(*[np.float32(1)] * count)
            return set(names_in(jaxpr.eqns)) if [y.shape for y in jaxpr.out_avals] == [()] else set()
    return set()


def test_every_primitive_behind_jax_s_scalar_functions_has_been_looked_at():
    """A new one is guarded, which is safe and slow. Add it to the list above, or to one in `cancellation.py`."""
    modules, with_files = (jax.lax, jnp, jax.nn, jax.scipy.special), ("print", "save", "load", "file")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        public = [getattr(m, n) for m in modules for n in dir(m) if n[0] != "_" and not any(w in n for w in with_files)]
        found = set().union(*map(primitives_of, filter(callable, public)))
    assert {"exp", "lgamma", "zeta"} <= found
    assert sorted(found - HARMLESS - set(SINGULAR)) == []
