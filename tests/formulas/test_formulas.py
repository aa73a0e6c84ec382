import collections
import functools
import itertools
import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg

import jaxmatfun as jmf
from jaxmatfun import formulas
from tests.support import reference
from tests.support.helpers import assert_close, error, hermitian, jordan, normal, on_hermitian, with_spectrum

COSM = scipy.linalg.cosm
SCALAR_PATH = {(0,): [[1.0]], (1,): [[1.0]]}


def path_to(alpha, base):
    indices = [i for i in itertools.product(*(range(d + 1) for d in alpha)) if any(i)]
    return {(0,) * len(alpha): base} | {i: normal(s, *base.shape, dtype=complex) / 2 for s, i in enumerate(indices)}


def exact(derivatives, alpha):
    factorial = lambda index: math.prod(map(math.factorial, index))  # noqa: E731
    terms = {i: np.asarray(m) / factorial(i) for i, m in derivatives.items()}
    return reference.series(mpmath.cos, terms, alpha)[alpha] * factorial(alpha)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [(2, 1), (1, 2, 1)])
def test_the_formulas_agree_with_each_other_and_with_the_fast_path(alpha):
    path = path_to(alpha, np.array([[0.5j, 1], [0, 0.5j]]))
    expected = exact(path, alpha)
    assert_close(jmf.partial_derivative(jmf.cosm, path, alpha), expected)
    assert_close(formulas.block_triangular(COSM, path, alpha), expected)
    assert_close(formulas.frechet_sum(jmf.cosm, path, alpha), expected)
    assert_close(formulas.schur_descloux(jnp.cos, path, alpha), expected)
    assert_close(formulas.complex_step(COSM, path, alpha, 1e-9), expected)
    assert_close(formulas.hybrid_step(COSM, path, alpha, 1e-9), expected)
    assert_close(formulas.finite_difference(COSM, path, alpha, 3e-3), expected, 1e-3)
    path[(0,) * len(alpha)] = with_spectrum([1, 1 + 1e-9], dtype=complex)
    assert_close(formulas.daleckii_krein(jnp.cos, path, alpha), exact(path, alpha))


@pytest.mark.slow
def test_real_batched_input_with_missing_derivatives_under_jit():
    path = {(0, 0): hermitian(0, 2, 3, 3), (1, 0): normal(1, 3, 3), (0, 1): normal(2, 2, 3, 3)}
    expected = formulas.block_triangular(COSM, path, (1, 1))
    for formula, f in [
        (formulas.schur_descloux, jnp.cos),
        (formulas.daleckii_krein, jnp.cos),
        (formulas.block_triangular, jmf.cosm),
    ]:
        result = jax.jit(functools.partial(formula, f, alpha=(1, 1)))(path)
        assert result.dtype == np.float64
        assert_close(result, expected)


@pytest.mark.slow
def test_descloux_s_formula_with_repeated_eigenvalues():
    u = np.triu(normal(0, 5, 5), 1) + np.diag([1, 2, 1, 1 + 1e-9, -1])
    assert_close(formulas.descloux(jnp.exp, u), scipy.linalg.expm(u))


def test_the_paper_s_example_of_s_and_t():
    assert formulas.partitions((2, 1), 2) == (((2, 0), (0, 1)), ((1, 1), (1, 0)), ((1, 1), (1, 0)))
    expected = {((2, 0), (0, 1)): 1, ((0, 1), (2, 0)): 1, ((1, 1), (1, 0)): 2, ((1, 0), (1, 1)): 2}
    assert collections.Counter(formulas.ordered_partitions((2, 1), 2)) == expected


def test_the_sizes_of_s_are_stirling_s_numbers():
    assert [len(formulas.partitions((2, 2, 1), k)) for k in range(7)] == [0, 1, 15, 25, 10, 1, 0]


def test_the_block_form_is_the_paper_s():
    x = formulas.block_form({(0, 0): [[1]], (1, 0): [[2]], (0, 1): [[3]], (1, 1): [[4]]}, (1, 1))
    assert x.tolist() == [[1, 2, 3, 4], [0, 1, 0, 3], [0, 0, 1, 2], [0, 0, 0, 1]]


@pytest.mark.parametrize(("alpha", "m"), [((1,), 3), ((1, 1), 2), ((2, 1), 2), ((1, 1, 1, 1), 1)])
def test_the_block_form_s_jordan_blocks_reach_but_never_pass_the_bound(alpha, m):
    path = {i: abs(block) for i, block in path_to(alpha, jordan(0, m)).items()}
    nilpotent, bound = np.asarray(formulas.block_form(path, alpha)), (sum(alpha) + 1) * m
    assert np.linalg.matrix_power(nilpotent, bound - 1).any()
    assert not np.linalg.matrix_power(nilpotent, bound).any()


@pytest.mark.parametrize("formula", [formulas.complex_step, formulas.hybrid_step, formulas.finite_difference])
@pytest.mark.parametrize("alpha", [(1,), (1, 1), (2, 1)])
def test_halving_the_step_quarters_the_error(formula, alpha):
    path = path_to(alpha, normal(9, 2, 2, dtype=complex) / 2)
    coarse, fine = (error(formula(COSM, path, alpha, h), exact(path, alpha)) for h in (0.02, 0.01))
    assert coarse / fine == pytest.approx(4, rel=0.01)


def test_halving_the_regular_complex_step_quarters_the_error():
    a, e = normal(0, 2, 3, 3)
    expected = exact({(0,): a, (1,): e}, (1,))
    coarse, fine = (error(formulas.regular_complex_step(COSM, a, e, h), expected) for h in (0.02, 0.01))
    assert coarse / fine == pytest.approx(4, rel=0.01)


def cosine_by_exponentials(a):
    return (scipy.linalg.expm(1j * a) + scipy.linalg.expm(-1j * a)) / 2


@pytest.mark.parametrize(("a", "e"), [(1.0, 1.0), (0.64 + 0.27j, 0.04 + 0.81j)])
def test_the_first_figure_only_the_block_forms_escape_cancellation(a, e):
    path, expected, h = {(0,): [[a]], (1,): [[e]]}, np.array([[-np.sin(a) * e]]), 1e-13
    assert_close(formulas.complex_step(cosine_by_exponentials, path, (1,), h), expected, 2e-15)
    assert_close(formulas.block_triangular(cosine_by_exponentials, path, (1,)), expected, 2e-15)
    assert_close(jmf.frechet(jmf.cosm, [[a]], [[e]]), expected, 2e-15)
    assert error(formulas.finite_difference(cosine_by_exponentials, path, (1,), h), expected) > 1e-6
    if not np.iscomplex(a):
        assert error(formulas.regular_complex_step(cosine_by_exponentials, [[a]], [[e]], h), expected) > 1e-6


def test_the_second_figure_the_complex_steps_level_off_at_rounding_and_differences_do_not():
    path = path_to((1, 1), normal(9, 3, 3, dtype=complex) / 3)
    expected = exact(path, (1, 1))
    for h in (1e-9, 1e-15):
        assert_close(formulas.complex_step(cosine_by_exponentials, path, (1, 1), h), expected, 5e-15)
        assert_close(formulas.hybrid_step(cosine_by_exponentials, path, (1, 1), h), expected, 5e-15)
    errors = [error(formulas.finite_difference(COSM, path, (1, 1), h), expected) for h in np.logspace(-1, -8, 8)]
    assert 1e-10 < min(errors) < 1e-6
    assert errors[-1] > 1e-3


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: formulas.complex_step(COSM, SCALAR_PATH, (1,), 0), ValueError, "not zero"),
        (lambda: formulas.finite_difference(COSM, SCALAR_PATH, (1,), np.nan), ValueError, "finite"),
        (lambda: formulas.hybrid_step(COSM, SCALAR_PATH, (1,), 1j), TypeError, "one real number"),
        (lambda: formulas.complex_step(COSM, SCALAR_PATH, (2,), 1e-200), ValueError, "underflows"),
        (lambda: formulas.regular_complex_step(COSM, [[1j]], [[1]], 1e-9), TypeError, "needs real A and E"),
        (lambda: formulas.block_triangular(on_hermitian(jmf.expm), SCALAR_PATH, (1,)), ValueError, "hermitian=True"),
        (
            lambda: formulas.hybrid_step(jax.jit(lambda a: jmf.powm(2 * a, 2, hermitian=True)), SCALAR_PATH, (1,), 1),
            ValueError,
            "hermitian=True",
        ),
        (lambda: formulas.regular_complex_step(on_hermitian(jmf.logm), [[1]], [[1]], 1), ValueError, "hermitian=True"),
        (lambda: formulas.block_form({(0,): np.eye(100)}, (6,)), ValueError, "limit of 4096"),
        (lambda: formulas.descloux(jnp.exp, np.eye(13)), ValueError, "limit"),
        (lambda: formulas.descloux(jnp.exp, np.ones((2, 2))), ValueError, "upper triangular"),
        (lambda: formulas.schur_descloux(jnp.exp, {(0,): np.eye(30)}, (1,)), ValueError, "limit"),
        (lambda: formulas.daleckii_krein(jnp.exp, {(0,): np.eye(100)}, (3,)), ValueError, "limit"),
        (lambda: formulas.daleckii_krein(jnp.exp, {(0,): jordan(1, 2)}, (1,)), ValueError, "must be Hermitian"),
        (lambda: formulas.partitions((20,), 3), ValueError, "limit of 8"),
        (lambda: formulas.partitions((1, -1), 1), ValueError, "negative"),
    ],
)
def test_a_mistake_raises_an_error_that_names_its_cause(call, kind, message):
    with pytest.raises(kind, match=message):
        call()


def test_order_zero_is_the_value():
    path = {(0,): np.eye(2), (1,): np.ones((2, 2))}
    for result in (
        formulas.block_triangular(COSM, path, (0,)),
        formulas.daleckii_krein(jnp.cos, path, (0,)),
        formulas.frechet_sum(jmf.cosm, path, (0,)),
        *(
            step(COSM, path, (0,), 0.1)
            for step in (formulas.complex_step, formulas.hybrid_step, formulas.finite_difference)
        ),
    ):
        assert_close(result, np.cos(1) * np.eye(2))


@pytest.mark.ci
def test_schur_descloux_has_derivatives_where_a_schur_form_has_none():
    def slope(t, rate):
        path = {(0,): t * np.eye(2, k=1) + np.eye(2), (1,): np.eye(2)}
        return formulas.schur_descloux(lambda x: jnp.exp(rate * x), path, (1,))[0, 1]

    # The entry is t rate² exp(rate).
    value, gradient = jax.jit(jax.value_and_grad(slope, (0, 1)))(0.5, 1.0)
    assert_close(np.array([value, *gradient]), np.e * np.array([0.5, 1, 1.5]))


@pytest.mark.ci
def test_daleckii_krein_has_a_derivative_at_repeated_eigenvalues():
    a, (e, f) = with_spectrum([1, 1, 2]), hermitian(0, 2, 3, 3)
    found = jax.jit(lambda: jax.jvp(lambda a: formulas.daleckii_krein(jnp.cos, {(0,): a, (1,): e}, (1,)), (a,), (f,)))()
    assert_close(np.array(found), np.array(reference.frechet(mpmath.cos, a, e, f)[1:]))
