"""A function that is linear in some arguments, which JAX can then transpose as a whole.

JAX transposes code one operation at a time, so it fails on a loop of unknown length, and on a test of the result. A
Krylov solver transposes its operator in any case. `linear_p` stands for the code until it is known what is wanted: its
transpose is the code's reverse derivative, and to everything else it is a plain call.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun

from jaxmatfun._core import dense, private, rare
from jaxmatfun._core.binding import mapping, placement
from jaxmatfun._core.binding.known_derivative import restrict
from jaxmatfun._core.jaxprs import with_constants_first
from jaxmatfun._core.settings import under_own_settings

Result = TypeVar("Result")

linear_p = Primitive("linear_function")
linear_p.multiple_results = True


def transposable(function: Callable[..., Result], *arguments: Array, one_at_a_time: bool = False) -> Result:
    """function(*arguments), which is linear in them but for a constant. It may close over traced values.

    With `one_at_a_time` it is linear in each while the others stand still, as a product is.
    """
    if rare.is_hopeful() or not any(isinstance(x, private.Tracer) for x in arguments):
        return function(*arguments)
    # A new closure at each call: JAX would keep the trace, and what it closes over, for as long as the function lives.
    closed, shapes = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*arguments)
    if closed.effects:
        # A primitive without effects would lose them, and they have no transpose.
        results = jaxpr_as_fun(closed)(*arguments)
    else:
        code = ClosedJaxpr(with_constants_first(closed), ())
        results = linear_p.bind(
            *closed.consts, *arguments, call_jaxpr=code, fixed=len(closed.consts), one_at_a_time=one_at_a_time
        )
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


@under_own_settings
def _run(*operands: Array, call_jaxpr: ClosedJaxpr, **_: int) -> list[Array]:
    return jaxpr_as_fun(call_jaxpr)(*operands)


@under_own_settings
def _jvp(operands: Sequence[Array], tangents: Sequence[Any], *, call_jaxpr: ClosedJaxpr, **_: int) -> Any:
    moving = [i for i, t in enumerate(tangents) if not isinstance(t, private.Zero)]
    restricted = restrict(jaxpr_as_fun(call_jaxpr), operands, moving)
    return jax.jvp(restricted, [operands[i] for i in moving], [tangents[i] for i in moving])


@under_own_settings
def _transpose(
    cotangents: Sequence[Any], *operands: Any, call_jaxpr: ClosedJaxpr, fixed: int, one_at_a_time: bool
) -> list[Any]:
    linear = [i for i, x in enumerate(operands) if private.is_undefined_primal(x)]
    if linear[0] < fixed or (one_at_a_time and len(linear) > 1):
        raise TypeError(
            "a function of jaxmatfun is being transposed in an argument that it is not linear in. Only B of an action, "
            "Q of an equation, the last coefficients of a path and one perturbation of a response can be. "
            "For a derivative use jax.vjp."
        )

    def transposed(*cotangents: Array) -> Any:
        points = [_generic(call_jaxpr.in_avals[i]) for i in linear]
        return jax.vjp(restrict(jaxpr_as_fun(call_jaxpr), operands, linear), *points)[1](list(cotangents))

    found = dict(zip(linear, transposable(transposed, *map(private.instantiate_zeros, cotangents)), strict=True))
    return [found.get(i) for i in range(len(operands))]


def _generic(aval: Any) -> Array:
    """A point at which to take the derivative. At zero, or at a vector with a symmetry, the code's checks see less."""
    zeros, real = private.instantiate_zeros(private.Zero(aval)), jnp.finfo(aval.dtype).dtype
    places = (lax.broadcasted_iota(real, aval.shape, axis) * math.sqrt(axis + 2) for axis in range(aval.ndim))
    phases = (1 + sum(places, jnp.zeros((), real))) ** 2
    return zeros + (jnp.exp(1j * phases) if dense.is_complex(aval) else jnp.cos(phases)).astype(aval.dtype)


def _batch(
    axis: Any,
    operands: Sequence[Array],
    dims: Sequence[int | None],
    *,
    call_jaxpr: Any,
    fixed: int,
    one_at_a_time: bool,
) -> Any:
    places = tuple(None if dim is None else 0 for dim in dims)
    operands = placement.batched_first(operands, dims, places)
    mapped = mapping.vmap_along(axis, functools.partial(_run, call_jaxpr=call_jaxpr), places)
    results = transposable(functools.partial(mapped, *operands[:fixed]), *operands[fixed:], one_at_a_time=one_at_a_time)
    return results, [0] * len(results)


linear_p.def_impl(_run)
linear_p.def_abstract_eval(lambda *_, call_jaxpr, **__: call_jaxpr.out_avals)
private.primitive_jvps[linear_p] = _jvp
private.primitive_transposes[linear_p] = _transpose
mapping.register(linear_p, _batch)
private.check_as_call(linear_p, lambda *_, call_jaxpr, **__: call_jaxpr)
private.expand_by(linear_p, _run)
private.register_lowering(linear_p, private.lower_fun(_run))
