"""The series that finish a logarithm or a power, once square roots have brought the matrix near I."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmatfun._core import dense, loops
from jaxmatfun._core.block_rows.block_row import BlockRow

# Roots are taken until ||(A - I)^8||^(1/8) is below this. The series then gains a factor of 3 a term or more.
_RADIUS = 0.7
# The most square roots. Each halves the logarithm, so this covers a logarithm of norm 10^19. Past it the result is NaN.
_MOST_ROOTS = 64
# The most terms of a series. Double precision takes 34. The rest are for a matrix far from normal, whose powers grow
# before they decay.
_MOST_TERMS = 200
# The terms that an accelerator sums untested: what single precision usually takes.
_USUAL_TERMS = 7


def needs_a_root(a: Array, taken: Array | int) -> Array:
    power = loops.fori_loop(0, 3, lambda _, m: dense.matmul(m, m, stored=True), a - dense.on_diagonal(a.shape[-1]))
    return dense.everywhere(jnp.isfinite(a)) & ~(dense.frobenius_norm(power) <= _RADIUS**8) & (taken < _MOST_ROOTS)


def logarithm(x: BlockRow, taken: Array, inverse: Callable[[BlockRow], BlockRow]) -> BlockRow:
    """2 atanh((X - I) / (X + I)). NaN if the roots that were taken ran out."""
    z = x.shift(-1) @ inverse(x.shift(1)) * dense.nan_unless(taken < _MOST_ROOTS, x.dtype)
    return 2 * _series(z, z @ z, lambda k: 1 / (2 * k - 1), lambda k: 1)


def expm1(z: BlockRow) -> BlockRow:
    return _series(z.filled(), z.filled(), lambda k: 1, lambda k: 1 / k)


def _series(
    first: BlockRow, factor: BlockRow, weight: Callable[[Array], Array | int], ratio: Callable[[Array], Array | int]
) -> BlockRow:
    """The sum of weight(k) P_k, where P_1 is `first` and P_k = ratio(k) P_(k-1) `factor`.

    Terms are added until they are below rounding in every block.
    """
    u = dense.unit_roundoff(first.dtype)

    def add_term(state: tuple[BlockRow, BlockRow, Array, Array]) -> tuple[BlockRow, BlockRow, Array, Array]:
        total, power, k, _ = state
        power = power.times(factor, stored=True) * ratio(k)
        total = total + power * weight(k)
        matters = power.map(lambda p, t: weight(k) * dense.largest(jnp.abs(p)) > u * dense.largest(jnp.abs(t)), total)
        return total, power, k + 1, jnp.any(jnp.stack([jnp.any(flags) for flags in jax.tree.leaves(matters)]))

    state = first, first, jnp.asarray(2, first.base.real.dtype), jnp.asarray(True)
    most, pace = _MOST_TERMS + 2 * first.order, loops.usually(_USUAL_TERMS, first)
    return loops.while_loop(lambda s: (s[3] | (s[2] <= first.order)) & (s[2] < most), add_term, state, pace)[0]
