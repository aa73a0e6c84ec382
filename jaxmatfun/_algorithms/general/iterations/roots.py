"""The square root and its inverse: determinant-scaled Denman–Beavers steps, then Newton–Schulz steps."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._algorithms.general.balancing import Normalised
from jaxmatfun._algorithms.general.iterations.convergence import Iteration, Limits, StepCounts
from jaxmatfun._algorithms.general.verdict import Attempt
from jaxmatfun._algorithms.linalg.inversion import SINGULAR_SHARE, invert, is_nonsingular
from jaxmatfun._core import dense
from jaxmatfun._core.backend import library, native
from jaxmatfun._core.binding.algorithm import Parameters, Variation
from jaxmatfun._core.block_rows.block_row import BlockRow

# A root Y is trusted if ‖Y² - A‖ / ‖A‖ is below this many roundings times √n. One near normal leaves about 2.
_TRUSTED_RESIDUAL = 32


@dataclasses.dataclass(frozen=True)
class IteratedRoot:
    inverse: bool

    def attempt(self, normal: Normalised, variation: Variation) -> Attempt:
        found = iterated_root(normal.x.base, variation.order, inverse=self.inverse)
        return found._replace(value=found.value * normal.root_of_scale(inverse=self.inverse))

    def expand(self, normal: Normalised, _: Parameters, steps: StepCounts) -> list[BlockRow]:
        return [retraced_root(normal.x, steps, inverse=self.inverse) * normal.root_of_scale(inverse=self.inverse)]


def iterated_root(a: Array, order: int, *, inverse: bool = False, wanted: Array | bool = True) -> Attempt:
    """The root of a balanced matrix of moderate size. A member that is not wanted takes no steps."""
    active = wanted & dense.everywhere(jnp.isfinite(a))
    converged = _converged_natively if native.pays("inverse", a) else _converged
    y, z, steps, residual = converged(a, active, order)
    trusted = residual < _TRUSTED_RESIDUAL * a.shape[-1] ** 0.5 * dense.product_roundoff(a.dtype)
    return Attempt(z if inverse else y, steps, trusted | ~active)


def _converged(a: Array, active: Array, order: int) -> tuple[Array, Array, StepCounts, Array]:
    """The root, its inverse, their steps, and the root's relative residual."""
    x = BlockRow.of(a)
    (y, z), steps, _ = _ITERATION.converge(_pair(x, x.identity()).base, active[None], order)
    residual = dense.frobenius_norm(dense.matmul(y, y) - a) / dense.frobenius_norm(a)
    return y, z, jax.tree.map(lambda count: count[0], steps), residual


def _converged_natively(a: Array, active: Array, order: int) -> tuple[Array, Array, StepCounts, Array]:
    matrix, count = (a.shape[-2], a.shape[-1], a.dtype), (1, 1, np.int32)
    results, limits = [matrix, matrix, count, count, (1, 1, a.real.dtype)], Limits.of(BlockRow.of(a), order)
    y, z, *steps, residual = library.call(
        "root_plan", [a, active], results, singular_share=SINGULAR_SHARE, **limits._asdict()
    )
    return y, z, StepCounts(*steps), residual


def retraced_root(x: BlockRow, steps: StepCounts, *, inverse: bool = False) -> BlockRow:
    # The kernel would repeat the base's work for each of many directions that share it.
    if not native.pays("inverse", x.base) or any(jnp.shape(block) != x.base.shape for block in x.upper):
        return _halves(_ITERATION.retrace(_pair(x, x.identity()), steps))[inverse]
    operands, results = [x.base, *x.upper, *steps.for_order(x.order)], [(x.n, x.n, x.dtype)] * (1 + len(x.upper))
    base, *upper = library.call("root_blocks", operands, results, is_inverse=inverse, **x.table.flattened)
    return x.with_upper(upper).replace(base=base)


def _denman_beavers(pair: BlockRow) -> tuple[BlockRow, Array, tuple[Array, Array]]:
    inverses, log_determinants = invert(pair.base)
    scale = jnp.exp(-(log_determinants[:1] + log_determinants[1:]) / (2 * pair.n))
    swapped = pair.inverse(inverses).map(lambda block: jnp.flip(block, -pair.base.ndim))
    new = pair * (scale / 2) + swapped * (0.5 / scale)
    regular = dense.nan_unless(is_nonsingular(pair.base[:1], inverses[:1]), pair.dtype)
    return new, dense.matmul(new.base[1], new.base[0]) * regular, (inverses[:1], inverses[1:])


def _newton_schulz(pair: BlockRow) -> tuple[BlockRow, Array]:
    y, z = _halves(pair)
    residual = (z @ y).shift(-1)
    stepped = _pair(y - 0.5 * (y @ residual), z - 0.5 * (residual @ z))
    return stepped, dense.frobenius_norm(residual.base)[None]


def _pair(y: BlockRow, z: BlockRow) -> BlockRow:
    """Y, which tends to the root, and Z, to its inverse, along a new first batch axis. One inversion serves both."""
    return y.map(lambda *both: jnp.stack(both, axis=-y.base.ndim - 1), z)


def _halves(pair: BlockRow) -> tuple[BlockRow, BlockRow]:
    def half(which: int) -> BlockRow:
        return pair.map(lambda block: lax.index_in_dim(block, which, block.ndim - pair.base.ndim, keepdims=False))

    return half(0), half(1)


_ITERATION = Iteration(_denman_beavers, _newton_schulz)
