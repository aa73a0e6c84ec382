"""The ground state of the Heisenberg antiferromagnet on a square lattice, as an iPEPS of bond dimension 2.

Corner transfer matrices give the environment. `truncated_svd` keeps its multiplets whole and its basis from turning, so
it converges entry by entry, and the gradient is taken at that fixed point alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

import jaxmatfun as jmf

jax.config.update("jax_enable_x64", True)

BOND, ENVIRONMENT, STEPS = 2, 16, 120
# The lowest energy of a site that a tensor with the square's symmetry has at this bond dimension.
BEST_ENERGY = -0.6602

# Every other spin is turned by π about y, so that one tensor serves both sublattices.
X, IY, Z = np.array([[[0, 1], [1, 0]], [[0, 1], [-1, 0]], [[1, 0], [0, -1]]]) / 2
COUPLING = -(np.kron(X, X) + np.kron(IY, IY) + np.kron(Z, Z))


class Environment(NamedTuple):
    corner: Array
    edge: Array  # its middle leg points at the site


# An environment with its basis, or gradients in an environment and in the weights.
State = tuple[Environment, Array]


def doubled(weights: Array) -> Array:
    """The symmetric tensor beside its conjugate: two spin legs, then up, left, down and right."""
    a = weights + weights.transpose(0, 1, 4, 3, 2)
    a = a + a.transpose(0, 3, 2, 1, 4)
    a = a + a.transpose(0, 2, 1, 4, 3)
    return jnp.einsum("sabcd,tefgh->staebfcgdh", a, a).reshape(2, 2, *(BOND**2,) * 4) / jnp.sum(a**2)


def enlarged(environment: Environment, site: Array) -> Array:
    corner, edge = environment
    large = jnp.einsum("ab,bui,alj,...uldr->...jdir", corner, edge, edge, site)
    return large.reshape(*site.shape[:-4], *(ENVIRONMENT * BOND**2,) * 2)


def absorb(environment: Environment, site: Array, basis: Array) -> State:
    """The environment with one more row and column, and its new basis."""
    large = enlarged(environment, site)
    # Values a thousandth apart count as a multiplet too: a cut between them would take thousands of steps to settle.
    basis, _, _ = jmf.truncated_svd(large + large.T, ENVIRONMENT, rtol=1e-9, gap=0.05, reference=basis)
    legs = basis.reshape(ENVIRONMENT, BOND**2, ENVIRONMENT)
    corner, edge = basis.T @ large @ basis, jnp.einsum("alb,uldr,aui,bdj->irj", environment.edge, site, legs, legs)
    return Environment(*((x + x.T) / jnp.linalg.norm(x + x.T) for x in (corner, edge))), basis


def energy(environment: Environment, open_site: Array) -> Array:
    """Of a site's two bonds."""
    corner, edge = environment
    left = enlarged(environment, open_site).reshape(2, 2, ENVIRONMENT, BOND**2, -1)
    half = jnp.einsum("stjdx,jk,kdm->stxm", left, corner, edge)
    pair = jnp.einsum("stxm,uvxm->sutv", half, half).reshape(4, 4)
    return 2 * jnp.sum(pair * COUPLING) / jnp.trace(pair)


def fixed_point(advance: Callable[[State], State], start: State, tol: float) -> State:
    """NaN unless the entries of the state's first part settle."""

    def step(carry: tuple[State, Array, int]) -> tuple[State, Array, int]:
        old, _, count = carry
        new = advance(old)
        return new, optax.tree.norm(optax.tree.sub(new[0], old[0])), count + 1

    found, change, _ = lax.while_loop(lambda s: (s[1] > tol) & (s[2] < 1000), step, (start, jnp.inf, 0))
    return jax.tree.map(lambda x: jnp.where(change <= tol, x, jnp.nan), found)


def energy_and_gradient(weights: Array, start: State) -> tuple[Array, Array, State]:
    """And the converged environment with its basis, from which the next call can start."""
    site = jnp.trace(doubled(weights))
    environment, basis = fixed_point(lambda state: absorb(state[0], site, state[1]), start, 1e-8)
    value, direct = jax.value_and_grad(lambda e, w: energy(e, doubled(w)), (0, 1))(environment, weights)
    _, pull_back = jax.vjp(lambda e, w: absorb(e, jnp.trace(doubled(w)), basis)[0], environment, weights)

    # The gradient in the environment is pulled back through ever more steps.
    def one_more(gradients: State) -> State:
        return optax.tree.add(direct, pull_back(gradients[0]))

    return value, fixed_point(one_more, direct, 1e-7)[1], (environment, basis)


def optimise(seed: int, steps: int = STEPS) -> Array:
    """The energy at each step."""
    weights = jnp.asarray(np.random.default_rng(seed).random((2, *(BOND,) * 4)))
    optimiser, first = optax.adam(optax.cosine_decay_schedule(0.1, steps), b2=0.9), jnp.eye(ENVIRONMENT)[0]
    boundary = Environment(jnp.outer(first, first), jnp.einsum("a,l,b->alb", first, jnp.eye(BOND).ravel(), first))

    def step(state: Any, _: None) -> tuple[Any, Array]:
        weights, moments, start = state
        value, gradient, start = energy_and_gradient(weights, start)
        updates, moments = optimiser.update(gradient, moments)
        return (optax.apply_updates(weights, updates), moments, start), value

    start = boundary, jnp.zeros((ENVIRONMENT * BOND**2, ENVIRONMENT))
    return lax.scan(step, (weights, optimiser.init(weights), start), length=steps)[1]


def main() -> None:
    energies = optimise(0)
    for step in (0, 10, 20, 50, STEPS - 1):
        print(f"step {step:3}: {energies[step]:.5f}")
    if not abs(energies[-1] - BEST_ENERGY) < 1e-4:
        raise SystemExit(f"The energy should have reached {BEST_ENERGY}.")


if __name__ == "__main__":
    main()
