"""The public functions of one Hamiltonian."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmatfun._core import checks
from jaxmatfun._core.binding import placement
from jaxmatfun._core.settings import under_own_settings
from jaxmatfun.quantum import _levels
from jaxmatfun.quantum._basis import Basis
from jaxmatfun.quantum._filling import Filling
from jaxmatfun.quantum._free_energy import edge_offset, free_energy_of
from jaxmatfun.quantum._problem import Problem, as_problem, check_filling

METHODS = ("eigh", "recursive")


def density_matrix(
    H: ArrayLike,
    *,
    mu: ArrayLike | None = None,
    n_occupied: ArrayLike | None = None,
    beta: ArrayLike | None = None,
    overlap: ArrayLike | None = None,
    method: str = "eigh",
    weights: ArrayLike | None = None,
    overlap_cutoff: ArrayLike | None = None,
    smearing: str = "fermi",
) -> Array:
    """The density matrix P = C f(ε) Cᴴ, where H C = S C ε and by default f(ε) = 1 / (1 + exp(β (ε − μ))).

    It is differentiable at any order in H, the overlap, `mu`, `beta`, and at finite temperature in the count and
    the weights. With a count, μ responds so as to keep it. At a count of none or all, the first derivative in it
    is the one-sided one, and higher ones are NaN. With another smearing than Fermi's, the first is NaN too.

    Args:
        H: Shape (..., n, n).
        mu: The chemical potential μ: a number, or an array that broadcasts with the batch axes, less those of
            `weights`. Give this or `n_occupied`.
        n_occupied: The count tr(PS), or its weighted sum, shaped as `mu`. Without weights it is whole at zero
            temperature.
        beta: The inverse temperature β, shaped as `mu`. None is zero temperature, where P is a projector.
        overlap: The positive definite S, of shape (..., n, n). None is the identity.
        method: "eigh", or "recursive", which takes products alone, unless there is an `overlap_cutoff`.
        weights: In the shape of H's last batch axes. Those members, such as k-points or spins, share one μ.
        overlap_cutoff: Eigenvectors of the overlap with eigenvalues below this are left out of the basis.
        smearing: "fermi", "gaussian", "cold" or "methfessel-paxton" (of first order), of width 1/β. The Gaussian
            occupation is erfc(β (ε − μ)) / 2. The last two can hold a count at several μ, and take the nearest to the
            Gaussian's. Where their tails in a gap are below rounding, cold smearing is replaced by the Gaussian.

    Returns:
        Shape (..., n, n), with all batch axes broadcast.

    NaN:
        At zero temperature without a gap at the Fermi level. If the overlap is not positive definite, or has an
        eigenvalue at the cutoff. If a traced count or `beta` is out of range.

    Method:
        The Daleckiĭ–Kreĭn formula, or Niklasson's recursive expansions (2002, 2003) on the block triangular form.

    How the charge on one of two sites responds to a field there:

    >>> H = jnp.array([[0.0, -1.0], [-1.0, 0.0]])
    >>> charge = lambda field: quantum.density_matrix(H.at[0, 0].add(field), n_occupied=1)[0, 0]
    >>> print(jnp.array(jax.value_and_grad(charge)(0.0)))
    [ 0.5  -0.25]
    """
    check_filling(mu, n_occupied)
    checks.check_option(method, "method", METHODS)
    if method == "recursive" and beta is not None and smearing != "fermi":
        raise ValueError(f'method="recursive" expands the Fermi function alone. Use "eigh" for smearing={smearing!r}.')
    problem = as_problem(
        H,
        overlap=overlap,
        overlap_cutoff=overlap_cutoff,
        weights=weights,
        mu=mu,
        n_occupied=n_occupied,
        beta=beta,
        smearing=smearing,
    )
    return _density_matrix(problem, method=method)


def chemical_potential(
    H: ArrayLike,
    *,
    n_occupied: ArrayLike,
    beta: ArrayLike | None = None,
    overlap: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    overlap_cutoff: ArrayLike | None = None,
    smearing: str = "fermi",
) -> Array:
    """The μ at which the levels of H hold `n_occupied`. It is −inf for none, and inf for all.

    At zero temperature it lies midway between the highest occupied and the lowest empty level. If one of these
    is degenerate, what is differentiated is the mean energy of all the levels that equal it, with their weights.
    That is the true derivative if the perturbation keeps them equal. If it splits them there is none.

    Args:
        H, n_occupied, beta, overlap, weights, overlap_cutoff, smearing: As for `density_matrix`.

    Returns:
        Real numbers, in the batch's shape without the axes of `weights`.

    NaN:
        As for `density_matrix`, but it needs no gap.

    Method:
        Bisection on the numbers of particles and holes, scaled so that it holds in a cold gap too.

    The Fermi level of a half-filled band on eight k-points, and its response to doping:

    >>> band = -2 * jnp.cos(jnp.pi * jnp.arange(8) / 4).reshape(8, 1, 1) + 1
    >>> level = lambda count: quantum.chemical_potential(band, n_occupied=count, beta=2.0, weights=jnp.ones(8) / 8)
    >>> print(jnp.array(jax.value_and_grad(level)(0.5)))
    [1.     5.3612]
    """
    if n_occupied is None:
        raise TypeError("n_occupied must be a number of occupied levels, got None.")
    return _chemical_potential(
        as_problem(
            H,
            overlap=overlap,
            overlap_cutoff=overlap_cutoff,
            weights=weights,
            n_occupied=n_occupied,
            beta=beta,
            smearing=smearing,
        )
    )


def free_energy(
    H: ArrayLike,
    *,
    mu: ArrayLike | None = None,
    n_occupied: ArrayLike | None = None,
    beta: ArrayLike | None = None,
    overlap: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    overlap_cutoff: ArrayLike | None = None,
    smearing: str = "fermi",
) -> Array:
    """The grand potential Ω = −Σ log(1 + exp(−β (ε − μ))) / β at fixed `mu`, or Ω + μ N at fixed `n_occupied`.

    Each `smearing` takes its own entropy in place of Fermi and Dirac's.

    The gradient in H is the transposed density, so a Hessian costs first-order response. Its derivative in the
    count is `chemical_potential`. At zero temperature, where it has a kink, that is the mean of the two slopes.

    Args:
        H, mu, n_occupied, beta, overlap, weights, overlap_cutoff, smearing: As for `density_matrix`.

    Returns:
        Real numbers, in the batch's shape without the axes of `weights`.

    NaN:
        As for `density_matrix`. Without a gap at zero temperature the value exists, and its derivatives are NaN.

    Method:
        The eigenvalues for the value, and the Hellmann–Feynman theorem for its derivatives.

    The stiffness of a ring of four sites against alternating bonds. Its middle levels are degenerate:

    >>> ring = lambda d: jnp.roll(jnp.diag(1 + d * jnp.array([1, -1, 1, -1])), 1, axis=1) * 2
    >>> print(jnp.array([jax.hessian(lambda d: quantum.free_energy(ring(d), n_occupied=2, beta=1.0))(0.0)]))
    [-2.]
    """
    check_filling(mu, n_occupied)
    return _free_energy(
        as_problem(
            H,
            overlap=overlap,
            overlap_cutoff=overlap_cutoff,
            weights=weights,
            mu=mu,
            n_occupied=n_occupied,
            beta=beta,
            smearing=smearing,
        )
    )


def ground_state(H: ArrayLike) -> tuple[Array, Array]:
    """The lowest eigenvalue and its unit eigenvector, differentiable however degenerate the excited levels are.

    Args:
        H: Shape (..., n, n).

    Returns:
        The energy, of shape (...), and the vector, of shape (..., n). Its component of largest modulus is real
        and positive; among those that tie to half precision, the first.

    NaN:
        In the vector and in the energy's derivatives, if the lowest level is degenerate.

    Method:
        As for `eigenspace`, whose derivatives divide only by the gaps to that level.

    Second-order perturbation theory for two levels:

    >>> energy = lambda coupling: quantum.ground_state(jnp.array([[0, coupling], [coupling, 2]]))[0]
    >>> print(jax.hessian(energy)(0.0))
    -1.0
    """
    problem = as_problem(H)
    if problem.h.shape[-1] == 0:
        raise ValueError(f"H has shape {problem.h.shape} and so no levels. A ground state needs n >= 1.")
    return _ground_state(problem)


@functools.partial(jax.jit, static_argnames="method")
@under_own_settings
@placement.automatic
def _density_matrix(problem: Problem, *, method: str) -> Array:
    shape = problem.batch + problem.h.shape[-2:]
    if 0 in shape:
        return jnp.zeros(shape, problem.h.dtype)
    basis = Basis.of(problem, by_products=method == "recursive")
    p = basis.density_out(Filling.of(problem, basis, diagonalise=method == "eigh").density())
    return _reported("density_matrix", p, problem).astype(problem.h.dtype)


@jax.jit
@under_own_settings
@placement.automatic
def _chemical_potential(problem: Problem) -> Array:
    if 0 in (*problem.batch, problem.h.shape[-1]):
        return _for_each_system(jnp.asarray(-jnp.inf), problem)
    filling = Filling.of(problem, Basis.of(problem))
    return _for_each_system(
        _reported("chemical_potential", filling.chemical_potential(), problem) + edge_offset(filling), problem
    )


@jax.jit
@under_own_settings
@placement.automatic
def _free_energy(problem: Problem) -> Array:
    if 0 in (*problem.batch, problem.h.shape[-1]):
        return _for_each_system(jnp.asarray(0.0), problem)
    return _for_each_system(
        _reported("free_energy", free_energy_of(Filling.of(problem, Basis.of(problem))), problem), problem
    )


@jax.jit
@under_own_settings
@placement.automatic
def _ground_state(problem: Problem) -> tuple[Array, Array]:
    real = jnp.finfo(problem.h.dtype).dtype
    if problem.h.size == 0:
        return jnp.zeros(problem.batch, real), problem.h[..., 0]
    energy, vector = _levels.lowest_pair(Basis().operator(problem.h))
    energy = _reported(None, energy, problem)
    return energy[..., 0, 0].astype(real), _reported("ground_state", vector, problem)[..., 0].astype(problem.h.dtype)


def _reported(name: str | None, result: Array, problem: Problem) -> Array:
    return problem.report(name, problem.h.ndim - 2, result)


def _for_each_system(number: Array, problem: Problem) -> Array:
    systems = problem.batch[: len(problem.batch) - problem.system.axes]
    number = problem.system.without_members(number) if number.ndim else number
    return jnp.broadcast_to(number, systems).astype(jnp.finfo(problem.h.dtype).dtype)
