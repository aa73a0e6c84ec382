"""The public functions of one Hamiltonian."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmatfun import _checks as checks
from jaxmatfun._binding import primitive
from jaxmatfun._dense import kernels
from jaxmatfun._settings import own_settings
from jaxmatfun.quantum import _levels, _recursive, _thermal
from jaxmatfun.quantum._levels import Spectrum
from jaxmatfun.quantum._problem import Problem, as_problem, orthonormalise

METHODS = ("eigh", "recursive")


def density_matrix(
    H: ArrayLike,
    *,
    mu: ArrayLike | None = None,
    n_occupied: ArrayLike | None = None,
    beta: ArrayLike | None = None,
    overlap: ArrayLike | None = None,
    method: str = "eigh",
) -> Array:
    """The density matrix P of a Hamiltonian, differentiable at any order in H, `overlap`, `mu` and `beta`.

    Give exactly one of `mu` and `n_occupied`. At zero temperature P projects on the occupied levels, and is
    NaN if there is no gap at the Fermi level. At finite `beta` it is the Fermi–Dirac function. Then
    `n_occupied` may be fractional, and the chemical potential responds so as to keep it.

    With an `overlap` S the levels are those of HC = SCε, and P = C f(ε) Cᴴ, so tr(PS) is the count.
    `method="recursive"` uses no diagonalisation, and at zero temperature only matrix products.

    >>> H = jnp.array([[0.0, -1.0], [-1.0, 0.0]])
    >>> charge = lambda field: quantum.density_matrix(H + jnp.diag(jnp.array([field, 0.0])), n_occupied=1)[0, 0]
    >>> print(f"{charge(0.0):.4f} {jax.grad(charge)(0.0):.4f}")
    0.5000 -0.2500
    """
    if (mu is None) == (n_occupied is None):
        raise ValueError(f"give exactly one of mu and n_occupied, got {'neither' if mu is None else 'both'}.")
    checks.check_option(method, "method", METHODS)
    return _density_matrix(as_problem(H, overlap, mu, n_occupied, beta), method=method)


def chemical_potential(
    H: ArrayLike, *, n_occupied: ArrayLike, beta: ArrayLike | None = None, overlap: ArrayLike | None = None
) -> Array:
    """The mu at which the levels of H hold `n_occupied`, of shape (...). It is −inf for none and inf for all.

    At zero temperature it lies midway between the highest occupied and the lowest empty level. If one of
    these is degenerate, derivatives are those of its shell's mean energy.

    >>> round(float(quantum.chemical_potential(jnp.diag(jnp.array([1.0, 3.0])), n_occupied=1, beta=1e4)), 6)
    2.0
    """
    if n_occupied is None:
        raise TypeError("n_occupied must be a number of occupied levels, got None.")
    return _chemical_potential(as_problem(H, overlap, None, n_occupied, beta))


def ground_state(H: ArrayLike) -> tuple[Array, Array]:
    """The lowest eigenvalue, of shape (...), and its unit eigenvector, of shape (..., n).

    Both are differentiable at any order, however degenerate the excited levels. The phase makes the
    component of largest modulus real and positive; among those that tie to half precision, the first.
    If the lowest level is degenerate, the vector and the energy's derivatives are NaN.

    >>> energy, vector = quantum.ground_state([[0.0, 1.0], [1.0, 0.0]])
    >>> print(f"{energy:.4f}", vector.round(4))
    -1.0000 [ 0.7071 -0.7071]
    """
    problem = as_problem(H)
    if problem.h.shape[-1] == 0:
        raise ValueError(f"H has shape {problem.h.shape} and so no levels. A ground state needs n >= 1.")
    return _ground_state(problem)


@functools.partial(jax.jit, static_argnames="method")
def _density_matrix(problem: Problem, *, method: str) -> Array:
    return primitive.report(
        "density_matrix", problem.h.ndim - 2, density_of(problem, method=method), *jax.tree.leaves(problem)
    )


def density_of(problem: Problem, *, method: str) -> Array:
    shape = problem.batch + problem.h.shape[-2:]
    if 0 in shape:
        return jnp.zeros(shape, problem.h.dtype)
    with own_settings():
        h, w = orthonormalise(problem)
        if problem.beta is None:
            p = (_levels if method == "eigh" else _recursive).occupied_projector(h, problem.mu, problem.n_occupied)
        else:
            p = _thermal_density(h, problem, problem.beta, method)
        if w is not None:
            p = kernels.sandwich(kernels.adjoint(w), p, w)
        return (p if method == "eigh" and w is None else primitive.symmetrise(p)).astype(problem.h.dtype)


def _thermal_density(h: Array, problem: Problem, beta: Array, method: str) -> Array:
    module, frozen = (_thermal, [Spectrum.of(h)]) if method == "eigh" else (_recursive, [])
    beta = beta * kernels.nan_unless(beta >= 0, h.dtype)
    if problem.n_occupied is None:
        return module.fermi_dirac(h, *frozen, beta, problem.mu, jnp.zeros_like(beta))
    count, at_edge = _inner_count(problem.n_occupied, h.shape[-1])
    p = module.fermi_dirac(h, *frozen, beta, *module.fill(h, *frozen, beta, count))
    return p * jnp.where(at_edge, 0, jnp.ones_like(count)) + (problem.n_occupied == h.shape[-1]) * kernels.on_diagonal(
        h.shape[-1]
    )


def _inner_count(count: Array, n: int) -> tuple[Array, Array]:
    """A count that has a finite mu, and where it stands in for none or all."""
    at_edge = (count == 0) | (count == n)
    return jnp.where(at_edge, n / 2, count) * kernels.nan_unless((count >= 0) & (count <= n), count.dtype), at_edge


@jax.jit
def _chemical_potential(problem: Problem) -> Array:
    real, n = jnp.finfo(problem.h.dtype).dtype, problem.h.shape[-1]
    if 0 in (*problem.batch, n):
        return jnp.full(problem.batch, -jnp.inf, real)
    assert problem.n_occupied is not None
    with own_settings():
        h, _ = orthonormalise(problem)
        at_edge, count = (problem.n_occupied == 0) | (problem.n_occupied == n), problem.n_occupied
        if problem.beta is None:
            mu = _levels.mid_gap(h, count)
        else:
            beta = problem.beta * kernels.nan_unless(problem.beta >= 0, h.dtype)
            anchor, shift = _thermal.fill(h, Spectrum.of(h), beta, _inner_count(count, n)[0])
            mu = anchor + shift / beta
        mu = primitive.report("chemical_potential", h.ndim - 2, mu, *jax.tree.leaves(problem))
        return (mu + jnp.where(at_edge, jnp.where(count == 0, -jnp.inf, jnp.inf), 0))[..., 0, 0].astype(real)


@jax.jit
def _ground_state(problem: Problem) -> tuple[Array, Array]:
    real = jnp.finfo(problem.h.dtype).dtype
    if problem.h.size == 0:
        return jnp.zeros(problem.batch, real), problem.h[..., 0]
    with own_settings():
        energy, vector = _levels.lowest_pair(orthonormalise(problem)[0])
        vector = primitive.report("ground_state", problem.h.ndim - 2, vector, problem.h)
        return energy[..., 0, 0].astype(real), vector[..., 0].astype(problem.h.dtype)
