"""The energy and the specific heat of the 2D Ising model, by differentiating a tensor renormalisation.

Each step splits the lattice's tensor with `truncated_svd`. At first the bond dimension is above the rank.
"""

import jax
import jax.numpy as jnp
from jax import Array

import jaxmatfun as jmf

jax.config.update("jax_enable_x64", True)

BOND, STEPS = 12, 20


def log_partition_function(beta: Array) -> Array:
    """Per spin, by Levin and Nave's method. Each step halves the number of tensors."""
    half = jnp.array([[1.0, 1], [1, -1]]) * jnp.sqrt(jnp.array([jnp.cosh(beta), jnp.sinh(beta)]))
    half = jnp.pad(half, [(0, 0), (0, BOND - 2)])

    def split(tensor: Array) -> tuple[Array, Array]:
        u, s, vh = jmf.truncated_svd(tensor.reshape(BOND**2, BOND**2), BOND, drop_ties=True)
        root = jmf.sqrtm(s, hermitian=True)
        return (u @ root).reshape((BOND,) * 3), (vh.T @ root).reshape((BOND,) * 3)

    def coarsen(tensor: Array, _: None) -> tuple[Array, Array]:
        size = jnp.linalg.norm(tensor)
        # The legs point up, right, down and left. Four corners around a square make the next tensor.
        up_right, down_left = split(tensor / size)
        right_down, left_up = split(tensor.transpose(1, 2, 3, 0) / size)
        return jnp.einsum("abi,bcj,cdk,dal->ijkl", down_left, right_down, up_right, left_up), jnp.log(size)

    _, logs = jax.lax.scan(coarsen, jnp.einsum("si,sj,sk,sl->ijkl", *[half] * 4), length=STEPS)
    return logs @ 0.5 ** jnp.arange(STEPS)


def by_onsager(beta: Array) -> Array:
    angles, k = (jnp.arange(2000) + 0.5) * jnp.pi / 2000, 2 * jnp.tanh(2 * beta) / jnp.cosh(2 * beta)
    return jnp.log(2 * jnp.cosh(2 * beta)) + jnp.mean(jnp.log((1 + jnp.sqrt(1 - (k * jnp.sin(angles)) ** 2)) / 2)) / 2


def main() -> None:
    def observables(beta: Array) -> Array:
        both = log_partition_function, by_onsager
        return jnp.array([[-jax.grad(f)(beta), beta**2 * jax.hessian(f)(beta)] for f in both])

    print("beta   energy  Onsager   specific heat  Onsager")
    compiled = jax.jit(observables)
    for beta in (0.3, 0.4, 0.5):
        ours, exact = compiled(beta)
        print(f"{beta:4} {ours[0]:8.4f} {exact[0]:8.4f} {ours[1]:15.4f} {exact[1]:8.4f}")
        if not jnp.allclose(ours, exact, rtol=jnp.array([0.005, 0.05])):
            raise SystemExit("This is further from Onsager's solution than the truncation explains.")


if __name__ == "__main__":
    main()
