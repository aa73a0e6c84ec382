"""Runs of small operations as one kernel each, for XLA's CPU compiler.

It spends about 25 ms to compile each kernel and 50 ns to launch it, which is nearly all that a small matrix costs.
A call with the attribute `xla_cpu_small_call` is compiled as one native function, loops and branches included.
The attribute is XLA's own. It changes no formula, so a compiler that ignores it is only slower.

What such a function cannot hold stays outside: LAPACK, products, which XLA hands to a library, large arrays, which it
may hand there too or give threads to, and every operation that is not listed below.
"""

import collections
import enum
import functools
from collections.abc import Sequence
from typing import Any

from jax.extend import core

from jaxmatfun._core import jaxprs, private
from jaxmatfun._core.backend.cpu import SMALL_ARRAY
from jaxmatfun._core.jaxprs import opened

ATTRIBUTES = {"inlineable": "false", "xla_cpu_small_call": "true"}

# These read each operand at one place for each entry of the result, so code that XLA has emitted for it is reused.
_ENTRYWISE = frozenset(
    """abs add add_any and atan2 bitcast_convert_type broadcast_in_dim ceil clamp complex conj convert_element_type
    copy cos cosh div eq exp exp2 expm1 floor ge gt imag integer_pow iota is_finite le log log1p logistic lt max min mul
    ne neg not or platform_index pow real rem reshape round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh sqrt square squeeze stop_gradient sub tan tanh xor""".split()  # noqa: SIM905
)
# These read at other places, so XLA emits the operand's code once more.
_MOVES = frozenset(
    "concatenate dynamic_slice dynamic_update_slice gather pad rev slice split stack transpose unstack".split()  # noqa: SIM905
)
_REDUCTIONS = frozenset("argmax argmin reduce reduce_and reduce_max reduce_min reduce_or reduce_sum".split())  # noqa: SIM905
_CALLS = frozenset(("jit", "closed_call", "custom_jvp_call"))
_CONTROL = frozenset(("while", "scan", "cond"))
# Chains of moves make XLA repeat code exponentially, until memory runs out. A kernel ends before it has this many
# copies of anything.
_MOST_COPIES = 256

# LLVM's time grows faster than a function's length. At 300 equations a rare branch compiles quickest, and half as fast
# in one piece. Ordinary code takes longer kernels, as each end of one costs it time in every call.
_LONGEST_IN_A_BRANCH = 300
_LONGEST = 1000

_kernel_p = core.Primitive("one_kernel")


class _Scope(enum.Enum):
    SHARED = enum.auto()  # straight code on large arrays, where XLA must see what a value and its derivatives share
    ORDINARY = enum.auto()
    BRANCH = enum.auto()

    def inside(self, equation: Any) -> "_Scope":
        if equation.primitive.name in _CALLS or private.platforms_of(equation.params):
            return self
        return _Scope.BRANCH if equation.primitive.name == "cond" or self is _Scope.BRANCH else _Scope.ORDINARY

    @property
    def longest(self) -> int:
        return _LONGEST_IN_A_BRANCH if self is _Scope.BRANCH else _LONGEST


def merged(closed: Any) -> Any:
    if not private.can_merge_kernels():
        return closed
    scope = _Scope.ORDINARY if all(aval.size < SMALL_ARRAY for aval in closed.in_avals) else _Scope.SHARED
    return _Merger().rewritten(_pruned(closed), scope)


class _Merger:
    def __init__(self) -> None:
        # JAX caches the programs of its own functions, so most are met many times.
        self._fits = functools.cache(self._is_one_kernel)
        self._length = functools.cache(lambda e: 1 + sum(self._length(x) for body in _bodies(e) for x in body.eqns))

    def rewritten(self, closed: Any, scope: _Scope) -> Any:
        jaxpr = opened(closed)
        # Index grids and other constants are made anew wherever they are used, so that none is stored.
        constants: dict[Any, Any] = {}
        groups = collections.defaultdict(list)
        for equation, stage in zip(jaxpr.eqns, self._stages(jaxpr, scope), strict=True):
            is_cheap = stage % 2 == 0 and equation.primitive.name in _ENTRYWISE
            if is_cheap and all(v in constants for v in _variables(equation.invars)):
                constants[equation.outvars[0]] = equation
            else:
                groups[stage].append(equation)

        last_use = {v: stage for stage in sorted(groups) for e in groups[stage] for v in _variables(e.invars)}
        last_use |= dict.fromkeys(_variables(jaxpr.outvars), max(groups, default=0) + 1)
        equations = list(constants.values())
        for stage, group in sorted(groups.items()):
            results = [v for equation in group for v in equation.outvars if last_use.get(v, 0) > stage]
            if stage % 2:
                equations += [self._with_merged_bodies(equation, scope) for equation in group]
            elif len(results) == 1 and all(e.primitive.name in _ENTRYWISE for e in group):
                equations += group  # XLA fuses these by itself
            else:
                equations.append(_kernel([*_constants_of(group, constants), *group], results, jaxpr))
        return _pruned(core.ClosedJaxpr(jaxpr.replace(eqns=equations), closed.consts))

    def _stages(self, jaxpr: Any, scope: _Scope) -> list[int]:
        """The earliest stage in which each equation can run. Even stages are kernels, and odd ones all else."""
        stages: list[int] = []
        made_in: dict[Any, int] = {}
        lengths: collections.Counter[int] = collections.Counter()
        # For each variable, the moves that its entrywise code starts from, and how many copies each stands for.
        sources: dict[Any, dict[Any, int]] = {}
        for equation in jaxpr.eqns:
            inputs = [v for v in _variables(equation.invars) if v in made_in]
            stage, joins = max((made_in[v] for v in inputs), default=0), self._may_join(equation, scope)
            stage += (stage % 2 == 0) != joins
            found: dict[Any, int] = {}
            if joins:
                found = {move: count for v in inputs if made_in[v] == stage for move, count in sources[v].items()}
                while sum(found.values()) > _MOST_COPIES or lengths[stage] + self._length(equation) > scope.longest:
                    stage, found = stage + 2, {}
                lengths[stage] += self._length(equation)
                if equation.primitive.name in _REDUCTIONS | _CONTROL:
                    found = {}
                elif moves := _moves(equation):
                    found = {equation: moves * max(sum(found.values()), 1)}
            stages.append(stage)
            made_in |= dict.fromkeys(equation.outvars, stage)
            sources |= dict.fromkeys(equation.outvars, found)
        return stages

    def _may_join(self, equation: Any, scope: _Scope) -> bool:
        name = equation.primitive.name
        if equation.effects or (scope is _Scope.SHARED and name not in ("while", "scan")):
            return False
        if any(atom.aval.size >= SMALL_ARRAY for atom in (*equation.invars, *equation.outvars)):
            return False
        if name in _CALLS | _CONTROL:
            inner = scope.inside(equation)
            return self._length(equation) <= scope.longest and all(
                self._fits(body, inner) for body in _bodies(equation)
            )
        return name in _ENTRYWISE or name in _MOVES or name in _REDUCTIONS

    def _is_one_kernel(self, jaxpr: Any, scope: _Scope) -> bool:
        return all(self._may_join(equation, scope) for equation in jaxpr.eqns) and not any(self._stages(jaxpr, scope))

    def _with_merged_bodies(self, equation: Any, scope: _Scope) -> Any:
        if equation.primitive.name not in _CONTROL | {"jit", "closed_call"}:
            return equation
        return jaxprs.with_bodies(equation, lambda body: self.rewritten(body, scope.inside(equation)))


def _pruned(closed: Any) -> Any:
    """XLA cannot drop a kernel's unused results."""
    jaxpr = opened(closed)
    return core.ClosedJaxpr(private.pruned(jaxpr), closed.consts)


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def _bodies(equation: Any) -> list[Any]:
    """The programs that an equation runs on the CPU."""
    if platforms := private.platforms_of(equation.params):
        chosen = next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)
        return [opened(equation.params["branches"][chosen])]
    return jaxprs.bodies(equation.params) if equation.primitive.name in _CALLS | _CONTROL else []


def _moves(equation: Any) -> int:
    return sum(e.primitive.name in _MOVES for e in (equation, *jaxprs.walk(_bodies(equation), _bodies)))


def _constants_of(group: Sequence[Any], constants: dict[Any, Any]) -> list[Any]:
    needed: set[Any] = set()
    while group:
        found = {v for equation in group for v in _variables(equation.invars) if v in constants} - needed
        needed, group = needed | found, [constants[v] for v in found]
    return [equation for v, equation in constants.items() if v in needed]


def _kernel(equations: list[Any], results: list[Any], parent: Any) -> Any:
    made = {v for equation in equations for v in equation.outvars}
    operands = list(dict.fromkeys(v for e in equations for v in _variables(e.invars) if v not in made))
    # XLA in JAX 0.10 aborts on an operand that it has simplified away, and fails on a lone result that it would give
    # threads to. Handing the operands back prevents both, and copies nothing.
    outputs, unused = [*results, *operands], [core.DropVar(v.aval) for v in operands]
    body = parent.replace(constvars=[], invars=operands, outvars=outputs, eqns=equations, effects=core.no_effects)
    params = {"body": core.ClosedJaxpr(body, ())}
    return core.new_jaxpr_eqn(operands, [*results, *unused], _kernel_p, params, core.no_effects)


def _lower(context: Any, *operands: Any, body: Any) -> Any:
    # A constant operand would be copied into the kernel, and so be unused after all.
    operands = tuple(map(private.behind_a_barrier, operands))
    return private.lower_call(context, operands, body, ATTRIBUTES)


_kernel_p.multiple_results = True
_kernel_p.def_abstract_eval(lambda *_, body: body.out_avals)
private.expand_by(_kernel_p, lambda *operands, body: core.jaxpr_as_fun(body)(*operands))
private.register_lowering(_kernel_p, _lower, cacheable=False)
