"""A loop whose length depends on the data, and which is differentiable at every order in both modes.

JAX cannot run a `while_loop` backwards. Here the reverse pass is another such loop, which gets each state
by undoing a step, or from checkpoints.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxmatfun._binding import two_way
from jaxmatfun._dense import flow
from jaxmatfun._settings import Settings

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
            return jax.tree.leaves(flow.fori_loop(np.int32(0), count, advance, (state, sums)))

    def pull_back(leaves: Sequence[Array], moving: Sequence[int], cotangents: list[Array]) -> list[Array]:
        count, state, _, constants = jax.tree.unflatten(tree, leaves)
        of_state, of_sums = jax.tree.unflatten(result_tree, cotangents)
        varied = [i - first_constant for i in moving if i >= first_constant]
        with settings.restored():
            totals = [jnp.zeros_like(leaves[first_constant + i]) for i in varied]
            reverse = functools.partial(_by_undoing, undo) if undo else _by_checkpoints
            of_state, totals = reverse(step, varied, count, limit, (state, of_state), totals, (constants, of_sums))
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
            (_, of_state), of_sums = accumulate(moved_step, count, limit, (state, of_state), of_sums, both, moved_undo)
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


def _by_undoing(
    undo: Callable[..., Any],
    step: Step,
    varied: list[int],
    count: Array,
    limit: int,
    start: Any,
    totals: Any,
    fixed: Any,
) -> Any:
    """An undone state has the rounding of all later ones, so what needs no later cotangent is taken on the way up."""

    def up(number: Array, state: Any, fixed: Any) -> Any:
        constants, of_sums = fixed
        _, direct = _pull(lambda *moved: step(number, *moved)[1], varied, state, constants, of_sums)
        return step(number, state, constants)[0], direct

    def down(done: Array, carry: Any, everything: Any) -> Any:
        count, (constants, of_sums) = everything
        number = count - 1 - done

        def through_state(state: Any, moved: Any) -> Any:
            return step(number, state, moved)[0], step(number, state, constants)[1]

        state = undo(number, carry[0], constants)
        of_state, change = _pull(through_state, varied, state, constants, (carry[1], of_sums))
        return (state, of_state), change

    last, totals = accumulate(
        up, count, limit, start[0], totals, fixed, lambda number, state, fixed: undo(number, state, fixed[0])
    )
    (_, of_state), totals = accumulate(down, count, limit, (last, start[1]), totals, (count, fixed))
    return of_state, totals


def _by_checkpoints(
    step: Step, varied: list[int], count: Array, limit: int, start: Any, totals: Any, fixed: Any
) -> Any:
    span = limit if limit <= _ALL_KEPT else math.isqrt(limit - 1) + 1

    def advance(number: Array, state: Any, constants: Any) -> Any:
        return step(constants[0] + number, state, constants[1])[0]

    def leap(segment: Array, state: Any, constants: Any) -> Any:
        return accumulate(
            lambda *xs: (advance(*xs), ()), jnp.asarray(span), span, state, (), (segment * span, constants)
        )[0]

    def one_step(done: Array, of_next: Any, constants: Any) -> Any:
        first, length, states, (constants, of_sums) = constants
        place = length - 1 - done
        return _pull(functools.partial(step, first + place), varied, _at(states, place), constants, (of_next, of_sums))

    def one_segment(first: Array, count: Array, state: Any, of_next: Any, totals: Any, fixed: Any) -> Any:
        length = jnp.minimum(count - first, span)
        states = _record(advance, length, span, state, (first, fixed[0]))
        return accumulate(one_step, length, span, of_next, totals, (first, length, states, fixed))

    if span == limit:
        return one_segment(jnp.zeros_like(count), count, start[0], start[1], totals, fixed)

    def segment_back(done: Array, of_next: Any, constants: Any) -> Any:
        count, checkpoints, fixed, zeros = constants
        segment = (count - 1) // span - done
        return one_segment(segment * span, count, _at(checkpoints, segment), of_next, zeros, fixed)

    segments = (count + span - 1) // span
    checkpoints = _record(leap, segments, span, start[0], fixed[0])
    return accumulate(segment_back, segments, span, start[1], totals, (count, checkpoints, fixed, totals))


def _record(advance: Callable[..., Any], count: Array, limit: int, state: Any, constants: Any) -> Any:
    """The first `count` states, along a new first axis of length `limit`."""

    def step(number: Array, carry: Any, constants: Any) -> Any:
        state = advance(number, carry[0], constants)
        return (
            state,
            jax.tree.map(lambda s, x: lax.dynamic_update_index_in_dim(s, x, number + 1, 0), carry[1], state),
        ), ()

    states = jax.tree.map(lambda x: jnp.broadcast_to(x, (limit, *x.shape)), state)
    return accumulate(step, count - 1, limit, (state, states), (), constants)[0][1]


def _at(states: Any, number: Array) -> Any:
    return jax.tree.map(lambda stack: lax.dynamic_index_in_dim(stack, number, keepdims=False), states)
