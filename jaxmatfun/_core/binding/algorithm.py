"""What the primitive asks of an algorithm, and how it runs one."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._core import dense
from jaxmatfun._core.backend import choice, native
from jaxmatfun._core.binding.pairing import Pairing
from jaxmatfun._core.block_rows.block_row import Block, BlockRow, plus
from jaxmatfun._core.block_rows.series import Box, Series
from jaxmatfun._core.block_rows.table import Index, Table, join, make_table, subtract

# The matrix's slot.
MATRIX = 0
_POINT = Box(())


class Label(NamedTuple):
    """Names an operand or a result: one block of the matrix (slot 0) or of a parameter (slot 1, 2, ...)."""

    slot: int
    block: Index


@dataclasses.dataclass(frozen=True)
class Parameters:
    """What f depends on beside its argument. As they vary, f becomes a series of functions."""

    bases: tuple[Array, ...]  # each starts with the block row's batch axes
    values: tuple[Any, ...]  # the same, as a `Series` over the box where it varies
    box: Box = _POINT
    wanted_terms: tuple[int, ...] = (0,)  # the positions in the box of the terms that are wanted

    @property
    def vary(self) -> bool:
        return self.box.size > 1


# function(x, *frozen) maps the block row of A(x) to that of f(A(x)), for a primary matrix function f. It is
# hashable, and never differentiated, so it may loop for as long as it needs. `frozen` is work on A alone.
Function = Callable[..., BlockRow]


@runtime_checkable
class Family(Hashable, Protocol):
    """An algorithm for an f with parameters. It must be transposable in their terms above the first."""

    def expand(self, x: BlockRow, parameters: Parameters, /, *frozen: Any) -> list[BlockRow]:
        """For each parameter term, the block row of that term of f's series."""


class Variation(NamedTuple):
    """The derivatives that will be asked for, as far as JAX's transformations have shown them."""

    order: int  # in the matrix
    parameters: Parameters  # those that move do so along one variable, to their highest order


class Plan(NamedTuple):
    value: Array
    decisions: Any  # a pytree of arrays that start with the batch axes, in shapes that no variation changes


@runtime_checkable
class Planned(Protocol):
    """An algorithm that finds f(A) and all that depends on A alone once, for all its derivatives to share.

    It is then run on block rows with the decisions as its first frozen argument, and only for derivatives.
    """

    def plan(self, a: Array, variation: Variation, /, *frozen: Any) -> Plan: ...


@runtime_checkable
class Twinned(Protocol):
    """A planned algorithm without parameters, which one native kernel can retrace on small block rows.

    Its blocks must be NaN wherever the plan's value is.
    """

    kernel: str

    def blocks_in_one_kernel(
        self, table: Table, given: Mapping[Index, Array], wanted: Sequence[Index], plan: Plan, /
    ) -> Sequence[Array]: ...


@dataclasses.dataclass(frozen=True)
class Planner:
    """Makes a plan from A, the parameters and the frozen arrays. `orders` has one entry for A and each parameter."""

    algorithm: Planned
    orders: tuple[int, ...]

    def differentiated(self, degrees: Sequence[int]) -> "Planner":
        return Planner(self.algorithm, tuple(map(sum, zip(self.orders, degrees, strict=False))))

    def __call__(self, a: Array, *others: Any) -> tuple[Plan, Array]:
        """The plan, and a factor that is NaN where the value is."""
        order, *degrees = self.orders
        bases, box = others[: len(degrees)], Box((1 + sum(degrees),) if any(degrees) else ())
        values = tuple(Series(box.constant(p)) if degree else p for p, degree in zip(bases, degrees, strict=True))
        variation = Variation(order, Parameters(bases, values, box, tuple(range(box.size))))
        plan = self.algorithm.plan(a, variation, *others[len(degrees) :])
        return plan, dense.nan_unless(dense.everywhere(plan.value == plan.value), a.dtype)


@dataclasses.dataclass(frozen=True)
class WithOrder:
    """Frozen work, function(order, *operands), for code that JAX differentiates. The order is the total in all."""

    function: Callable[..., Any]
    order: int = 0

    def differentiated(self, degrees: Sequence[int]) -> "WithOrder":
        return WithOrder(self.function, self.order + max(degrees))

    def __call__(self, *operands: Array) -> Any:
        return self.function(self.order, *operands)


Algorithm = Function | Family


def _takes_few_products(algorithm: Any) -> bool:
    """Whether an algorithm multiplies block rows only a few times, as one does after a factorisation."""
    return getattr(algorithm, "takes_few_products", False)


def flipped(algorithm: Algorithm, block: Array) -> Array:
    """A block as the gradient holds it. That of tr F(A) is the transpose of f(A), unless the algorithm has a `flip`."""
    return getattr(algorithm, "flip", jnp.matrix_transpose)(block)


def evaluate(
    algorithm: Algorithm, frozen: Sequence[Any], blocks: Mapping[Label, Array], wanted: Sequence[Label]
) -> list[Array]:
    """The wanted blocks: of f(A) in slot 0, and of the gradient of tr F(A), F' = f, in a parameter's slot."""
    results: dict[Label, Array] = {}
    if of_matrix := [label for label in wanted if label.slot == MATRIX]:
        results |= zip(of_matrix, _run(algorithm, frozen, blocks, [label.block for label in of_matrix]), strict=True)
    if of_parameters := [label for label in wanted if label.slot != MATRIX]:
        results |= _parameter_gradients(algorithm, frozen, blocks, of_parameters)
    return [results[label] for label in wanted]


def _run(
    algorithm: Algorithm, frozen: Sequence[Any], blocks: Mapping[Label, Array], wanted: Sequence[Index]
) -> list[Array]:
    origin = (0,) * len(wanted[0])
    matrix = {label.block: array for label, array in blocks.items() if label.slot == MATRIX}
    base, batch = matrix[origin], _batch_shape(frozen, blocks)
    # Block S of the result is the sum over T of block S - T of the function that is term T of f.
    moving = [label.block for label in blocks if label.slot != MATRIX]
    box = Box(tuple(degree + 1 for degree in join([origin, *make_table(moving, _below(wanted, moving)).indices])))
    rests = {t: [rest for s in wanted if min(rest := subtract(s, t), default=0) >= 0] for t in box.indices}
    table = make_table(matrix, [rest for group in rests.values() for rest in group])
    if table.order and isinstance(algorithm, Twinned) and native.pays(algorithm.kernel, base):
        return list(algorithm.blocks_in_one_kernel(table, matrix, wanted, frozen[0][0]))
    x = BlockRow.from_blocks(table, base, matrix, batch, looped=not _takes_few_products(algorithm))
    wanted_terms = [t for t, group in rests.items() if any(map(table.holds, group))]
    is_short = _takes_few_products(algorithm) and table.order <= 1
    with choice.by_entries(is_short and native.is_lone_and_tiny(batch + base.shape[-2:])):
        results = _expanded(algorithm, x, _parameters(blocks, box, wanted_terms), *frozen)

    def assemble(s: Index) -> Array:
        total: Block = 0
        for t, term in zip(wanted_terms, results, strict=True):
            if table.holds(rest := subtract(s, t)):
                total = plus(total, term.block(rest))
        return jnp.broadcast_to(jnp.asarray(total, base.dtype), batch + base.shape[-2:])

    return [assemble(s) for s in wanted]


def _expanded(algorithm: Algorithm, x: BlockRow, parameters: Parameters, *frozen: Any) -> list[BlockRow]:
    def run(*frozen: Any) -> list[BlockRow]:
        return algorithm.expand(x, parameters, *frozen) if isinstance(algorithm, Family) else [algorithm(x, *frozen)]

    if not isinstance(algorithm, Planned):
        return run(*frozen)
    (plan, one_or_nan), *others = frozen
    if not x.order and not parameters.vary:
        return [BlockRow.of(plan.value)]
    return [result * one_or_nan for result in run(plan.decisions, *others)]


def _below(wanted: Sequence[Index], moving: Sequence[Index]) -> list[Index]:
    """All multi-indices up to the wanted ones, in the variables that move a parameter."""
    top = join(wanted)
    return list(Box(tuple(d + 1 if any(i[v] for i in moving) else 1 for v, d in enumerate(top))).indices)


def _parameters(blocks: Mapping[Label, Array], box: Box, wanted_terms: Sequence[Index]) -> Parameters:
    def series(slot: int, base: Array) -> Any:
        terms = [blocks.get(Label(slot, index)) for index in box.indices]
        if all(term is None for term in terms[1:]):
            return base
        return Series(jnp.stack(jnp.broadcast_arrays(*(jnp.zeros_like(base) if t is None else t for t in terms))))

    bases = {label.slot: blocks[label] for label in sorted(blocks) if label.slot != MATRIX and not any(label.block)}
    values = tuple(series(slot, base) for slot, base in bases.items())
    return Parameters(tuple(bases.values()), values, box, tuple(map(box.indices.index, wanted_terms)))


def _batch_shape(frozen: Sequence[Any], blocks: Mapping[Label, Array]) -> tuple[int, ...]:
    rank = blocks[min(blocks)].ndim - 2
    return jnp.broadcast_shapes(*(array.shape[:rank] for array in (*jax.tree.leaves(frozen), *blocks.values())))


def _parameter_gradients(
    algorithm: Algorithm, frozen: Sequence[Any], blocks: Mapping[Label, Array], wanted: Sequence[Label]
) -> dict[Label, Array]:
    """Blocks in the parameters' slots, which only a transposition asks for.

    In the simplest case the block row is A + tG, and block t is wanted: the gradient of tr(G f(A; p)) in p. Block t of
    f(A; p + tq) is linear in q, so JAX transposes the algorithm in q and applies that to Gᵀ. With more variables,
    each G and each q goes to its partner's place.
    """
    of_parameters = [label.block for label in blocks if label.slot != MATRIX]
    pairing = Pairing.of([label.block for label in wanted], fixed=of_parameters)
    fixed = {label: array for label, array in blocks.items() if not pairing.is_linear(label.block)}
    cotangents = {
        pairing.partner(label.block): flipped(algorithm, array)
        for label, array in blocks.items()
        if pairing.has_partner(label.block)
    }
    places = [Label(label.slot, pairing.partner(label.block)) for label in wanted]

    def change_of_f(*tangents: Array) -> list[Array]:
        with choice.portable():
            return _run(algorithm, frozen, fixed | dict(zip(places, tangents, strict=True)), list(cotangents))

    batch, origin = _batch_shape(frozen, blocks), (0,) * len(pairing.top)
    changes, pullback = jax.vjp(change_of_f, *_any_tangents([blocks[Label(x.slot, origin)] for x in wanted], batch))
    gradients = pullback([jnp.broadcast_to(g, y.shape) for g, y in zip(cotangents.values(), changes, strict=True)])
    return dict(zip(wanted, gradients, strict=True))


def _any_tangents(parameters: Sequence[Array], batch: tuple[int, ...]) -> list[Array]:
    """A point at which to linearise a linear map. Any will do but zero, where a parameter would pass for a constant."""
    generator = np.random.default_rng(0)
    draws = [generator.uniform(0.5, 1, p.shape[len(batch) :]).astype(p.dtype) for p in parameters]
    return [jnp.broadcast_to(draw, batch + draw.shape) for draw in draws]
