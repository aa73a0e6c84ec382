"""The Hessian of benzene's Hückel free energy in its six bond lengths, where the levels are degenerate."""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import mpmath
import numpy as np

import jaxmatfun as jmf

HOPPING, LENGTH, DECAY = -2.7, 1.4, 0.32  # eV, Å, Å
BETA = 1.0  # per eV


def free_energy(lengths: jax.Array, expm: Callable[[jax.Array], jax.Array]) -> jax.Array:
    bonds = jnp.roll(jnp.diag(HOPPING * jnp.exp((LENGTH - lengths) / DECAY)), 1, axis=1)
    return -jnp.log(jnp.trace(expm(-BETA * (bonds + bonds.T)))) / BETA


def expm_through_eigh(a: jax.Array) -> jax.Array:
    values, vectors = jnp.linalg.eigh(a)
    return (vectors * jnp.exp(values)) @ vectors.T


def reference_hessian() -> np.ndarray:
    """By numerical differentiation in mpmath, at 40 digits."""

    def exact_free_energy(*lengths: mpmath.mpf) -> mpmath.mpf:
        h = mpmath.zeros(6)
        for i, length in enumerate(lengths):
            h[i, (i + 1) % 6] = h[(i + 1) % 6, i] = HOPPING * mpmath.exp((LENGTH - length) / DECAY)
        return -mpmath.log(sum(mpmath.exp(-BETA * level) for level in mpmath.eigsy(h, eigvals_only=True))) / BETA

    hessian = np.zeros((6, 6))
    with mpmath.workdps(40):
        for i, j in itertools.combinations_with_replacement(range(6), 2):
            orders = [(k == i) + (k == j) for k in range(6)]
            hessian[i, j] = hessian[j, i] = mpmath.diff(exact_free_energy, [LENGTH] * 6, orders)
    return hessian


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    routes = {
        "jaxmatfun.expm": jmf.expm,
        "jaxmatfun.expm, hermitian=True": functools.partial(jmf.expm, hermitian=True),
        "jnp.linalg.eigh": expm_through_eigh,
    }
    hessians = {
        name: np.asarray(jax.jit(jax.hessian(free_energy), static_argnums=1)(jnp.full(6, LENGTH), expm))
        for name, expm in routes.items()
    }
    print("Hessian of benzene's free energy in its bond lengths, in eV/Å²:")
    print(np.array2string(hessians["jaxmatfun.expm"], precision=8, max_line_width=120))
    print("\nRelative error against mpmath, with exp(−βH) from")
    exact = reference_hessian()
    for name, hessian in hessians.items():
        print(f"  {name:32}{np.linalg.norm(hessian - exact) / np.linalg.norm(exact):.1e}")


if __name__ == "__main__":
    main()
