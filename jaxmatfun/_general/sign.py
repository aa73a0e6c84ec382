"""The sign function: determinant-scaled Newton steps, then Newton–Schulz steps.

On a whole row, the first inverse magnifies rounding by the condition of A once for each order, even where
the sign is well conditioned. So the blocks are found one by one from S^2 = I and [X, S] = 0, and the
iteration serves at first order only, as the solver of a Sylvester equation.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._dense import kernels
from jaxmatfun._dense.inversion import invert, is_nonsingular
from jaxmatfun._general import fallback, iteration, trust
from jaxmatfun._rows.row import Block, Row, product
from jaxmatfun._rows.table import make_table

_TRUSTED_RESIDUAL = 8
_MOST_REFINEMENTS = 4


def sign(x: Row) -> Row:
    normal = iteration.normalise(x)
    x, a, u = normal.x, normal.x.base, kernels.product_roundoff(x.dtype)
    finite = kernels.everywhere(jnp.isfinite(a))
    s = _iterate(Row.of(a), finite).base
    residual = kernels.frobenius_norm(_commutator(a, s)) / (kernels.frobenius_norm(a) * kernels.frobenius_norm(s))
    trusted = (residual < _TRUSTED_RESIDUAL * u) & (trust.departure(s) < trust.TOLERATED_LOSS)
    # With all eigenvalues on one side the sign is ±I nearby, and its derivatives are exactly zero.
    mean = kernels.trace(s).real / x.n
    definite = trusted & (jnp.abs(mean) > 1 - 1 / x.n)
    s = jnp.where(definite, jnp.sign(mean) * kernels.on_diagonal(x.n), s)

    def term(x_left: Block, s_left: Array, x_right: Block, s_right: Array) -> Array:
        # One array carries both sums: [X, S] fixes the part that anticommutes with S, and S^2 the rest.
        crossing = product(s_left, x_right) - product(x_left, s_right)
        return _part(s, crossing, -1) + _part(s, kernels.matmul(s_left, s_right), 1)

    def finish(block: Array, terms: Block) -> Array:
        terms = terms + jnp.zeros_like(block)
        crossing = _solve_commutator(a, s, _commutator(s, block) + _part(s, terms, -1), trusted & ~definite)
        return crossing - kernels.matmul(s, _part(s, terms, 1)) / 2

    y = x.recur(s, term, finish)
    # A Sylvester equation may fail where the value did not.
    solved = y.map(lambda new, old: kernels.everywhere(jnp.isfinite(new) | ~kernels.everywhere(jnp.isfinite(old))), x)
    trusted &= trust.in_every_block(solved, trusted.shape)
    return normal.restore(trust.safeguarded(y, trusted | ~finite, lambda: fallback.sign(x)))


def _solve_commutator(a: Array, s: Array, c: Array, active: Array) -> Array:
    """The Y with [A, Y] = C, where both anticommute with S. It is the sign's derivative along S C / 2."""
    u = kernels.product_roundoff(a.dtype)
    table = make_table([(1,)], [(1,)])

    def is_above(tolerance: float, y: Array, residual: Array) -> Array:
        scale = kernels.frobenius_norm(a) * kernels.largest(jnp.abs(y)) * kernels.total(kernels.squared_modulus(s))
        return active & (kernels.largest(jnp.abs(residual)) > tolerance * scale / a.shape[-1])

    def refine(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        y, residual, count = state
        y = y + jnp.where(active, _iterate(Row(a, (kernels.matmul(s, residual) / 2,), table), active).upper[0], 0)
        return y, _part(s, c - _commutator(a, y), -1), count + 1

    y, residual, _ = lax.while_loop(
        lambda state: (state[2] == 0) | (jnp.any(is_above(4 * u, *state[:2])) & (state[2] < _MOST_REFINEMENTS)),
        refine,
        (0 * c, c, 0),
    )
    return y * kernels.nan_unless(~is_above(trust.TOLERATED_LOSS * u, y, residual), a.dtype)


def _iterate(x: Row, active: Array) -> Row:
    s, arrived = iteration.approach(x, _newton, active)
    s, converged = iteration.polish(s, _newton_schulz, arrived)
    return s * kernels.nan_unless(converged, x.dtype)


def _commutator(a: Array, b: Array) -> Array:
    return kernels.matmul(a, b) - kernels.matmul(b, a)


def _part(s: Array, m: Array, parity: int) -> Array:
    """The part of M that commutes with S, or for parity -1 anticommutes."""
    return (m + parity * kernels.sandwich(s, m, s)) / 2


def _newton(s: Row) -> tuple[Row, Array, Array]:
    inverse, log_determinant = invert(s.base)
    scale = jnp.exp(-log_determinant / s.n) * kernels.nan_unless(is_nonsingular(s.base, inverse), s.dtype)
    s = s * (scale / 2) + s.inverse(inverse) * (0.5 / scale)
    return s, kernels.matmul(s.base, s.base), kernels.total(inverse * inverse.mT)


def _newton_schulz(s: Row) -> tuple[Row, Array]:
    residual = (s @ s).shift(-1)
    return s - 0.5 * (s @ residual), kernels.frobenius_norm(residual.base)
