"""Branches that ordinary input never takes.

Under `jit` each is a conditional for the whole batch. An eager call sees numbers, so it first runs a hopeful program,
which leaves the branches out and reports whether one was needed. Only then are they traced and compiled.
"""

import contextvars
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import get_opaque_trace_state

from jaxmatfun._core.backend import choice, native

Result = TypeVar("Result")


class _Hope(NamedTuple):
    trace: Any
    missed: list[Array]


_hope: contextvars.ContextVar[_Hope | None] = contextvars.ContextVar("hope", default=None)
# Whether a caller has joined the rare branches already.
_is_joined = contextvars.ContextVar("is_joined", default=False)


def branch(needed: Array | bool, mended: Callable[[], Result], ordinary: Result) -> Result:
    """`mended()` if any member needs it, and otherwise `ordinary`."""
    if is_hopeful():
        report(needed)
        return ordinary
    return lax.cond(jnp.any(needed), mended, lambda: ordinary)


def if_dear(a: Array, needed: Array, mended: Callable[[], Result], ordinary: Result) -> Result:
    """`branch` within a rare branch, for work that does no harm. On small matrices it is not worth a test."""
    return mended() if native.takes(a) else branch(needed, mended, ordinary)


def with_one_wait(function: Callable[..., Result]) -> Callable[..., Result]:
    """The function, with one conditional for all of its rare branches on an accelerator. The rest compiles twice."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Result:
        if _is_joined.get() or not choice.is_accelerator():
            return function(*arguments, **options)
        whole, token = functools.partial(function, *arguments, **options), _is_joined.set(True)
        try:
            ordinary, missed = hopefully(whole)
            return ordinary if missed is False else branch(missed, whole, ordinary)
        finally:
            _is_joined.reset(token)

    return call


def hopefully(function: Callable[[], Result]) -> tuple[Result, Array | bool]:
    """The result without the rare branches, and whether one was needed, which voids it."""
    hope = _Hope(get_opaque_trace_state(), [])
    token = _hope.set(hope)
    try:
        result = function()
    finally:
        _hope.reset(token)
    # Flags of one shape are joined first, as a GPU takes two kernels to reduce an array.
    by_shape: dict[Any, Array] = {}
    for flags in hope.missed:
        by_shape[flags.shape] = by_shape[flags.shape] | flags if flags.shape in by_shape else flags
    return result, functools.reduce(jnp.logical_or, map(jnp.any, by_shape.values())) if by_shape else False


def is_hopeful() -> bool:
    """Whether rare branches are being left out here. Inside a loop or a transformation they never are, as no flag could
    get out.
    """
    return (hope := _hope.get()) is not None and hope.trace == get_opaque_trace_state()


def report(needed: Array | bool) -> None:
    hope = _hope.get()
    assert hope is not None
    hope.missed.append(jnp.asarray(needed))
