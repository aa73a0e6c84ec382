"""Every name of JAX's that the package uses and JAX's reference does not list. Check these first on a new release.

What is left outside is the content of a jaxpr: the names of JAX's primitives and of their parameters.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.core import ShapedArray, Tracer, eval_jaxpr
from jax.extend import core
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import sdy, stablehlo
from jax.interpreters import mlir, partial_eval
from jax.interpreters.ad import (
    Zero,
    deflinear2,
    instantiate_zeros,
    is_undefined_primal,
    primitive_jvps,
    primitive_transposes,
)
from jax.interpreters.batching import bdim_at_front, fancy_primitive_batchers
from jax.interpreters.mlir import lower_fun, register_lowering

# What it takes to give a primitive its rules. Nothing works without these names, or the functions of this first group.
__all__ = [
    "ShapedArray",
    "Tracer",
    "Zero",
    "bdim_at_front",
    "deflinear2",
    "eval_jaxpr",
    "fancy_primitive_batchers",
    "instantiate_zeros",
    "is_undefined_primal",
    "lower_fun",
    "primitive_jvps",
    "primitive_transposes",
    "register_lowering",
]


def tangent_type(aval: Any) -> Any:
    return aval.to_tangent_aval()


def names_of(axis: Any) -> dict[str, Any]:
    """The arguments of `jax.vmap` that name the axis which a batching rule was given."""
    return {"axis_name": axis.name, "spmd_axis_name": axis.spmd_name}


def types_of(context: Any) -> tuple[Sequence[Any], Sequence[Any]]:
    """The operands' types and the results', from a lowering rule's context."""
    return context.avals_in, context.avals_out


def with_operands(context: Any, types: Sequence[Any]) -> Any:
    return context.replace(avals_in=types)


def is_export(context: Any) -> bool:
    return context.module_context.lowering_parameters.for_export


def platforms_of_program(context: Any) -> tuple[str, ...]:
    """Those of the whole program, which may differ from an operation's own under `compute_on`."""
    return tuple(context.module_context.platforms)


def device_count(context: Any) -> int | None:
    """None inside a `shard_map`, and wherever the program's devices are not known."""
    return getattr(context.module_context.axis_context, "num_devices", None)


def bind_again(equation: Any, operands: Sequence[Any]) -> Any:
    """Runs an equation of a jaxpr on these operands."""
    return equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))


def context_of(equation: Any) -> Any:
    """A context manager for the settings under which an equation was traced."""
    return equation.ctx.manager


def platforms_of(params: dict[str, Any]) -> Any:
    """For a `cond` that `lax.platform_dependent` has made, each branch's platforms. Otherwise None."""
    return params.get("branches_platforms")


def flag(name: str, default: Any = None) -> Any:
    return jax.config.values.get(name, default)


# The rest serve one feature each, and the docstrings say which. None is needed to import the package or to run `expm`.


def runtime_of(device: Any) -> str:
    """The version of a device's runtime, for a bug report."""
    return getattr(device.client, "platform_version", "unknown")


def code_of_new_custom_vjp(params: dict[str, Any]) -> Callable[..., list[Any]] | None:
    """The function behind a `custom_vjp` call under the flag `jax_custom_vjp3`. Forward mode needs it."""
    call: Any = params.get("_prim")
    if type(call).__name__ != "CustomVJPTraced":
        return None
    return lambda *operands: jax.tree.leaves(call.expand(*jax.tree.unflatten(call.in_tree, operands)))


def without_passing_on_its_sharding(value: Any) -> Any:
    """A lowered value whose sharding XLA keeps from its users. Without it, a sharded Hermitian matrix is gathered."""
    if not flag("jax_use_shardy_partitioner", True):
        return value
    no_direction = ir.IntegerAttr.get(ir.IntegerType.get_signless(32), 0)
    return sdy.PropagationBarrierOp(value, no_direction).result


def behind_a_barrier(value: Any) -> Any:
    """A lowered value that XLA cannot see through. Merged kernels need it."""
    return stablehlo.OptimizationBarrierOp([value]).results[0]


def flag_context(name: str, value: Any) -> Any:
    """A context for a flag that has none, where `update` would affect other threads. JAX's trial flags need it."""
    holder: Any = jax.config._value_holders[name]
    return holder(value)


def jet_rules() -> dict[Any, Any]:
    """The table of rules of `jax.experimental.jet`. Without it, that does not know our primitives."""
    try:
        from jax.experimental.jet import jet_rules as rules
    except ImportError:
        return {}
    return rules


def trace_of(tracer: Any) -> Any:
    """A custom rule that closes over traced values needs it."""
    return tracer._trace


def rule_of(params: dict[str, Any]) -> Any:
    """The lazily traced rule of a `custom_jvp` call. A function with one needs it, to be run on power series."""
    return params["jvp_jaxpr_fun"]


def check_as_call(primitive: Any, code: Callable[..., Any]) -> None:
    """Let `checkify` run the jaxpr code(*operands, **params) for a primitive. Without that, ours fail under it."""
    try:
        from jax._src.checkify import Error, checkify_jaxpr, error_checks
    except ImportError:
        return

    def rule(*arguments: Any, **params: Any) -> Any:
        # From 0.12.2, a context comes before the error.
        first = next(i for i, argument in enumerate(arguments) if isinstance(argument, Error))
        error, enabled, *operands = arguments[first:]
        return checkify_jaxpr(*arguments[:first], code(*operands, **params), enabled, error, *operands)

    error_checks[primitive] = rule


def expand_by(primitive: Any, rule: Callable[..., Any]) -> None:
    """From 0.12.1, JAX expands operations such as `searchsorted` before lowering. A call around one needs a rule."""
    primitive.to_lojax = rule


def varying_axes(aval: Any) -> frozenset[Any]:
    """The axes of a `shard_map` over which a type varies. Without them, our functions fail there."""
    return getattr(getattr(aval, "manual_axis_type", None), "varying", frozenset())


def with_varying_axes(aval: Any, axes: frozenset[Any]) -> Any:
    if axes == varying_axes(aval):
        return aval
    return aval.update(manual_axis_type=type(aval.manual_axis_type)(varying=axes))


def can_merge_kernels() -> bool:
    """Whether the next two work. Without them, small matrices are slower on the CPU."""
    return hasattr(partial_eval, "dce_jaxpr") and hasattr(mlir, "core_call_lowering")


def pruned(jaxpr: Any) -> Any:
    return partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]


def lower_call(context: Any, operands: Sequence[Any], body: core.ClosedJaxpr, attributes: dict[str, str]) -> Any:
    """Lowers a call of this body, with attributes for XLA."""
    results = mlir.core_call_lowering(context, *operands, name="kernel", call_jaxpr=body)
    strings: dict[str, Any] = {name: ir.StringAttr.get(value) for name, value in attributes.items()}
    results[0].owner.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(strings)
    return results


def untransformed(function: Callable[[], Any]) -> Any:
    """Calls a function outside all transformations. Without that, an import under one makes eager calls slower."""
    if not hasattr(jax.core, "eval_context"):
        return function()
    with jax.core.eval_context():
        return function()
