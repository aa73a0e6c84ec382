"""Tight-binding models with a long-range repulsion, for the tests and the benchmark. Units are eV and Å."""

import itertools

import jax.numpy as jnp
import numpy as np


def sites(kind, n):
    """2.5 Å apart. A slab is 2 by 2 across, and a strip 4 by 1."""
    if kind == "ring":
        angles = 2 * np.pi * np.arange(n) / n
        return 1.25 / np.sin(np.pi / n) * np.c_[np.cos(angles), np.sin(angles), 0 * angles]
    across = {"chain": (1, 1), "slab": (2, 2), "strip": (4, 1)}[kind]
    return 2.5 * np.indices((n // np.prod(across), *across)).reshape(3, -1).T


def metal(kind, n, field=0.05):
    """The hopping with a field along x, and the repulsion between charges."""
    points = sites(kind, n)
    distances = np.linalg.norm(points[:, None] - points, axis=-1)
    return np.diag(field * points[:, 0]) - np.isclose(distances, 2.5), 14.4 / np.hypot(distances, 1.8)


def fock(h, repulsion, filling=0.5):
    return lambda p: h + jnp.diag(repulsion @ (2 * jnp.diag(p) - 2 * filling))


def buckyball():
    """The 60 corners of a truncated icosahedron with edges of 1.43 Å."""
    golden = (1 + 5**0.5) / 2
    corners = np.array([np.roll([0, a, b * golden], k) for a in (1, -1) for b in (1, -1) for k in range(3)])
    edges = [(p, q) for p, q in itertools.permutations(corners, 2) if np.isclose(np.linalg.norm(p - q), 2)]
    return np.array([2 * p + q for p, q in edges]) * 1.43 / 2


def carbon(positions):
    """One spin's energy as a function of the density, and the overlap. Each atom has an s and three p orbitals."""
    atoms, offsets = len(positions), positions[:, None] - positions
    apart = 1 - np.eye(atoms)
    distances = jnp.sqrt(jnp.sum(offsets**2, axis=-1) + np.eye(atoms))
    unit, decay = offsets / distances[..., None], apart * jnp.exp(-2.2 * (distances - 1.43))

    def slater_koster(ss, sp, sigma, pi):
        top = jnp.concatenate([jnp.full((atoms, atoms, 1), ss), -sp * unit], axis=-1)
        pp = (sigma - pi) * unit[..., None] * unit[..., None, :] + pi * np.eye(3)
        blocks = jnp.concatenate([top[..., None, :], jnp.concatenate([sp * unit[..., None], pp], axis=-1)], axis=-2)
        return (decay[..., None, None] * blocks).swapaxes(1, 2).reshape(4 * atoms, 4 * atoms)

    h = slater_koster(-6.8, 5.6, 5.0, -3.0) + np.diag(np.tile([-8.9, 0, 0, 0], atoms))
    overlap = slater_koster(0.15, -0.1, -0.12, 0.08) + np.eye(4 * atoms)
    repulsion = 14.4 / jnp.sqrt(jnp.sum(offsets**2, axis=-1) + 1.4**2)

    def energy(p):
        charges = jnp.sum((p * overlap).real.reshape(atoms, -1), axis=-1) - 2
        return jnp.sum((p * h).real) + charges @ repulsion @ charges + 2 * jnp.sum(decay**2)

    return energy, overlap
