"""The Taylor interpreter, against nested `jax.jvp` and mpmath."""

import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

import jaxmatfun as jmf
from tests.support.helpers import assert_close, nested_jvp

UNARY = [
    *(jnp.sin, jnp.cos, jnp.tanh, jnp.arctan, jnp.arcsinh, jnp.square, jnp.abs, jnp.floor, jnp.sign, special.erf),
    *(jax.nn.relu, jax.nn.softplus, jax.nn.sigmoid, jax.nn.silu, jax.nn.elu, jax.nn.gelu, lax.stop_gradient),
    lambda x: jnp.expm1(jnp.sin(x)),
    lambda x: jnp.exp2(-x * x),
    lambda x: jnp.tan(jnp.sin(x)),
    lambda x: jnp.log1p(x * x),
    lambda x: jnp.cbrt(-2 - jnp.cos(x)),
    lambda x: lax.rsqrt(1 + x * x),
    lambda x: jnp.arcsin(jnp.tanh(x) / 2),
    lambda x: jnp.clip(x, -0.3, 0.8),
    lambda x: x**3,
    lambda x: x**2.0,
    lambda x: jnp.abs(x) ** 3.5,
    lambda x: (2 + jnp.cos(x)) ** -1.5,
    lambda x: jnp.sum(x ** jnp.arange(4)),
    lambda x: jnp.polyval(jnp.array([1.0, -2, 0.5]), x),
    lambda x: jnp.interp(x, jnp.array([-1, 0.2, 1]), jnp.array([0.0, 1, -1])),
    lambda x: jnp.exp(1j * x).imag,
    lambda x: lax.cond(x > 0.1, jnp.sin, jnp.cosh, x),
]
BINARY = [
    *(jnp.add, jnp.subtract, jnp.multiply, jnp.maximum, jnp.minimum, jnp.logaddexp),
    lambda x, y: x / (2 + jnp.sin(y)),
    lambda x, y: (2 + jnp.sin(x)) ** jnp.cos(y),
    lambda x, y: jnp.arctan2(x, 2 + jnp.sin(y)),
    lambda x, y: jnp.hypot(x, 2 + jnp.sin(y)),
    lambda x, y: jnp.where(x > y + 0.1, x, y * y),
    lambda x, y: jnp.prod(jnp.stack([x, y, x])),
    lambda x, y: jnp.cumsum(jnp.sort(jnp.stack([x, y + 0.1, -x - 0.2])))[1],
    lambda x, y: jax.nn.logsumexp(jnp.stack([x, y])),
    lambda x, y: jnp.stack([x, y]) @ jax.nn.softmax(jnp.stack([y, x])),
    lambda x, y: lax.fori_loop(0, 2, lambda _, z: jnp.sin(z * y) + x, x),
    lambda x, y: jnp.zeros(2).at[1].add(x).at[0].set(y).max(),
]
PROGRAMS = 12


def random_program(seed):
    """The seeds share out the operations, so that each is used. The wiring is random."""
    everything = [(op, 1) for op in UNARY] + [(op, 2) for op in BINARY]
    chosen = np.random.default_rng(0).permutation(len(everything))[seed % PROGRAMS :: PROGRAMS]
    rng = np.random.default_rng(seed)
    steps = [(*everything[i], rng.integers(0, place + 1, 2)) for place, i in enumerate(rng.permutation(chosen))]

    def program(x):
        values = [x]
        for operation, count, sources in steps:
            values.append(operation(*(values[i] for i in sources[:count])))
        return jnp.stack(values)

    return program


def terms_of(f, x, order):
    coefficients = jnp.zeros((order + 1, 1, 1), x.dtype).at[0].set(x).at[1].set(1)
    return jmf.taylor(lambda a: f(a[0, 0]), coefficients)


@pytest.mark.ci
@pytest.mark.parametrize("seed", range(PROGRAMS))
def test_a_random_program_has_the_terms_that_jax_gives(seed):
    f, points = random_program(seed), np.append(0, np.random.default_rng(seed).uniform(-1.5, 1.5, 4))
    expected = jax.jit(jax.vmap(lambda x: [nested_jvp(f, x, *[1.0] * k) / math.factorial(k) for k in range(4)]))(points)
    results = jax.jit(jax.vmap(lambda x: terms_of(f, x, 3), out_axes=1))(points)
    # JAX's own rules give NaN at some zeros, where there is nothing to compare with.
    known = np.isfinite(expected)
    assert known.mean() > 0.9
    assert_close(np.where(known, results, 0), np.where(known, expected, 0), 1e-13)


@pytest.mark.parametrize(
    ("f", "exact", "points"),
    [
        (special.gammaln, lambda x: mpmath.log(abs(mpmath.gamma(x))), [1e-3, 1, 7.5, 300, -0.4, -20.3]),
        (special.digamma, mpmath.digamma, [0.3, 40, -2.3]),
        (lambda x: special.polygamma(2, x), lambda x: mpmath.psi(2, x), [0.3, 40]),
        (lax.bessel_i0e, lambda x: mpmath.exp(-abs(x)) * mpmath.besseli(0, x), [1e-3, -2, 30, 1e4]),
        (lax.bessel_i1e, lambda x: mpmath.exp(-abs(x)) * mpmath.besseli(1, x), [1e-3, -2, 30, 1e4]),
    ],
    ids=["gammaln", "digamma", "polygamma", "i0e", "i1e"],
)
def test_each_term_of_a_special_function_matches_mpmath(f, exact, points):
    results = jax.jit(jax.vmap(lambda x: terms_of(f, x, 10)))(np.array(points, float))
    for x, result in zip(points, results, strict=True):
        with mpmath.workdps(40):
            expected = np.array(mpmath.taylor(exact, mpmath.mpf(x), 10), float)
        np.testing.assert_allclose(result[1:], expected[1:], rtol=1e-13)


SPECIAL = {
    "erf": (special.erf, mpmath.erf, 0),
    "gammaln": (special.gammaln, mpmath.loggamma, 1),
    "digamma": (special.digamma, mpmath.digamma, 1),
    "entr": (special.entr, lambda x: -x * mpmath.log(x), 1),
    "xlogy": (lambda x: special.xlogy(x, 1 + x), lambda x: x * mpmath.log(1 + x), 1),
    "i0": (special.i0, lambda x: mpmath.besseli(0, x), 0),
    "sinc": (jnp.sinc, mpmath.sincpi, 0),
}


@pytest.mark.parametrize("name", SPECIAL)
def test_the_usual_special_functions_have_a_gradient_in_funm(name):
    f, exact, lowest = SPECIAL[name]
    spectrum = lowest + np.array([0, 0.3, 0.3, 2.2])
    gradient = jax.jit(jax.grad(lambda a: jnp.trace(jmf.funm(a, f, hermitian=True))))(np.diag(spectrum))
    assert_close(gradient, np.diag([float(mpmath.diff(exact, x)) for x in spectrum]))
