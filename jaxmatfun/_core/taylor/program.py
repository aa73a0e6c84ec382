"""A traced function as a flat list of steps, which is simple to run on other things than arrays."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal, Primitive, jaxpr_as_fun

from jaxmatfun._core import private
from jaxmatfun._core.binding import placement
from jaxmatfun._core.binding.known_derivative import restrict
from jaxmatfun._core.binding.primitive import frozen_p
from jaxmatfun._core.jaxprs import opened
from jaxmatfun._core.tracing.fingerprint import fingerprint

_CALLS = frozenset({"jit", "closed_call", "call", "core_call", "eval_jaxpr", "remat2", "checkpoint", "linear_function"})


def is_inexact(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.inexact)


@dataclasses.dataclass(frozen=True, eq=False)
class Step:
    """One primitive. Inputs and outputs are numbers of registers."""

    primitive: Primitive
    params: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    operand_types: tuple[Any, ...]
    types: tuple[Any, ...]
    effects: frozenset[Any]

    def __call__(self, *operands: Any) -> list[Any]:
        if self.name == "pvary":
            # A series may vary over devices where the value that was traced did not.
            return [placement.varying_with(operands[0], self.types)]
        results = private.bind_again(self, operands)
        return list(results) if self.primitive.multiple_results else [results]

    @property
    def name(self) -> str:
        return self.primitive.name

    @property
    def has_custom_rule(self) -> bool:
        return self.name == "custom_jvp_call"

    @property
    def closed_over(self) -> int:
        """A `custom_jvp` function's first operands are what its code closes over. Its rule does not see them."""
        return self.params["num_consts"] if self.has_custom_rule else 0

    @functools.cached_property
    def computation(self) -> Hashable:
        """Equal for steps that give the same values. A custom rule is no part of it."""
        code = Program.of(self.params["call_jaxpr"]).outline if self.has_custom_rule else fingerprint(self.params)
        return self.primitive, code

    def passes_on(self, smooth: Container[int]) -> bool:
        """Whether its operands' change reaches one of these registers. Frozen work must learn the order in any case."""
        pairs = zip(self.outputs, self.types, strict=True)
        return self.primitive is frozen_p or any(i in smooth and is_inexact(aval) for i, aval in pairs)

    def slope(self, operands: Sequence[Any], tangents: dict[int, Array]) -> list[Array]:
        """The JVP of the inexact results, for the tangents of some operands, given by position."""

        def along(function: Callable[..., list[Array]], moving: list[int]) -> list[Array]:
            restricted = restrict(function, operands, moving)
            with self._explained():
                return jax.jvp(restricted, [operands[i] for i in moving], [tangents[i] for i in moving])[1]

        parts = []
        if ruled := [i for i in tangents if i >= self.closed_over]:
            parts.append(along(self, ruled))
        if hidden := [i for i in tangents if i < self.closed_over]:
            parts.append(along(jaxpr_as_fun(self.params["call_jaxpr"]), hidden))
        return [sum(terms[1:], terms[0]) for terms in zip(*parts, strict=True)]

    def rule(self, operands: Sequence[Any], moving: Sequence[int]) -> "Program":
        """`slope` as a program, of the operands and then the tangents of those that move."""
        return Program.trace(
            lambda xs, tangents: self.slope(xs, dict(zip(moving, tangents, strict=True))),
            list(operands),
            [operands[i] for i in moving],
        )

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except jax.errors.UnexpectedTracerError as error:
            raise TypeError(
                "a jax.custom_jvp rule in a loop or a branch closes over a traced value. "
                "Pass that value as an argument of the custom_jvp function."
            ) from error
        except (NotImplementedError, ValueError) as error:
            raise TypeError(
                f"the function uses '{self.name}', which JAX cannot differentiate: {error}\n"
                "Replace it, or give it a rule with jax.custom_jvp."
            ) from error


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """The arguments are in the first registers."""

    steps: tuple[Step, ...]
    constants: dict[int, Any]
    outputs: tuple[int, ...]

    @staticmethod
    def of(jaxpr: Any, *, open_constants: bool = False, placed: bool = True) -> "Program":
        """The program of a jaxpr. With `open_constants`, what that closes over becomes the first arguments.

        A program that is not `placed` will run inside a primitive, where no array is tied to a `shard_map`.
        """
        count = len(opened(jaxpr).invars) + (len(jaxpr.consts) if open_constants else 0)
        registers = itertools.count(count)
        steps: list[Step] = []
        constants: dict[int, Any] = {}

        def store(value: Any) -> int:
            constants[register := next(registers)] = value
            return register

        def inline(closed: Any, arguments: Sequence[int]) -> list[int]:
            inner = opened(closed)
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
                    before, after = (tuple(x.aval for x in atoms) for atoms in (equation.invars, equation.outvars))
                    effects = frozenset(equation.effects)
                    steps.append(Step(equation.primitive, params, (*inputs,), (*outputs,), before, after, effects))
                where.update(zip(equation.outvars, outputs, strict=True))
            return locate(inner.outvars)

        outputs = inline(jaxpr, range(count))
        return Program(tuple(steps), constants, tuple(outputs)).without(())

    @staticmethod
    def trace(function: Callable[..., Any], *arguments: Any) -> "Program":
        return Program.of(jax.make_jaxpr(function)(*arguments))

    def run(self, arguments: Sequence[Any], apply: Callable[..., Sequence[Any]] = Step.__call__) -> list[Any]:
        """Evaluate, with apply(step, *operands) for each step."""
        registers = dict(enumerate(arguments)) | self.constants
        for step in self.steps:
            registers.update(zip(step.outputs, apply(step, *(registers[i] for i in step.inputs)), strict=True))
        return [registers[i] for i in self.outputs]

    def without(self, unwanted: Iterable[Step]) -> "Program":
        """Less these steps, and all that neither a result nor an effect needs."""
        live, dropped, kept = set(self.outputs), set(unwanted), []
        for step in reversed(self.steps):
            if step not in dropped and (step.effects or live.intersection(step.outputs)):
                live.update(step.inputs)
                kept.append(step)
        constants = {register: value for register, value in self.constants.items() if register in live}
        return Program(tuple(reversed(kept)), constants, self.outputs)

    def split(self, late: Iterable[int]) -> tuple["Program", "Program"]:
        """The steps that do not depend on these arguments, and the rest, whose constants the first part gives."""
        moving, early, rest = set(late), [], []
        for step in self.steps:
            if moving.isdisjoint(step.inputs):
                early.append(step)
            else:
                rest.append(step)
                moving.update(step.outputs)
        read = {*self.outputs, *(i for step in rest for i in step.inputs)}
        return Program((*early,), self.constants, (*sorted(read - moving),)), Program((*rest,), {}, self.outputs)

    def needs_series(self, step: Step) -> bool:
        return step.passes_on(self.smooth_registers)

    @functools.cached_property
    def smooth_registers(self) -> frozenset[int]:
        """The registers whose change reaches a result. Of one that only a comparison reads, the value is enough."""
        smooth = set(self.outputs)
        for step in reversed(self.steps):
            if step.passes_on(smooth):
                smooth.update(step.inputs)
        return frozenset(smooth)

    @functools.cached_property
    def outline(self) -> Hashable:
        """Equal for programs that differ at most in their custom rules."""
        steps = tuple((step.computation, step.inputs, step.outputs, step.types) for step in self.steps)
        return steps, fingerprint(self.constants), self.outputs
