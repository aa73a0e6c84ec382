"""A scalar function that is traced once, with whatever it closes over as explicit parameters."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._algorithms.scalar.built_in import ClosedForm
from jaxmatfun._algorithms.scalar.cancellation import may_cancel, names_in
from jaxmatfun._algorithms.scalar.reductions import MISTAKE, reduction_of_argument
from jaxmatfun._core import dense
from jaxmatfun._core.binding import placement
from jaxmatfun._core.binding.algorithm import Parameters
from jaxmatfun._core.binding.two_way import warn_of_unused_rule
from jaxmatfun._core.block_rows.series import Box, Series, value_of, with_term
from jaxmatfun._core.settings import own_settings, x64_for
from jaxmatfun._core.taylor import effects
from jaxmatfun._core.taylor.custom_rules import Keyed, trace_with_closures
from jaxmatfun._core.taylor.interpreter import Interpreter
from jaxmatfun._core.taylor.jitter import Jitter
from jaxmatfun._core.taylor.lazy import ZERO, Lazy, NotUnrolledError, line
from jaxmatfun._core.taylor.program import Program, Step
from jaxmatfun._core.taylor.unrolled import Unrolled
from jaxmatfun._core.tracing.reverse_rules import without_rules

# Up to this many terms, straight-line code is many times faster than loops, and no slower to compile.
_MOST_UNROLLED = 26
# To show how much the terms cancel, f is run a second time with errors of this many roundings.
_JITTER = 64
# A function with any other primitive may have pieces, and is searched for kinks.
_ANALYTIC = frozenset(
    """acos acosh add add_any asin asinh atan atanh broadcast_in_dim closed_call concatenate
    convert_element_type copy cos cosh cospi div dot_general dynamic_slice eq exp exp2 exp2m1 expm1
    fma fmuladd integer_pow iota jit log log1p log2 log2p1 logistic mul ne neg one_minus_square
    polynomial pow reduce_prod reduce_sum reshape rev rsqrt scan select_n sin sinh sinpi slice sqrt
    square squeeze stack sub tan tanh tanpi transpose unstack""".split()  # noqa: SIM905
)
# What JAX says when a number is indexed, sorted or measured as a vector would be.
_NEEDS_AN_AXIS = "array of dimension 0", "0-dimensional", "unsized object", "0-d array"


@dataclasses.dataclass(frozen=True)
class ScalarFunction:
    """A traced f. Points are columns, shape (..., n, 1), whose batch axes broadcast with the parameters'."""

    code: Keyed  # of the parameters, then x
    argument: Any  # the dtype of x
    dtype: Any  # of the result
    may_cancel: bool = False  # whether its terms can lose digits that its value keeps
    # "zero": f is zero near an exact zero. "smooth": so too, unless f passes through the origin with a finite slope.
    # "odd": the same, and f(-x) = -f(x).
    extension: str | None = None
    is_derivative: bool = False  # then its value is a term too, and may cancel
    may_level_off: bool = False  # whether it can be nearly constant over more than its series covers
    closed: ClosedForm | None = None  # of one of the package's own functions

    @property
    def is_one_formula(self) -> bool:
        """Whether it is made of analytic operations and guards at single points, so that it has no pieces."""
        steps = self.code.program.steps
        return _ANALYTIC.issuperset(names_in(steps))

    def extended(self, extension: str) -> "ScalarFunction":
        """The closed forms do not hold at zero, which only the first extension leaves out."""
        return dataclasses.replace(self, extension=extension, closed=self.closed if extension == "zero" else None)

    def closed_form(self, count: int, parameters: Parameters) -> ClosedForm | None:
        """It gives a short series in x. A long one, or one in the parameters too, takes the code of f."""
        return None if parameters.vary or count > _MOST_UNROLLED else self.closed

    def derivative(self, parameters: Sequence[Array], rank: int) -> "ScalarFunction":
        """f', for parameters like these, which have `rank` batch axes."""

        def slope(*arguments: Array) -> Array:
            *values, x = arguments
            y, slope = jax.jvp(lambda x: self.code.program.run([*values, x])[0], (x,), (jnp.ones_like(x),))
            # Only f itself shows whether it passes through the origin. If not, f' is marked as having no value there.
            return slope * jnp.where(x == 0, dense.nan_unless(y == 0, x.dtype), 1) if self.extension else slope

        return dataclasses.replace(self._rewritten(slope, parameters, rank), is_derivative=True)

    def above_a_cutoff(self, parameters: Sequence[Array], rank: int) -> "ScalarFunction":
        """Zero up to a cutoff. The last two parameters are new: that cutoff, and a point where f is defined."""

        def masked(*arguments: Array) -> Array:
            *values, cutoff, harmless, x = arguments
            return jnp.where(x <= cutoff, 0, self.code.program.run([*values, jnp.where(x <= cutoff, harmless, x)])[0])

        return self._rewritten(masked, parameters, rank)

    def _rewritten(self, f: Callable[..., Array], parameters: Sequence[Array], rank: int) -> "ScalarFunction":
        with placement.nowhere():
            examples = [jax.ShapeDtypeStruct(p.shape[rank:], p.dtype) for p in parameters]
            code = Keyed.of(Program.trace(f, *examples, jax.ShapeDtypeStruct((), self.argument)))
        return dataclasses.replace(self, code=code, closed=None)

    @staticmethod
    def of(f: Callable[..., Array], *examples: Any) -> "ScalarFunction":
        """From f(*parameters, x), which closes over nothing and whose terms do not cancel."""
        with placement.nowhere(), own_settings():
            types = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in examples]
            return ScalarFunction(Keyed.of(Program.trace(f, *types)), types[-1].dtype, jax.eval_shape(f, *types).dtype)

    @staticmethod
    def built_in(closed: ClosedForm, dtype: Any, *of_parameters: Any) -> "ScalarFunction":
        """At x of this dtype, with parameters of those dtypes and the shape (1, 1)."""
        examples = *(jax.ShapeDtypeStruct((1, 1), each) for each in of_parameters), jax.ShapeDtypeStruct((), dtype)
        f = ScalarFunction.of(lambda *arguments: closed(arguments[-1], *(p[0, 0] for p in arguments[:-1])), *examples)
        return dataclasses.replace(f, closed=closed)

    @staticmethod
    def trace(f: Callable[[Array], Any], dtype: Any) -> tuple["ScalarFunction", list[Any]]:
        """f at `dtype`, and the arrays that it closes over. A `custom_vjp` rule is left out, with a warning."""

        def checked(x: Array) -> Array:
            try:
                y = f(x)
            except (IndexError, TypeError, ValueError) as error:
                if any(words in str(error) for words in _NEEDS_AN_AXIS):
                    raise TypeError(MISTAKE.format(f"needs an axis ({error})")) from error
                raise
            if not isinstance(y, Array | np.ndarray | np.number | int | float | complex) or np.shape(y) != ():
                got = f"shape {np.shape(y)}" if hasattr(y, "shape") else type(y).__name__
                raise TypeError(
                    f"f must map a scalar to a scalar, but returned {got}. For a batch of functions use jax.vmap."
                )
            y = jnp.asarray(y)
            return y.astype(dense.to_complex(x).dtype if dense.is_complex(y) else x.dtype)

        try:
            traced = trace_with_closures(checked, jax.ShapeDtypeStruct((), dtype))
        except (jax.errors.JAXTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                "f must be written in JAX, but it needs the concrete value of its argument. "
                "Use jax.numpy for numpy or math, and jnp.where for if."
            ) from error
        with own_settings():
            jaxpr = without_rules(traced)
            if jaxpr is not traced:
                warn_of_unused_rule()
            program = effects.sealed(Program.of(jaxpr, open_constants=True, placed=False))
            if reduction := reduction_of_argument(program, [len(jaxpr.consts)]):
                raise TypeError(MISTAKE.format(f"reduces over its argument, by '{reduction}'"))
            return ScalarFunction(
                Keyed.of(program), np.dtype(dtype), jaxpr.out_avals[0].dtype, may_cancel(program), may_level_off=True
            ), list(jaxpr.consts)

    def at(self, points: np.ndarray, parameters: Sequence[np.ndarray]) -> np.ndarray:
        """f's own values on the host, for a message."""
        with own_settings(), x64_for(np.zeros((), self.argument)), jax.debug_nans(False), jax.debug_infs(False):
            x = jnp.asarray(points if self.argument.kind == "c" else points.real, self.argument)
            return np.asarray(jax.vmap(lambda x: self.code.program.run([*parameters, x])[0])(x))

    def values_and_noise(self, points: Array, parameters: Parameters) -> tuple[Array, Array]:
        """f at the parameters' base, and a running bound on its rounding error, in units of roundoff.

        The bound exceeds |f| where f cancels, as 1 - sigmoid does in its tail.
        """

        def one(x: Array, *values: Any) -> tuple[Array, Array]:
            (y,) = self.code.program.run([*values, _Noisy(x, jnp.abs(x))], _propagate_noise)
            value, noise = (y.value, y.noise) if isinstance(y, _Noisy) else (jnp.asarray(y), 0)
            return value, jnp.fmax(noise, jnp.abs(value))

        points, signs, kept = self._extension_at(points, parameters)
        values, noise = _over_points(one, [points], parameters.bases)
        return (values, noise) if kept is None else (jnp.where(kept, values * signs, 0), jnp.where(kept, noise, 0))

    def differences(self, points: Array, parameters: Parameters) -> tuple[Array, Array, Array]:
        """f, and the numerators and denominators of its first divided differences, from the closed form."""
        assert self.closed is not None
        places, _, kept = self._extension_at(points, parameters)
        values = self.closed(places, *parameters.bases)
        rises, runs = self.closed.differences(places, values, *parameters.bases)
        if kept is None:
            return values, rises, runs
        values, gaps = jnp.where(kept, values, 0), jnp.where(kept | kept.mT, points.mT - points, 1)
        return values, jnp.where(kept & kept.mT, rises, values.mT - values), jnp.where(kept & kept.mT, runs, gaps)

    def _extension_at(self, points: Array, parameters: Parameters) -> tuple[Array, Any, Array | None]:
        """Where to evaluate f, the signs that mirror it, and which points keep their terms."""
        if self.extension is None:
            return points, 1, None
        kept, signs = points != 0, jnp.where(points < 0, -1, 1).astype(points.dtype) if self.extension == "odd" else 1
        if self.extension != "zero":
            zero = jnp.zeros((1,) * points.ndim, points.dtype)
            value, slope = self._terms(zero, zero + 1, 2, Parameters(parameters.bases, parameters.bases), None)[0]
            kept |= jnp.isfinite(value) if self.is_derivative else (value == 0) & jnp.isfinite(slope)
        # A point that is left out is evaluated at another, so that no NaN gets into a gradient in the parameters.
        return jnp.where(kept, points * signs, _harmless(points)), signs, kept

    def _extended_terms(
        self, points: Array, steps: Array, count: int, parameters: Parameters, amount: Array | None
    ) -> Array:
        places, signs, kept = self._extension_at(points, parameters)
        table = self._terms(places, steps * signs, count, parameters, amount)
        if kept is None:
            return table
        if self.extension != "zero":
            if parameters.vary:
                table = self._without_infinite_changes(table, places, steps * signs, parameters, amount)
            # f's value at zero stays zero as its parameters move, and it may have only its first terms, as x^1.5 has.
            is_slope = (np.arange(count) + self.is_derivative > 0).reshape(-1, *(1,) * points.ndim)
            kept &= (points != 0) | (jnp.isfinite(table) & is_slope)
        return jnp.where(kept, table * signs, 0)

    def _without_infinite_changes(
        self, table: Array, places: Array, steps: Array, parameters: Parameters, amount: Array | None
    ) -> Array:
        """The table, with the parameters held still at a zero where moving them gives no finite terms, as for x^p.

        It is found again at another point, since a mask alone would let NaN into a gradient in the parameters.
        """
        is_held, count = (places == 0) & ~jnp.all(jnp.isfinite(table), axis=(0, 1)), table.shape[1]
        moving = self._terms(jnp.where(is_held, _harmless(places), places), steps, count, parameters, amount)
        held = self._terms(places, steps, count, Parameters(parameters.bases, parameters.bases), amount)
        is_first = (np.array(parameters.wanted_terms) == 0).reshape(-1, *(1,) * (table.ndim - 1))
        return jnp.where(is_held, jnp.where(is_first, held, 0), moving)

    def taylor(self, points: Array, steps: Array, count: int, parameters: Parameters) -> Array:
        """Shape (parameter terms, count, ..., n, 1): the terms in t of f(x + step t), for each parameter term."""
        return self._extended_terms(points, steps, count, parameters, None)

    def taylor_with_errors(
        self, points: Array, steps: Array, count: int, parameters: Parameters
    ) -> tuple[Array, Array | None]:
        """`taylor`, and an estimate of its rounding errors if it may cancel. It is not finite at an isolated point."""
        if not self.may_cancel:
            return self.taylor(points, steps, count, parameters), None
        amounts = jnp.array([0, _JITTER * dense.unit_roundoff(points.dtype)], points.real.dtype)
        terms, other = jax.vmap(lambda amount: self._extended_terms(points, steps, count, parameters, amount))(amounts)
        return terms, jnp.abs(terms - other) / _JITTER

    def _terms(self, points: Array, steps: Array, count: int, parameters: Parameters, amount: Array | None) -> Array:
        if closed := self.closed_form(count, parameters):
            values = closed(points, *parameters.bases)
            terms = jnp.broadcast_arrays(values, *closed.terms(points, values, steps, count, *parameters.bases))
            return jnp.stack(terms, dtype=self.dtype)[None]
        box, inner = Box((count, *parameters.box.shape)), parameters.box.size
        wanted = [[(k, *parameters.box.indices[place]) for k in range(count)] for place in parameters.wanted_terms]

        def jitter() -> Jitter | None:
            return None if amount is None else Jitter(amount)

        def unrolled(x: Array, step: Array, *values: Any) -> list[list[Array]]:
            def lazy(p: Series) -> Lazy:
                return Lazy(p.terms[0], lambda i: ZERO if i[0] else p.terms[parameters.box.indices.index(i[1:])])

            arguments = [lazy(p) if isinstance(p, Series) else p for p in values]
            (y,) = Unrolled(box, jitter()).run(self.code.program, [*arguments, line(x, step) if count > 1 else x])
            y = y if isinstance(y, Lazy) else Lazy(jnp.asarray(y))
            return [[jnp.zeros((), self.dtype) if y[i] is ZERO else y[i] for i in row] for row in wanted]

        def looped(x: Array, step: Array, *values: Any) -> Array:
            lines = [Series(with_term(box.constant(x), inner, step))] if count > 1 else []
            widths = [(0, box.size - inner)]
            padded = [
                Series(jnp.pad(p.terms, widths + [(0, 0)] * (p.terms.ndim - 1))) if isinstance(p, Series) else p
                for p in values
            ]
            arguments = [*padded, lines[0] if lines else x]
            (y,) = Interpreter(box, sealed=True, jitter=jitter(), lines=lines).run(self.code.program, arguments)
            return box.terms(y).reshape(count, inner).T[np.array(parameters.wanted_terms)]

        columns = jnp.broadcast_arrays(points, steps.astype(points.dtype))
        if box.size <= _MOST_UNROLLED:
            with contextlib.suppress(NotUnrolledError):
                return jnp.stack([jnp.stack(row) for row in _over_points(unrolled, columns, parameters.values)])
        return jnp.moveaxis(_over_points(looped, columns, parameters.values), (-2, -1), (0, 1))


def _harmless(points: Array) -> Array:
    peak = dense.largest(jnp.abs(points))
    return jnp.where(peak > 0, peak, 1)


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
