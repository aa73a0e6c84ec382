import functools
import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg

import jaxmatfun as jmf
from jaxmatfun import quantum
from tests.support import reference
from tests.support.helpers import (
    assert_close,
    dense_frechet,
    hermitian,
    jordan,
    nested_jvp,
    normal,
    on_hermitian,
    with_spectrum,
)

A, E, V = with_spectrum([1, 1.6]), *hermitian(1, 2, 2, 2)


class TestFrechet:
    @pytest.mark.parametrize("order", [0, 1, 5])
    def test_it_matches_the_dense_block_form(self, order):
        directions = normal(0, order, 3, 3)
        assert_close(
            jmf.frechet(jmf.expm, jordan(1, 3), *directions),
            dense_frechet(scipy.linalg.expm, jordan(1, 3), *directions),
        )

    def test_arguments_broadcast_and_are_promoted(self):
        directions = normal(0, 3, 2, 2, dtype=complex)
        result = jmf.frechet(jmf.expm, [[1, 2], [0, 1]], directions)
        assert_close(result[2], dense_frechet(scipy.linalg.expm, np.array([[1, 2], [0, 1]]), directions[2]))

    def test_it_is_differentiable_in_what_f_closes_over(self):
        gradient = jax.grad(lambda t: jmf.frechet(lambda a: t * a @ a, A, E)[0, 1])(3.0)
        assert_close(gradient, (A @ E + E @ A)[0, 1])


@pytest.mark.parametrize("function", [jmf.expm, on_hermitian(jmf.logm)], ids=["general", "hermitian"])
@pytest.mark.parametrize("alpha", [(1, 1), (2, 1), (10, 1)])
def test_a_partial_derivative_along_a_nonlinear_path_matches_mpmath(function, alpha):
    derivatives = {(0, 0): A, (1, 0): E, (0, 1): V, (1, 1): E @ E, (2, 0): V @ V, (0, 2): E}
    factorial = lambda index: math.prod(map(math.factorial, index))  # noqa: E731
    f = mpmath.exp if function is jmf.expm else mpmath.log
    expected = reference.series(f, {i: m / factorial(i) for i, m in derivatives.items()}, alpha, digits=80)[alpha]
    assert_close(jmf.partial_derivative(function, derivatives, alpha), expected * factorial(alpha))


class TestTaylor:
    @pytest.mark.ci
    @pytest.mark.parametrize(
        ("name", "route", "tolerance"),
        [
            ("expm", False, 1e-14),
            ("logm", False, 1e-13),
            ("signm", False, 1e-13),
            ("expm", True, 1e-12),
            ("sqrtm", True, 1e-13),
            ("logm", True, 1e-13),
        ],
    )
    def test_every_coefficient_to_order_20_matches_mpmath(self, name, route, tolerance):
        a = A - 1.5 * np.eye(2) * (name == "signm")
        results = jmf.taylor(functools.partial(getattr(jmf, name), hermitian=route), [a, E, V] + [0 * E] * 18)
        for k, expected in enumerate(
            reference.series(reference.SCALAR[name], {(0,): a, (1,): E, (2,): V}, (20,), 80).values()
        ):
            assert_close(results[k], expected, tolerance, label=f"term {k}:")

    def test_the_exponential_at_zero_is_not_cut_off_at_the_polynomial_s_degree(self):
        results = jmf.taylor(jmf.expm, np.stack([0 * E, E] + [0 * E] * 29))
        assert_close(results[30], np.linalg.matrix_power(E, 30) / float(math.factorial(30)))

    def test_a_user_s_function_at_high_order_is_accurate_or_nan(self):
        function = functools.partial(jmf.funm, f=jnp.log, hermitian=True)
        direction = hermitian(1, 3, 3)
        for gap in (0, 0.3, 0.6, 0.7):
            a = with_spectrum([1, 1 + gap, 1.01 + gap])
            expected = jmf.taylor(on_hermitian(jmf.logm), [a, direction] + [0 * a] * 19)
            for k, result in enumerate(jmf.taylor(function, [a, direction] + [0 * a] * 19)):
                if k <= 12 or np.isfinite(result).any():
                    assert_close(
                        result, expected[k], 1e-15 * 3**k if k <= 12 else 1e-7, floor=(k == 0), label=f"term {k}:"
                    )

    @pytest.mark.slow
    def test_any_differentiable_function_works(self):
        def function(a):
            factor = jnp.linalg.cholesky(a)
            return jnp.linalg.solve(a + jnp.tanh(a), on_hermitian(jmf.sqrtm)(a @ a.T)) @ factor / jnp.trace(a)

        results = jmf.taylor(function, [A, E, 0 * E, 0 * E])
        assert_close(6 * results[3], jax.jit(lambda: nested_jvp(function, A, E, E, E))())

    @pytest.mark.parametrize("order", [1, 4])
    def test_the_last_term_is_right_where_each_rule_calls_a_new_function(self, order):
        results = jmf.taylor(jax.scipy.special.gammaln, [[[2.5]], [[1.0]]] + [[[0.0]]] * (order - 1))
        np.testing.assert_allclose(
            np.ravel(results), np.array(mpmath.taylor(mpmath.loggamma, 2.5, order), float), rtol=1e-13
        )

    @pytest.mark.slow
    def test_the_scale_of_a_parameter_may_vary_with_the_matrix(self):
        def evolve(a, exponential):
            return exponential(a, jnp.trace(a))

        ours = functools.partial(
            evolve, exponential=lambda a, t: jmf.funm(a, lambda x: jnp.exp(-t * x), hermitian=True)
        )
        expected = jmf.taylor(
            functools.partial(evolve, exponential=lambda a, t: jmf.expm(-t * a)), np.stack([A, E, V, 0 * E])
        )
        assert_close(jmf.taylor(ours, np.stack([A, E, V, 0 * E])), expected)

    def test_it_is_differentiable_and_can_be_mapped(self):
        def third(a):
            return jmf.taylor(jmf.expm, [a, E, 0 * E, 0 * E])[3][0, 1]

        gradients = jax.jit(jax.vmap(jax.grad(third)))(np.stack([A, 2 * A]))
        assert_close(jnp.sum(gradients[1] * V), dense_frechet(scipy.linalg.expm, 2 * A, E, E, E, V)[0, 1] / 6)

    def test_the_quartic_oscillator_s_energy_series(self):
        n = 40
        position = (np.diag(np.sqrt(np.arange(1, n + 4)), 1) + np.diag(np.sqrt(np.arange(1, n + 4)), -1)) / np.sqrt(2)
        path = [np.diag(np.arange(n) + 0.5), np.linalg.matrix_power(position, 4)[:n, :n]] + [np.zeros((n, n))] * 3
        series = jmf.taylor(lambda h: quantum.ground_state(h)[0], path)
        np.testing.assert_allclose(series, [1 / 2, 3 / 4, -21 / 8, 333 / 16, -30885 / 128], rtol=1e-13)


class TestCond:
    @pytest.mark.parametrize("dtype", [np.float64, np.complex128])
    def test_it_matches_scipy(self, dtype):
        a = normal(0, 4, 7, 7, dtype=dtype)
        a[1], a[2], a[3] = np.eye(7), jordan(-2, 7), 0
        np.testing.assert_allclose(jmf.cond(jmf.expm, a), [scipy.linalg.expm_cond(m) for m in a], rtol=1e-12)

    def test_a_large_matrix_needs_no_kronecker_form(self):
        values = np.geomspace(1, 100, 150)
        a, function = with_spectrum(values), jax.jit(functools.partial(jmf.cond, on_hermitian(jmf.logm)))
        compiled = function.lower(a).compile()
        assert compiled.memory_analysis().temp_size_in_bytes < 200 * a.nbytes
        assert_close(compiled(a), np.linalg.norm(values) / np.linalg.norm(np.log(values)), 1e-11)

    @pytest.mark.slow
    def test_its_first_two_derivatives_match_the_kronecker_form_s(self):
        a, e = normal(0, 2, 3, 3)
        cube = functools.partial(jmf.powm, p=3)

        def explicit(a):
            kronecker = jax.jacfwd(lambda m: m @ m @ m)(a).reshape(9, 9)
            return jnp.linalg.norm(kronecker, 2) * jnp.linalg.norm(a) / jnp.linalg.norm(a @ a @ a)

        ours, expected = (
            jax.jit(lambda f=f: jax.jvp(jax.grad(f), (a,), (e,)))()
            for f in (functools.partial(jmf.cond, cube), explicit)
        )
        jax.tree.map(functools.partial(assert_close, tolerance=1e-10), ours, expected)

    @pytest.mark.ci
    def test_a_second_derivative_does_not_mind_the_free_phase_of_a_complex_direction(self):
        v, times = normal(0, 8, 1, dtype=complex), np.arange(1.0, 5)
        projector = v @ v.conj().T / np.sum(np.abs(v) ** 2)
        found = jax.jit(jax.vmap(jax.hessian(lambda t: jmf.cond(jmf.expm, t * projector))))(times)
        assert_close(found, jax.vmap(jax.hessian(lambda t: t / jnp.sqrt(1 + 7 * jnp.exp(-2 * t))))(times), 1e-11)

    def test_the_condition_number_of_the_condition_number(self):
        # For a scalar x, the condition number of exp is |x|, and that of |x| is one.
        assert_close(jmf.cond(lambda a: jmf.cond(on_hermitian(jmf.expm), a)[None, None], [[3.0]]), np.array(1.0))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jmf.partial_derivative(jmf.expm, {(0, 0): A, (1,): E}, (1, 0)), ValueError, "equal length"),
        (lambda: jmf.partial_derivative(jmf.expm, {(0,): A}, (-1,)), ValueError, "alpha must have no negative"),
        (lambda: jmf.partial_derivative(jmf.expm, {(0,): A, (-1,): E}, (1,)), ValueError, "no negative"),
        (lambda: jmf.partial_derivative(jmf.expm, {(1,): E}, (1,)), ValueError, "base point"),
        (lambda: jmf.partial_derivative(jmf.expm, {(0,): A, (1,): np.eye(3)}, (1,)), ValueError, "of one size"),
        (lambda: jmf.partial_derivative(jmf.expm, {(0,): A}, 1), TypeError, "tuple of integers"),
        (lambda: jmf.partial_derivative(jmf.expm, [A, E], (1,)), TypeError, "must map multi-indices"),
        (lambda: jmf.frechet(jmf.expm, A, *[E] * 30), ValueError, "taylor"),
        (lambda: jmf.frechet(jmf.expm, np.ones((2, 2, 2)), np.ones((3, 2, 2))), ValueError, "must broadcast"),
        (lambda: jmf.frechet(scipy.linalg.expm, A, E), TypeError, "block_triangular"),
        (lambda: jmf.frechet(A, jmf.expm), TypeError, "A must be"),
        (lambda: jmf.taylor(jmf.expm, []), ValueError, "base point"),
        (lambda: jmf.taylor(jmf.expm, A), TypeError, "list of matrices"),
        (lambda: jmf.cond(jnp.trace, A), ValueError, "matrices to matrices"),
    ],
)
def test_a_mistake_raises_an_error_that_names_its_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()
