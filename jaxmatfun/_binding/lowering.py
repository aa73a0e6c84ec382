"""What the primitives' lowering rules share."""

from collections.abc import Callable, Sequence
from typing import Any

from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxmatfun._binding import placement
from jaxmatfun._dense import cpu
from jaxmatfun._settings import x64_for


def register(primitive: Primitive, rule: Callable[..., Any]) -> None:
    # With a rule of its own, the CPU is also lowered apart in an export for several platforms. Before JAX 0.12,
    # `platform_dependent` alone would lower LAPACK's Schur form for all of them.
    def for_cpu(*arguments: Any, **params: Any) -> Any:
        with cpu.lowering(True):
            return rule(*arguments, **params)

    mlir.register_lowering(primitive, for_cpu, "cpu")
    mlir.register_lowering(primitive, rule)


def lower_untyped(function: Callable[..., list[Array]], context: Any, operands: Sequence[Any]) -> Any:
    function, avals = placement.untyped(function, context.avals_in, context.avals_out)
    with x64_for(avals):
        return mlir.lower_fun(function)(context.replace(avals_in=avals), *operands)


def on_one_device(context: Any) -> bool:
    return getattr(context.module_context.axis_context, "num_devices", None) == 1
