"""Calls outside `jit`. They keep a bounded number of programs, and compile a rare branch only when input needs it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

from jaxmatfun._core import private, rare

Result = TypeVar("Result")

_UNTRANSFORMED = private.untransformed(get_opaque_trace_state)
# The most static arguments, such as a user's f, for which one function keeps its programs. Each takes a few megabytes.
_MOST_KEPT = 128


def bounded_jit(*static: str) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """`jax.jit` that forgets the programs that were not used for longest. Static arguments are passed by name.

    JAX keeps thousands for as long as the function lives, and a closure over a changing number makes a new one each
    time. So each set of static arguments gets a function of its own. What is static in a pytree counts too.
    """

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        @functools.lru_cache(maxsize=_MOST_KEPT)
        def compiled(_tree: Any, **fixed: Any) -> Callable[..., Result]:
            return jax.jit(functools.wraps(function)(functools.partial(function, **fixed)))

        @functools.wraps(function)
        def call(*arguments: Any, **options: Any) -> Result:
            fixed = {name: options.pop(name) for name in static if name in options}
            return compiled(jax.tree.structure(arguments), **fixed)(*arguments, **options)

        return call

    return decorate


def lazily_compiled(*static: str) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """`jax.jit` for a function that is little more than binds of the primitives.

    Under a transformation it is not compiled as a whole. If that one is eager, as a bare `jax.grad` is, each bind
    then comes back here with numbers. The same holds under `jax.disable_jit`, as a bind turns `jit` on again.
    """

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        @functools.wraps(function)
        def without_rare_branches(*arguments: Any, **options: Any) -> Any:
            return rare.hopefully(lambda: function(*arguments, **options))

        hopeful, whole = bounded_jit(*static)(without_rare_branches), bounded_jit(*static)(function)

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
