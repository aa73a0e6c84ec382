"""One cell: its derivative from JAX, beside differences of the twin's values in mpmath."""

import functools
import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np

from tests.across.table.calls import CALLS
from tests.across.table.cells import MODES
from tests.across.table.wrappers import WRAPPERS
from tests.support.helpers import normal

# Relative to the largest entry of each output's derivative. A dropped term is of the size of that entry.
TOLERANCES = {2: 1e-11, 3: 1e-10}
# A one-sided difference errs by its step, and at third order cancels three times as many digits.
_STEP, _DIGITS = 2.0**-54, 70


class Path:
    """The arguments as functions of real variables. The first argument has two, and each other has one."""

    def __init__(self, case, is_complex):
        self.call, self.bases, self.directions = CALLS[case], {}, {}
        for seed, (name, base) in enumerate(self.call.arguments.items()):
            dtype = complex if is_complex and name[0].isupper() else float
            noise = normal(20 + seed, 3, *base.shape, dtype=dtype)
            self.bases[name] = base + (1j * noise[0].imag / 50 if dtype is complex else 0)
            self.directions[name] = noise[1 : 3 if seed == 0 else 2] / 4
        self.variables = [(name, direction) for name, each in self.directions.items() for direction in each]
        self.exact = functools.cache(self._exact)

    def function(self, moving, outputs):
        """One number for each output. The sine makes a second derivative depend on the value's own first."""

        def numbers(x):
            moved = {name: self.bases[name] + jnp.tensordot(v, self.directions[name], 1) for name, v in zip(moving, x)}  # noqa: B905
            results = jax.tree.leaves(self.call.function(**self.bases | moved))
            assert len(results) == self.call.outputs
            return jnp.stack([jnp.sin(jnp.sum(results[i].ravel() * _weights(results[i].size)).real) for i in outputs])

        return numbers

    def _exact(self, steps):
        """Those numbers, one step along each of these variables."""
        arguments = {name: _to_mpmath(base) for name, base in self.bases.items()}
        for name, direction in (self.variables[i] for i in steps):
            arguments[name] = arguments[name] + _to_mpmath(direction * _STEP)
        results = self.call.twin(**{name: _as_matrices(x) for name, x in arguments.items()})
        entries = [_entries(y) for y in (results if isinstance(results, tuple) else [results])]
        return np.array([mpmath.sin(mpmath.fdot(y, _weights(len(y)).tolist()).real) for y in entries])

    def derivative(self, order, moving, outputs):
        chosen = [i for i, (name, _) in enumerate(self.variables) if name in moving]
        subsets = [s for count in range(order + 1) for s in itertools.combinations(range(order), count)]

        def difference(along):
            terms = ((-1) ** (order - len(s)) * self.exact(tuple(sorted(along[i] for i in s))) for s in subsets)
            return (sum(terms)[outputs] / _STEP**order).astype(float)

        with mpmath.workdps(_DIGITS):
            found = [difference(along) for along in itertools.product(chosen, repeat=order)]
        return np.transpose(found).reshape(len(outputs), *[len(chosen)] * order)


def _weights(size):
    return (np.cos(np.arange(size)) + 1j * np.sin(2.0 * np.arange(size) + 1)) / size**0.5


def _to_mpmath(x):
    return np.vectorize(mpmath.mpmathify, otypes=[object])(np.asarray(x).astype(object))[()]


def _as_matrices(x):
    return x if np.ndim(x) == 0 else mpmath.matrix(x.tolist()) if x.ndim <= 2 else [_as_matrices(each) for each in x]


def _entries(y):
    return [x for each in y for x in _entries(each)] if hasattr(y, "__len__") else [y]


path_of = functools.cache(Path)


def _differentiated(mode, f):
    return lambda x: jnp.concatenate(getattr(jax, mode)(f)(x), axis=-1)


def error_of(cell):
    """The relative error, which is NaN if the result is."""
    path = path_of(cell.case, cell.is_complex)
    moving = list(path.bases) if cell.argument is None else [cell.argument]
    outputs = list(range(path.call.outputs)) if cell.output is None else [cell.output]
    x = tuple(np.zeros(len(path.directions[name])) for name in moving)
    f, shape = path.function(moving, outputs), (len(outputs),)
    for step in cell.steps:
        if step in MODES:
            f, shape = _differentiated(step, f), (*shape, sum(map(len, x)))
        else:
            f = WRAPPERS[step](f, shape)
    found = np.asarray(jax.jit(f)(x)).reshape(len(outputs), -1)
    expected = path.derivative(cell.order, moving, outputs).reshape(found.shape)
    # An output that does not depend on the argument, as a term of `taylor` on a later one, is judged beside one.
    sizes = np.abs(expected).max(axis=1)
    return float(np.max(np.abs(found - expected).max(axis=1) / np.where(sizes > 1e-9, sizes, 1)))
