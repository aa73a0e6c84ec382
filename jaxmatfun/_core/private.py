"""Every name of JAX's that is private or undocumented. A test tries each on the installed JAX.

None is needed to import the package or to run `expm`. The docstrings say what is lost without one.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import mlir, partial_eval


def flag_context(name: str, value: Any) -> Any:
    """For a flag with no public context manager, where `update` would affect other threads. Trial flags need it."""
    holder: Any = jax.config._value_holders[name]
    return holder(value)


def jet_rules() -> dict[Any, Any]:
    """Without them, `jax.experimental.jet` does not know the primitives."""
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


def check_as_call(primitive: Any) -> None:
    """Let `checkify` run a primitive's `call_jaxpr` in its place. Without that, our functions fail under it."""
    try:
        from jax._src.checkify import Error, checkify_jaxpr, error_checks
    except ImportError:
        return

    def rule(*arguments: Any, call_jaxpr: Any, **_: Any) -> Any:
        # From 0.12.2, a context comes before the error.
        first = next(i for i, argument in enumerate(arguments) if isinstance(argument, Error))
        error, enabled, *operands = arguments[first:]
        return checkify_jaxpr(*arguments[:first], call_jaxpr, enabled, error, *operands)

    error_checks[primitive] = rule


def expand_by(primitive: Any, rule: Callable[..., Any]) -> None:
    """From 0.12.1, JAX expands operations such as `searchsorted` before lowering. A call around one needs a rule."""
    primitive.to_lojax = rule


def varying_axes(aval: Any) -> frozenset[Any]:
    """Those of a `shard_map` over which a type varies. Without it, functions fail there."""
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
    """With attributes for XLA."""
    results = mlir.core_call_lowering(context, *operands, name="kernel", call_jaxpr=body)
    strings: dict[str, Any] = {name: mlir.ir.StringAttr.get(value) for name, value in attributes.items()}
    results[0].owner.attributes["mhlo.frontend_attributes"] = mlir.ir.DictAttr.get(strings)
    return results


def untransformed(function: Callable[[], Any]) -> Any:
    """Its result outside all transformations. Without that, an import under one makes eager calls slower."""
    if not hasattr(jax.core, "eval_context"):
        return function()
    with jax.core.eval_context():
        return function()
