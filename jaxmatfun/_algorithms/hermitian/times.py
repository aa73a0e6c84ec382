"""exp(tA) at many times, from one eigendecomposition. The times run along the third axis from the end."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxmatfun._algorithms.hermitian.daleckii_krein import DaleckiiKrein
from jaxmatfun._algorithms.linalg.eigh import decompose
from jaxmatfun._algorithms.scalar.built_in import Wave
from jaxmatfun._algorithms.scalar.function import ScalarFunction
from jaxmatfun._core import dense
from jaxmatfun._core.binding import placement, primitive
from jaxmatfun._core.binding.algorithm import Parameters
from jaxmatfun._core.binding.known_derivative import with_derivative
from jaxmatfun._core.block_rows.block_row import BlockRow
from jaxmatfun._core.settings import under_own_settings


def at_times(a: Array, t: Array) -> Array:
    return _in_eigenbasis(a, t, *primitive.freeze(decompose, a))


@jax.jit
@under_own_settings
@placement.automatic
def _in_eigenbasis(a: Array, t: Array, values: Array, vectors: Array) -> Array:
    """A is rotated outside the primitive, so that reverse mode sums over the times first."""
    points = jax.lax.stop_gradient(t) * values
    inner = primitive.apply(_OfDiagonal(), t * dense.sandwich(dense.adjoint(vectors), a, vectors), [points])
    # The value takes one product, as it is diagonal. Only its derivatives take the two that define it.
    value = dense.matmul(vectors * jnp.exp(points).mT, dense.adjoint(vectors))
    return with_derivative(_rotated_back, value, (inner, vectors))


def _rotated_back(_: Array, given: tuple[Array, Array], changes: tuple[Array, None]) -> Array:
    _, vectors = given
    return dense.sandwich(vectors, changes[0], dense.adjoint(vectors))


@dataclasses.dataclass(frozen=True)
class _OfDiagonal:
    """The exponential at a diagonal matrix with these entries, which may be complex."""

    takes_few_products = True

    def __call__(self, x: BlockRow, points: Array) -> BlockRow:
        formula = DaleckiiKrein(ScalarFunction.built_in(Wave("exp", 1), points.dtype))
        return formula.expand(x, Parameters((), ()), points)[0]
