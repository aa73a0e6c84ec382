"""A scalar function that is traced once, with whatever it closes over as explicit parameters."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._binding.algorithm import Parameters
from jaxmatfun._binding.two_way import warn_of_unused_rule
from jaxmatfun._dense import kernels
from jaxmatfun._rows.series import Box, Series, value_of
from jaxmatfun._settings import own_settings
from jaxmatfun._taylor import effects
from jaxmatfun._taylor.custom_rules import Keyed, trace_with_closures
from jaxmatfun._taylor.interpreter import Interpreter
from jaxmatfun._taylor.program import Program, Step
from jaxmatfun._tracing.reverse_rules import without_rules


@dataclasses.dataclass(frozen=True)
class ScalarFunction:
    """Its methods take points as columns, shape (..., n, 1), whose batch axes broadcast with the parameters'."""

    code: Keyed  # of the parameters, then x
    dtype: Any  # of the result

    @staticmethod
    def of(f: Callable[..., Array], *examples: Array) -> "ScalarFunction":
        """From f(*parameters, x), which closes over nothing."""
        return ScalarFunction(Keyed.of(Program.trace(f, *examples)), jax.eval_shape(f, *examples).dtype)

    @staticmethod
    def trace(
        f: Callable[[Array], Any], dtype: Any, *, warn_of_rules: bool = False
    ) -> tuple["ScalarFunction", list[Any]]:
        """The function at `dtype`, and the arrays that it closes over. A `custom_vjp` rule is not used."""

        def checked(x: Array) -> Array:
            y = f(x)
            if not isinstance(y, Array | np.ndarray | np.number | int | float | complex) or np.shape(y) != ():
                got = f"shape {np.shape(y)}" if hasattr(y, "shape") else type(y).__name__
                raise TypeError(
                    f"f must map a scalar to a scalar, but returned {got}. For a batch of functions use jax.vmap."
                )
            y = jnp.asarray(y)
            return y.astype(kernels.to_complex(x).dtype if kernels.is_complex(y) else x.dtype)

        try:
            traced = trace_with_closures(checked, jax.ShapeDtypeStruct((), dtype))
        except (jax.errors.JAXTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                "f must be written in JAX, but it needs the concrete value of its argument. "
                "Use jax.numpy for numpy or math, and jnp.where for if."
            ) from error
        with own_settings():
            jaxpr = without_rules(traced)
            if warn_of_rules and jaxpr is not traced:
                warn_of_unused_rule()
            program = effects.sealed(Program.of(jaxpr, open_constants=True, placed=False))
            return ScalarFunction(Keyed.of(program), jaxpr.out_avals[0].dtype), list(jaxpr.consts)

    def values_and_noise(self, points: Array, parameters: Parameters) -> tuple[Array, Array]:
        """f at the parameters' base, and a running bound on its rounding error, in units of roundoff.

        The bound exceeds |f| where f cancels, as 1 - sigmoid does in its tail.
        """

        def one(x: Array, *values: Any) -> tuple[Array, Array]:
            (y,) = self.code.program.run([*values, _Noisy(x, jnp.abs(x))], _propagate_noise)
            value, noise = (y.value, y.noise) if isinstance(y, _Noisy) else (jnp.asarray(y), 0)
            return value, jnp.fmax(noise, jnp.abs(value))

        return _over_points(one, [points], parameters.bases)

    def taylor(self, points: Array, steps: Array, count: int, parameters: Parameters) -> Array:
        """Shape (shifts, count, ..., n, 1): the terms in t of f(x + step t), for each shift of the parameters."""
        box = Box((count, *parameters.box.shape))
        inner = parameters.box.size

        def one(x: Array, step: Array, *values: Any) -> Array:
            line = Series(box.constant(x).at[inner].set(step)) if count > 1 else x
            widths = [(0, box.size - inner)]
            padded = [
                Series(jnp.pad(p.terms, widths + [(0, 0)] * (p.terms.ndim - 1))) if isinstance(p, Series) else p
                for p in values
            ]
            (y,) = Interpreter(box, sealed=True).run(self.code.program, [*padded, line])
            return box.terms(y).reshape(count, inner).T[np.array(parameters.shifts)]

        table = _over_points(one, jnp.broadcast_arrays(points, steps.astype(points.dtype)), parameters.values)
        return jnp.moveaxis(table, (-2, -1), (0, 1))


@dataclasses.dataclass(frozen=True)
class _Noisy:
    value: Array
    noise: Array


def _propagate_noise(step: Step, *operands: Any) -> list[Any]:
    values = [x.value if isinstance(x, _Noisy) else x for x in operands]
    results = step(*values)
    moving = [i for i, result in enumerate(results) if jnp.issubdtype(result.dtype, jnp.inexact)]
    sources = [i for i, x in enumerate(operands) if isinstance(x, _Noisy)]
    if not (moving and sources):
        return results
    noise = {i: jnp.abs(results[i]) for i in moving}
    for source in sources:
        nudge = operands[source].noise.astype(values[source].dtype)
        changes = dict(zip(moving, step.slope(values, {source: nudge}), strict=True))
        noise = {i: noise[i] + jnp.nan_to_num(jnp.abs(changes[i]), posinf=0) for i in moving}
    return [_Noisy(result, noise[i]) if i in noise else result for i, result in enumerate(results)]


def _over_points(one: Callable[..., Any], columns: Sequence[Array], parameters: Sequence[Any]) -> Any:
    """Map one(*entries of the columns, *parameters) over the points and the batch."""
    rank = columns[0].ndim - 2
    shapes = [x.shape[:rank] for x in (*columns, *map(value_of, parameters))]
    batch = jnp.broadcast_shapes(*shapes)
    columns = [jnp.broadcast_to(x, batch + x.shape[rank:]) for x in columns]
    for _ in range(2):
        one = jax.vmap(one, [0] * len(columns) + [None] * len(parameters))

    def first_axis(p: Any) -> int:
        return int(isinstance(p, Series))

    def without_units(p: Any) -> Any:
        axes = [first_axis(p) + i for i in range(rank) if value_of(p).shape[i] == 1]
        return jax.tree.map(lambda array: jnp.squeeze(array, axes), p)

    for i in reversed(range(rank)):
        one = jax.vmap(
            one, [0] * len(columns) + [None if value_of(p).shape[i] == 1 else first_axis(p) for p in parameters]
        )
    return one(*columns, *map(without_units, parameters))
