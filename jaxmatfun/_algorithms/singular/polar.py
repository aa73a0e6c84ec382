"""The isometry of the polar decomposition, block by block from W^H W = I and X = W P with P Hermitian.

Only sums of singular values divide. For a rotation the smallest carries the determinant's sign.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxmatfun._algorithms.linalg import svd
from jaxmatfun._algorithms.linalg.eigh import rounding_level
from jaxmatfun._algorithms.scalar.function import ScalarFunction
from jaxmatfun._algorithms.singular.bases import Parts, SingularAlgorithm, adjoint_times, rotate_in, rotate_out
from jaxmatfun._algorithms.singular.dilation import in_singular_bases
from jaxmatfun._core import dense, rare
from jaxmatfun._core.binding.algorithm import Parameters
from jaxmatfun._core.block_rows.block_row import Block, BlockRow, is_zero, plus, product


def decompose(a: Array, *, special: bool) -> tuple[Array, ...]:
    """U, the singular values, V, and which values are left out as zero."""
    u, values, v = svd.decompose(a)
    left_out = values == 0
    if special:
        # The orientation settles one null direction.
        left_out &= dense.total(left_out) > 1
        is_last = dense.index_grid(a.shape[-1])[0] == jnp.argmin(values, axis=-2, keepdims=True)
        signs = jnp.where(is_last & (_determinant(u) * _determinant(v) < 0), -1, 1).astype(values.dtype)
        u, values = u * signs.mT, values * signs
    return u, values, v, left_out


def arbitrary_part(u: Array, v: Array, left_out: Array) -> Array:
    """The isometry's part that belongs to the values that are left out."""
    return rare.branch(left_out, lambda: dense.matmul(u * left_out.mT, dense.adjoint(v)), jnp.zeros_like(u))


@dataclasses.dataclass(frozen=True)
class PartialIsometry(SingularAlgorithm):
    """The isometry without the directions that are left out. Its derivatives are exact at constant rank."""

    is_completed: bool = False  # whether its value has the `arbitrary_part` added

    def __call__(self, x: BlockRow, u: Array, values: Array, v: Array, left_out: Array | None = None) -> BlockRow:
        parts = rotate_in(x, u, v)
        if left_out is None:
            return rotate_out(
                x, jnp.ones_like(values), _by_blocks(x, parts, values, jnp.zeros(values.shape, bool)), u, v
            )
        found = _by_blocks(x, parts, values, left_out)
        if x.order > 1:

            def at_lower_rank() -> Parts:
                one = ScalarFunction.of(jnp.ones_like, jnp.zeros((), values.dtype)).extended("odd")
                (other,) = in_singular_bases(one, x, parts, jnp.abs(values), Parameters((), ()))
                deficient = ~dense.everywhere(~left_out)
                return Parts(
                    *(
                        [
                            old if is_zero(old) else jnp.where(deficient, new, old)
                            for new, old in zip(*both, strict=True)
                        ]
                        for both in zip(other, found, strict=True)
                    )
                )

            arrays = rare.branch(left_out, lambda: _arrays(at_lower_rank()), _arrays(found))
            found = Parts(*([0 if block is None else block for block in group] for group in arrays))
        heights = jnp.where(left_out, int(self.is_completed), 1 + 0 * values)
        return rotate_out(x, heights, found, u, v)


def _arrays(parts: Parts) -> list[list[Array | None]]:
    return [[None if is_zero(block) else block for block in group] for group in parts]


def _by_blocks(x: BlockRow, parts: Parts, values: Array, left_out: Array) -> Parts:
    """The isometry's blocks, one after another. At lower rank only the first order is right."""
    sums, unused = values + values.mT, left_out & left_out.mT
    if not dense.is_complex(x):
        unused |= dense.on_diagonal(values.shape[-2])
    # A mirror image with two equal singular values has no nearest rotation.
    unique = dense.everywhere(unused | (sums > rounding_level(values) * (jnp.minimum(values, values.mT) < 0)))
    across = jnp.where(unused, 0, 1 / sums) * dense.nan_unless(unique, x.dtype)
    inverses = jnp.where(left_out, 0, 1 / values).mT
    inside: list[Block] = []
    outside: list[Block] = []
    factor: list[Block] = []
    for c, d, splits in zip(*parts, x.table.splits, strict=True):
        overlap: Block = 0
        for i, j in splits:
            c, d = plus(c, -product(inside[i], factor[j])), plus(d, -product(outside[i], factor[j]))
            if i <= j:
                term = plus(adjoint_times(inside[i], inside[j]), adjoint_times(outside[i], outside[j]))
                overlap = plus(overlap, term + dense.adjoint(term) if i < j else term)
        # Between a kept and a left-out direction, the two sides turn independently.
        mirrored = jnp.where(left_out != left_out.mT, 0, dense.adjoint(c))
        turn = (c - mirrored + overlap * (values.mT - values) / 2) * across - overlap / 2
        inside.append(turn)
        outside.append(d if is_zero(d) else d * inverses)
        # P is Hermitian. Each entry is taken from the side whose smaller singular value scales the turn's error.
        one_side = c - turn * values.mT
        factor.append(jnp.where(jnp.abs(values.mT) <= jnp.abs(values), one_side, dense.adjoint(one_side)))
    return Parts(inside, outside)


def _determinant(a: Array) -> Array:
    return jnp.linalg.det(a)[..., None, None]
