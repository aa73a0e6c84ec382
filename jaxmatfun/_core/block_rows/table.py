"""Which blocks of a block row are needed, and how they multiply.

A block is named by a multi-index: it is the coefficient of x^index in A(x). A variable that JAX
differentiates in has degree one; a variable of a power series has any degree.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterable

Index = tuple[int, ...]

# The highest mixed order. A product of block rows of order k takes 3^k products of matrices, which is 20000 here. The
# degrees of the actions' series are set to cover it.
MAX_ORDER = 9
MAX_BLOCKS = 2**MAX_ORDER
# Multi-indices are packed into integers, so that adding or comparing two is one operation.
_FIELD_BITS = MAX_ORDER + 3


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """The blocks above the base that lie on a way from a given block to a wanted one."""

    indices: tuple[Index, ...]  # by rising degree
    linear: int | None = None  # the last variable that every wanted block holds once

    @functools.cached_property
    def splits(self) -> tuple[tuple[tuple[int, int], ...], ...]:
        """For each block, the positions of the pairs of blocks whose product adds to it."""
        packed = [_pack(index) for index in self.indices]
        position = {code: i for i, code in enumerate(packed)}
        return tuple(
            tuple((i, position[code - left]) for i, left in enumerate(packed[:end]) if code - left in position)
            for end, code in enumerate(packed)
        )

    @functools.cached_property
    def factors(self) -> tuple[int, ...]:
        """For each block, the most blocks whose product adds to it."""
        factors: list[int] = []
        for pairs in self.splits:
            factors.append(max((factors[left] + factors[right] for left, right in pairs), default=1))
        return tuple(factors)

    @property
    def order(self) -> int:
        """The highest Fréchet derivative that the block row holds."""
        return max(self.factors, default=0)

    def position(self, index: Index) -> int:
        """A block's place, with the base counted as the first."""
        return 1 + self.indices.index(index) if any(index) else 0

    @functools.cached_property
    def flattened(self) -> dict[str, list[int]]:
        """A native kernel's attributes: where each block's products start, and the positions of their factors."""
        groups = [[0, 0]] + [
            [0, block, block, 0, *(1 + i for pair in pairs for i in pair)]
            for block, pairs in enumerate(self.splits, start=1)
        ]
        return {"starts": [*itertools.accumulate(map(len, groups), initial=0)], "pairs": [*itertools.chain(*groups)]}

    def holds(self, index: Index) -> bool:
        return not any(index) or index in self._members

    @functools.cached_property
    def _members(self) -> frozenset[Index]:
        return frozenset(self.indices)


def make_table(given: Iterable[Index], wanted: Iterable[Index]) -> Table:
    """The table that leads from the nonzero blocks to those of the wanted ones that are nonzero."""
    return _make_table(frozenset(given), frozenset(wanted))


def join(indices: Iterable[Index]) -> Index:
    """The smallest multi-index that is at least as large as each of these."""
    return tuple(max(degrees) for degrees in zip(*indices, strict=True))


def subtract(index: Index, other: Index) -> Index:
    return tuple(a - b for a, b in zip(index, other, strict=True))


def check_block_count(count: int) -> None:
    if count > MAX_BLOCKS:
        raise ValueError(
            f"this derivative needs more than {MAX_BLOCKS} blocks, the limit (mixed order {MAX_ORDER}). "
            "For a high order in one variable use jaxmatfun.taylor, whose cost is polynomial in the order."
        )


@functools.lru_cache(maxsize=4096)
def _make_table(given: frozenset[Index], wanted: frozenset[Index]) -> Table:
    top = join(wanted)
    check_block_count(max(top, default=0) + 1)
    guards = _pack((1 << (_FIELD_BITS - 1),) * len(top))
    ceiling = _pack(top) | guards
    steps = [_pack(index) for index in given if any(index)]
    reachable, frontier = {0}, {0}
    while frontier:
        sums = {code + step for code in frontier for step in steps}
        frontier = {code for code in sums if (ceiling - code) & guards == guards} - reachable
        reachable |= frontier
        check_block_count(len(reachable))
    goals = [_pack(index) for index in wanted]
    live = [code for code in reachable if code and any(goal - code in reachable for goal in goals)]
    linear = max((v for v in range(len(top)) if all(index[v] == 1 for index in wanted)), default=None)
    return Table(tuple(sorted((_unpack(code, len(top)) for code in live), key=lambda i: (sum(i), i))), linear)


def _pack(index: Index) -> int:
    return sum(degree << (_FIELD_BITS * i) for i, degree in enumerate(index))


def _unpack(code: int, length: int) -> Index:
    return tuple((code >> (_FIELD_BITS * i)) % (1 << _FIELD_BITS) for i in range(length))
