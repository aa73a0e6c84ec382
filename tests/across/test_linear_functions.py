"""A function that is linear in an argument is transposed in it, and so serves Krylov solvers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.experimental import checkify, sparse

import jaxmatfun as jmf
from tests.support.helpers import assert_close, assert_no_result, normal, with_spectrum

A = with_spectrum([0.4, 0.5, 0.7])
E = normal(7, 3, 3) / 10


def symmetric(a):
    return (a + a.mT.conj()) / 2


def sylvester_matrix(a, b):
    return np.kron(a, np.eye(3)) + np.kron(np.eye(3), b.T)


def gramian_matrix(a):
    generator = sylvester_matrix(-a, -a.conj().T)
    return np.linalg.solve(generator, scipy.linalg.expm(generator) - np.eye(9))


def on_columns(m):
    return np.kron(m, np.eye(3))


# Each maps (a, x) to a matrix like x. Beside it is the matrix of that map on x's entries, row by row.
LINEAR = {
    "sylvester": (lambda a, x: jmf.solve_sylvester(a, 2 * a, x), lambda a: np.linalg.inv(sylvester_matrix(a, 2 * a))),
    "continuous": (jmf.solve_continuous_lyapunov, lambda a: np.linalg.inv(sylvester_matrix(a, a.conj().T))),
    "discrete": (jmf.solve_discrete_lyapunov, lambda a: np.linalg.inv(np.eye(9) - np.kron(a, a.conj()))),
    "gramian": (lambda a, x: jmf.gramian(-a, x, 1.0), gramian_matrix),
    "dense action": (jmf.expm_multiply, lambda a: on_columns(scipy.linalg.expm(a))),
    "action": (lambda a, x: jmf.expm_multiply(lambda v: a @ v, x), lambda a: on_columns(scipy.linalg.expm(a))),
    "action at times": (
        lambda a, x: jmf.expm_multiply(lambda v: symmetric(a) @ v, x, [-1.0, 1], hermitian=True).sum(0),
        lambda a: on_columns(2 * scipy.linalg.coshm(symmetric(a))),
    ),
    "funm_multiply": (
        lambda a, x: jmf.funm_multiply(a, x, jnp.cos),
        lambda a: on_columns(scipy.linalg.cosm(symmetric(a))),
    ),
    "frechet": (functools.partial(jmf.frechet, lambda m: jmf.powm(m, 2)), lambda a: sylvester_matrix(a, a)),
    "partial_derivative": (
        lambda a, x: jmf.partial_derivative(lambda m: jmf.powm(m, 2), {(0,): a, (2,): x}, (2,)),
        lambda a: sylvester_matrix(a, a),
    ),
    "taylor": (lambda a, x: jmf.taylor(lambda m: jmf.powm(m, 2), [a, x])[1], lambda a: sylvester_matrix(a, a)),
}


def transposed(function, like):
    return lambda y: jax.linear_transpose(function, like)(y)[0]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in ("action", "action at times"))) for name in LINEAR]
)
def test_the_transpose_is_that_of_the_dense_map_and_transposes_back(name):
    (function, dense), (a, x) = LINEAR[name], normal(0, 2, 3, 3, dtype=complex)
    a = A + a / 20
    once = transposed(functools.partial(function, a), x)
    first, second = jax.jit(lambda x: (jax.vmap(once)(x[None])[0], transposed(once, x)(x)))(x)
    assert_close(first.ravel(), dense(a).T @ x.ravel())
    assert_close(second.ravel(), dense(a) @ x.ravel())


def by_lineax(operator, b, preconditioner):
    lineax = pytest.importorskip("lineax")

    def wrapped(f):
        return lineax.FunctionLinearOperator(f, jax.ShapeDtypeStruct(b.shape, b.dtype))

    options = {} if preconditioner is None else {"preconditioner": wrapped(preconditioner)}
    return lineax.linear_solve(wrapped(operator), b, lineax.GMRES(1e-13, 1e-13, restart=9), options=options).value


SOLVERS = {
    "gmres": lambda operator, b, m: jax.scipy.sparse.linalg.gmres(operator, b, tol=1e-14, M=m, maxiter=4)[0],
    "bicgstab": lambda operator, b, m: jax.scipy.sparse.linalg.bicgstab(operator, b, tol=1e-14, M=m)[0],
    "lineax": by_lineax,
}


@pytest.mark.ci
@pytest.mark.parametrize(
    ("name", "solver", "role"),
    [
        ("sylvester", "gmres", "operator"),
        ("discrete", "lineax", "preconditioner"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [("gramian", "lineax", "operator"), ("action", "bicgstab", "operator")]
        ),
    ],
)
def test_a_krylov_solver_takes_it_and_has_a_gradient(name, solver, role):
    (function, dense), (b, w) = LINEAR[name], normal(0, 2, 3, 3)
    is_operator = role == "operator"

    def loss(t):
        a = A + t * E
        if is_operator:
            return jnp.sum(w * SOLVERS[solver](lambda x: x + function(a, x), b, None))
        # Lineax refuses a preconditioner that moves.
        fixed = jax.lax.stop_gradient(a) if solver == "lineax" else a
        return jnp.sum(w * SOLVERS[solver](lambda x: x + a @ x, b, lambda x: x + function(fixed, x)))

    def exact(t):
        return w.ravel() @ np.linalg.solve(np.eye(9) + (dense if is_operator else on_columns)(A + t * E), b.ravel())

    value, slope = jax.jit(jax.value_and_grad(loss))(0.0)
    assert_close(value, exact(0), 1e-11)
    assert_close(slope, (8 * (exact(1e-3) - exact(-1e-3)) - exact(2e-3) + exact(-2e-3)) / 12e-3, 1e-9)


def test_a_sparse_action_on_a_vector_transposes_outside_jit():
    a = np.eye(200, k=1) - 2 * np.eye(200) + 0.5 * np.eye(200, k=-1)
    action, y = functools.partial(jmf.expm_multiply, sparse.BCOO.fromdense(a)), normal(0, 200)
    assert_close(transposed(action, y)(y), scipy.linalg.expm(a).T @ y)


def test_a_transpose_fails_where_the_function_does():
    assert_no_result(transposed(functools.partial(jmf.solve_sylvester, A, -A), E)(E))
    assert_no_result(transposed(lambda x: jmf.funm_multiply(A, x, jnp.cos, bounds=(0.45, 0.6)), E)(E))


def test_a_transpose_in_another_argument_is_refused():
    with pytest.raises(TypeError, match="not linear in"):
        transposed(lambda x: jmf.taylor(lambda m: m * m, [A, x, x])[2], E)(E)


def test_checkify_sees_a_call_inside_the_operator():
    def action(a, b):
        return jmf.expm_multiply(lambda x: jmf.sqrtm(a, hermitian=True) @ x, b)

    assert "jaxmatfun sqrtm" in jax.jit(checkify.checkify(action))(-A, E)[0].get()
