"""A loop whose length depends on the data, and which is differentiable at every order in both modes.

JAX cannot run a `while_loop` backwards. Here the reverse pass is another such loop, which gets each state
by undoing a step, or from checkpoints.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxmatfun._core import loops
from jaxmatfun._core.binding import two_way
from jaxmatfun._core.settings import Settings

# step(number, state, constants) -> the next state, and what to add to the sums. Both are pytrees of inexact arrays.
Step = Callable[[Array, Any, Any], tuple[Any, Any]]
# Up to this many states are simply all kept.
_ALL_KEPT = 64


@custom_vmap
def batch_maximum(count: Array) -> Array:
    """An integer itself, and under `vmap` the batch's largest, so that loops and branches stay unbatched."""
    return count


@batch_maximum.def_vmap
def _batch_maximum_rule(_size: int, _batched: Any, count: Array) -> tuple[Array, bool]:
    return batch_maximum(jnp.max(count, axis=0, initial=0)), False


def accumulate(
    step: Step,
    count: Array,
    limit: int,
    state: Any,
    sums: Any,
    constants: Any,
    undo: Callable[[Array, Any, Any], Any] | None = None,
    pace: loops.Pace = loops.EVERY_STEP,
) -> tuple[Any, Any]:
    """The state and the sums after `count` steps, at most `limit`. The step must close over nothing traced.

    A gradient keeps 2√limit states, or none if undo(number, next state, constants) gives the one before.
    """
    leaves, tree = jax.tree.flatten((jnp.asarray(count, np.int32), state, sums, constants))
    settings, result_tree = Settings.current(), jax.tree.structure((state, sums))
    first_constant = len(leaves) - len(jax.tree.leaves(constants))

    def code(*leaves: Array) -> list[Array]:
        count, state, sums, constants = jax.tree.unflatten(tree, leaves)

        def advance(number: Array, carry: Any) -> Any:
            state, change = step(number, carry[0], constants)
            return state, jax.tree.map(jnp.add, carry[1], change)

        with settings.restored():
            return jax.tree.leaves(loops.fori_loop(np.int32(0), count, advance, (state, sums), pace.within(limit)))

    def pull_back(leaves: Sequence[Array], moving: Sequence[int], cotangents: list[Array]) -> list[Array]:
        count, state, _, constants = jax.tree.unflatten(tree, leaves)
        of_state, of_sums = jax.tree.unflatten(result_tree, cotangents)
        varied = [i - first_constant for i in moving if i >= first_constant]
        with settings.restored():
            totals = [jnp.zeros_like(leaves[first_constant + i]) for i in varied]
            reverse = functools.partial(_by_undoing, undo) if undo else _by_checkpoints
            of_state, totals = reverse(
                _Loop(step, varied, limit, pace), count, state, of_state, totals, _Fixed(constants, of_sums)
            )
        # The count comes first, and never moves.
        carried = jax.tree.leaves((of_state, of_sums))
        return [*(carried[i - 1] for i in moving if i < first_constant), *totals]

    def push_forward(leaves: Sequence[Array], moving: Sequence[int], tangents: list[Array]) -> list[Array]:
        # A loop of this kind again, so that any derivative of it can be taken in turn.
        count, state, _, constants = jax.tree.unflatten(tree, leaves)
        given = dict(zip(moving, tangents, strict=True))
        varied = [i - first_constant for i in moving if i >= first_constant]
        with settings.restored():
            carried = [given[i] if i in given else jnp.zeros_like(leaves[i]) for i in range(1, first_constant)]
            of_state, of_sums = jax.tree.unflatten(result_tree, carried)
            both = constants, [given[first_constant + i] for i in varied]

            def moved_step(number: Array, states: Any, both: Any) -> Any:
                (state, _), (of_state, of_change) = _push(functools.partial(step, number), varied, states, both)
                return (state, of_state), of_change

            moved_undo = undo and (
                lambda number, states, both: _push(functools.partial(undo, number), varied, states, both)
            )
            (_, of_state), of_sums = accumulate(
                moved_step, count, limit, (state, of_state), of_sums, both, moved_undo, pace
            )
        return jax.tree.leaves((of_state, of_sums))

    return jax.tree.unflatten(result_tree, two_way.combine(code, pull_back, push_forward)(*leaves))


def _restricted(
    function: Callable[..., Any], varied: list[int], constants: Any
) -> tuple[Callable[..., Any], list[Array]]:
    """function(state, constants) as one of the state and the varied constants, and those."""
    leaves, tree = jax.tree.flatten(constants)

    def restricted(state: Any, moved: list[Array]) -> Any:
        new = dict(zip(varied, moved, strict=True))
        return function(state, jax.tree.unflatten(tree, [new.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return restricted, [leaves[i] for i in varied]


def _pull(function: Callable[..., Any], varied: list[int], state: Any, constants: Any, cotangent: Any) -> Any:
    """The cotangents of the state and of the varied constants."""
    restricted, moved = _restricted(function, varied, constants)
    return jax.vjp(restricted, state, moved)[1](cotangent)


def _push(function: Callable[..., Any], varied: list[int], states: Any, constants: Any) -> Any:
    """The result and its tangent. The state and the constants each come with their own."""
    restricted, moved = _restricted(function, varied, constants[0])
    return jax.jvp(restricted, (states[0], moved), (states[1], constants[1]))


class _Loop(NamedTuple):
    step: Step
    varied: list[int]  # the places of the constants whose cotangents are wanted
    limit: int
    pace: loops.Pace


class _Fixed(NamedTuple):
    """What no step of the reverse pass changes. Each step's change is added to the sums, so all share one cotangent."""

    constants: Any
    of_sums: Any


def _by_undoing(
    undo: Callable[..., Any], loop: _Loop, count: Array, first: Any, of_last: Any, totals: Any, fixed: _Fixed
) -> Any:
    """The cotangents of the first state and of the varied constants, which are added to `totals`.

    An undone state has the rounding of all later ones. So what the constants give the sums directly, which needs no
    later cotangent, is taken on the way up. The way down takes what they give through the next state.
    """
    step, varied, limit, pace = loop

    def up(number: Array, state: Any, fixed: _Fixed) -> Any:
        _, direct = _pull(lambda *moved: step(number, *moved)[1], varied, state, fixed.constants, fixed.of_sums)
        return step(number, state, fixed.constants)[0], direct

    def undo_up(number: Array, state: Any, fixed: _Fixed) -> Any:
        return undo(number, state, fixed.constants)

    def down(done: Array, later: tuple[Any, Any], counted: tuple[Array, _Fixed]) -> Any:
        (next_state, of_next), (count, fixed) = later, counted
        number = count - 1 - done

        def through_state(state: Any, moved: Any) -> Any:
            return step(number, state, moved)[0], step(number, state, fixed.constants)[1]

        state = undo(number, next_state, fixed.constants)
        of_state, change = _pull(through_state, varied, state, fixed.constants, (of_next, fixed.of_sums))
        return (state, of_state), change

    last, totals = accumulate(up, count, limit, first, totals, fixed, undo_up, pace)
    (_, of_first), totals = accumulate(down, count, limit, (last, of_last), totals, (count, fixed), pace=pace)
    return of_first, totals


class _Recorded(NamedTuple):
    """`length` states, of which the first is that before step number `start`."""

    start: Array
    length: Array
    states: Any


def _by_checkpoints(loop: _Loop, count: Array, first: Any, of_last: Any, totals: Any, fixed: _Fixed) -> Any:
    """What `_by_undoing` gives, for steps that cannot be undone.

    One pass keeps the state at the start of each segment of √limit steps. Then each segment, from the last, is run
    again to keep all its states, and is gone through backwards.
    """
    step, varied, limit, pace = loop
    span = limit if limit <= _ALL_KEPT else math.isqrt(limit - 1) + 1

    def advance(number: Array, state: Any, started: tuple[Array, Any]) -> Any:
        start, constants = started
        return step(start + number, state, constants)[0]

    def leap(segment: Array, state: Any, constants: Any) -> Any:
        started = segment * span, constants
        return accumulate(lambda *xs: (advance(*xs), ()), jnp.asarray(span), span, state, (), started, pace=pace)[0]

    def step_back(done: Array, of_next: Any, known: tuple[_Recorded, _Fixed]) -> Any:
        segment, fixed = known
        place = segment.length - 1 - done
        this_step, state = functools.partial(step, segment.start + place), _at(segment.states, place)
        return _pull(this_step, varied, state, fixed.constants, (of_next, fixed.of_sums))

    def through_segment(start: Array, count: Array, state: Any, of_next: Any, totals: Any, fixed: _Fixed) -> Any:
        length = jnp.minimum(count - start, span)
        segment = _Recorded(start, length, _record(advance, length, span, state, (start, fixed.constants), pace))
        return accumulate(step_back, length, span, of_next, totals, (segment, fixed), pace=pace)

    if span == limit:
        return through_segment(jnp.zeros_like(count), count, first, of_last, totals, fixed)

    def segment_back(done: Array, of_next: Any, known: tuple[Array, Any, Any, _Fixed]) -> Any:
        count, checkpoints, zeros, fixed = known
        segment = (count - 1) // span - done
        return through_segment(segment * span, count, _at(checkpoints, segment), of_next, zeros, fixed)

    segments = (count + span - 1) // span
    checkpoints = _record(leap, segments, span, first, fixed.constants, loops.EVERY_STEP)
    return accumulate(segment_back, segments, span, of_last, totals, (count, checkpoints, totals, fixed))


def _record(advance: Callable[..., Any], count: Array, limit: int, state: Any, constants: Any, pace: loops.Pace) -> Any:
    """The first `count` states, along a new first axis of length `limit`."""

    def step(number: Array, carry: Any, constants: Any) -> Any:
        state = advance(number, carry[0], constants)
        return (
            state,
            jax.tree.map(lambda s, x: lax.dynamic_update_index_in_dim(s, x, number + 1, 0), carry[1], state),
        ), ()

    states = jax.tree.map(lambda x: jnp.broadcast_to(x, (limit, *x.shape)), state)
    return accumulate(step, count - 1, limit, (state, states), (), constants, pace=pace)[0][1]


def _at(states: Any, number: Array) -> Any:
    return jax.tree.map(lambda stack: lax.dynamic_index_in_dim(stack, number, keepdims=False), states)
