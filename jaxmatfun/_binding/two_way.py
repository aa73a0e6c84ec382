"""A function whose forward derivative comes from its code, and whose reverse derivative comes from a rule.

Implicit differentiation builds one linear map before it is known which mode will use it. So the choice is put
off: `two_way_p` stands for the map. Transposing it applies the rule, and running it differentiates the code.
"""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmatfun._binding import placement
from jaxmatfun._settings import x64_for

Function = Callable[..., list[Array]]
# (operands, the positions of those that move, the inexact results' cotangents) -> the moving operands' cotangents.
# A forward rule takes those operands' tangents, and gives those results'.
Rule = Callable[[Sequence[Array], Sequence[int], list[Array]], Sequence[Array]]

two_way_p = Primitive("two_way_derivative")
# The identity on its first `count` operands, which `vmap` batches if it batches any operand at all. It ends a
# function's code, and `is_exact` tells that the rules only find that code's own derivative in another way.
_alike_p = Primitive("batched_alike")


def warn_of_unused_rule() -> None:
    warnings.warn(
        "jaxmatfun needs a forward derivative of a jax.custom_vjp function. Its rule cannot give one, so the "
        "function's own code is differentiated. To keep a rule in every mode, write it with jax.custom_jvp.",
        stacklevel=2,
    )


def restrict(function: Function, operands: Sequence[Array], moving: Sequence[int]) -> Function:
    """The inexact results, as a function of the operands at these positions."""

    def restricted(*moved: Array) -> list[Array]:
        new = dict(zip(moving, moved, strict=True))
        return [y for y in function(*(new.get(i, x) for i, x in enumerate(operands))) if is_inexact(y)]

    return restricted


def combine(code: Function, pull_back: Rule, push_forward: Rule | None = None) -> Function:
    """Without a forward rule, forward mode differentiates the code, and warns that this may be another derivative."""

    def by_code(operands: Sequence[Array], moving: Sequence[int], tangents: list[Array]) -> list[Array]:
        return jax.jvp(restrict(code, operands, moving), [operands[i] for i in moving], tangents)[1]

    @jax.custom_jvp
    def function(*operands: Array) -> list[Array]:
        # `vmap` batches all tangents of `two_way_p`, and JAX needs each result to be batched as its tangent is.
        results = code(*operands)
        return _alike_p.bind(*results, *operands, count=len(results), is_exact=push_forward is not None)

    def rule(operands: Sequence[Array], tangents: Sequence[Any]) -> tuple[list[Array], list[Any]]:
        moving = [i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero) and is_inexact(t)]
        results = function(*operands)
        derivative = _Derivative(
            len(operands),
            tuple(jax.typeof(y).to_tangent_aval() for y in results if is_inexact(y)),
            push_forward is None,
            lambda xs, ts: list((push_forward or by_code)(xs, moving, list(ts))),
            lambda xs, cotangents: list(pull_back(xs, moving, cotangents)),
        )
        slopes = iter(two_way_p.bind(*operands, *(tangents[i] for i in moving), derivative=derivative))
        zeros = (SymbolicZero(jax.typeof(y).to_tangent_aval()) for y in results if not is_inexact(y))
        return results, [next(slopes if is_inexact(y) else zeros) for y in results]

    function.defjvp(rule, symbolic_zeros=True)
    return function


def is_own_rule(code: Any) -> bool:
    """Whether this jaxpr of a `custom_jvp` function may be differentiated in its rule's place."""
    return any(equation.primitive is _alike_p and equation.params["is_exact"] for equation in code.eqns)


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
    moving = [i for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)]
    restricted = restrict(derivative, operands, moving)
    return jax.jvp(restricted, [operands[i] for i in moving], [tangents[i] for i in moving])


def _transpose(cotangents: Sequence[Any], *operands: Any, derivative: _Derivative) -> list[Any]:
    found = derivative.backward(operands[: derivative.count], [ad.instantiate_zeros(c) for c in cotangents])
    pairs = zip(operands[derivative.count :], found, strict=True)
    return [None] * derivative.count + [c if ad.is_undefined_primal(t) else None for t, c in pairs]


def _batch(operands: Sequence[Array], axes: Sequence[int | None], *, derivative: _Derivative) -> Any:
    count, batched = derivative.count, all_batched(operands, axes)
    primals = [x if axis is None else y for x, y, axis in zip(operands[:count], batched, axes, strict=False)]
    tangents, in_axes = batched[count:], (tuple(axis and 0 for axis in axes[:count]), 0)
    forward, backward = jax.vmap(derivative.forward, in_axes), jax.vmap(derivative.backward, in_axes)
    types = tuple(placement.with_first_axis(aval, jax.typeof(tangents[0])) for aval in derivative.types)
    mapped = _Derivative(
        count, types, derivative.warn, lambda xs, ts: forward(tuple(xs), ts), lambda xs, cs: backward(tuple(xs), cs)
    )
    results = two_way_p.bind(*primals, *tangents, derivative=mapped)
    return results, [0] * len(results)


def _batch_alike(operands: Sequence[Array], axes: Sequence[int | None], *, count: int, is_exact: bool) -> Any:
    return _alike_p.bind(*all_batched(operands, axes)[:count], *operands[count:], count=count, is_exact=is_exact), [
        0
    ] * count


def all_batched(operands: Sequence[Array], axes: Sequence[int | None]) -> list[Array]:
    """Each with the batch as its first axis, which is placed alike in all."""
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    return placement.alike_in_first_axis([batching.bdim_at_front(x, axis, size) for x, axis in pairs])


def is_inexact(x: Any) -> bool:
    return jnp.issubdtype(jax.typeof(x).dtype, jnp.inexact)


def _run(*operands: Array, derivative: _Derivative) -> list[Array]:
    with x64_for(operands):
        return derivative(*operands)


two_way_p.multiple_results = True
two_way_p.def_impl(_run)
two_way_p.def_abstract_eval(lambda *_, derivative: derivative.types)
ad.primitive_jvps[two_way_p] = _jvp
ad.primitive_transposes[two_way_p] = _transpose
batching.primitive_batchers[two_way_p] = _batch
mlir.register_lowering(two_way_p, mlir.lower_fun(_run))

_alike_p.multiple_results = True
_alike_p.def_impl(lambda *operands, count, **_: operands[:count])
_alike_p.def_abstract_eval(lambda *avals, count, **_: avals[:count])
ad.primitive_jvps[_alike_p] = lambda xs, tangents, **params: (_alike_p.bind(*xs, **params), tangents[: params["count"]])
batching.primitive_batchers[_alike_p] = _batch_alike
mlir.register_lowering(_alike_p, lambda _context, *operands, count, **_: operands[:count])
