"""A user's function of a matrix, traced once. JAX evaluates and differentiates it."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.extend.core import Literal

from jaxmatfun._core import checks, jaxprs, private
from jaxmatfun._core.binding import eager, two_way
from jaxmatfun._core.jaxprs import opened, with_constants_first
from jaxmatfun._core.settings import established_primitives
from jaxmatfun._core.tracing.fingerprint import structure

MatrixFunction = Callable[[Any], Any]
Result = TypeVar("Result")
_NOT_COLLECTIVE = ("axis_index", "pvary", "retype")
_RULES = ("custom_jvp", "custom_vjp", "call_hi_primitive")


@dataclasses.dataclass(frozen=True)
class _Code:
    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    key: Hashable = dataclasses.field(repr=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A pytree, whose leaves are the arrays that the function closes over."""

    constants: list[Any]
    code: _Code = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(jaxpr: Any) -> "Traced":
        if any(map(_hides_arrays, jaxpr.eqns)):
            jaxpr = jax.make_jaxpr(functools.partial(_inlined, jaxpr))(*jaxpr.in_avals)
        return Traced(list(jaxpr.consts), _Code(with_constants_first(jaxpr), structure(jaxpr)))

    def __call__(self, a: Array) -> Array:
        return private.eval_jaxpr(self.code.jaxpr, [], *self.constants, a)[0]

    def with_own_references(self) -> "Traced":
        """The same function on copies of the references that it closes over, so that its leaves are all arrays."""
        is_reference = [isinstance(jax.typeof(x), jax.ref.AbstractRef) for x in self.constants]
        if not any(is_reference):
            return self
        contents = [x[...] if flag else x for x, flag in zip(self.constants, is_reference, strict=True)]

        def on_copies(a: Array) -> Array:
            copies = [jax.new_ref(x) if flag else x for x, flag in zip(contents, is_reference, strict=True)]
            return Traced(copies, self.code)(a)

        return Traced.of(jax.make_jaxpr(on_copies)(self.code.jaxpr.invars[-1].aval))

    @property
    def communicates_over(self) -> tuple[Any, ...]:
        """The named axes of its collective operations."""
        return tuple(sorted(_collective_axes(self.code.jaxpr)))

    @property
    def is_reusable(self) -> bool:
        """Whether a later trace of the same function can compare equal, and `jit` would not change its meaning."""
        return _is_reusable(self.code.jaxpr)


def _hides_arrays(equation: Any) -> bool:
    """A jitted function keeps what it closes over in its code, where our own cache would keep it alive."""
    inner = equation.params["jaxpr"] if equation.primitive.name == "jit" else None
    return inner is not None and (any(np.ndim(x) for x in inner.consts) or any(map(_hides_arrays, inner.eqns)))


def _inlined(closed: Any, *arguments: Any) -> list[Any]:
    """Run a jaxpr, and in line the jitted functions in it that hide arrays."""
    jaxpr = opened(closed)
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *arguments), strict=True))

    def read(atoms: Any) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        primitive, operands = equation.primitive, read(equation.invars)
        with private.context_of(equation):
            if _hides_arrays(equation):
                results = _inlined(equation.params["jaxpr"], *operands)
            else:
                results = private.bind_again(equation, operands)
        known.update(zip(equation.outvars, results if primitive.multiple_results else [results], strict=True))
    return read(jaxpr.outvars)


def _collective_axes(jaxpr: Any) -> set[Any]:
    found: set[Any] = set()
    for equation in jaxprs.walk([jaxpr], _bodies_outside("shard_map")):
        if equation.primitive.name not in _NOT_COLLECTIVE:
            names = equation.params.get("axis_name", equation.params.get("axes", ()))
            found.update(name for name in (names if isinstance(names, tuple) else (names,)) if isinstance(name, str))
    return found


def _bodies_outside(name: str) -> Callable[[Any], list[Any]]:
    """For a walk that does not enter the primitive of this name."""
    return lambda equation: [] if equation.primitive.name == name else jaxprs.bodies(equation.params)


def _plain_trace(function: MatrixFunction, a: Array) -> Any:
    with established_primitives():
        return jax.make_jaxpr(function)(a)


def trace(F: MatrixFunction, a: Array, name: str = "F", by: Callable[..., Any] = _plain_trace) -> Any:
    """The jaxpr of F, which returns one array."""
    checks.check_callable(F, name, "jaxmatfun.expm")

    # A new closure at each call: JAX would cache `F` by identity, and miss a global that has changed.
    def checked(x: Array) -> Any:
        y = F(x)
        if not (hasattr(y, "shape") or isinstance(y, int | float | complex)):
            raise TypeError(f"{name} must return one array, got {type(y).__name__}.")
        return y

    try:
        return by(checked, a)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{name} must be written in JAX, but it converts its argument to NumPy. "
            "For a black box use jaxmatfun.formulas.block_triangular."
        ) from error


def jit_if_reusable(*static: str) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """`jax.jit` for a function whose first argument is traced code, so that a repeated eager call compiles once."""

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        compiled = eager.bounded_jit(*static)(function)

        @functools.wraps(function)
        def call(code: Any, *arguments: Any, **options: Any) -> Result:
            return (compiled if code.is_reusable else function)(code, *arguments, **options)

        return call

    return decorate


def _is_reusable(jaxpr: Any) -> bool:
    # A custom rule is Python code that is wrapped anew at each trace, unless JAX's own cache for `jit` keeps it.
    return not jaxpr.effects and not any(
        equation.primitive.name.startswith(_RULES)
        or isinstance(getattr(equation.params.get("call"), "rule", None), two_way.Rules)
        for equation in jaxprs.walk([jaxpr], _bodies_outside("jit"))
    )
