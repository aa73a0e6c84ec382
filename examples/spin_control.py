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
MOST_STEPS, TOLERANCE = 60, 1e-4


def cost(pulse: jax.Array) -> jax.Array:
    def evolve(state: jax.Array, drive: jax.Array) -> tuple[jax.Array, None]:
        def hamiltonian(x: jax.Array) -> jax.Array:
            return ISING * x + drive * sum(x.reshape(-1, 2, 2**i)[:, ::-1].ravel() for i in range(SPINS))

        return jmf.expm_multiply(hamiltonian, state, -1j * DURATION / SEGMENTS, hermitian=True), None

    final, _ = jax.lax.scan(evolve, jnp.zeros(2**SPINS, complex).at[0].set(1), pulse)
    return -jnp.log(jnp.abs(final[-1]) ** 2) + POWER_PRICE * jnp.sum(pulse**2)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    optimiser, pulse = optax.lbfgs(), jnp.array([2.4, 1.0, -0.3, 0.0])

    @jax.jit
    def improve(pulse: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState]:
        value, gradient = optax.value_and_grad_from_state(cost)(pulse, state=state)
        updates, state = optimiser.update(gradient, state, pulse, value=value, grad=gradient, value_fn=cost)
        return pulse + updates, state

    # With the types that the step returns, so that it is compiled once.
    state = jax.tree.map(np.asarray, optimiser.init(pulse))
    for step in range(MOST_STEPS):
        pulse, state = improve(pulse, state)
        slope = jnp.linalg.norm(optax.tree.get(state, "grad"))
        print(f"step {step:2}: cost {optax.tree.get(state, 'value'):.6f}, gradient {slope:.1e}")
        if slope < TOLERANCE:
            break
    else:
        raise SystemExit("The optimiser did not converge.")
    product = jax.jit(lambda direction: jax.jvp(jax.grad(cost), (pulse,), (direction,))[1])
    print("pulse", pulse.round(3))
    print("curvatures", np.linalg.eigvalsh([product(direction) for direction in np.eye(SEGMENTS)]).round(3))


if __name__ == "__main__":
    main()
