"""Every loop of the package. These are JAX's own, with two additions.

- `vmap` over an Explicit mesh axis fails on a loop's state that belongs to no mesh, as a constant does. So states are
  put on the mesh.
- An accelerator's host waits for each test of a loop whose length is not known. A `Pace` makes those tests rarer.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun
from jax.sharding import PartitionSpec

from jaxmatfun._core import private
from jaxmatfun._core.backend import cpu

State = TypeVar("State")

# Up to this size a product of matrices takes a GPU no longer than a wait does, about ten microseconds.
_LARGEST_QUICK_MATRIX = 512
# The bits that an accelerator finds in one round of a search. It divides those of every dtype, and twice as many would
# take 65536 points.
BITS_AT_ONCE = 8


class Pace(NamedTuple):
    """When an accelerator tests a loop: after the `usual` number of steps, and then after every `stride` more.

    With a stride of one, the steps past the loop's end are kept, so they must change nothing that is read. With any
    other they are thrown away, which takes a pass over the state. The CPU tests before every step.
    """

    usual: int = 0
    stride: int = 1  # zero if the loop has ended by then

    def within(self, limit: int) -> "Pace":
        """This pace, for a loop that never takes more than `limit` steps."""
        return Pace(limit, 0) if self.stride != 1 and self.usual >= limit else self


EVERY_STEP = Pace()


def usually(steps: int, matrices: Any) -> Pace:
    """The pace of an iteration on these matrices. Large ones are always tested, as a step costs more than a wait."""
    size = max(max(jnp.shape(x)[-2:], default=0) for x in jax.tree.leaves(matrices))
    return Pace(steps) if size <= _LARGEST_QUICK_MATRIX else EVERY_STEP


def while_loop(
    is_open: Callable[[State], Any], advance: Callable[[State], State], start: State, pace: Pace = EVERY_STEP
) -> State:
    def until_closed(advance: Callable[[State], State], start: State) -> State:
        return lax.while_loop(is_open, lambda state: on_mesh(advance(state)), on_mesh(start))

    def untested(count: int, advance: Callable[[State], State], start: State) -> State:
        return fori_loop(0, count, lambda _, state: advance(state), start) if count else start

    if pace == EVERY_STEP:
        return until_closed(advance, start)
    first = jax.tree.map(jnp.asarray, start)
    if pace.stride == 1:
        return until_closed(advance, cpu.or_elsewhere(lambda: first, lambda: untested(pace.usual, advance, first)))
    step = jax.jit(advance)  # so that the three loops below share one trace of it

    @jax.jit
    def if_open(state: State) -> State:
        return jax.tree.map(functools.partial(jnp.where, is_open(state)), step(state), state)

    def in_strides() -> State:
        state = untested(pace.usual, if_open, first)
        return until_closed(functools.partial(untested, pace.stride, if_open), state) if pace.stride else state

    return cpu.or_elsewhere(lambda: until_closed(step, first), in_strides)


def fori_loop(
    low: Any, high: Any, advance: Callable[[Array, State], State], start: State, pace: Pace = EVERY_STEP
) -> State:
    def typed(number: Any, state: State) -> State:
        """Between bounds that it knows, JAX counts with a Python integer, whatever their dtype."""
        return advance(number if isinstance(high, int) else jnp.asarray(number, jnp.result_type(high)), state)

    if pace == EVERY_STEP:
        low = on_mesh(low) if isinstance(high, private.Tracer) else low
        return lax.fori_loop(low, high, typed, on_mesh(start))
    numbered = jnp.asarray(low, jnp.result_type(high)), start
    return while_loop(lambda loop: loop[0] < high, lambda loop: (loop[0] + 1, advance(*loop)), numbered, pace)[1]


def repeat(step: Callable[[State, Array], State], start: State, counts: Array, usual: int = 0) -> State:
    """Run step(state, steps left) as often as the batch needs. It must keep a matrix that has none left."""
    return fori_loop(
        jnp.zeros((), counts.dtype),
        jnp.max(counts),
        lambda done, state: step(state, counts - done),
        start,
        usually(usual, start),
    )


def scan(advance: Callable[[State, Any], tuple[State, Any]], start: State, *xs: Any, **options: Any) -> Any:
    return lax.scan(advance, on_mesh(start), *xs, **options)


def for_each(function: Callable[[Any], Any], xs: Any) -> Any:
    """The stacked results for each slice along the first axis, from one trace of the function."""
    return scan(lambda _, x: ((), function(x)), (), xs)[1]


def in_sections(search: Callable[[int], State]) -> State:
    """search(bits), which finds that many bits in each round. An accelerator tests many points for the cost of one."""
    return lax.platform_dependent(cpu=lambda: search(1), default=lambda: search(BITS_AT_ONCE))


def traced_once(function: Callable[..., State], *arguments: Any) -> tuple[Callable[..., State], State]:
    """The function for arguments like these, and zeros like its result, from which a loop that calls it can start."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)

    def call(*arguments: Any) -> State:
        result: State = jax.tree.unflatten(
            jax.tree.structure(shapes), jaxpr_as_fun(traced)(*jax.tree.leaves(arguments))
        )
        return result

    return call, jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)


def on_mesh(state: State) -> State:
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return state
    return jax.tree.map(
        lambda x: jax.sharding.reshard(x, PartitionSpec()) if jax.typeof(x).sharding.mesh.empty else x, state
    )
