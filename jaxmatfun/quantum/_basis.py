"""An orthonormal basis for an overlap S: a W with W S Wᴴ = I, or a projector if a cutoff leaves directions out."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._algorithms.hermitian.daleckii_krein import DaleckiiKrein
from jaxmatfun._algorithms.linalg.eigh import growth, rounding_level, whitener
from jaxmatfun._algorithms.linalg.rank import decompose_graded
from jaxmatfun._algorithms.products.functions import RootByProducts
from jaxmatfun._algorithms.scalar.function import ScalarFunction
from jaxmatfun._core import checks, dense
from jaxmatfun._core.binding import primitive
from jaxmatfun._core.binding.known_derivative import with_derivative
from jaxmatfun.quantum._problem import Problem


class Basis(NamedTuple):
    w: Array | None = None
    s: Array | None = None
    kept: Array | None = None  # the projector W S Wᴴ, if there is a cutoff

    @staticmethod
    def of(problem: Problem, *, by_products: bool = False) -> "Basis":
        """NaN unless S, or what the cutoff keeps of it, is positive definite beyond rounding."""
        if problem.overlap is None:
            return Basis()
        s = primitive.hermitian_input(checks.widen(problem.overlap))
        if problem.cutoff is not None:
            w = _inverse_root_above(s, lax.stop_gradient(problem.cutoff))
            return Basis(w, s, primitive.symmetrise(dense.sandwich(w, s, w)))
        if not by_products:
            return Basis(with_derivative(_change_of_whitener, primitive.freeze(whitener, s), s), s)
        # With a unit diagonal, the scales of the basis functions cost no digits.
        scales = lax.rsqrt(lax.stop_gradient(dense.diagonal(s).real))
        root = primitive.apply(RootByProducts(inverse=True), primitive.symmetrise(s * scales * scales.mT))
        return Basis(primitive.symmetrise(root) * scales.mT, s)

    @property
    def growth(self) -> Array | int:
        return 1 if self.w is None or self.s is None else growth(self.w, self.s)

    def operator(self, h: Array) -> Array:
        """W H Wᴴ. What is left out gets a level above all others, which `Spectrum` then ignores."""
        h = primitive.hermitian_input(checks.widen(h))
        if self.w is None:
            return h
        h = primitive.symmetrise(dense.sandwich(self.w, h, dense.adjoint(self.w)))
        if self.kept is None:
            return h
        bound = dense.largest(jnp.sum(jnp.abs(lax.stop_gradient(h)), axis=-1, keepdims=True))
        return h + jnp.where(bound > 0, 2 * bound, 1) * (dense.on_diagonal(h.shape[-1]) - self.kept)

    def size(self, h: Array) -> Array:
        """The number of directions that are kept."""
        if self.kept is None:
            return jnp.full((1,) * h.ndim, h.shape[-1], h.real.dtype)
        return jnp.round(dense.trace(lax.stop_gradient(self.kept).real))

    def restricted(self, d: Array) -> Array:
        """A function of the operator, without what is left out."""
        return d if self.kept is None else dense.matmul(self.kept, d)

    def density_in(self, p: Array) -> Array:
        if self.w is None or self.s is None:
            return p
        dual = dense.matmul(self.w, self.s)
        return primitive.symmetrise(dense.sandwich(dual, p, dense.adjoint(dual)))

    def density_out(self, p: Array) -> Array:
        return p if self.w is None else primitive.symmetrise(dense.sandwich(dense.adjoint(self.w), p, self.w))


def _change_of_whitener(w: Array, _: Array, change: Array) -> Array:
    """W stays lower triangular, so dW = -L W for a lower triangular L. W S Wᴴ = I then gives L + Lᴴ = W dS Wᴴ."""
    rows, columns = dense.index_grid(w.shape[-1])
    both = dense.sandwich(w, change, dense.adjoint(w))
    return -dense.matmul(jnp.where(rows > columns, both, jnp.where(rows == columns, both / 2, 0)), w)


def _inverse_root_above(s: Array, cutoff: Array) -> Array:
    def f(cutoff: Array, x: Array) -> Array:
        return jnp.where(x >= cutoff, lax.rsqrt(jnp.where(x >= cutoff, x, 1)), 0)

    values, vectors = primitive.freeze(decompose_graded, s)
    level = rounding_level(values)
    # The cutoff may not split a degenerate eigenvalue, nor keep one that is rounding, nor hide a negative one.
    sound = (
        (jnp.abs(values - cutoff) > level) & ((values > 4 * level) | (values < cutoff)) & (values > -cutoff - 8 * level)
    )
    scalar = ScalarFunction.of(f, *[jnp.zeros((), values.dtype)] * 2)
    frozen = values * dense.nan_unless(dense.everywhere(sound), s.dtype), vectors
    w = primitive.symmetrise(primitive.apply(DaleckiiKrein(scalar), s, frozen, [cutoff[..., 0, 0]]))
    return w * dense.nan_unless(dense.everywhere(sound), s.dtype)
