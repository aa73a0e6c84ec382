"""What the primitive asks of an algorithm, and how it runs one."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._rows.row import Block, Row, plus
from jaxmatfun._rows.series import Box, Series
from jaxmatfun._rows.table import Index, join, make_table, partner, subtract

MATRIX = 0
_POINT = Box(())


class Label(NamedTuple):
    """Names an operand or a result: one block of the matrix (slot 0) or of a parameter (slot 1, 2, ...)."""

    slot: int
    block: Index


@dataclasses.dataclass(frozen=True)
class Parameters:
    """What f depends on beside its argument. As they vary, f becomes a series of functions."""

    bases: tuple[Array, ...]  # each starts with the row's batch axes
    values: tuple[Any, ...]  # the same, as a `Series` over the box where it varies
    box: Box = _POINT
    shifts: tuple[int, ...] = (0,)  # the positions in the box of the terms that are wanted

    @property
    def vary(self) -> bool:
        return self.box.size > 1


# function(x, *frozen) maps the row of A(x) to that of f(A(x)), for a primary matrix function f. It is
# hashable, and never differentiated, so it may loop for as long as it needs. `frozen` is work on A alone.
Function = Callable[..., Row]


@runtime_checkable
class Family(Hashable, Protocol):
    """The same for an f with parameters. It must be transposable in their terms above the first."""

    def expand(self, x: Row, parameters: Parameters, /, *frozen: Any) -> list[Row]:
        """For each shift, the row of that term of f's series."""


# One that has a true attribute `in_eigenbasis` multiplies few rows.
Algorithm = Function | Family


def flipped(algorithm: Algorithm, block: Array) -> Array:
    """A block as the gradient holds it. That of tr F(A) is the transpose of f(A), unless the algorithm has a `flip`."""
    return getattr(algorithm, "flip", jnp.matrix_transpose)(block)


def evaluate(
    algorithm: Algorithm, frozen: Sequence[Array], blocks: Mapping[Label, Array], wanted: Sequence[Label]
) -> list[Array]:
    """The wanted blocks: of f(A) in slot 0, and of the gradient of tr F(A), F' = f, in a parameter's slot."""
    results: dict[Label, Array] = {}
    if of_matrix := [label for label in wanted if label.slot == MATRIX]:
        results |= zip(of_matrix, _run(algorithm, frozen, blocks, [label.block for label in of_matrix]), strict=True)
    if of_parameters := [label for label in wanted if label.slot != MATRIX]:
        results |= _parameter_gradients(algorithm, frozen, blocks, of_parameters)
    return [results[label] for label in wanted]


def _run(
    algorithm: Algorithm, frozen: Sequence[Array], blocks: Mapping[Label, Array], wanted: Sequence[Index]
) -> list[Array]:
    origin = (0,) * len(wanted[0])
    matrix = {label.block: array for label, array in blocks.items() if label.slot == MATRIX}
    base, batch = matrix[origin], _batch_shape(frozen, blocks)
    # Block S of the result is the sum over T of block S - T of the function that is term T of f.
    moving = [label.block for label in blocks if label.slot != MATRIX]
    box = Box(tuple(degree + 1 for degree in join([origin, *make_table(moving, _below(wanted, moving)).indices])))
    rests = {t: [rest for s in wanted if min(rest := subtract(s, t), default=0) >= 0] for t in box.indices}
    table = make_table(matrix, [rest for group in rests.values() for rest in group])
    row = Row.from_blocks(table, base, matrix, batch, looped=not getattr(algorithm, "in_eigenbasis", False))
    shifts = [t for t, group in rests.items() if any(map(table.holds, group))]
    if isinstance(algorithm, Family):
        rows = algorithm.expand(row, _parameters(blocks, box, shifts), *frozen)
    else:
        rows = [algorithm(row, *frozen)]

    def assemble(s: Index) -> Array:
        total: Block = 0
        for t, term in zip(shifts, rows, strict=True):
            if table.holds(rest := subtract(s, t)):
                total = plus(total, term.block(rest))
        return jnp.broadcast_to(jnp.asarray(total, base.dtype), batch + base.shape[-2:])

    return [assemble(s) for s in wanted]


def _below(wanted: Sequence[Index], moving: Sequence[Index]) -> list[Index]:
    """All multi-indices up to the wanted ones, in the variables that move a parameter."""
    top = join(wanted)
    return list(Box(tuple(d + 1 if any(i[v] for i in moving) else 1 for v, d in enumerate(top))).indices)


def _parameters(blocks: Mapping[Label, Array], box: Box, shifts: Sequence[Index]) -> Parameters:
    def series(slot: int, base: Array) -> Any:
        terms = [blocks.get(Label(slot, index)) for index in box.indices]
        if all(term is None for term in terms[1:]):
            return base
        return Series(jnp.stack(jnp.broadcast_arrays(*(jnp.zeros_like(base) if t is None else t for t in terms))))

    bases = {label.slot: blocks[label] for label in sorted(blocks) if label.slot != MATRIX and not any(label.block)}
    values = tuple(series(slot, base) for slot, base in bases.items())
    return Parameters(tuple(bases.values()), values, box, tuple(map(box.indices.index, shifts)))


def _batch_shape(frozen: Sequence[Array], blocks: Mapping[Label, Array]) -> tuple[int, ...]:
    rank = blocks[min(blocks)].ndim - 2
    return jnp.broadcast_shapes(*(array.shape[:rank] for array in (*frozen, *blocks.values())))


def _parameter_gradients(
    algorithm: Algorithm, frozen: Sequence[Array], blocks: Mapping[Label, Array], wanted: Sequence[Label]
) -> dict[Label, Array]:
    # These blocks only arise from a transposition, so they are linear in some variable v that no
    # parameter depends on. With W the part of the row that is linear in v, block S is then term S - v
    # of the gradient of tr(W f(A)), in which F no longer appears. Once W is taken out, v is free to
    # carry the parameters' tangents.
    top = join(label.block for label in wanted)
    v = next(
        v
        for v in range(len(top))
        if all(label.block[v] == 1 for label in wanted)
        and not any(label.block[v] for label in blocks if label.slot != MATRIX)
    )
    weights = {
        partner(label.block, top, v): flipped(algorithm, array)
        for label, array in blocks.items()
        if label.block[v] and min(subtract(top, label.block)) >= 0
    }
    lower = {label: array for label, array in blocks.items() if not label.block[v]}
    batch = _batch_shape(frozen, blocks)
    bases = [blocks[Label(label.slot, (0,) * len(top))] for label in wanted]
    varied = [Label(label.slot, partner(label.block, top, v)) for label in wanted]
    generator = np.random.default_rng(0)

    def generic_like(base: Array) -> Array:
        # The map is linear, so any point will do but zero, where a parameter would pass for a constant.
        shape = base.shape[len(batch) :]
        return jnp.broadcast_to(generator.uniform(0.5, 1, shape).astype(base.dtype), batch + shape)

    results, pullback = jax.vjp(
        lambda *tangents: _run(algorithm, frozen, lower | dict(zip(varied, tangents, strict=True)), list(weights)),
        *(generic_like(base) for base in bases),
    )
    cotangents = [jnp.broadcast_to(w, result.shape) for w, result in zip(weights.values(), results, strict=True)]
    return dict(zip(wanted, pullback(cotangents), strict=True))
