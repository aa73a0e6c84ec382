"""Every public function, as a map from one matrix to one array. A new function adds its row here."""

import functools

import jax.numpy as jnp
import numpy as np

import jaxmatfun as jmf
from jaxmatfun import quantum
from tests import reference

MATRIX_FUNCTIONS = {name: getattr(jmf, name) for name in reference.SCALAR}
MATRIX_FUNCTIONS |= {"powm": functools.partial(jmf.powm, p=0.3), "funm": functools.partial(jmf.funm, f=jnp.sin)}


def square(a):
    return jmf.powm(a, 2)


def overlap_for(a):
    return jnp.eye(a.shape[-1], dtype=a.dtype) + 0.1


def self_consistent(a):
    return quantum.self_consistent_density(lambda p: a + 0.1 * p, jnp.zeros_like(a), n_occupied=1)


# The first word of a key is the function's name. Each takes a positive definite matrix with distinct eigenvalues.
PUBLIC = MATRIX_FUNCTIONS | {
    f"{name} hermitian": functools.partial(f, hermitian=True) for name, f in MATRIX_FUNCTIONS.items()
}
PUBLIC |= {
    "funm contour": functools.partial(jmf.funm, f=jnp.sin, method="contour"),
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
    "ground_state": lambda a: quantum.ground_state(a)[1],
    "self_consistent_density": lambda a: self_consistent(a).density,
}
