"""The undocumented names of JAX's that the package reads, and life without them."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from jax.extend.core import get_opaque_trace_state

import jaxmatfun as jmf
from jaxmatfun._core import private
from jaxmatfun._core.backend import choice
from jaxmatfun._core.binding import primitive
from tests.support.accelerator import about_the_cpu
from tests.support.helpers import assert_close


def test_a_flag_can_be_set_in_a_context():
    with private.flag_context("jax_debug_nans", True):
        assert jax.config.values["jax_debug_nans"]
    assert not jax.config.values["jax_debug_nans"]


def test_jet_has_our_rules():
    assert primitive.block_row_p in private.jet_rules()


def test_a_tracer_tells_its_trace():
    found = []
    jax.make_jaxpr(lambda x, y: jax.jvp(lambda z: found.extend(map(private.trace_of, (x, y, z))), (x,), (y,)))(1.0, 1.0)
    assert found[0] is found[1] is not found[2]


def test_a_custom_rule_can_be_traced():
    (equation,) = jax.make_jaxpr(jax.nn.relu)(1.0).eqns
    assert private.rule_of(equation.params).call_wrapped(False)[2] == [False]


def test_checkify_runs_the_code_of_our_calls():
    assert "expm" in checkify.checkify(jmf.expm)(np.full((1, 1), np.nan))[0].get()


def test_our_calls_may_hold_operations_that_jax_expands():
    def line(x):
        return jnp.interp(x, jnp.array([0.0, 1, 4]), jnp.array([0.0, 0, 6]))

    a = np.array([[2, 0.5], [0.5, 3]])
    assert_close(jax.jit(lambda a: jmf.funm(a, line, hermitian=True))(a), 2 * a - 2 * np.eye(2))
    assert_close(jax.jit(lambda e: jmf.taylor(line, [a, e])[1])(a), 2 * a * np.eye(2))


@about_the_cpu
def test_types_tell_what_varies():
    def axes(x):
        assert private.varying_axes(jax.typeof(x)) == {"x"}
        assert not private.varying_axes(private.with_varying_axes(jax.typeof(x), frozenset()))
        return x

    mesh = jax.make_mesh((4,), ("x",), axis_types=(jax.sharding.AxisType.Auto,))
    jax.eval_shape(jax.shard_map(axes, mesh=mesh, in_specs=jax.P("x"), out_specs=jax.P("x")), jnp.ones(4))


def test_kernels_are_merged_on_the_native_back_end():
    text = jax.jit(jmf.cosm).lower(np.eye(3)).as_text()
    # No flag of the package's is asked: on a jaxlib that it does not know, or without a name that it reads, this fails.
    assert ("xla_cpu_small_call" in text) == ("@jaxmatfun_" in text) == choice.has_kernels()


def test_a_transformation_can_be_left():
    outside, found = get_opaque_trace_state(), []
    jax.make_jaxpr(lambda: found.append(private.untransformed(get_opaque_trace_state)))()
    assert found == [outside]


def test_the_exponential_runs_without_them():
    code = """
import sys, jax, jax.interpreters.mlir, jax.interpreters.partial_eval
sys.modules["jax.experimental.jet"] = sys.modules["jax.experimental.sparse"] = None
del jax.interpreters.mlir.core_call_lowering, jax.interpreters.partial_eval.dce_jaxpr
import jaxmatfun
assert abs(jax.grad(lambda t: jaxmatfun.expm([[t]])[0, 0])(1.0) - 2.7182818) < 1e-6
"""
    subprocess.run([sys.executable, "-c", code], check=True)
