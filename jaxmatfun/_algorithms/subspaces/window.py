"""The eigenspace of a run of eigenvalues: a basis W and a small matrix N with A W = S W N.

In the eigenvectors at the point, a change Z of W changes entry (i, j) of A W - S W N by (λ_i - λ_j) Z_ij, less N's own
change inside the window. Rows outside thus divide by a gap across the cut. Rows inside follow from keeping W
orthonormal and unturned, and divide by nothing.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmatfun._algorithms.hermitian.projector import reciprocal_gaps
from jaxmatfun._algorithms.linalg import eigh, jacobi
from jaxmatfun._algorithms.subspaces.gauge import Factored, drift, unit_columns
from jaxmatfun._core import dense
from jaxmatfun._core.binding import implicit, placement, primitive
from jaxmatfun._core.settings import under_own_settings


class Levels(NamedTuple):
    """The frozen eigendecomposition, with rising eigenvalues."""

    values: Array
    vectors: Array
    dual: Array  # S times the window's eigenvectors
    one_or_nan: Array  # NaN if the cut splits a level


@dataclasses.dataclass(frozen=True)
class Window:
    start: int
    stop: int

    @jacobi.with_one_wait
    def levels(self, a: Array, s: Array | None = None) -> Levels:
        w = None if s is None else eigh.whitener(s)
        values, vectors = eigh.decompose(a if w is None else dense.sandwich(w, a, dense.adjoint(w)), in_order=True)
        vectors = vectors if w is None else dense.matmul(dense.adjoint(w), vectors)
        doubt = eigh.uncertainties(a, values, vectors, vectors)
        if s is not None:
            # The change of basis magnifies the rounding of the entries.
            of_a, of_s = (dense.quadratic_forms(jnp.abs(x), jnp.abs(vectors)) for x in (a, s))
            doubt += jnp.finfo(a.dtype).eps * (of_a + jnp.abs(values) * of_s)
        is_apart = dense.everywhere(values == values)
        for cut in {self.start, self.stop} - {0, a.shape[-1]}:
            below, above = (values + doubt)[..., :cut, :], (values - doubt)[..., cut:, :]
            is_apart &= dense.largest(below) < dense.smallest(above)
        own = self._columns(vectors)
        return Levels(values, vectors, own if s is None else dense.matmul(s, own), dense.nan_unless(is_apart, a.dtype))

    def follow(self, levels: Levels, *pencil: Array) -> tuple[Array, Array]:
        """W and N, with derivatives in A and any S. Those are NaN if the cut splits a level."""
        found = (
            self._columns(levels.vectors),
            dense.diagonal_matrix(self._rows(levels.values)).astype(pencil[0].dtype),
        )
        return implicit.solution(_equation, implicit.ByInverse(_Inverse(self)), found, pencil, levels)

    def _columns(self, x: Array) -> Array:
        return x[..., self.start : self.stop]

    def _rows(self, x: Array) -> Array:
        return x[..., self.start : self.stop, :]


def _equation(found: tuple[Array, Array], pencil: tuple[Array, ...], levels: Levels) -> tuple[Array, Array]:
    (w, small), (a, *s) = found, pencil
    image = dense.matmul(s[0], w) if s else w
    return dense.matmul(a, w) - dense.matmul(image, small), drift(w, image, levels.dual)


@dataclasses.dataclass(frozen=True)
class _Inverse:
    window: Window

    def __call__(self, changes: tuple[Array, Array], levels: Levels) -> tuple[Array, Array]:
        (residual, inside), window = changes, self.window
        residual, own = dense.matmul(dense.adjoint(levels.vectors), residual), window._rows(levels.values)
        places = dense.index_grid(residual.shape[-2])[0]
        across = residual * reciprocal_gaps(levels.values, own, (places < window.start) | (places >= window.stop))
        z = jnp.concatenate([across[..., : window.start, :], inside, across[..., window.stop :, :]], axis=-2)
        small = (own - own.mT) * inside - window._rows(residual)
        return dense.matmul(levels.vectors, z * levels.one_or_nan), small * levels.one_or_nan


def eigenspace(window: Window, a: Array, s: Array | None, reference: Array | None) -> tuple[Array, Array]:
    """A and S are Hermitian."""
    pencil = [a] if s is None else [a, s]
    levels = primitive.freeze(window.levels, *pencil)
    basis = levels.vectors[..., window.start : window.stop]
    if reference is None:
        columns, overlap = primitive.freeze(_own_reference, basis)
    else:
        columns, overlap = _image(reference, s), primitive.freeze(_given_reference, reference, levels.dual, *pencil[1:])
    v, m = _turned(columns, pencil, levels, overlap, window=window)
    return m, v


def _own_reference(basis: Array) -> tuple[Array, Factored]:
    columns = unit_columns(basis, basis.shape[-1])
    return columns, Factored.of(dense.matmul(dense.adjoint(basis), columns), 0)


def _given_reference(reference: Array, dual: Array, *s: Array) -> Factored:
    reference, scale = dense.tamed(reference, near_one=False)
    size = jnp.sqrt(dense.total((reference.conj() * (dense.matmul(s[0], reference) if s else reference)).real))
    found = Factored.of(dense.matmul(dense.adjoint(dual), reference), size / reference.shape[-1] ** 0.5)
    return found._replace(values=found.values * scale, u=found.u * (scale / scale))


@placement.automatic
def _image(reference: Array, s: Array | None) -> Array:
    return reference if s is None else dense.matmul(s, reference)


@jax.jit(static_argnames="window")
@under_own_settings
@placement.automatic
def _turned(
    columns: Array, pencil: list[Array], levels: Levels, overlap: Factored, *, window: Window
) -> tuple[Array, Array]:
    w, small = window.follow(levels, *pencil)
    turn = overlap.isometry(dense.matmul(dense.adjoint(w), columns)) * levels.one_or_nan
    return dense.matmul(w, turn), primitive.symmetrise(dense.sandwich(dense.adjoint(turn), small, turn))
