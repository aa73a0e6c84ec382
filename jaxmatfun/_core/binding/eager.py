"""Calls outside `jit`, which compile a rare branch only when their input needs it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

from jaxmatfun._core import private, rare

Result = TypeVar("Result")

_UNTRANSFORMED = private.untransformed(get_opaque_trace_state)


def lazily_compiled(*static: str) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """`jax.jit` for a function that is little more than binds of the primitives.

    Under a transformation it is not compiled as a whole. If that one is eager, as a bare `jax.grad` is, each bind
    then comes back here with numbers. The same holds under `jax.disable_jit`, as a bind turns `jit` on again.
    """

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        @functools.wraps(function)
        def without_rare_branches(*arguments: Any, **options: Any) -> Any:
            return rare.hopefully(lambda: function(*arguments, **options))

        hopeful, whole = (jax.jit(each, static_argnames=static) for each in (without_rare_branches, function))

        @functools.wraps(function)
        def call(*arguments: Any, **options: Any) -> Result:
            # These flags would stop at a hopeful result that is about to be mended.
            if jax.debug_nans.value or jax.debug_infs.value:
                return whole(*arguments, **options)
            is_jit_off = jax.config.jax_disable_jit  # type: ignore[attr-defined]
            if is_jit_off or get_opaque_trace_state() != _UNTRANSFORMED or rare.is_hopeful():
                return function(*arguments, **options)
            result, missed = hopeful(*arguments, **options)
            return whole(*arguments, **options) if missed else result

        return call

    return decorate
