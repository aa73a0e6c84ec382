"""What the primitives' lowering rules share."""

from collections.abc import Callable, Sequence
from typing import Any

from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxmatfun._binding import merging, placement
from jaxmatfun._dense import cpu, kernels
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


def lower_tuned(
    function: Callable[..., list[Array]], context: Any, operands: Sequence[Any], *, in_chunks_of: Any = None
) -> Any:
    """`lower_untyped`, with what makes small matrices fast on one CPU device. `in_chunks_of` is the matrix's type."""
    # An export may be run by any other release of XLA, and its sizes may be symbols.
    if not (cpu.lowering.value and on_one_device(context)) or context.module_context.lowering_parameters.for_export:
        return lower_untyped(function, context, operands)
    if in_chunks_of is not None:
        elementwise = kernels.is_many_tiny(in_chunks_of.shape, kernels.TINY_PRODUCT)
        function = cpu.in_chunks(function, in_chunks_of, context.avals_out, elementwise=elementwise)
    with cpu.merging(True):
        return lower_untyped(merging.merged(function), context, operands)


def on_one_device(context: Any) -> bool:
    return getattr(context.module_context.axis_context, "num_devices", None) == 1
