"""A function whose forward derivative comes from its code, and whose reverse derivative comes from a rule.

Implicit differentiation builds one linear map before it is known which mode will use it. So the choice is put
off: `two_way_p` stands for the map. Transposing it applies the rule, and running it differentiates the code.
"""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive

from jaxmatfun._core import private
from jaxmatfun._core.binding import mapping, placement
from jaxmatfun._core.binding.known_derivative import Function, constant, is_inexact, restrict, with_derivative
from jaxmatfun._core.settings import x64_for

# (operands, the positions of those that move, the inexact results' cotangents) -> the moving operands' cotangents.
# A forward rule takes those operands' tangents, and gives those results'.
Rule = Callable[[Sequence[Array], Sequence[int], list[Array]], Sequence[Array]]

two_way_p = Primitive("two_way_derivative")


def warn_of_unused_rule() -> None:
    warnings.warn(
        "jaxmatfun needs a forward derivative of a jax.custom_vjp function. Its rule cannot give one, so the "
        "function's own code is differentiated. To keep a rule in every mode, write it with jax.custom_jvp.",
        stacklevel=2,
    )


def combine(code: Function, pull_back: Rule, push_forward: Rule | None = None) -> Function:
    """`code`, with these rules for its derivatives.

    Without a forward rule, forward mode differentiates the code, and warns that this may be another derivative.
    """

    def function(*operands: Array) -> list[Array]:
        results = code(*constant(operands))
        smooth = iter(with_derivative(Rules(code, pull_back, push_forward), [*filter(is_inexact, results)], operands))
        return [next(smooth) if is_inexact(y) else y for y in results]

    return function


@dataclasses.dataclass(frozen=True)
class Rules:
    """A derivative rule made of one for each mode. If there is a forward one, both give the code's own derivative."""

    code: Function
    pull_back: Rule
    push_forward: Rule | None

    def __call__(self, results: list[Array], operands: Sequence[Array], changes: Sequence[Array | None]) -> list[Array]:
        moving = [i for i, change in enumerate(changes) if change is not None]
        derivative = _Derivative(
            len(operands),
            tuple(private.tangent_type(jax.typeof(y)) for y in results),
            self.push_forward is None,
            lambda xs, tangents: list((self.push_forward or self._by_code)(xs, moving, list(tangents))),
            lambda xs, cotangents: list(self.pull_back(xs, moving, cotangents)),
        )
        return two_way_p.bind(*operands, *(changes[i] for i in moving), derivative=derivative)

    def _by_code(self, operands: Sequence[Array], moving: Sequence[int], tangents: list[Array]) -> list[Array]:
        return jax.jvp(restrict(self.code, operands, moving), [operands[i] for i in moving], tangents)[1]


@dataclasses.dataclass(frozen=True)
class _Derivative:
    """The operands are `count` primals, then tangents. Both maps take the primals and a list."""

    count: int
    types: tuple[Any, ...]  # of the results. Tracing for them would take time exponential in the nesting of loops
    warn: bool
    forward: Callable[[Sequence[Array], Sequence[Array]], list[Array]]
    backward: Callable[[Sequence[Array], list[Array]], list[Array]]

    def __call__(self, *operands: Array) -> list[Array]:
        if self.warn:
            warn_of_unused_rule()
        return self.forward(operands[: self.count], operands[self.count :])


def _jvp(operands: Sequence[Array], tangents: Sequence[Any], *, derivative: _Derivative) -> Any:
    moving = [i for i, t in enumerate(tangents) if not isinstance(t, private.Zero)]
    restricted = restrict(derivative, operands, moving)
    return jax.jvp(restricted, [operands[i] for i in moving], [tangents[i] for i in moving])


def _transpose(cotangents: Sequence[Any], *operands: Any, derivative: _Derivative) -> list[Any]:
    found = derivative.backward(operands[: derivative.count], [private.instantiate_zeros(c) for c in cotangents])
    pairs = zip(operands[derivative.count :], found, strict=True)
    return [None] * derivative.count + [c if private.is_undefined_primal(t) else None for t, c in pairs]


def _batch(axis: Any, operands: Sequence[Array], dims: Sequence[int | None], *, derivative: _Derivative) -> Any:
    count = derivative.count
    places = tuple(None if i < count and dim is None else 0 for i, dim in enumerate(dims))
    operands = placement.batched_first(operands, dims, places)
    primals, tangents, in_axes = operands[:count], operands[count:], (places[:count], 0)
    forward, backward = (mapping.vmap_along(axis, f, in_axes) for f in (derivative.forward, derivative.backward))
    types = tuple(placement.with_first_axis(aval, jax.typeof(tangents[0])) for aval in derivative.types)
    mapped = _Derivative(
        count, types, derivative.warn, lambda xs, ts: forward(tuple(xs), ts), lambda xs, cs: backward(tuple(xs), cs)
    )
    results = two_way_p.bind(*primals, *tangents, derivative=mapped)
    return results, [0] * len(results)


def _run(*operands: Array, derivative: _Derivative) -> list[Array]:
    with x64_for(operands):
        return derivative(*operands)


two_way_p.multiple_results = True
two_way_p.def_impl(_run)
two_way_p.def_abstract_eval(lambda *_, derivative: derivative.types)
private.primitive_jvps[two_way_p] = _jvp
private.primitive_transposes[two_way_p] = _transpose
mapping.register(two_way_p, _batch)
private.register_lowering(two_way_p, private.lower_fun(_run))
