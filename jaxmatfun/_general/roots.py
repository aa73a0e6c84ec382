"""The square root and its inverse: determinant-scaled Denman–Beavers steps, then Newton–Schulz steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmatfun._dense import kernels
from jaxmatfun._dense.inversion import invert, is_nonsingular
from jaxmatfun._general import fallback, iteration
from jaxmatfun._rows.balancing import unbalance
from jaxmatfun._rows.row import Row

# The Schur form is more accurate once the iterate has come this close to singular.
_TRUSTED_DETOUR = 100
_TRUSTED_RESIDUAL = 32


class Root(NamedTuple):
    y: Row
    null_projector: Row


def square_root(x: Row) -> Row:
    x, balancing, power = iteration.normalise(x)
    return unbalance(principal_root(x).y, balancing) * kernels.power_of_two(power, x.dtype)


def inverse_square_root(x: Row) -> Row:
    x, balancing, power = iteration.normalise(x)
    return unbalance(principal_root(x, inverse=True).y, balancing) * kernels.power_of_two(-power, x.dtype)


def principal_root(x: Row, *, inverse: bool = False, wanted: Array | bool = True) -> Root:
    """Of a filled, balanced row of moderate size. Matrices that are not wanted take no steps."""
    active = wanted & kernels.everywhere(jnp.isfinite(x.base))
    pair, arrived, detour = iteration.approach(_pair(x, x.identity()), _denman_beavers, active[..., None, :, :])
    pair, converged = iteration.polish(pair, _newton_schulz, arrived)
    (y, z), converged, detour = _halves(pair), converged[..., 0, :, :], detour[..., 0, :, :]

    residual = kernels.frobenius_norm(kernels.matmul(y.base, y.base) - x.base) / kernels.frobenius_norm(x.base)
    u = kernels.unit_roundoff(x.dtype)
    trusted = converged & (detour < _TRUSTED_DETOUR) & (residual < _TRUSTED_RESIDUAL * x.n**0.5 * u)
    trusted |= ~active

    def by_schur() -> tuple[Row, Row]:
        sound = is_nonsingular(x.base, invert(x.base)[0])
        root, projector = fallback.schur_root(x, sound, inverse=inverse)
        return root.shaped_like(x), projector.shaped_like(x)

    result = (z if inverse else y) * kernels.nan_unless(converged, x.dtype), x.map(jnp.zeros_like)
    return Root(*fallback.rescue(result, trusted, converged & (residual < u ** (2 / 3)), by_schur))


def _denman_beavers(pair: Row) -> tuple[Row, Array, Array]:
    inverses, log_determinants = invert(pair.base)
    scale = jnp.exp(-jnp.sum(log_determinants, axis=-3, keepdims=True) / (2 * pair.n))
    scale *= kernels.nan_unless(is_nonsingular(pair.base[..., :1, :, :], inverses[..., :1, :, :]), pair.dtype)
    pair = pair * (scale / 2) + pair.inverse(inverses).map(lambda block: block[..., ::-1, :, :]) * (0.5 / scale)
    m = kernels.matmul(pair.base[..., 1, :, :], pair.base[..., 0, :, :])[..., None, :, :]
    return pair, m, kernels.total(inverses[..., :1, :, :] * inverses[..., 1:, :, :].mT)


def _newton_schulz(pair: Row) -> tuple[Row, Array]:
    y, z = _halves(pair)
    residual = (z @ y).shift(-1)
    stepped = _pair(y - 0.5 * (y @ residual), z - 0.5 * (residual @ z))
    return stepped, kernels.frobenius_norm(residual.base)[..., None, :, :]


def _pair(y: Row, z: Row) -> Row:
    """Y, which tends to the root, and Z, to its inverse, as a batch of two. One inversion serves both."""
    return y.map(lambda *both: jnp.stack(both, axis=-3), z)


def _halves(pair: Row) -> tuple[Row, Row]:
    return pair.map(lambda block: block[..., 0, :, :]), pair.map(lambda block: block[..., 1, :, :])
