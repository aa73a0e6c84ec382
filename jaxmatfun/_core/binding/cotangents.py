"""`cpu.materialise` for a cotangent, in code that JAX itself transposes."""

from typing import Any

from jax import Array
from jax.extend.core import Primitive

from jaxmatfun._core import private
from jaxmatfun._core.backend import cpu
from jaxmatfun._core.binding import lowering, mapping

_store_p = Primitive("store_cotangent")


def store_cotangent(x: Array) -> Array:
    """The identity. Between two stencils, it keeps their transposes from being fused into one that repeats work."""
    return _store_p.bind(x, is_cotangent=False)


def _lower(context: Any, operand: Any, *, is_cotangent: bool) -> Any:
    return lowering.lower_untyped(lambda x: [cpu.materialise(x)], context, [operand]) if is_cotangent else [operand]


_store_p.def_impl(lambda x, **_: x)
_store_p.def_abstract_eval(lambda x, **_: x)
private.deflinear2(_store_p, lambda cotangent, _, **__: [_store_p.bind(cotangent, is_cotangent=True)])
mapping.register_entrywise(_store_p)
lowering.register(_store_p, _lower)
