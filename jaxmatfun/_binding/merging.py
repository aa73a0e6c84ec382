"""Runs of small operations as one kernel each, for XLA's CPU compiler.

It spends about 25 ms to compile each kernel and 50 ns to launch it, which is nearly all that a small matrix costs.
A call with the attribute `xla_cpu_small_call` is compiled as one native function, loops and branches included.
The attribute is XLA's own. It changes no formula, so a compiler that ignores it is only slower.

What such a function cannot hold stays outside: products and large sums, which XLA hands to a library, LAPACK,
and every operation that is not listed below.
"""

import collections
import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend import core
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir
from jax.interpreters import partial_eval as pe

from jaxmatfun._dense.cpu import SMALL_ARRAY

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
# copies of anything. The largest that compile in under a second have a few thousand.
_MOST_COPIES = 256

_kernel_p = core.Primitive("one_kernel")


class _Scope(enum.Enum):
    SHARED = enum.auto()  # straight code on large arrays, where XLA must see what a value and its derivatives share
    ORDINARY = enum.auto()  # large arrays stay outside, where they get threads
    BRANCH = enum.auto()  # XLA gives no threads to a branch, so only large sums stay outside


def merged(function: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    def run(*operands: Array) -> list[Array]:
        closed = _pruned(jax.make_jaxpr(function)(*operands))
        scope = _Scope.ORDINARY if all(x.size < SMALL_ARRAY for x in operands) else _Scope.SHARED
        return core.jaxpr_as_fun(_rewritten(closed, scope))(*operands)

    return run


def is_one_kernel(closed: Any) -> bool:
    return _Plan().fits(_opened(closed), _Scope.ORDINARY)


def _opened(closed: Any) -> Any:
    return getattr(closed, "jaxpr", closed)


def _pruned(closed: Any) -> Any:
    """XLA cannot drop a kernel's unused results."""
    jaxpr = _opened(closed)
    return core.ClosedJaxpr(pe.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0], closed.consts)


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def _bodies(equation: Any) -> list[Any]:
    """The programs that an equation runs on the CPU."""
    if platforms := equation.params.get("branches_platforms"):
        chosen = next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)
        return [_opened(equation.params["branches"][chosen])]
    return [] if equation.primitive.name == "reduce" else list(core.jaxprs_in_params(equation.params))


def _inner_scope(equation: Any, scope: _Scope) -> _Scope:
    if equation.primitive.name in _CALLS or equation.params.get("branches_platforms"):
        return scope
    return _Scope.BRANCH if equation.primitive.name == "cond" or scope is _Scope.BRANCH else _Scope.ORDINARY


class _Plan:
    """Which equations may be in a kernel, and which kernel each is in."""

    def __init__(self) -> None:
        # JAX caches the programs of its own functions, so most are met many times.
        self.fits = functools.cache(self._fits)
        self.moves = functools.cache(self._moves)

    def may_join(self, equation: Any, scope: _Scope) -> bool:
        name = equation.primitive.name
        if equation.effects or (scope is _Scope.SHARED and name not in ("while", "scan")):
            return False
        is_small = all(atom.aval.size < SMALL_ARRAY for atom in (*equation.invars, *equation.outvars))
        if not is_small and (scope is not _Scope.BRANCH or name in _REDUCTIONS):
            return False
        if name in _CALLS or name in _CONTROL:
            return all(self.fits(body, _inner_scope(equation, scope)) for body in _bodies(equation))
        return name in _ENTRYWISE or name in _MOVES or name in _REDUCTIONS

    def _fits(self, jaxpr: Any, scope: _Scope) -> bool:
        return all(self.may_join(e, scope) for e in jaxpr.eqns) and not any(self.stages(jaxpr, scope).values())

    def _moves(self, jaxpr: Any) -> int:
        return sum(self._moves_of(equation) for equation in jaxpr.eqns)

    def _moves_of(self, equation: Any) -> int:
        name = equation.primitive.name
        return sum(map(self.moves, _bodies(equation))) if name in _CALLS else int(name in _MOVES)

    def stages(self, jaxpr: Any, scope: _Scope) -> dict[int, int]:
        """The earliest stage of each equation, by its position. Kernels are the even stages."""
        stages: dict[int, int] = {}
        made_in: dict[Any, int] = {}
        # For each variable, the moves that its entrywise code starts from, and how many copies each stands for.
        sources: dict[Any, dict[int, int]] = {}
        for position, equation in enumerate(jaxpr.eqns):
            inputs = [v for v in _variables(equation.invars) if v in made_in]
            stage = max((made_in[v] for v in inputs), default=0)
            stage += (stage % 2 == 0) != self.may_join(equation, scope)
            found: dict[int, int] = {}
            if stage % 2 == 0:
                for v in inputs:
                    found |= sources[v] if made_in[v] == stage else {}
                if sum(found.values()) > _MOST_COPIES:
                    stage, found = stage + 2, {}
                if equation.primitive.name in _REDUCTIONS or equation.primitive.name in _CONTROL:
                    found = {}
                elif moves := self._moves_of(equation):
                    found = {position: moves * max(sum(found.values()), 1)}
            stages[position] = stage
            made_in |= dict.fromkeys(equation.outvars, stage)
            sources |= dict.fromkeys(equation.outvars, found)
        return stages


def _rewritten(closed: Any, scope: _Scope, plan: _Plan | None = None) -> Any:
    jaxpr, plan = _opened(closed), plan or _Plan()
    stages, equations = plan.stages(jaxpr, scope), jaxpr.eqns
    # Index grids and other constants are made anew wherever they are used, so that none is stored.
    constants: dict[Any, int] = {}
    members = collections.defaultdict(list)
    for position, equation in enumerate(equations):
        is_free = stages[position] == 0 and not plan._moves_of(equation) and equation.primitive.name in _ENTRYWISE
        if is_free and all(v in constants for v in _variables(equation.invars)):
            constants |= dict.fromkeys(equation.outvars, position)
        else:
            members[stages[position]].append(equation)

    last_use = {v: stage for stage in sorted(members) for e in members[stage] for v in _variables(e.invars)}
    last_use |= dict.fromkeys(_variables(jaxpr.outvars), max(members, default=0) + 1)
    new = [equations[position] for position in constants.values()]
    for stage, group in sorted(members.items()):
        if stage % 2:
            new += [_with_merged_bodies(equation, scope, plan) for equation in group]
        else:
            results = [v for equation in group for v in equation.outvars if last_use.get(v, 0) > stage]
            new += _as_kernel([*_needed(group, constants, equations), *group], results, jaxpr) or group
    return _pruned(core.ClosedJaxpr(jaxpr.replace(eqns=new), closed.consts))


def _needed(group: Sequence[Any], constants: dict[Any, int], equations: Sequence[Any]) -> list[Any]:
    positions: set[int] = set()
    while group:
        found = {constants[v] for e in group for v in _variables(e.invars) if v in constants} - positions
        positions, group = positions | found, [equations[position] for position in found]
    return [equations[position] for position in sorted(positions)]


def _with_merged_bodies(equation: Any, scope: _Scope, plan: _Plan) -> Any:
    if equation.primitive.name not in _CONTROL and equation.primitive.name != "jit":
        return equation

    def rewritten(value: Any) -> Any:
        if isinstance(value, tuple) and value and all(hasattr(each, "eqns") for each in value):
            return tuple(map(rewritten, value))
        return _rewritten(value, _inner_scope(equation, scope), plan) if hasattr(value, "eqns") else value

    return equation.replace(params={name: rewritten(value) for name, value in equation.params.items()})


def _as_kernel(equations: list[Any], results: list[Any], parent: Any) -> list[Any]:
    """None where XLA makes one kernel of them anyway."""
    if len(results) <= 1 and all(e.primitive.name in _ENTRYWISE for e in equations):
        return []
    made = {v for equation in equations for v in equation.outvars}
    operands = list(dict.fromkeys(v for e in equations for v in _variables(e.invars) if v not in made))
    # XLA in JAX 0.10 aborts on an operand that it has simplified away, and fails on a lone result that it would
    # give threads to. Handing the operands back prevents both, and copies nothing.
    outputs = [*results, *operands]
    body = parent.replace(constvars=[], invars=operands, outvars=outputs, eqns=equations, effects=core.no_effects)
    results = [*results, *(core.DropVar(v.aval) for v in operands)]
    return [core.new_jaxpr_eqn(operands, results, _kernel_p, {"body": core.ClosedJaxpr(body, ())}, core.no_effects)]


def _lower(context: Any, *operands: Any, body: Any) -> Any:
    # A constant operand would be copied into the kernel, and so be unused after all.
    operands = tuple(stablehlo.OptimizationBarrierOp([operand]).results[0] for operand in operands)
    results = mlir.core_call_lowering(context, *operands, name="kernel", call_jaxpr=body)
    attributes = {"inlineable": mlir.ir.StringAttr.get("false"), "xla_cpu_small_call": mlir.ir.StringAttr.get("true")}
    results[0].owner.attributes["mhlo.frontend_attributes"] = mlir.ir.DictAttr.get(attributes)
    return results


_kernel_p.multiple_results = True
_kernel_p.def_abstract_eval(lambda *_, body: body.out_avals)
mlir.register_lowering(_kernel_p, _lower, cacheable=False)
