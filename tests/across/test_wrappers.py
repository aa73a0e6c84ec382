"""Named cases of a derivative inside a wrapper. `test_table.py` crosses the wrappers with each mechanism."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.jet import jet

import jaxmatfun as jmf
from jaxmatfun import quantum
from tests.across.table.calls import CALLS
from tests.support.accelerator import about_the_cpu
from tests.support.helpers import assert_close


def mapped(f):
    return lambda x: lax.map(f, x[None])[0]


def squared_trace(x):
    return jmf.trace_funm(x * jnp.eye(2), jnp.exp, hermitian=True) ** 2


def test_a_hessian_through_a_loop_keeps_the_rule_of_a_trace():
    assert_close(jax.hessian(mapped(squared_trace))(jnp.zeros(())), np.array(16.0))


def test_jet_keeps_it_too():
    assert_close(np.array(jet(squared_trace, (0.0,), ([1.0, 0.0, 0.0],))[1]), np.array([8.0, 16, 32]))


def test_two_gradients_through_a_checkpointed_loop_over_a_condition_number():
    # That of the exponential at the number x³ is x³.
    f = jax.checkpoint(mapped(lambda x: jmf.cond(jmf.expm, x.reshape(1, 1) ** 3)))
    assert_close(jax.jit(jax.grad(jax.grad(f)))(jnp.array(0.5)), np.array(3.0))


def charge(bias, repulsion=lambda p: 2 * p):
    def fock(p):
        return jnp.array([[bias, -1], [-1, -bias]]) + jnp.diag(repulsion(jnp.diag(p)))

    return quantum.self_consistent_density(fock, jnp.eye(2) / 2, n_occupied=1).density[0, 0]


def test_a_rule_knows_the_name_of_a_mapped_axis():
    # Both members feel their mean density. Without a repulsion the slope is -1/2, and the mean's is screened to -1/4.
    both = jax.vmap(lambda bias: charge(bias, lambda p: 2 * lax.pmean(p, "spin")), axis_name="spin")
    assert_close(jax.jit(lambda: jax.jvp(both, (np.zeros(2),), (np.ones(2),))[1])(), np.full(2, -0.25))


def test_fock_may_read_a_reference():
    def with_reference(bias):
        strength = jax.new_ref(jnp.array(2.0))
        return charge(bias, lambda p: strength[...] * p)

    assert_close(jax.jit(jax.grad(with_reference))(0.0), np.array(-0.25))


@pytest.mark.ci
@pytest.mark.parametrize(
    ("row", "argument"), [("taylor", "B"), ("cond", "w"), ("self_consistent_density", "H"), ("solve_sylvester", "Q")]
)
@about_the_cpu
def test_any_one_argument_may_differ_between_devices(row, argument):
    call, mesh = CALLS[row], jax.make_mesh((2,), ("x",), axis_types=(jax.sharding.AxisType.Auto,))
    both = np.stack([call.arguments[argument], 1.1 * call.arguments[argument]])

    def last_output(x):
        return jax.tree.leaves(call.function(**call.arguments | {argument: x[0]}))[-1][None]

    spread = jax.jit(jax.shard_map(last_output, mesh=mesh, in_specs=jax.P("x"), out_specs=jax.P("x")))
    assert_close(spread(both)[1:], jax.jit(last_output)(both[1:]))
