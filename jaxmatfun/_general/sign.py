"""The sign function: determinant-scaled Newton steps, then Newton–Schulz steps."""

import jax.numpy as jnp
from jax import Array

from jaxmatfun._core import kernels
from jaxmatfun._core.inversion import invert, is_nonsingular
from jaxmatfun._core.row import Row
from jaxmatfun._general import fallback, iteration
from jaxmatfun._general.balancing import unbalance

# An eigenvalue near the imaginary axis leads an iterate close to singular, and each order of
# derivative magnifies its rounding errors once more. Past this, the Schur form is more accurate.
_TRUSTED_DETOUR = 30


def sign(x: Row) -> Row:
    x, balancing, _ = iteration.normalise(x)
    finite = kernels.everywhere(jnp.isfinite(x.base))
    s, arrived, detour = iteration.approach(x, _newton, finite)
    s, converged = iteration.polish(s, _newton_schulz, arrived)

    commutator = kernels.matmul(s.base, x.base) - kernels.matmul(x.base, s.base)
    residual = kernels.frobenius_norm(commutator) / (kernels.frobenius_norm(s.base) * kernels.frobenius_norm(x.base))
    u = kernels.unit_roundoff(x.dtype)
    trusted = ~finite | (converged & (detour < _TRUSTED_DETOUR) & (residual < 16 * u))
    s = s * kernels.nan_unless(converged, x.dtype)
    s = fallback.rescue(s, trusted, residual < u ** (2 / 3), lambda: fallback.schur_sign(x).shaped_like(x))
    return unbalance(s, balancing)


def _newton(s: Row) -> tuple[Row, Array, Array]:
    inverse, log_determinant = invert(s.base)
    scale = jnp.exp(-log_determinant / s.n) * kernels.nan_unless(is_nonsingular(s.base, inverse), s.dtype)
    s = s * (scale / 2) + s.inverse(inverse) * (0.5 / scale)
    return s, kernels.matmul(s.base, s.base), kernels.total(inverse * inverse.mT)


def _newton_schulz(s: Row) -> tuple[Row, Array]:
    residual = (s @ s).shift(-1)
    return s - 0.5 * (s @ residual), kernels.frobenius_norm(residual.base)
