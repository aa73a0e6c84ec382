"""The safe method for roots, the logarithm, powers and the sign: the same function of the Schur factor."""

import dataclasses
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._dense import kernels, pseudospectrum, structure, triangular
from jaxmatfun._dense.schur import schur_form
from jaxmatfun._general import deflation, near_identity, schur, trust
from jaxmatfun._general.exponential import square_repeatedly
from jaxmatfun._general.resolvent_sum import resolvent_sum
from jaxmatfun._rows.row import Row, product, where

# Eigenvalues that differ by less than this share of their size are not separated.
_CLUSTER_WIDTH = 0.1


@dataclasses.dataclass(frozen=True)
class _Triangular:
    """A nonsingular row with a triangular base. The null space of the original is at the eigenvalue `level`."""

    x: Row
    on_cut: Array
    null: Array
    level: Array
    null_projector: Row | None

    @property
    def logarithms(self) -> Array:
        """Eigenvalues on the cut continue the branch from above, to whichever side rounding moved them."""
        eigenvalues = kernels.diagonal(self.x.base)
        return jnp.log(jnp.where(self.on_cut, -eigenvalues, eigenvalues)) + self.on_cut * (1j * jnp.pi)

    def off_null_space(self, y: Row, at_level: Array, diagonal: Array) -> Row:
        """f(X), less what f is on the null space, with the diagonal that the scalar function gives."""
        y = y if self.null_projector is None else y - self.null_projector * at_level
        return y.replace(base=jnp.where(kernels.on_diagonal(y.n), jnp.where(self.null, 0, diagonal), y.base))


def square_root(x: Row, *, inverse: bool) -> Row:
    def of_factor(u: _Triangular) -> tuple[list[Row], Array]:
        y = _root(u.x, u.on_cut)
        result = schur.inverse(y) if inverse else u.off_null_space(y, jnp.sqrt(u.level), kernels.diagonal(y.base))
        return [result], y.base

    return _by_schur(x, of_factor, singular=not inverse)[0]


def logarithm(x: Row) -> Row:
    def of_factor(u: _Triangular) -> tuple[list[Row], Array]:
        small, roots, first_root = _scaled_logarithm(u)
        return [u.off_null_space(small * kernels.power_of_two(roots, x.dtype), u.level, u.logarithms)], first_root

    return _by_schur(x, of_factor, singular=False, floor=1)[0]


def powers(x: Row, p: Array, count: int) -> list[Row]:
    """X^p (log X)^j for j below `count`."""

    def of_factor(u: _Triangular) -> tuple[list[Row], Array]:
        small, roots, first_root = _scaled_logarithm(u)
        extra = (kernels.exponent(jnp.abs(p)) + 1).clip(0) * jnp.isfinite(p)
        y = near_identity.expm1(small * (p * kernels.power_of_two(-extra, x.dtype)))
        rows = [square_repeatedly(y, roots + extra)[0]]
        if x.order > 1:
            # Squaring the roots cancels by the spread of the eigenvalues for each order above the first.
            log_spread = kernels.largest(u.logarithms.real) - kernels.smallest(u.logarithms.real)
            cancels = log_spread * jnp.clip(p.real - 2, 0, x.order - 1) > math.log(trust.TOLERATED_LOSS)
            summed, found = resolvent_sum(u.x, u.logarithms, p, cancels)
            rows[0] = where(found, summed, rows[0]).replace(base=rows[0].base)
        for _ in range(1, count):
            rows.append(rows[-1] @ small * kernels.power_of_two(roots, x.dtype))
        defined = kernels.nan_unless((p.real > 0) | kernels.everywhere(~u.null), x.dtype)

        def scalar(log: Array, j: int) -> Array:
            return jnp.exp(p * log) * log**j

        return [
            u.off_null_space(row, scalar(jnp.log(u.level), j), scalar(u.logarithms, j)) * defined
            for j, row in enumerate(rows)
        ], first_root

    return _by_schur(x, of_factor, singular=True, cancellation=jnp.clip(p.real - 1, 0, x.order) if x.order else None)


def sign(x: Row) -> Row:
    def evaluate(a: Array, _: Array) -> tuple[Row, Array, Array]:
        form = schur_form(a)
        eigenvalues = kernels.diagonal(form.t)
        signs = jnp.sign(eigenvalues.real)
        parts = schur.separate(schur.rotate_in(x, form.t, form.q), signs == signs.mT)
        defined = kernels.everywhere(~pseudospectrum.on_imaginary_axis(a, form))
        y = schur.rotate_out(parts.v * signs.mT @ parts.v_inverse * kernels.nan_unless(defined, x.dtype), form.q, x)
        definite = defined & kernels.everywhere(signs == signs.mT)
        y = y.replace(base=jnp.where(definite, kernels.diagonal_matrix(signs), y.base))
        return y.shaped_like(x), y.base, _is_doubtful(a, jnp.abs(eigenvalues.real), y.base)

    return trust.confirmed(evaluate, x.base)


def _by_schur(
    x: Row,
    of_factor: Callable[[_Triangular], tuple[list[Row], Array]],
    *,
    singular: bool,
    floor: float = 0,
    cancellation: Array | None = None,
) -> list[Row]:
    """`of_factor` gives the results and the factor's square root. `singular` tells whether zero has a result."""

    def evaluate(a: Array, _: Array) -> tuple[list[Row], Array, Array]:
        form = schur_form(a)
        null, on_cut, regular = pseudospectrum.exclusions(a, form, with_null=singular)
        t, p, left, right = form.t, None, form.q, kernels.adjoint(form.q)
        if singular:
            t, null, p = lax.cond(jnp.any(null), _deflate, lambda t, null, _: (t, null, 0 * t), t, null, form.exact)
        sizes = jnp.where(null, jnp.inf, jnp.abs(kernels.diagonal(t)))
        level = jnp.where(kernels.everywhere(null), 1, kernels.smallest(sizes))
        if cancellation is not None and p is not None:
            t, p, v, v_inverse = _separate_scales(t, null, p, level, cancellation)
            left, right = kernels.matmul(left, v), kernels.matmul(v_inverse, right)
        u = x.sandwich_upper(right, left).replace(base=t).filled()
        u, projector = (u, None) if p is None else deflation.moved_to(level, u, null, p)
        rows, root = of_factor(_Triangular(u.filled(), on_cut, null, level, projector))

        # If rounding has split a Jordan block at zero, the root is huge.
        growth = kernels.unit_roundoff(x.dtype) ** (1 / 3) * kernels.total(kernels.squared_modulus(root))
        moderate = growth <= x.n * jnp.maximum(kernels.frobenius_norm(t), level)
        valid = (regular | moderate) if singular else regular & kernels.everywhere(~null)
        valid &= kernels.is_complex(x) | kernels.everywhere(~on_cut)

        def back(block: Array) -> Array:
            rotated = kernels.sandwich(left, block, right) * kernels.nan_unless(valid, x.dtype)
            return rotated if kernels.is_complex(x) else rotated.real

        rows = [row.map(back).filled() for row in rows]
        return rows, rows[0].base, regular & _is_doubtful(a, sizes, rows[0].base)

    return trust.confirmed(evaluate, x.base, floor)


def _is_doubtful(a: Array, distances: Array, y: Array) -> Array:
    """For a function that varies on the scale of the eigenvalues' distances from its singularity."""
    size = jnp.sqrt(trust.departure(a)) / kernels.smallest(distances)
    return trust.is_doubtful(size, y) & kernels.everywhere(jnp.isfinite(y))


def _deflate(t: Array, null: Array, exact: Array) -> tuple[Array, Array, Array]:
    t, null, vectors = deflation.null_space(t, null, exact)
    return t, null, deflation.null_projector(t, null, vectors)


def _separate_scales(t: Array, null: Array, p: Array, level: Array, cancellation: Array) -> tuple[Array, ...]:
    """T, P, V and its inverse, in a basis that keeps eigenvalues of unlike size apart, if that pays.

    For p > 1 the derivatives of X^p are moderate where those of its factors are huge, at the small eigenvalues.
    If T couples these to the large ones, the ratio of the two to the power `cancellation` is lost.
    """
    eigenvalues = jnp.where(null, 0, kernels.diagonal(t))
    sizes, identity = jnp.abs(eigenvalues), kernels.on_diagonal(t.shape[-1])
    near = jnp.abs(eigenvalues - eigenvalues.mT) <= _CLUSTER_WIDTH * jnp.maximum(sizes, sizes.mT)
    v, d = triangular.decouple(t, structure.reachable(near))
    v_inverse = triangular.inverse(v)
    condition = kernels.largest(jnp.abs(v)) * kernels.largest(jnp.abs(v_inverse))
    pays = condition**2 < (kernels.largest(sizes) / level) ** cancellation
    apart = jnp.where(null | null.mT, 0, d), identity & null, v, v_inverse
    return tuple(jnp.where(pays, new, old) for new, old in zip(apart, (t, p, identity, identity), strict=True))


def _root(u: Row, on_cut: Array) -> Row:
    eigenvalues = kernels.diagonal(u.base)
    base = triangular.root(u.base, jnp.sqrt(jnp.where(on_cut, -eigenvalues, eigenvalues)) * jnp.where(on_cut, 1j, 1))
    return u.recur(
        base,
        term=lambda _x_left, y_left, _x_right, y_right: product(y_left, y_right),
        finish=lambda x, terms: triangular.sylvester(base, base, x - terms),
    )


def _scaled_logarithm(u: _Triangular) -> tuple[Row, Array, Array]:
    """The logarithm over 2^s, the number s of square roots taken, and the first of them."""

    def take_root(state: tuple[Row, Array, Array, Array]) -> tuple[Row, Array, Array, Array]:
        x, first, far, roots = state
        x = where(far, _root(x, u.on_cut & (roots == 0)), x)
        roots = roots + far
        return x, jnp.where(roots == 1, x.base, first), far & near_identity.needs_a_root(x.base, roots), roots

    shape = (*u.x.base.shape[:-2], 1, 1)
    state = u.x, u.x.base, jnp.ones(shape, bool), jnp.zeros(shape, jnp.int32)
    x, first, _, roots = lax.while_loop(lambda state: jnp.any(state[2]), take_root, state)
    return near_identity.logarithm(x, roots, schur.inverse), roots, first
