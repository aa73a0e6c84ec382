"""Which block takes the place of which when a block row's map is transposed.

Take X = A + sE + tV + stZ with s² = t² = 0, and let L and L₂ be f's first two Fréchet derivatives at A.
Two blocks of Y = f(X) are linear in V and Z:

    Y_t = L(V),        Y_st = L(Z) + L₂(E, V).

With F' = f, tr(G L(V)) and tr(G L₂(E, V)) are derivatives of tr F(A), so G and V may swap places. For
cotangents whose transposes are G_t and G_st, that gives

    tr(G_t Y_t) + tr(G_st Y_st) = tr(V [L(G_t) + L₂(E, G_st)]) + tr(Z [L(G_st)]).

The brackets are blocks st and t of f(A + sE + t G_st + st G_t). So the transpose is f again, with blocks t and st
exchanged on the way in and on the way out. JAX's cotangents pair bilinearly too, so nothing is conjugated.
"""

from collections.abc import Sequence
from typing import NamedTuple

from jaxmatfun._core.block_rows.table import Index, join, subtract


class Pairing(NamedTuple):
    variable: int  # the one in which the map is linear: t above
    top: Index  # the highest block: st above

    @staticmethod
    def of(results: Sequence[Index], linear: Sequence[Index] = (), fixed: Sequence[Index] = ()) -> "Pairing":
        """The pairing in the first variable that each result and linear block holds once, and no fixed block."""
        top = join(results)
        shared = (v for v in range(len(top)) if all(index[v] == 1 for index in (*results, *linear)))
        return Pairing(next(v for v in shared if not any(index[v] for index in fixed)), top)

    def is_linear(self, index: Index) -> bool:
        return index[self.variable] > 0

    def has_partner(self, index: Index) -> bool:
        return self.is_linear(index) and min(subtract(self.top, index)) >= 0

    def partner(self, index: Index) -> Index:
        """The block that is linear too, and in every other variable makes up what this one lacks of the top."""
        return tuple(1 if v == self.variable else lack for v, lack in enumerate(subtract(self.top, index)))
