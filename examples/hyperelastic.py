"""The stiffness of a corotated material at rest, where all three singular values of the deformation are one."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxmatfun as jmf

SHEAR, LAME = 1.0, 2.0


def energy(deformation: jax.Array, rotation_of: Callable[[jax.Array], jax.Array]) -> jax.Array:
    stretch = deformation - rotation_of(deformation)
    return SHEAR * jnp.sum(stretch**2) + LAME / 2 * (jnp.linalg.det(deformation) - 1) ** 2


def by_svd(deformation: jax.Array) -> jax.Array:
    u, _, v = jnp.linalg.svd(deformation)
    return u @ v


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    # At rest it must be the tensor of linear elasticity.
    pairs = np.einsum("ij,kl->ijkl", np.eye(3), np.eye(3))
    exact = LAME * pairs + SHEAR * (pairs.transpose(0, 2, 1, 3) + pairs.transpose(0, 2, 3, 1))
    for name, rotation_of in (("jaxmatfun.polar", lambda f: jmf.polar(f, special=True)[0]), ("jnp.linalg.svd", by_svd)):
        stiffness = jax.jit(jax.hessian(energy), static_argnums=1)(jnp.eye(3), rotation_of)
        print(f"{name:16} largest error in the Hessian: {np.abs(stiffness - exact).max():.1e}")


if __name__ == "__main__":
    main()
