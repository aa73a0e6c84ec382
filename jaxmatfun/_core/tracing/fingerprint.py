"""Hashable stand-ins for jaxprs, equal only if the jaxprs compute the same and have the same derivatives."""

import dataclasses
import itertools
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxmatfun._core import private
from jaxmatfun._core.jaxprs import is_jaxpr, opened


@dataclasses.dataclass(frozen=True, eq=False)
class _Identity:
    """Keeps its object alive, so that no other can take its `id`."""

    value: Any

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def fingerprint(value: Any) -> Hashable:
    """The stand-in for a jaxpr, a constant or a parameter. Python code, such as a custom rule, equals only itself."""
    if is_jaxpr(value):
        return structure(value), fingerprint(getattr(value, "consts", ()))
    if isinstance(value, dict):
        return fingerprint(sorted(value.items()))
    if isinstance(value, tuple | list):
        return tuple(map(fingerprint, value))
    if isinstance(value, private.Tracer):
        return _Identity(value)
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            return value.dtype, fingerprint(jax.random.key_data(value))
    if isinstance(value, float | complex) or (hasattr(value, "__array__") and not isinstance(value, type)):
        if not getattr(value, "is_fully_addressable", True):
            return _Identity(value)
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return value


def structure(jaxpr: Any) -> Hashable:
    """The fingerprint without the values that the jaxpr closes over."""
    inner, counter = opened(jaxpr), itertools.count()
    numbers: dict[Any, int] = {}

    def define(variables: Any) -> Hashable:
        numbers.update(zip(variables, counter, strict=False))
        return tuple(variable.aval for variable in variables)

    def use(atoms: Any) -> Hashable:
        return tuple((a.aval, fingerprint(a.val)) if isinstance(a, Literal) else numbers[a] for a in atoms)

    arguments = define([*inner.constvars, *inner.invars])
    equations = tuple(
        (e.primitive, fingerprint(e.params), repr(e.ctx), use(e.invars), define(e.outvars)) for e in inner.eqns
    )
    return arguments, equations, use(inner.outvars)
