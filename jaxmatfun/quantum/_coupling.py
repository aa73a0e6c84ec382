"""Derivatives of a map on Hermitian matrices, along directions that are not Hermitian.

A response at a frequency is A + iB with Hermitian A and B, and a user's `fock` need only be right on Hermitian input. A
derivative of order k along A + tB is a polynomial of degree k in t. So it is taken at k + 1 real t, and read off at
t = i.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._core import dense
from jaxmatfun._core.binding import primitive
from jaxmatfun._core.tracing.traced import Traced

Map = Callable[[Array], Array]


def top_block(function: Map, base: Array, upper: Sequence[Array | None], *, is_real: bool) -> Array:
    """The last block of function(block row). The block for a set of variables lies at the place whose bits are that
    set.

    The base is complex. None is a block of zeros. If it `is_real`, the blocks are real and so is the result, as the map
    commutes with conjugation. Negative t then tell nothing new.
    """
    order = len(upper).bit_length()
    nodes = np.sin(np.pi * (np.arange(order + 1) / order - 0.5))
    weights = np.array([np.prod((1j - np.delete(nodes, i)) / (t - np.delete(nodes, i))) for i, t in enumerate(nodes)])
    if is_real:
        nodes, weights = nodes[nodes >= 0], (weights * np.where(nodes > 0, 2, 1))[nodes >= 0]

    def at(t: Array) -> Array:
        blocks = [None if x is None else dense.hermitian_part(x * (1 - 1j * t)) for x in upper]
        return _nested_derivative(function, [base, *blocks])

    samples = jax.vmap(at)(jnp.asarray(nodes, base.real.dtype))
    total = jnp.sum(weights.astype(base.dtype).reshape(-1, *(1,) * (samples.ndim - 1)) * samples, axis=0)
    return total.real if is_real else total


def _nested_derivative(function: Map, row: list[Any]) -> Array:
    if len(row) == 1:
        return function(row[0])
    lower, changes = row[: len(row) // 2], row[len(row) // 2 :]
    moving = [i for i, change in enumerate(changes) if change is not None]

    def of_moving(*blocks: Array) -> Array:
        moved = dict(zip(moving, blocks, strict=True))
        return _nested_derivative(function, [moved.get(i, x) for i, x in enumerate(lower)])

    points = [jnp.zeros_like(changes[i]) if lower[i] is None else lower[i] for i in moving]
    return jax.jvp(of_moving, points, [changes[i] for i in moving])[1]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Fock:
    """The user's function, traced on complex densities of one shape."""

    code: Traced
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    @property
    def is_reusable(self) -> bool:
        return self.code.is_reusable

    def __call__(self, p: Array) -> Array:
        """P may have further leading axes of length one."""
        f = jnp.broadcast_to(self.code(p.reshape(self.shape)), self.shape)
        return primitive.symmetrise(f.astype(p.dtype)).reshape(p.shape)


@dataclasses.dataclass(frozen=True)
class Coupling:
    """How the Fock matrix answers a change in the density, both in the user's basis."""

    fock: Fock
    density: Array
    linearised: Map
    is_real: bool

    @staticmethod
    def of(fock: Fock, density: Array, *, is_real: bool) -> "Coupling":
        density = dense.to_complex(density)
        return Coupling(fock, density, jax.linearize(fock, density)[1], is_real)

    def first_order(self, change: Array) -> Array:
        return self._top_block(self.linearised, jnp.zeros_like(self.density), [change])

    def at_any_order(self, upper: Sequence[Array]) -> Array:
        return self._top_block(self.fock, self.density, upper)

    def keeps_real(self) -> Array:
        """Whether conjugating a change conjugates the answer, as a real result needs."""
        rows, columns = (index.astype(self.density.real.dtype) for index in dense.index_grid(self.density.shape[-1]))
        probe = jnp.zeros_like(self.density) + dense.hermitian_part(jnp.exp(1j * (rows + 1) * (columns + 2) ** 2))
        plain, mirrored = jax.vmap(self.linearised)(jnp.stack([probe, probe.conj()]))
        level = math.sqrt(dense.product_roundoff(probe.dtype))
        return dense.size_of(mirrored - plain.conj()) <= level * dense.size_of(plain)

    def _top_block(self, function: Map, base: Array, upper: Sequence[Array]) -> Array:
        return along_further_axes(lambda *xs: top_block(function, base, xs, is_real=self.is_real), base.shape, upper)


def along_further_axes(function: Callable[..., Array], shape: tuple[int, ...], arrays: Sequence[Array]) -> Array:
    """A function of arrays of this shape, mapped over the axes that these have beyond it."""
    whole = jnp.broadcast_shapes(shape, *(x.shape for x in arrays))
    padded = (1,) * (len(whole) - len(shape)) + shape
    further = [axis for axis, size in enumerate(whole) if size != padded[axis]]
    moved = [jnp.moveaxis(jnp.broadcast_to(x, whole), further, range(len(further))) for x in arrays]
    results = jax.vmap(function)(*(x.reshape(-1, *shape) for x in moved))
    return jnp.moveaxis(results.reshape(moved[0].shape), range(len(further)), further)
