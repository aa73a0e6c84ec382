"""The algebra of block rows: the first block row of a block upper triangular matrix.

A block row is a matrix polynomial A(x), cut off after the blocks in its table. An algorithm that is
written with the operations here yields f(A) in the base and the derivatives in the other blocks.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._core import dense, loops
from jaxmatfun._core.block_rows.table import Index, Table

# An array, or the integer 0 for a block that is known to vanish.
Block = Any
State = TypeVar("State")

# Small block rows keep one array per block: XLA can then drop and share single products, and each block
# keeps its own batch shape. Larger block rows are stacked and multiplied in a loop, at a fixed compile time.
_ALWAYS_SEPARATE = 3
_SEPARATE_IF_IT_PAYS = 7
# From this size on, a loop's copies and unwanted products cost more than compiling does.
LARGE = 128
_NO_BLOCKS = Table(())


def is_zero(block: Block) -> bool:
    return isinstance(block, int)


def product(left: Block, right: Block, *, stored: bool = False) -> Block:
    return 0 if is_zero(left) or is_zero(right) else dense.matmul(left, right, stored=stored)


def plus(left: Block, right: Block) -> Block:
    return right if is_zero(left) else left if is_zero(right) else left + right


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BlockRow:
    """Blocks of shape (..., n, n). A diagonal base is held as a column, shape (..., n, 1)."""

    base: Array
    upper: tuple[Block, ...] | Array  # in the table's order
    table: Table = dataclasses.field(metadata={"static": True})
    has_diagonal_base: bool = dataclasses.field(default=False, metadata={"static": True})

    __array_priority__ = 1000

    @staticmethod
    def of(a: Array) -> "BlockRow":
        """A matrix with no derivatives."""
        return BlockRow(a, (), _NO_BLOCKS)

    @staticmethod
    def from_blocks(
        table: Table, base: Array, blocks: Mapping[Index, Array], batch: tuple[int, ...], *, looped: bool
    ) -> "BlockRow":
        """`batch` is the batch shape of everything that will act on the upper blocks. `looped` is true of an
        algorithm that multiplies whole block rows many times, which makes separate blocks slow to compile.
        """
        upper: tuple[Block, ...] = tuple(blocks.get(index, 0) for index in table.indices)
        shapes_differ = any(block.shape[:-2] != batch for block in upper if not is_zero(block))
        if len(upper) <= (
            _SEPARATE_IF_IT_PAYS if shapes_differ or not looped or base.shape[-1] >= LARGE else _ALWAYS_SEPARATE
        ):
            return BlockRow(base, upper, table)
        shape = batch + base.shape[-2:]
        return BlockRow(base, jnp.stack([jnp.broadcast_to(jnp.asarray(b, base.dtype), shape) for b in upper]), table)

    @property
    def n(self) -> int:
        return self.base.shape[-2]

    @property
    def dtype(self) -> Any:
        return self.base.dtype

    @property
    def order(self) -> int:
        return self.table.order

    def block(self, index: Index) -> Block:
        return self.upper[self.table.indices.index(index)] if any(index) else self.base

    def with_upper(self, blocks: Sequence[Array]) -> "BlockRow":
        """These blocks above the base, held as this block row's are."""
        return self.replace(upper=tuple(blocks) if isinstance(self.upper, tuple) else jnp.stack(list(blocks)))

    def replace(self, **changes: Any) -> "BlockRow":
        return dataclasses.replace(self, **changes)

    def map_upper(self, linear: Callable[..., Array], *others: "BlockRow") -> "BlockRow":
        """Apply a linear map to the blocks above the base."""
        if not isinstance(self.upper, tuple):
            return self.replace(upper=linear(self.upper, *(other.upper for other in others)))
        groups = zip(self.upper, *(other.upper for other in others), strict=True)
        return self.replace(upper=tuple(0 if all(map(is_zero, group)) else linear(*group) for group in groups))

    def map(self, linear: Callable[..., Array], *others: "BlockRow") -> "BlockRow":
        """Apply a linear map to every block."""
        return self.map_upper(linear, *others).replace(base=linear(self.base, *(other.base for other in others)))

    def sandwich_upper(self, left: Array | dense.Adjoint, right: Array | dense.Adjoint) -> "BlockRow":
        return self.map_upper(lambda block: dense.sandwich(left, block, right))

    def constant(self, base: Array) -> "BlockRow":
        """The block row of a matrix that does not vary."""
        upper = (0,) * len(self.upper) if isinstance(self.upper, tuple) else jnp.zeros_like(self.upper)
        return self.replace(base=base, upper=upper)

    def identity(self) -> "BlockRow":
        """The identity, with blocks in the shapes of this block row's."""
        return self.map(jnp.zeros_like).shift(1)

    def filled(self) -> "BlockRow":
        """The same block row with every block in the shape that products give it, as a loop's state needs."""
        if not isinstance(self.upper, tuple):
            return self
        blocks: list[Array] = []
        for block, pairs in zip(self.upper, self.table.splits, strict=True):
            shapes = [blocks[i].shape for pair in pairs for i in pair]
            shape = jnp.broadcast_shapes(self.base.shape, (self.n, self.n), jnp.shape(block), *shapes)
            blocks.append(jnp.broadcast_to(jnp.asarray(block, self.dtype), shape))
        return self.replace(upper=tuple(blocks))

    def shaped_like(self, other: "BlockRow") -> "BlockRow":
        """The same block row, broadcast to the blocks of a filled one."""
        return other.map(lambda like, block: jnp.broadcast_to(jnp.asarray(block, self.dtype), like.shape), self)

    def __add__(self, other: "BlockRow") -> "BlockRow":
        return self.map(plus, other)

    def __sub__(self, other: "BlockRow") -> "BlockRow":
        return self.map(operator.sub, other)

    def __neg__(self) -> "BlockRow":
        return self.map(operator.neg)

    def __mul__(self, factor: Any) -> "BlockRow":
        """Every block times a constant, entry by entry."""
        return self.map(lambda block: block * factor)

    __rmul__ = __mul__

    def shift(self, amount: Any) -> "BlockRow":
        """X + amount I, for a number or a column."""
        if self.has_diagonal_base:
            return self.replace(base=self.base + amount)
        return self.replace(base=jnp.where(dense.on_diagonal(self.n), self.base + amount, self.base))

    def __matmul__(self, other: "BlockRow") -> "BlockRow":
        return self.times(other, stored=False)

    def times(self, other: "BlockRow", *, stored: bool) -> "BlockRow":
        """The product. `stored` promises that both block rows are in memory already, as a loop's state is."""
        multiply = functools.partial(product, stored=stored)
        if self.has_diagonal_base:
            base = self.base * other.base
            outer = self.map_upper(lambda x, y: x * other.base.mT + self.base * y, other)
        else:
            base = multiply(self.base, other.base)
            outer = self.map_upper(lambda x, y: plus(multiply(x, other.base), multiply(self.base, y)), other)
        return outer.add_cross_terms(self, other, multiply).replace(base=base)

    def add_cross_terms(
        self, left: "BlockRow", right: "BlockRow", multiply: Callable[[Block, Block], Block]
    ) -> "BlockRow":
        """Add the terms of a product of two block rows that involve neither base."""
        if isinstance(self.upper, tuple):
            upper = list(self.upper)
            for target, pairs in enumerate(self.table.splits):
                for i, j in pairs:
                    upper[target] = plus(upper[target], multiply(left.upper[i], right.upper[j]))
            return self.replace(upper=tuple(upper))

        def add_one(stack: Array, step: Array) -> tuple[Array, None]:
            term = multiply(_pick(left.upper, step[1]), _pick(right.upper, step[2]))
            return lax.dynamic_update_index_in_dim(stack, _pick(stack, step[0]) + term, step[0], 0), None

        steps = [(target, i, j) for target, pairs in enumerate(self.table.splits) for i, j in pairs]
        return self.replace(upper=loops.scan(add_one, self.upper, jnp.array(steps, np.int32))[0]) if steps else self

    def inverse(self, base_inverse: Array) -> "BlockRow":
        """X^-1 from the inverse of the base, which is all that needs factorising."""
        if self.has_diagonal_base:
            return self.diagonal_inverse(base_inverse, symmetric=False)
        return self.recur(
            base_inverse,
            term=lambda x_left, _y_left, _x_right, y_right: product(x_left, y_right),
            finish=lambda x, terms: -product(base_inverse, plus(product(x, base_inverse), terms)),
        )

    def diagonal_inverse(self, reciprocals: Array, *, symmetric: bool) -> "BlockRow":
        return self.recur(
            reciprocals,
            term=lambda x_left, _y_left, _x_right, y_right: reciprocals * product(x_left, y_right, stored=True),
            finish=lambda x, terms: -(reciprocals * x * reciprocals.mT + terms),
            mirrored=symmetric and self.order <= 2,
        )

    def recur(
        self,
        base: Array,
        term: Callable[[Block, Array, Block, Array], Block],
        finish: Callable[[Block, Block], Array],
        *,
        mirrored: bool = False,
    ) -> "BlockRow":
        """Solve for a block row Y block by block: Y_S = finish(X_S, sum of term(X_L, Y_L, X_R, Y_R)).

        The sum is over L + R = S with neither zero. With `mirrored`, swapping L and R is known to
        transpose the term, which can halve the work.
        """
        if not isinstance(self.upper, tuple):
            return self.replace(base=base, upper=_recur_stacked(self.upper, self.table, term, finish))
        solved: list[Array] = []
        for given, pairs in zip(self.upper, self.table.splits, strict=True):
            terms: Block = 0
            for i, j in pairs:
                if not (mirrored and i > j):
                    new = term(self.upper[i], solved[i], self.upper[j], solved[j])
                    terms = plus(terms, new + new.mT if mirrored and i < j and not is_zero(new) else new)
            solved.append(finish(given, terms))
        return self.replace(base=base, upper=tuple(solved))


def where(condition: Array | bool, chosen: BlockRow, otherwise: BlockRow) -> BlockRow:
    """Choose between two block rows, matrix by matrix."""
    return chosen.map(lambda a, b: jnp.where(condition, a, b), otherwise)


def _pick(stack: Any, position: Array) -> Array:
    return lax.dynamic_index_in_dim(stack, position, keepdims=False, allow_negative_indices=False)


def _recur_stacked(given: Array, table: Table, term: Callable[..., Block], finish: Callable[..., Array]) -> Array:
    # One flat scan, not nested loops, so that its length is static and it can be transposed.
    steps = [
        (target, *pair, bool(pairs), number == max(len(pairs), 1))
        for target, pairs in enumerate(table.splits)
        for number, pair in enumerate(pairs or [(0, 0)], start=1)
    ]

    def advance(state: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], None]:
        solved, terms = state
        target, i, j, has_term, is_last = step
        operands = _pick(given, i), _pick(solved, i), _pick(given, j), _pick(solved, j)
        terms = jnp.where(has_term, terms + term(*operands), 0)
        block = lax.cond(is_last == 1, finish, lambda *_: _pick(solved, target), _pick(given, target), terms)
        return (lax.dynamic_update_index_in_dim(solved, block, target, 0), jnp.where(is_last, 0, terms)), None

    block = jax.eval_shape(lambda x: finish(x, 0), given[0])
    sums = jax.eval_shape(lambda x, y: term(x, y, x, y), given[0], block)
    start = jnp.zeros((len(given), *block.shape), block.dtype), jnp.zeros(sums.shape, sums.dtype)
    return loops.scan(advance, start, jnp.array(steps, np.int32))[0][0]
