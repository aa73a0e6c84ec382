"""The divided differences and Taylor terms of the package's own scalar functions."""

import jax
import mpmath
import numpy as np
import pytest

from jaxmatfun._algorithms.scalar.built_in import Fermi, Logarithm, Power, Tangent, Wave

# Gaps on both sides of the border between near and far, and points in the tails.
LINE = [-30, -29.5, -12, -1.3, -0.3, -1e-9, 0, 1e-20, 0.2, 0.2001, 0.6999, 0.7001, 1.2, 3, 12, 13.01, 20]
POSITIVE = [1e-18, 1.0001e-18, 2.01e-18, 1e-4, 0.49, 0.51, 0.99999, 1, 1.00001, 1.99, 2.01, 7, 1e12, 1.7e12]


def forms(dtype):
    wide = np.result_type(dtype, np.complex64)
    both_signs = [*POSITIVE, -0.5, -0.6, -3]
    return {
        "exp": (Wave("exp", 1), mpmath.exp, LINE),
        "sinh": (Wave("sinh", 1), mpmath.sinh, LINE),
        "cosh": (Wave("cosh", 1), mpmath.cosh, LINE),
        "sin": (Wave("sin", -1), mpmath.sin, LINE),
        "cos": (Wave("cos", -1), mpmath.cos, LINE),
        "tanh": (Tangent(1), mpmath.tanh, LINE),
        "tan": (Tangent(-1), mpmath.tan, LINE),
        "fermi": (Fermi(), lambda x: 1 / (1 + mpmath.exp(x)), LINE),
        "log": (Logarithm(dtype), mpmath.log, POSITIVE),
        "complex log": (Logarithm(wide), mpmath.log, both_signs),
        "root": (Power(dtype, (-0.5,)), lambda x: x**-0.5, POSITIVE),
        "faint power": (Power(dtype, (2.0**-12,)), lambda x: x**2.0**-12, POSITIVE),
        "complex power": (Power(wide, (0.25 + 0.125j,)), lambda x: mpmath.mpc(x) ** (0.25 + 0.125j), both_signs),
    }


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", forms(float))
def test_each_difference_and_term_is_accurate_on_its_own_scale(name, dtype):
    closed, f, points = forms(dtype)[name]
    x, eps = np.array(points, dtype)[:, None], np.finfo(dtype).eps

    @jax.jit
    def run(x):
        values, step = closed(x), closed.step(x)
        return jax.numpy.divide(*closed.differences(x, values)), step, closed.terms(x, values, step, 4)

    quotients, steps, terms = run(x)
    with mpmath.workdps(80):
        exact = [mpmath.mpf(float(p)) for p in x[:, 0]]
        pairs = zip(exact, np.ravel(steps).tolist(), strict=True)
        series = np.array([mpmath.taylor(lambda t, p=p, h=h: f(p + h * t), 0, 3) for p, h in pairs], complex)
        slopes = series[:, 1:2] / np.asarray(steps, float)
        expected = np.array([[(f(p) - f(q)) / (p - q) if p != q else 0 for q in exact] for p in exact], complex)
    expected += np.diag(slopes[:, 0])
    # A wave's difference may vanish between two points where its slope does not.
    sizes = np.abs(expected) + np.minimum(np.abs(slopes), np.abs(slopes.T))
    assert (np.abs(quotients - expected) <= 16 * eps * sizes).all()
    assert (np.abs(np.hstack(terms) - series[:, 1:]) <= 16 * eps * np.abs(series[:, 1:]).sum(1, keepdims=True)).all()
