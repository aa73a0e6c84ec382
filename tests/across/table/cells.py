"""The cells of the table: each mechanism in every wrapper, and each function in a few."""

import itertools
import random
from typing import NamedTuple

from tests.across.table.calls import CALLS
from tests.across.table.wrappers import WRAPPERS

MODES = "jacfwd", "jacrev"
SECOND_ORDER = list(itertools.product(MODES, repeat=2))
# Each way in which a function gets its derivative, with the case that compiles quickest. A wrapper meets only these.
MECHANISMS = {
    "block rows with a plan": "expm",
    "block rows with parameters": "funm hermitian",
    "a formula": "trace_funm semidefinite",
    "a slope in time": "gramian",
    "an equation for the value": "ground_state",
    "that equation, by a Krylov method on the user's code": "self_consistent_density",
    "a linear solve": "solve_sylvester",
    "a loop with a reverse pass of its own": "funm_multiply",
    "the user's code, traced": "frechet",
}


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


def of_a_mechanism(case):
    """A second derivative holds the first, so that one needs no cells of its own."""
    draw, names = random.Random(case), list(WRAPPERS)
    nestings = [(wrapper, *mix) for wrapper in names for mix in SECOND_ORDER]
    nestings.append((*draw.sample(names, 2), *draw.choice(SECOND_ORDER)))
    # As in molecular dynamics, where the force is taken inside the loop.
    nestings.append((draw.choice(names), "jacrev", draw.choice(names), draw.choice(MODES)))
    nestings.append((draw.choice(names), *draw.choices(MODES, k=3)))
    return [Cell(case, _possible(*steps)) for steps in nestings]


def of_a_function(case):
    """With the sample, both orders in reverse mode and complex input."""
    call, draw = CALLS[case], random.Random(case)
    # JAX replaces a rule by its code in reverse mode through a loop, which is how derivatives have been lost.
    loop, is_complex = draw.choice(["scan_in_the_carry", "scan_closed_over", "map"]), min(call.arguments)[0].isupper()
    cells = [Cell(case, (loop, "jacrev", "jacrev"), is_complex=is_complex)]
    # Each function itself must make its arguments vary alike over the devices.
    if len(call.arguments) > 1:
        cells.append(Cell(case, ("shard_map", *draw.choice(SECOND_ORDER[1:3]))))
    # What does not move, or is not used, is a symbolic zero to JAX. Rules take other paths for those.
    if len(alone := list(itertools.product(call.arguments, range(call.outputs)))) > 1:
        cells += [Cell(case, ("jit", *draw.choice(SECOND_ORDER[1:3])), *chosen) for chosen in alone]
    return cells


def sample():
    """One second derivative for each case. Every wrapper meets every mix of modes."""
    pairs = [_possible(wrapper, *mix) for wrapper in WRAPPERS for mix in SECOND_ORDER]
    random.Random(0).shuffle(pairs)
    return [Cell(case, steps) for case, steps in zip(CALLS, itertools.cycle(pairs))]


def table():
    groups = *map(of_a_mechanism, MECHANISMS.values()), *map(of_a_function, CALLS), sample()
    return list(dict.fromkeys(itertools.chain(*groups)))
