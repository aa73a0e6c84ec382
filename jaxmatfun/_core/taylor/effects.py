"""Side effects in a program that runs on power series."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params

from jaxmatfun._core.taylor.program import Program, Step


def sealed(program: Program) -> Program:
    """For a program that runs inside a primitive, at points of the algorithm's choice. No effect can get out."""
    effectful = [step for step in program.steps if step.effects]
    for step in effectful:
        if serious := [name for name, params, _ in _causes(step.name, step.params) if not _only_shows(name, params)]:
            raise TypeError(
                f"f must have no side effects, but it uses '{serious[0]}'. It runs inside the matrix function, where "
                "no effect can be kept. Check values before or after the call, and compute without jax.new_ref."
            )
    dropped = [step for step in effectful if not step.outputs]
    for step in dropped:
        warnings.warn(f"'{step.name}' in f is not run: f is evaluated inside the matrix function.", stacklevel=2)
    return program.without(dropped)


def refuse_writes(step: Step) -> None:
    """For a step with a series among its operands. A reference holds one array, and so cannot hold a series."""
    types = (*step.operand_types, *step.types)
    if step.effects or any(isinstance(aval, jax.ref.AbstractRef) for aval in types):
        for name, _, own_types in _causes(step.name, step.params, types):
            if name != "get" and any(isinstance(aval, jax.ref.AbstractRef) for aval in own_types):
                raise TypeError(
                    f"the function stores a varying value in a reference ('{name}'), which a Taylor series cannot "
                    "pass through. Compute without jax.new_ref, or use jaxmatfun.frechet or jax.jvp."
                )


def _causes(name: str, params: dict[str, Any], types: Sequence[Any] = ()) -> list[tuple[str, Any, Sequence[Any]]]:
    """The innermost operations that have effects, each with its parameters and the types that it takes and gives."""
    inner = [e for jaxpr in jaxprs_in_params(params) for e in jaxpr.eqns if e.effects]
    found = (_causes(e.primitive.name, e.params, [x.aval for x in (*e.invars, *e.outvars)]) for e in inner)
    return [cause for causes in found for cause in causes] if inner else [(name, params, types)]


def _only_shows(name: str, params: dict[str, Any]) -> bool:
    return name.startswith("debug_") or (name == "check" and params["debug"])
