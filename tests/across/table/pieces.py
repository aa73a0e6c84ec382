"""Runs a traced program one operation at a time, as an eager call does, but through loops and branches too.

JAX's rules act while the program is traced, so they are tested as they are under `jit`. Each of the package's
primitives is compiled once with XLA's default flags, and then serves every cell that holds it.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from jaxmatfun._core import private
from jaxmatfun._core.jaxprs import opened
from tests.across.table import plain

# The wrappers take two steps. A far longer scan is the package's own, and is quicker as one piece.
_LONGEST_STEPPED = 64


def run(function, *arguments):
    return _evaluate(_traced(function, *arguments), *jax.tree.leaves(arguments))[0]


def _traced(function, *arguments):
    closed = jax.make_jaxpr(function)(*arguments)
    return ClosedJaxpr(private.pruned(opened(closed)), closed.consts)


def _evaluate(closed, *arguments):
    jaxpr = opened(closed)
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*getattr(closed, "consts", ()), *arguments), strict=True))

    def read(atoms):
        return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        rule = _RULES.get(equation.primitive.name, _bind)
        known.update(zip(equation.outvars, rule(equation, *read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def _bind(equation, *operands):
    if (results := plain.run(equation, operands)) is not None:
        return results
    results = equation.primitive.bind(*operands, **equation.params)
    return results if equation.primitive.multiple_results else [results]


def _call(equation, *operands):
    return _evaluate(equation.params.get("jaxpr") or equation.params["call_jaxpr"], *operands)


def _linear_solve(equation, *operands):
    lengths = equation.params["const_lengths"]
    start = lengths.matvec + lengths.vecmat
    own = operands[start : start + lengths.solve]
    return _evaluate(equation.params["jaxprs"].solve, *own, *operands[sum(lengths) :])


@functools.lru_cache(maxsize=64)
def _forward(derivative, avals):
    return _traced(lambda *xs: derivative(*xs), *avals)


def _two_way(equation, *operands):
    return _evaluate(_forward(equation.params["derivative"], tuple(x.aval for x in equation.invars)), *operands)


def _while(equation, *operands):
    params = equation.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    state = operands[second:]
    while (running := np.asarray(_evaluate(params["cond_jaxpr"], *operands[:first], *state)[0])).any():
        last, state = state, _evaluate(params["body_jaxpr"], *operands[first:second], *state)
        if not running.all():  # under `vmap`, where the members that are done stay as they are
            masks = (np.expand_dims(running, tuple(range(running.ndim, np.ndim(x)))) for x in state)
            state = [jnp.where(*each) for each in zip(masks, state, last, strict=True)]
    return state


def _scan(equation, *operands):
    body, length = equation.params["jaxpr"], equation.params["length"]
    if length > _LONGEST_STEPPED:
        return _bind(equation, *operands)
    # What is scanned over has one axis more outside than inside.
    whole = sum(x.aval.ndim == inner.ndim for x, inner in zip(equation.invars, body.in_avals, strict=True))
    carried = sum(y.aval.ndim == inner.ndim for y, inner in zip(equation.outvars, body.out_avals, strict=True))
    state, scanned = operands[whole - carried : whole], [np.asarray(x) for x in operands[whole:]]
    stacks = [np.zeros(y.aval.shape, y.aval.dtype) for y in equation.outvars[carried:]]
    for i in range(length)[:: -1 if equation.params["reverse"] else 1]:
        results = _evaluate(body, *operands[: whole - carried], *state, *(x[i] for x in scanned))
        state = results[:carried]
        for stack, y in zip(stacks, results[carried:], strict=True):
            stack[i] = y
    return [*state, *stacks]


_RULES = {
    **dict.fromkeys(("jit", "closed_call", "remat2", "custom_jvp_call", "linear_function"), _call),
    "cond": lambda equation, index, *operands: _evaluate(equation.params["branches"][int(index)], *operands),
    "custom_linear_solve": _linear_solve,
    "two_way_derivative": _two_way,
    "while": _while,
    "scan": _scan,
}
