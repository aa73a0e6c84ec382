"""Fewer waits of an accelerator's host, which reads each test of a loop whose length is not known."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxmatfun._backend import cpu

State = TypeVar("State")

# Up to this size a product takes a GPU no longer than a wait does, about ten microseconds.
_LARGEST = 512
# It divides the bits of every dtype. Twice as many would take 65536 points.
_BITS_AT_ONCE = 8


def while_loop(is_open: Callable[[State], Any], advance: Callable[[State], State], start: State, usual: int) -> State:
    """An accelerator takes the usual number of steps untested. A step too many must change nothing that is read."""
    if usual and max(max(jnp.shape(x)[-2:], default=0) for x in jax.tree.leaves(start)) <= _LARGEST:
        first = jax.tree.map(jnp.asarray, start)
        start = cpu.or_elsewhere(lambda: first, lambda: lax.fori_loop(0, usual, lambda _, state: advance(state), first))
    return lax.while_loop(is_open, advance, start)


def in_sections(search: Callable[[int], State]) -> State:
    """search(bits), which finds that many bits in each round. An accelerator tests many points for the cost of one."""
    return lax.platform_dependent(cpu=lambda: search(1), default=lambda: search(_BITS_AT_ONCE))
