"""Every public function, as a map from one matrix to one array. A new function adds its case here."""

import functools

import jax.numpy as jnp
import numpy as np

import jaxmatfun as jmf
from jaxmatfun import quantum
from tests.support import reference

MATRIX_FUNCTIONS = {name: getattr(jmf, name) for name in reference.SCALAR}
MATRIX_FUNCTIONS |= {"powm": functools.partial(jmf.powm, p=0.3), "funm": functools.partial(jmf.funm, f=jnp.sin)}


def square(a):
    return jmf.powm(a, 2)


def overlap_for(a):
    return jnp.eye(a.shape[-1], dtype=a.dtype) + 0.1


def on_each_row(action):
    """Row i of the result is the action, on a vector of ones, of the operator that case i defines."""

    def function(a):
        def operator(x):
            return x * a.real.astype(x.dtype) + 0.05 * (jnp.roll(x, 1, -1) + jnp.roll(x, -1, -1)) + 0.5 * x

        return action(operator, jnp.ones_like(a))

    return function


def riccati(solve):
    def function(a):
        b, one = a[..., :2], np.eye(a.shape[-1], dtype=a.dtype)
        return solve(a, b, one, one[:2, :2], e=overlap_for(a), s=b / 8)

    return function


def self_consistent(a):
    return quantum.self_consistent_density(lambda p: a + 0.1 * p, jnp.zeros_like(a), n_occupied=1)


def stationary_energy(a):
    def energy(p):
        return jnp.sum(a * p.mT + 0.05 * p * p.mT, axis=(-2, -1)).real

    return quantum.self_consistent_energy(energy, jnp.zeros_like(a), n_occupied=1).energy


# The first word of a key is the function's name. Each takes a positive definite matrix with distinct eigenvalues.
PUBLIC = MATRIX_FUNCTIONS | {
    f"{name} hermitian": functools.partial(f, hermitian=True) for name, f in MATRIX_FUNCTIONS.items()
}
PUBLIC |= {
    "expm times": lambda a: jnp.sum(jmf.expm(a, t=[0.5, 0, 3, -1, 2]), axis=0),
    "expm times hermitian": lambda a: jmf.expm(a, t=[0.5, -1], hermitian=True)[1],
    "invsqrtm products": functools.partial(jmf.invsqrtm, hermitian=True, method="products"),
    "powm products": functools.partial(jmf.powm, p=-0.25, hermitian=True, method="products"),
    "polar products": lambda a: jmf.polar(a[..., :2], method="products")[0],
    "polar rough": lambda a: jmf.polar(a, method="products", tol=0.3)[0],
    "funm contour": functools.partial(jmf.funm, f=jnp.sin, method="contour"),
    "trace_funm": functools.partial(jmf.trace_funm, f=jnp.sin),
    "trace_funm semidefinite": functools.partial(jmf.trace_funm, f=jnp.log, semidefinite=True),
    "powm semidefinite": functools.partial(jmf.powm, p=-0.25, semidefinite=True),
    "polar": lambda a: jmf.polar(a[..., :2])[0],
    "polar special": lambda a: jmf.polar(a.real[..., ::-1], "left", special=True)[1],
    "singular_funm": lambda a: jmf.singular_funm(a[..., :2, :], jnp.tanh),
    "eigenspace": lambda a: jmf.eigenspace(a, 0, 2)[1],
    "eigenspace generalised": lambda a: jmf.eigenspace(a, -2, None, overlap=overlap_for(a), reference=a[..., :2])[0],
    "truncated_svd": lambda a: jmf.truncated_svd(a[..., :3], 2)[0],
    "truncated_svd reference": lambda a: jmf.truncated_svd(a[..., :3], 2, rtol=1e-3, gap=1e-3, reference=a[..., :2])[0],
    "invsqrtm rtol": functools.partial(jmf.invsqrtm, semidefinite=True, rtol=1e-3),
    "logm unitary": lambda a: jmf.logm(jnp.triu(a), unitary=True),
    "powm unitary": lambda a: jmf.powm(jnp.triu(a), 0.4, unitary=True),
    "phim": lambda a: jmf.phim(a, 2),
    "phim hermitian": lambda a: jmf.phim(a, [0, 1], hermitian=True)[1],
    "expm_multiply": on_each_row(jmf.expm_multiply),
    "expm_multiply hermitian": on_each_row(lambda *ab: jmf.expm_multiply(*ab, [-1.0, 2.0], hermitian=True).sum(0)),
    "funm_multiply": on_each_row(functools.partial(jmf.funm_multiply, f=jnp.sqrt, max_products=200)),
    "solve_sylvester": lambda a: jmf.solve_sylvester(a, np.array([[1, 1], [0, -9]], a.dtype), a[..., :2] ** 2),
    "solve_continuous_lyapunov": lambda a: jmf.solve_continuous_lyapunov(-a, np.ones(a.shape[-2:], a.dtype)),
    "solve_discrete_lyapunov": lambda a: jmf.solve_discrete_lyapunov(a / 3, a),
    "gramian": lambda a: jmf.gramian(-a, a * a, 2.0),
    "solve_continuous_are": riccati(jmf.solve_continuous_are),
    "solve_discrete_are": riccati(jmf.solve_discrete_are),
    "divided_difference": lambda a: jmf.divided_difference(jnp.exp, a[..., :2]),
    "frechet": lambda a: jmf.frechet(square, a, np.ones(a.shape[-2:], a.dtype)),
    "partial_derivative": lambda a: jmf.partial_derivative(square, {(0,): a, (1,): a}, (2,)),
    "taylor": lambda a: jmf.taylor(lambda m: jnp.sqrt(1 + square(m) ** 2), [a, a, a])[2],
    "cond": functools.partial(jmf.cond, square),
    "density_matrix": lambda a: quantum.density_matrix(a, n_occupied=1, overlap=overlap_for(a)),
    "density_matrix thermal": functools.partial(quantum.density_matrix, n_occupied=1, beta=2.0),
    "density_matrix recursive": functools.partial(quantum.density_matrix, n_occupied=1, method="recursive"),
    "density_matrix recursive thermal": functools.partial(
        quantum.density_matrix, n_occupied=1, beta=2.0, method="recursive"
    ),
    "chemical_potential": functools.partial(quantum.chemical_potential, n_occupied=1),
    "chemical_potential thermal": functools.partial(quantum.chemical_potential, n_occupied=1, beta=2.0),
    "free_energy": functools.partial(quantum.free_energy, n_occupied=1, beta=2.0),
    "ground_state": lambda a: quantum.ground_state(a)[1],
    "self_consistent_density": lambda a: self_consistent(a).density,
    "self_consistent_energy": stationary_energy,
    "response": lambda a: quantum.response(a, [a * a], [0.1], fock=lambda p: a + 0.1 * p, n_occupied=1),
    "response thermal": lambda a: quantum.response(a, [a * a, a.mT], [0.1, 0.15], mu=0.6, beta=2.0),
}
