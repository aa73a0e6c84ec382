"""How far rounding may have moved the eigenvalues in a Schur form."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._algorithms.linalg import triangular
from jaxmatfun._algorithms.linalg.inversion import invert, is_barely_invertible, is_invertible
from jaxmatfun._algorithms.linalg.schur import SchurForm
from jaxmatfun._core import dense, loops
from jaxmatfun._core.settings import input_roundoff

# Rounding A and finding its Schur form amount to a change of this many roundings.
_ROUNDINGS = 16
# Only an eigenvalue this close to an axis, relative to its size, is tested for lying on it.
_NEAR_AXIS = 0.02


class Exclusions(NamedTuple):
    """Where the eigenvalues lie with respect to the closed negative real axis. The first two are columns."""

    null: Array
    on_cut: Array
    regular: Array  # whether A is nonsingular, but for eigenvalues that are exactly zero
    barely_regular: Array


def norm_level(t: Array) -> Array:
    """The norm of the change in A that rounding amounts to."""
    peak = dense.largest(jnp.abs(t))
    return _ROUNDINGS * dense.unit_roundoff(t.dtype) * peak * dense.frobenius_norm(t / jnp.where(peak > 0, peak, 1))


def levels(a: Array, form: SchurForm) -> Array:
    """The size of that change along each Schur vector. It is small for a graded matrix's small eigenvalues."""
    eigenvalues = dense.diagonal(form.t)
    found = _ROUNDINGS * dense.unit_roundoff(a.dtype) * dense.quadratic_forms(jnp.abs(a), jnp.abs(form.q))
    found += 4 * jnp.abs(dense.quadratic_forms(a, form.q) - eigenvalues)
    return jnp.where(form.exact, 0, found)


def exclusions(a: Array, form: SchurForm, *, with_null: bool) -> Exclusions:
    """Which eigenvalues rounding could have moved from zero, and which from the negative real axis."""
    eigenvalues, level = dense.diagonal(form.t), levels(a, form)
    sizes, inverse = jnp.abs(eigenvalues), invert(form.coupled)[0]
    regular = is_invertible(form.coupled, inverse)
    whole = jnp.where(form.exact, 0, norm_level(form.t))
    small = ~regular & (sizes < whole * dense.unit_roundoff(a.dtype) ** (-1 / 3)) & with_null
    by_cut = (eigenvalues.real < 0) & (jnp.abs(eigenvalues.imag) <= _NEAR_AXIS * sizes)
    # Zero itself is an eigenvalue of a singular matrix, so the test is at a point on the way there.
    points = jnp.where(small, (0.43 + 0.1j) * eigenvalues, eigenvalues.real)
    found = could_be_eigenvalue(form.t, points, small | by_cut, jnp.where(regular, level, jnp.maximum(level, whole)))
    is_real = jnp.abs(eigenvalues.imag) <= level
    if not dense.is_complex(a):
        # So is an eigenvalue without a conjugate partner, however far a complex Schur form has moved it.
        is_real |= 2 * jnp.abs(eigenvalues.imag) <= jnp.min(
            jnp.abs(eigenvalues.conj() - eigenvalues.mT), -1, keepdims=True
        )
    on_cut = by_cut & (found | is_real)
    # A real matrix has no other reading of a negative eigenvalue at rounding level.
    if input_roundoff.value:
        whole += jnp.where(
            form.exact, 0, _ROUNDINGS / 4 * input_roundoff.value * dense.quadratic_forms(jnp.abs(a), jnp.abs(form.q))
        )
    null = (small & found) | (eigenvalues == 0) | (on_cut & (sizes <= whole) & (with_null and not dense.is_complex(a)))
    if with_null:
        # Making one eigenvalue zero beside a still smaller one that it is coupled to would make up a Jordan block.
        couplings = jnp.maximum(jnp.abs(form.t), jnp.abs(form.t.mT))
        null |= jnp.any(null.mT & (sizes < sizes.mT) & (sizes < couplings), axis=-1, keepdims=True)
    return Exclusions(null, on_cut & ~null, regular, is_barely_invertible(form.coupled, inverse))


def on_imaginary_axis(a: Array, form: SchurForm) -> Array:
    eigenvalues = dense.diagonal(form.t)
    close = jnp.abs(eigenvalues.real) <= _NEAR_AXIS * dense.largest(jnp.abs(form.t))
    # For an eigenvalue near the real line the question is whether A is singular, which its inverse answers more
    # sharply. The trace shows that the Schur form has the smallest eigenvalue on the right side.
    inverse, reciprocals = invert(form.coupled)[0], 1 / jnp.where(form.exact, 1, eigenvalues)
    agrees = 2 * jnp.abs(dense.total(reciprocals) - dense.trace(inverse)) < dense.largest(jnp.abs(reciprocals))
    is_clear = (
        is_barely_invertible(form.coupled, inverse) & agrees & (jnp.abs(eigenvalues.imag) < jnp.abs(eigenvalues.real))
    )
    return could_be_eigenvalue(form.t, 1j * eigenvalues.imag, close & ~is_clear, levels(a, form))


def could_be_eigenvalue(t: Array, points: Array, asked: Array, level: Array) -> Array:
    """Which eigenvalues, among those asked, rounding could move to their points. A defective one moves far.

    Entry (i, j) of T may change by the geometric mean of levels i and j. One solve tests each point.
    """
    n = t.shape[-1]
    rows, weights = dense.index_grid(n)[0], jnp.sqrt(level)
    phases = jnp.asarray(np.exp(2j * np.pi * np.random.default_rng(0).random((n, 1))), t.dtype)

    def test_one(state: tuple[Array, Array]) -> tuple[Array, Array]:
        found, waiting = state
        current = waiting & (rows == dense.smallest(jnp.where(waiting, rows, n)))
        shifted = t - jnp.where(dense.on_diagonal(n), dense.total(jnp.where(current, points, 0)), 0)
        gain = dense.largest(weights * jnp.abs(triangular.solve(shifted, phases * weights)))
        return found | (current & ~(gain < 1)), waiting & ~current

    plain = asked & (jnp.abs(points - dense.diagonal(t)) <= level)
    return loops.while_loop(lambda state: jnp.any(state[1]), test_one, (plain, asked & ~plain & (level > 0)))[0]
