"""The square root and its inverse: determinant-scaled Denman–Beavers steps, then Newton–Schulz steps."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._dense import kernels
from jaxmatfun._dense.inversion import invert, is_nonsingular
from jaxmatfun._general import fallback, iteration, trust
from jaxmatfun._rows.row import Row

_TRUSTED_RESIDUAL = 32


def square_root(x: Row) -> Row:
    return _root(x, inverse=False)


def inverse_square_root(x: Row) -> Row:
    return _root(x, inverse=True)


def _root(x: Row, *, inverse: bool) -> Row:
    normal = iteration.normalise(x)
    fast, trusted = iterated_root(normal.x, inverse=inverse)
    y = trust.safeguarded(fast, trusted, lambda: fallback.square_root(normal.x, inverse=inverse))
    return normal.restore(y * kernels.power_of_two(-normal.power if inverse else normal.power, x.dtype))


def iterated_root(x: Row, *, inverse: bool = False, wanted: Array | bool = True) -> tuple[Row, Array]:
    """Of a filled, balanced row of moderate size, and whether to trust it. What is not wanted takes no steps."""
    active = wanted & kernels.everywhere(jnp.isfinite(x.base))
    pair, arrived = iteration.approach(_pair(x, x.identity()), _denman_beavers, active[None])
    pair, converged = iteration.polish(pair, _newton_schulz, arrived)
    (y, z), converged = _halves(pair), converged[0]
    residual = kernels.frobenius_norm(kernels.matmul(y.base, y.base) - x.base) / kernels.frobenius_norm(x.base)
    trusted = converged & (residual < _TRUSTED_RESIDUAL * x.n**0.5 * kernels.product_roundoff(x.dtype))
    return (z if inverse else y) * kernels.nan_unless(converged, x.dtype), trusted | ~active


def _denman_beavers(pair: Row) -> tuple[Row, Array, Array]:
    inverses, log_determinants = invert(pair.base)
    scale = jnp.exp(-(log_determinants[:1] + log_determinants[1:]) / (2 * pair.n))
    scale *= kernels.nan_unless(is_nonsingular(pair.base[:1], inverses[:1]), pair.dtype)
    swapped = pair.inverse(inverses).map(lambda block: jnp.flip(block, -pair.base.ndim))
    pair = pair * (scale / 2) + swapped * (0.5 / scale)
    return pair, kernels.matmul(pair.base[1], pair.base[0])[None], kernels.total(inverses[:1] * inverses[1:].mT)


def _newton_schulz(pair: Row) -> tuple[Row, Array]:
    y, z = _halves(pair)
    residual = (z @ y).shift(-1)
    stepped = _pair(y - 0.5 * (y @ residual), z - 0.5 * (residual @ z))
    return stepped, kernels.frobenius_norm(residual.base)[None]


def _pair(y: Row, z: Row) -> Row:
    """Y, which tends to the root, and Z, to its inverse, along a new first batch axis. One inversion serves both."""
    return y.map(lambda *both: jnp.stack(both, axis=-y.base.ndim - 1), z)


def _halves(pair: Row) -> tuple[Row, Row]:
    def half(which: int) -> Row:
        return pair.map(lambda block: lax.index_in_dim(block, which, block.ndim - pair.base.ndim, keepdims=False))

    return half(0), half(1)
