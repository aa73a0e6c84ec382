"""Ways to wrap a function that leave its value as it is.

Each takes f, which maps a tuple of vectors near zero to an array, and that array's shape. A loop or a batch also
evaluates f at a decoy of no weight, so that steps or members which are mixed up give a wrong number.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

OFFSETS, WEIGHTS = np.array([2.0**-7, 0]), np.array([0.0, 1])


def _blank(x, shape):
    """Zeros that vary over a `shard_map` as f's result does."""
    return jnp.zeros(shape) + 0 * lax.stop_gradient(x[0][0])


def _moved(x, offset):
    return tuple(each + offset for each in x)


def _stacked(x):
    return _moved(x, OFFSETS[:, None])


def _step(f):
    """Adds f to a total and moves x on, so that neither is constant in the loop."""

    def step(weight, state):
        x, total = state
        return _moved(x, -OFFSETS[0]), total + weight * f(x)

    return step


def _start(x, shape):
    return _moved(x, OFFSETS[0]), _blank(x, shape)


def scan_in_the_carry(f, shape):
    return lambda x: lax.scan(lambda state, weight: (_step(f)(weight, state), None), _start(x, shape), WEIGHTS)[0][1]


def scan_closed_over(f, _):
    """The first argument is the same in each step, so JAX moves the work on it out of the loop."""

    def wrapped(x):
        return lax.scan(lambda _, offset: (None, f((x[0], *_moved(x[1:], offset)))), None, OFFSETS)[1][1]

    return wrapped


def fori_loop(f, shape):
    return lambda x: lax.fori_loop(0, 2, _step(f), _start(x, shape))[1]


def while_loop(f, shape):
    def wrapped(x):
        start = jnp.sum(_blank(x, ())), _start(x, shape)
        return lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, _step(f)(*s)), start)[1][1]

    return wrapped


def cond(f, shape):
    return lambda x: lax.cond(x[0][0] < 1, f, lambda x: _blank(x, shape), x)


def shard_map(f, shape):
    """The first argument differs between the devices, and the others do not."""

    def on_each_device(first, others):
        if len(shape) > 1:
            # f is a derivative already. JAX would sum it over the devices in any argument that they share.
            others = lax.pcast(others, "devices", to="varying")
        return f((first[0], *others))[None]

    mesh, apart = jax.make_mesh((2,), ("devices",), axis_types=(jax.sharding.AxisType.Auto,)), jax.P("devices")
    spread = jax.shard_map(on_each_device, mesh=mesh, in_specs=(apart, jax.P()), out_specs=apart)
    return lambda x: spread(_stacked(x)[0], x[1:])[1]


def custom_root(f, shape):
    """The unknowns are z = x and y = f(z), so that JAX linearises f inside the rule."""

    def wrapped(x):
        def residual(unknowns):
            z, y = unknowns
            return jax.tree.map(jnp.subtract, z, x), y - f(z)

        def tangent_solve(linear, right_side):
            # The Jacobian is the identity but for its lower left block.
            return right_side[0], right_side[1] - linear((right_side[0], jnp.zeros_like(right_side[1])))[1]

        return lax.custom_root(residual, (x, _blank(x, shape)), lambda *_: (x, f(x)), tangent_solve)[1]

    return wrapped


WRAPPERS = {
    "jit": lambda f, _: jax.jit(f),
    "vmap": lambda f, _: lambda x: jax.vmap(f)(_stacked(x))[1],
    "scan_in_the_carry": scan_in_the_carry,
    "scan_closed_over": scan_closed_over,
    "map": lambda f, _: lambda x: lax.map(f, _stacked(x))[1],
    "fori_loop": fori_loop,
    "while_loop": while_loop,
    "cond": cond,
    "checkpoint": lambda f, _: jax.checkpoint(f),
    "shard_map": shard_map,
    "custom_root": custom_root,
}
