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

Result = TypeVar("Result")


class _Hope(NamedTuple):
    trace: Any
    missed: list[Array]


_hope: contextvars.ContextVar[_Hope | None] = contextvars.ContextVar("hope", default=None)


def branch(needed: Array, mended: Callable[[], Result], ordinary: Result) -> Result:
    """`mended()` if any member needs it, and otherwise `ordinary`."""
    if is_hopeful():
        report(needed)
        return ordinary
    return lax.cond(jnp.any(needed), mended, lambda: ordinary)


def all_in_one(function: Callable[[], Result]) -> Result:
    """function(), with one conditional for all of its rare branches. That saves waits, but compiles the rest twice."""
    ordinary, missed = hopefully(function)
    return branch(missed, function, ordinary)


def hopefully(function: Callable[[], Result]) -> tuple[Result, Array]:
    """The result without the rare branches, and whether one was needed, which voids it."""
    hope = _Hope(get_opaque_trace_state(), [])
    token = _hope.set(hope)
    try:
        result = function()
    finally:
        _hope.reset(token)
    # Flags of one shape are joined first, as a GPU takes two kernels to reduce an array.
    by_shape: dict[Any, Array] = {(): jnp.zeros((), bool)}
    for flags in hope.missed:
        by_shape[flags.shape] = by_shape[flags.shape] | flags if flags.shape in by_shape else flags
    return result, functools.reduce(jnp.logical_or, map(jnp.any, by_shape.values()))


def is_hopeful() -> bool:
    """Whether rare branches are being left out here. Inside a loop or a transformation they never are, as no flag could
    get out.
    """
    return (hope := _hope.get()) is not None and hope.trace == get_opaque_trace_state()


def report(needed: Array) -> None:
    hope = _hope.get()
    assert hope is not None
    hope.missed.append(jnp.asarray(needed))
