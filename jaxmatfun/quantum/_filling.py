"""The density and the chemical potential in an orthonormal basis, at any temperature and by either method."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._core import dense
from jaxmatfun._core.binding.partial_rules import first_order_only, scale_derivatives
from jaxmatfun.quantum import _dilute, _levels, _recursive, _thermal
from jaxmatfun.quantum._basis import Basis
from jaxmatfun.quantum._counting import find_shift
from jaxmatfun.quantum._levels import Spectrum
from jaxmatfun.quantum._problem import Problem
from jaxmatfun.quantum._smearing import FermiDirac, Smearing
from jaxmatfun.quantum._thermal import Ensemble


class Occupations(NamedTuple):
    """The density at finite temperature: `scale` times the ensemble's, plus one if it `is_full`.

    With no particle, P grows as the count times the Gibbs state, which an ensemble with a tiny count shows. With no
    hole, so does I - P for -H.
    """

    ensemble: Ensemble
    shift: Array
    scale: Array | None = None
    is_full: Array | None = None

    def density(self) -> Array:
        p = _thermal.BY_EIGH.density(self.ensemble, self.shift)
        p = p if self.scale is None else p * self.scale
        return p if self.is_full is None else p + self.is_full * dense.on_diagonal(p.shape[-1])

    def in_eigenbasis(self, h: Array) -> "Occupations":
        """These occupations, for an operator that is similar to H and whose value is diagonal."""
        assert self.ensemble.spectrum is not None
        spectrum = self.ensemble.spectrum._replace(vectors=None)  # type: ignore[arg-type]
        signed = h if self.is_full is None else jnp.where(self.is_full, -h, h)
        return self._replace(ensemble=self.ensemble._replace(h=signed, spectrum=spectrum))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Filling:
    """A problem's operator in its orthonormal basis. Without a spectrum, the recursive method is used."""

    h: Array
    problem: Problem
    basis: Basis
    spectrum: Spectrum | None
    root: tuple[Smearing, Array] | None = None  # from `find_shift`, so that derivatives do not search again

    @staticmethod
    def of(problem: Problem, basis: Basis, *, diagonalise: bool = True) -> "Filling":
        h = basis.operator(problem.h)
        return Filling.in_basis(h, problem, basis) if diagonalise else Filling(h, problem, basis, None)

    @staticmethod
    def in_basis(h: Array, problem: Problem, basis: Basis) -> "Filling":
        """The filling of an operator that is given in the orthonormal basis."""
        filling = Filling(h, problem, basis, Spectrum.of(h, problem.system, basis))
        if problem.beta is None or problem.n_occupied is None:
            return filling
        ensemble, count = lax.stop_gradient(filling)._with_a_count()
        assert ensemble.spectrum is not None
        root = find_shift(ensemble.smearing, ensemble.spectrum, ensemble.beta, ensemble.anchor, count)
        return dataclasses.replace(filling, root=root)

    def density(self) -> Array:
        """What a cutoff leaves out may be occupied here. The way out of the basis removes it."""
        problem = self.problem
        if self.spectrum is not None and problem.beta is None:
            return _levels.occupied_projector(self.h, self.spectrum, problem.mu, problem.n_occupied)
        if self.spectrum is not None:
            return self.occupations().density()
        if problem.beta is None:
            return _recursive.occupied_projector(self.h, problem, self.basis)
        if problem.n_occupied is None:
            return _recursive.BY_RECURSION.density(*self.ensemble())
        return self._by_recursion(problem.n_occupied)

    def occupations(self) -> Occupations:
        assert self.spectrum is not None
        if (count := self.problem.n_occupied) is None:
            return Occupations(*self.ensemble())
        is_empty, is_full = self.edges()
        at_edge, particles = is_empty | is_full, jnp.where(is_full, self._capacity() - count, count)
        # At an edge, the Gibbs state shows one derivative in the count. The other smearings have no such state.
        limited = first_order_only if isinstance(self.problem.smearing, FermiDirac) else scale_derivatives
        share = limited(particles, dense.nan_unless(~at_edge, count.dtype)) - lax.stop_gradient(particles)
        scale = jnp.where(is_full, -share, share) / _tiny(count)
        return Occupations(*self.ensemble(), jnp.where(at_edge, scale, 1), is_full)

    def _by_recursion(self, count: Array) -> Array:
        """The density by the recursion.

        That has an absolute accuracy, which does not show how an added particle spreads where particles and holes are
        dilute. Gibbs states give that derivative there.
        """
        (is_empty, is_full), (ensemble, shift) = self.edges(), self.ensemble()
        p = _recursive.BY_RECURSION.density(ensemble, shift) * jnp.where(is_empty | is_full, 0 * shift, 1)
        p += is_full * dense.on_diagonal(self.h.shape[-1])
        if not self.problem.system.filling_may_vary:
            return p
        spread, is_dilute, in_range = _dilute.spread(ensemble, lax.stop_gradient(shift), count, (is_empty, is_full))
        added = count - self.problem.system.total(lax.stop_gradient(dense.trace(self.basis.restricted(p).real)))
        added = scale_derivatives(added, dense.nan_unless(in_range, count.dtype))
        added = first_order_only(added, dense.nan_unless(~is_dilute, count.dtype)) - lax.stop_gradient(added)
        return p + jnp.where(is_dilute, added, 0) * spread

    def chemical_potential(self) -> Array:
        """μ. Where no level or all are filled it is a finite number of no meaning."""
        if self.problem.mu is not None:
            return self.problem.mu
        assert self.spectrum is not None and self.problem.n_occupied is not None
        if self.problem.beta is None:
            return _levels.mid_gap(self.h, self.spectrum, self.problem.n_occupied)
        ensemble, shift = self.ensemble()
        return ensemble.anchor + (shift + ensemble.smearing.offset) / ensemble.beta

    def edges(self) -> tuple[Array, Array]:
        """Where the count fills no level, and where all."""
        assert self.problem.n_occupied is not None
        count, capacity = self.problem.n_occupied, self._capacity()
        slack = 0 if self.problem.system.weights is None else 16 * dense.unit_roundoff(count.dtype) * capacity
        return count == 0, (jnp.abs(count - capacity) <= slack) & (count != 0)

    def ensemble(self) -> tuple[Ensemble, Array]:
        """The ensemble and its shift. Where no level or all are filled, that of another count stands in."""
        problem = self.problem
        if problem.n_occupied is None:
            assert problem.mu is not None
            ensemble = self._anchored(problem.mu)
            return ensemble, jnp.zeros_like(ensemble.beta) - problem.smearing.offset
        if self.root is None:
            return _recursive.fill(self._anchored, self._count(self._capacity() / 2))
        (ensemble, count), (smearing, root) = self._with_a_count(), self.root
        ensemble = ensemble._replace(smearing=smearing)
        return ensemble, _thermal.respond(_thermal.BY_EIGH, ensemble, count, root)

    def _with_a_count(self) -> tuple[Ensemble, Array]:
        """The ensemble of `Occupations`, and the count that it is to hold."""
        assert self.spectrum is not None
        capacity = self._capacity()
        count = self._count(_tiny(capacity) if isinstance(self.problem.smearing, FermiDirac) else capacity / 2)
        sign = jnp.where(self.edges()[1], -1, 1).astype(count.dtype)
        spectrum = self.spectrum._replace(values=sign * self.spectrum.values)
        return self._anchored(_thermal.anchor_for(spectrum, count))._replace(h=sign * self.h, spectrum=spectrum), count

    def _anchored(self, anchor: Array) -> Ensemble:
        problem = self.problem
        assert problem.beta is not None
        beta = problem.beta * dense.nan_unless(problem.beta >= 0, self.h.dtype)
        return Ensemble(self.h, beta, anchor, problem.system, self.basis, self.spectrum, problem.smearing)

    def _count(self, stand_in: Array | float) -> Array:
        """The count if it lies strictly between none and all, `stand_in` at those two edges, and NaN beyond them."""
        count, at_edge = self.problem.n_occupied, jnp.logical_or(*self.edges())
        assert count is not None
        is_valid = at_edge | ((count > 0) & (count < self._capacity()))
        return jnp.where(at_edge, lax.stop_gradient(stand_in), count) * dense.nan_unless(is_valid, count.dtype)

    def _capacity(self) -> Array:
        return self.problem.system.total(self.basis.size(self.h))


def _tiny(like: Array) -> float:
    return dense.unit_roundoff(like.dtype) ** 2
