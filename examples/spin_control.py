"""A pulse that flips a chain of 14 coupled spins, and the curvature of the infidelity at the optimum."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxmatfun as jmf

SPINS, SEGMENTS, DURATION, COUPLING = 14, 4, 2.0, 0.3
STATES = np.arange(2**SPINS)
SIGNS = 1 - 2 * (STATES >> np.arange(SPINS)[:, None] & 1)
ISING = COUPLING * np.sum(SIGNS[1:] * SIGNS[:-1], axis=0)
# A price on the pulse's power makes the optimum unique.
POWER_PRICE = 0.01


def cost(pulse: jax.Array) -> jax.Array:
    def evolve(state: jax.Array, drive: jax.Array) -> tuple[jax.Array, None]:
        def hamiltonian(x: jax.Array) -> jax.Array:
            return ISING * x + drive * sum(x.reshape(-1, 2, 2**i)[:, ::-1].ravel() for i in range(SPINS))

        return jmf.expm_multiply(hamiltonian, state, -1j * DURATION / SEGMENTS, hermitian=True), None

    final, _ = jax.lax.scan(evolve, jnp.zeros(2**SPINS, complex).at[0].set(1), pulse)
    return -jnp.log(jnp.abs(final[-1]) ** 2) + POWER_PRICE * jnp.sum(pulse**2)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    optimiser, pulse = optax.adam(optax.cosine_decay_schedule(0.15, 50), b1=0.6), jnp.array([1.5, 1.0, 0.5, 0.2])
    moments, with_gradient = optimiser.init(pulse), jax.jit(jax.value_and_grad(cost))
    for step in range(50):
        value, gradient = with_gradient(pulse)
        updates, moments = optimiser.update(gradient, moments)
        pulse = optax.apply_updates(pulse, updates)
        if step % 10 == 0 or step == 49:
            print(f"step {step:2}: cost {value:.4f}, gradient {jnp.linalg.norm(gradient):.1e}")
    product = jax.jit(lambda direction: jax.jvp(jax.grad(cost), (pulse,), (direction,))[1])
    print("pulse", pulse.round(3))
    print("curvatures", np.linalg.eigvalsh([product(direction) for direction in np.eye(SEGMENTS)]).round(3))


if __name__ == "__main__":
    main()
