"""The cells of the table, and the seeded sample of them that every change is checked on."""

import itertools
import random
from typing import NamedTuple

from tests.across.table.calls import CALLS
from tests.across.table.wrappers import WRAPPERS

MODES = "jacfwd", "jacrev"
SECOND_ORDER = list(itertools.product(MODES, repeat=2))
MIXES = [(mode,) for mode in MODES] + SECOND_ORDER
THIRD_ORDER = list(itertools.product(MODES, repeat=3))
# Of the cases. A third derivative takes as long to compile as five second ones.
_SHARE_AT_THIRD_ORDER = 1 / 3


class Cell(NamedTuple):
    case: str
    steps: tuple[str, ...]  # wrappers and modes, from the inside out
    argument: str | None = None  # the only one that moves, or None for all, each with variables of its own
    output: int | None = None  # the only one that is used, or None for all
    is_complex: bool = False

    @property
    def order(self):
        return sum(step in MODES for step in self.steps)

    def __str__(self):
        chosen = "" if self.argument is None else f" in {self.argument} of output {self.output}"
        return f"{self.case}: {' '.join(self.steps)}{chosen}{' complex' * self.is_complex}"


def _possible(*steps):
    """JAX has no reverse mode through a `while_loop`, so that one goes outside the last."""
    if "while_loop" not in steps or "jacrev" not in steps[steps.index("while_loop") :]:
        return steps
    rest = [step for step in steps if step != "while_loop"]
    place = len(rest) - rest[::-1].index("jacrev")
    return *rest[:place], "while_loop", *rest[place:]


def cells_of(case):
    call, draw, names = CALLS[case], random.Random(case), list(WRAPPERS)
    cells = [Cell(case, _possible(wrapper, *mix)) for wrapper in names for mix in MIXES]
    # What does not move, or is not used, is a symbolic zero to JAX. Rules take other paths for those.
    if len(alone := list(itertools.product(call.arguments, range(call.outputs)))) > 1:
        for chosen in alone:
            mixes = draw.choice([SECOND_ORDER[1:3], SECOND_ORDER[::3]])  # both modes, at each order
            cells += [Cell(case, _possible(draw.choice(names), *mix), *chosen) for mix in mixes]
    (first, second), (inner, outer) = draw.sample(names, 2), draw.choice(SECOND_ORDER)
    is_complex = any(name[0].isupper() for name in call.arguments)
    cells.append(Cell(case, _possible(first, second, inner, outer), is_complex=is_complex))
    # As in molecular dynamics, where the force is taken inside the loop.
    (first, second), outer = draw.sample(names, 2), draw.choice(MODES)
    cells.append(Cell(case, _possible(first, "jacrev", second, outer)))
    third = Cell(case, _possible(draw.choice(names), *draw.choice(THIRD_ORDER)))
    return [*cells, third] if draw.random() < _SHARE_AT_THIRD_ORDER else cells


def sample():
    """One second derivative for each case. Every wrapper meets every mix of modes."""
    pairs = [_possible(wrapper, *mix) for wrapper in WRAPPERS for mix in SECOND_ORDER]
    random.Random(0).shuffle(pairs)
    return [Cell(case, steps) for case, steps in zip(CALLS, itertools.cycle(pairs))]
