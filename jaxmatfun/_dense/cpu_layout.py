"""Run code for many tiny matrices with the batch as the innermost axis, and complex arrays as two real ones.

XLA's CPU compiler stores every array in row-major order and vectorises along the last axis alone, which here has a
few entries. So the code is traced, and replayed on arrays of shape (n, m, *batch). An operation without a rule below
gets its operands back in their usual form, so the rules decide the speed and never the result.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal, jaxpr_as_fun


class _Planes(NamedTuple):
    """An array with its last two axes moved to the front. `imag` is None if there is none, or it is known to vanish."""

    real: Array
    imag: Array | None = None

    def map(self, function: Callable[..., Array], *others: "_Planes") -> "_Planes":
        """For a function that treats both parts alike, and keeps zeros zero."""
        operands = self, *others
        real = function(*(x.real for x in operands))
        if all(x.imag is None for x in operands):
            return _Planes(real)
        return _Planes(real, function(*(x.written_imag for x in operands)))

    @property
    def written_imag(self) -> Array:
        return jnp.zeros_like(self.real) if self.imag is None else self.imag


def with_batch_last(function: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    def replayed(*operands: Array) -> list[Array]:
        jaxpr = jax.make_jaxpr(function)(*operands)
        return _all_usual(_replay(jaxpr, [_split(x) for x in operands]), jaxpr.out_avals)

    return replayed


def _order(rank: int) -> list[int]:
    """The usual axis that stands at each place."""
    return [rank - 2, rank - 1, *range(rank - 2)] if rank > 2 else list(range(rank))


def _place(axis: int, rank: int) -> int:
    return _order(rank).index(axis)


def _reordered(per_axis: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(per_axis[axis] for axis in _order(len(per_axis)))


def _is_complex(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.complexfloating)


def _split(x: Any) -> _Planes:
    planes = _Planes(lax.real(x), lax.imag(x)) if _is_complex(jax.typeof(x)) else _Planes(x)
    return planes.map(lambda part: lax.transpose(part, _order(jnp.ndim(x))))


def _usual(x: _Planes, aval: Any) -> Array:
    whole = lax.complex(x.real, x.written_imag) if _is_complex(aval) else x.real
    return lax.transpose(whole, [_place(axis, aval.ndim) for axis in range(aval.ndim)])


def _all_usual(xs: Sequence[_Planes], avals: Sequence[Any]) -> list[Array]:
    return [_usual(x, aval) for x, aval in zip(xs, avals, strict=True)]


def _written(xs: Sequence[_Planes], avals: Sequence[Any]) -> list[_Planes]:
    """With every imaginary part in place, as a loop's state needs."""
    return [_Planes(x.real, x.written_imag) if _is_complex(aval) else x for x, aval in zip(xs, avals, strict=True)]


def _replay(closed: Any, operands: Sequence[_Planes]) -> list[_Planes]:
    jaxpr = getattr(closed, "jaxpr", closed)
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*map(_split, closed.consts), *operands), strict=True))

    def read(atom: Any) -> _Planes:
        return _literal(atom) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        inputs, rule = [read(atom) for atom in equation.invars], _RULES.get(equation.primitive.name, _as_usual)
        results = rule(equation, *inputs)
        known.update(zip(equation.outvars, [results] if isinstance(results, _Planes) else results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _literal(atom: Any) -> _Planes:
    value = np.asarray(atom.val, atom.aval.dtype)
    return _split(value if value.imag.any() else value.real)


def _bind(equation: Any, *operands: Array, **changes: Any) -> Any:
    return equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params | changes))


def _types(atoms: Sequence[Any]) -> list[Any]:
    return [atom.aval for atom in atoms]


def _as_usual(equation: Any, *xs: _Planes) -> Any:
    results = _bind(equation, *_all_usual(xs, _types(equation.invars)))
    return [_split(y) for y in results] if equation.primitive.multiple_results else _split(results)


def _entrywise(equation: Any, *xs: _Planes) -> _Planes:
    if equation.outvars[0].aval.ndim != max(aval.ndim for aval in _types(equation.invars)):
        return _as_usual(equation, *xs)
    pairs = zip(xs, equation.invars, strict=True)
    y = _bind(equation, *(lax.complex(x.real, x.written_imag) if _is_complex(v.aval) else x.real for x, v in pairs))
    return _Planes(lax.real(y), lax.imag(y)) if _is_complex(y) else _Planes(y)


def _linear(equation: Any, x: _Planes, *others: _Planes) -> _Planes:
    return x.map(functools.partial(_bind, equation), *others)


def _select(equation: Any, which: _Planes, x: _Planes, *others: _Planes) -> _Planes:
    return x.map(functools.partial(_bind, equation, which.real), *others)


def _multiply(equation: Any, x: _Planes, y: _Planes) -> _Planes:
    if not _is_complex(equation.outvars[0].aval):
        return _entrywise(equation, x, y)
    if x.imag is None or y.imag is None:
        factor, other = (x, y) if x.imag is None else (y, x)
        return other.map(lambda part: factor.real * part)
    return _Planes(x.real * y.real - x.imag * y.imag, x.real * y.imag + x.imag * y.real)


def _divide(equation: Any, x: _Planes, y: _Planes) -> _Planes:
    return _entrywise(equation, x, y) if y.imag is not None else x.map(lambda part: _bind(equation, part, y.real))


def _convert(equation: Any, x: _Planes) -> _Planes:
    if not _is_complex(result := equation.outvars[0].aval):
        return _entrywise(equation, x)
    return x.map(lambda part: lax.convert_element_type(part, jnp.finfo(result.dtype).dtype))


def _broadcast(equation: Any, x: _Planes) -> _Planes:
    shape, axes = equation.params["shape"], equation.params["broadcast_dimensions"]
    places = [_place(axis, len(shape)) for axis in _reordered(axes)]
    return x.map(
        lambda part: lax.broadcast_in_dim(lax.transpose(part, np.argsort(places)), _reordered(shape), sorted(places))
    )


def _transpose(equation: Any, x: _Planes) -> _Planes:
    axes = equation.params["permutation"]
    return x.map(lambda part: lax.transpose(part, [_place(axis, len(axes)) for axis in _reordered(axes)]))


def _slice(equation: Any, x: _Planes) -> _Planes:
    names = "start_indices", "limit_indices", "strides"
    bounds = {name: _reordered(equation.params[name]) for name in names if equation.params[name] is not None}
    return x.map(functools.partial(_bind, equation, **bounds))


def _concatenate(equation: Any, x: _Planes, *others: _Planes) -> _Planes:
    axis = _place(equation.params["dimension"], jnp.ndim(x.real))
    return x.map(functools.partial(_bind, equation, dimension=axis), *others)


def _cond(equation: Any, which: _Planes, *xs: _Planes) -> list[_Planes]:
    """Branches are for rare cases and factorisations, which gain nothing. One that passes its operands on is free."""
    if equation.params.get("branches_platforms") is not None:
        return _as_usual(equation, which, *xs)

    def branch(closed: Any) -> list[_Planes]:
        return [_split(y) for y in jaxpr_as_fun(closed)(*_all_usual(xs, closed.in_avals))]

    return lax.switch(which.real, [functools.partial(branch, closed) for closed in equation.params["branches"]])


def _while(equation: Any, *xs: _Planes) -> list[_Planes]:
    test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
    if test.out_avals[0].ndim:
        return _as_usual(equation, *xs)
    first_of_body = equation.params["cond_nconsts"]
    first_carried = first_of_body + equation.params["body_nconsts"]
    return lax.while_loop(
        lambda state: _replay(test, [*xs[:first_of_body], *state])[0].real,
        lambda state: _written(_replay(body, [*xs[first_of_body:first_carried], *state]), body.out_avals),
        _written(xs[first_carried:], body.out_avals),
    )


def _scan(equation: Any, *xs: _Planes) -> list[_Planes]:
    body, inputs, outputs = equation.params["jaxpr"], _types(equation.invars), _types(equation.outvars)
    # What is scanned over has one axis more outside than inside.
    first_scanned = sum(outer.ndim == inner.ndim for outer, inner in zip(inputs, body.in_avals, strict=True))
    carried = sum(outer.ndim == inner.ndim for outer, inner in zip(outputs, body.out_avals, strict=True))

    def step(state: list[_Planes], pieces: list[Array]) -> tuple[list[_Planes], list[Array]]:
        results = _replay(body, [*xs[: first_scanned - carried], *state, *map(_split, pieces)])
        return _written(results[:carried], outputs[:carried]), _all_usual(results[carried:], body.out_avals[carried:])

    state, stacked = lax.scan(
        step,
        _written(xs[first_scanned - carried : first_scanned], outputs[:carried]),
        _all_usual(xs[first_scanned:], inputs[first_scanned:]),
        **{name: equation.params[name] for name in ("length", "reverse")},
    )
    return [*state, *map(_split, stacked)]


_ENTRYWISE = """abs and atan2 bitcast_convert_type ceil clamp cos cosh eq exp exp2 expm1 floor ge gt integer_pow
is_finite le log log1p logistic lt max min ne not or pow rem round rsqrt shift_left shift_right_arithmetic sign sin
sinh sqrt square stop_gradient tan tanh xor"""
_RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(_ENTRYWISE.split(), _entrywise),
    **dict.fromkeys(("add", "add_any", "sub", "neg"), _linear),
    "mul": _multiply,
    "div": _divide,
    "select_n": _select,
    "convert_element_type": _convert,
    "real": lambda _, x: _Planes(x.real),
    "imag": lambda _, x: _Planes(x.written_imag),
    "conj": lambda _, x: _Planes(x.real, None if x.imag is None else -x.imag),
    "complex": lambda _, x, y: _Planes(*jnp.broadcast_arrays(x.real, y.real)),
    "broadcast_in_dim": _broadcast,
    "transpose": _transpose,
    "slice": _slice,
    "concatenate": _concatenate,
    "jit": lambda equation, *xs: _replay(equation.params["jaxpr"], xs),
    "custom_jvp_call": lambda equation, *xs: _replay(equation.params["call_jaxpr"], xs),
    "cond": _cond,
    "while": _while,
    "scan": _scan,
}
