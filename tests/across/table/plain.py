"""Plain operations in NumPy. Alone they give XLA nothing to optimise, and each new shape would cost a compilation."""

import operator
import string

import numpy as np


def _broadcast(x, *, shape, broadcast_dimensions, **_):
    return np.broadcast_to(np.expand_dims(x, [i for i in range(len(shape)) if i not in broadcast_dimensions]), shape)


def _dot(x, y, *, dimension_numbers, **_):
    (summed_x, summed_y), (batch_x, batch_y) = dimension_numbers
    of_x, of_y = list(string.ascii_lowercase[: x.ndim]), list(string.ascii_uppercase[: y.ndim])
    for i, j in zip((*summed_x, *batch_x), (*summed_y, *batch_y), strict=True):
        of_y[j] = of_x[i]
    free = [axis for axis in of_x + of_y if (axis in of_x) != (axis in of_y)]
    return np.einsum(f"{''.join(of_x)},{''.join(of_y)}->{''.join([of_x[i] for i in batch_x] + free)}", x, y)


def _pad(x, value, *, padding_config):
    if any(low < 0 or high < 0 or between for low, high, between in padding_config) or not x.ndim:
        return None
    return np.pad(x, [widths[:2] for widths in padding_config], constant_values=value)


def _convert(x, *, new_dtype, **_):
    return x if np.issubdtype(new_dtype, np.complexfloating) or np.issubdtype(x.dtype, np.integer) else None


_ENTRYWISE = {
    **{
        name: getattr(operator, name)
        for name in ("add", "sub", "mul", "neg", "abs", "eq", "ne", "lt", "le", "gt", "ge")
    },
    **{name: getattr(np, name) for name in ("real", "imag", "conj", "sin", "cos", "exp", "sqrt")},
    **{"add_any": np.add, "max": np.maximum, "min": np.minimum, "is_finite": np.isfinite, "stop_gradient": np.asarray},
    **{"and": operator.and_, "or": operator.or_, "not": operator.invert},
}
_REDUCTIONS = {"sum": np.sum, "max": np.max, "min": np.min, "and": np.all, "or": np.any}
# A rule may give None, to leave a case to JAX.
_RULES = {
    **{name: lambda *xs, _f=f, **_: _f(*xs) for name, f in _ENTRYWISE.items()},
    **{f"reduce_{name}": lambda x, *, axes, _f=f, **_: _f(x, tuple(axes)) for name, f in _REDUCTIONS.items()},
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "convert_element_type": _convert,
    "div": lambda x, y: x / y if np.issubdtype(x.dtype, np.inexact) else None,
    "dot_general": _dot,
    "pad": _pad,
    "reshape": lambda x, *, new_sizes, dimensions, **_: np.transpose(x, dimensions or range(x.ndim)).reshape(new_sizes),
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "slice": lambda x, *, start_indices, limit_indices, strides: x[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))
    ],
    "split": lambda x, *, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, *, dimensions: np.squeeze(x, dimensions),
    "transpose": lambda x, *, permutation: np.transpose(x, permutation),
}


def run(equation, operands):
    """The equation's results, or None if it is no plain operation."""
    if equation.primitive.name not in _RULES:
        return None
    arrays = [np.asarray(x, atom.aval.dtype) for x, atom in zip(operands, equation.invars, strict=True)]
    with np.errstate(all="ignore"):
        found = _RULES[equation.primitive.name](*arrays, **equation.params)
    if found is None:
        return None
    pairs = zip(found if equation.primitive.multiple_results else [found], equation.outvars, strict=True)
    return [np.asarray(y, variable.aval.dtype) for y, variable in pairs]
