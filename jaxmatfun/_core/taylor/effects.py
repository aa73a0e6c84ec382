"""Side effects in a program that runs on power series."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax

from jaxmatfun._core import jaxprs
from jaxmatfun._core.taylor.program import Program, Step


def sealed(program: Program) -> Program:
    """The program without its prints, to run inside a primitive. Any other effect is an error, as none gets out."""
    effectful = [step for step in program.steps if step.effects]
    for step in effectful:
        if serious := [name for name, params, _ in _causes(step) if not _only_shows(name, params)]:
            raise TypeError(
                f"f must have no side effects, but it uses '{serious[0]}'. It runs inside the matrix function, where "
                "no effect can be kept. Check values before or after the call, and compute without jax.new_ref."
            )
    dropped = [step for step in effectful if not step.outputs]
    for step in dropped:
        warnings.warn(f"'{step.name}' in f is not run: f is evaluated inside the matrix function.", stacklevel=2)
    return program.without(dropped)


def refuse_writes(step: Step) -> None:
    """Raises an error if a step stores a series in a reference, which can hold only one array."""
    types = (*step.operand_types, *step.types)
    if step.effects or any(isinstance(aval, jax.ref.AbstractRef) for aval in types):
        for name, _, own_types in _causes(step):
            if name != "get" and any(isinstance(aval, jax.ref.AbstractRef) for aval in own_types):
                raise TypeError(
                    f"the function stores a varying value in a reference ('{name}'), which a Taylor series cannot "
                    "pass through. Compute without jax.new_ref, or use jaxmatfun.frechet or jax.jvp."
                )


def _causes(step: Step) -> list[tuple[str, Any, Sequence[Any]]]:
    """The innermost operations that have effects, each with its parameters and the types that it takes and gives."""

    def with_effects(params: dict[str, Any]) -> list[Any]:
        return [equation for equation in jaxprs.walk(jaxprs.bodies(params)) if equation.effects]

    innermost = [equation for equation in with_effects(step.params) if not with_effects(equation.params)]
    found = [(e.primitive.name, e.params, [x.aval for x in (*e.invars, *e.outvars)]) for e in innermost]
    return [*found] or [(step.name, step.params, (*step.operand_types, *step.types))]


def _only_shows(name: str, params: dict[str, Any]) -> bool:
    return name.startswith("debug_") or (name == "check" and params["debug"])
