"""A traced function as a flat list of steps, which is simple to reinterpret and to compare."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, Primitive

# A custom reverse rule says nothing of higher derivatives, so its function's own code is used.
_CALLS = frozenset({"jit", "closed_call", "call", "core_call", "remat2", "checkpoint", "custom_vjp_call"})


@dataclasses.dataclass(frozen=True, eq=False)
class Step:
    """One primitive. Inputs and outputs are numbers of registers."""

    primitive: Primitive
    params: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    types: tuple[Any, ...]

    def __call__(self, *operands: Any) -> list[Any]:
        results = self.primitive.bind(*operands, **self.primitive.get_bind_params(self.params))
        return list(results) if self.primitive.multiple_results else [results]

    @functools.cached_property
    def operation(self) -> Hashable:
        """Equal for steps that compute the same function."""
        return self.primitive, tuple((name, _fingerprint(value)) for name, value in sorted(self.params.items()))


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """The arguments are in the first registers. Programs that compute alike compare equal."""

    steps: tuple[Step, ...]
    constants: dict[int, Any]
    outputs: tuple[int, ...]

    @staticmethod
    def of(jaxpr: Any, *, open_constants: bool = False, placed: bool = True) -> "Program":
        """With `open_constants`, what the jaxpr closes over becomes the first arguments.

        A program that is not `placed` will run inside a primitive, where no array is tied to a `shard_map`.
        """
        count = len(_inner(jaxpr).invars) + (len(jaxpr.consts) if open_constants else 0)
        registers = itertools.count(count)
        steps: list[Step] = []
        constants: dict[int, Any] = {}

        def store(value: Any) -> int:
            constants[register := next(registers)] = value
            return register

        def inline(closed: Any, arguments: Sequence[int]) -> list[int]:
            inner = _inner(closed)
            if len(arguments) == len(inner.invars):
                arguments = [*map(store, getattr(closed, "consts", ())), *arguments]
            where = dict(zip((*inner.constvars, *inner.invars), arguments, strict=True))

            def locate(atoms: Sequence[Any]) -> list[int]:
                return [store(atom.val) if isinstance(atom, Literal) else where[atom] for atom in atoms]

            for equation in inner.eqns:
                inputs, params = locate(equation.invars), equation.params
                if equation.primitive.name in _CALLS:
                    outputs = inline(params["jaxpr"] if "jaxpr" in params else params["call_jaxpr"], inputs)
                elif equation.primitive.name == "pvary" and not placed:
                    outputs = inputs
                else:
                    outputs = [next(registers) for _ in equation.outvars]
                    types = tuple(var.aval for var in equation.outvars)
                    steps.append(Step(equation.primitive, params, tuple(inputs), tuple(outputs), types))
                where.update(zip(equation.outvars, outputs, strict=True))
            return locate(inner.outvars)

        outputs = inline(jaxpr, range(count))
        return Program(_needed(steps, outputs), constants, tuple(outputs))

    @staticmethod
    def trace(function: Callable[..., Any], *arguments: Any) -> "Program":
        return Program.of(jax.make_jaxpr(function)(*arguments))

    def run(self, arguments: Sequence[Any], apply: Callable[..., Sequence[Any]] = Step.__call__) -> list[Any]:
        """Evaluate, with apply(step, *operands) for each step."""
        registers = dict(enumerate(arguments)) | self.constants
        for step in self.steps:
            registers.update(zip(step.outputs, apply(step, *(registers[i] for i in step.inputs)), strict=True))
        return [registers[i] for i in self.outputs]

    def reads(self, arguments: range) -> bool:
        return any(i in arguments for i in itertools.chain(self.outputs, *(step.inputs for step in self.steps)))

    @functools.cached_property
    def _key(self) -> Hashable:
        steps = tuple((step.operation, step.inputs, step.outputs, step.types) for step in self.steps)
        return steps, tuple((i, _fingerprint(value)) for i, value in self.constants.items()), self.outputs

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __repr__(self) -> str:
        return f"Program({len(self.steps)} steps)"


def _inner(jaxpr: Any) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)


def _needed(steps: Sequence[Step], outputs: Sequence[int]) -> tuple[Step, ...]:
    live, kept = set(outputs), []
    for step in reversed(steps):
        if live.intersection(step.outputs):
            live.update(step.inputs)
            kept.append(step)
    return tuple(reversed(kept))


def _fingerprint(value: Any) -> Hashable:
    if hasattr(value, "eqns"):
        return Program.of(value)
    if isinstance(value, tuple | list):
        return tuple(map(_fingerprint, value))
    if hasattr(value, "call_wrapped"):
        # A custom derivative rule is wrapped anew at each trace. It goes by where it is defined.
        return value.debug_info.func_src_info
    if isinstance(value, jax.core.Tracer):
        return id(value)
    if isinstance(value, float | complex) or hasattr(value, "__array__"):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    return value if isinstance(value, Hashable) else id(value)
