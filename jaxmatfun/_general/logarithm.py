"""The logarithm, by square roots until A is near I, and then a series."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._dense import kernels
from jaxmatfun._dense.inversion import invert, is_nonsingular
from jaxmatfun._general import fallback, near_identity, trust
from jaxmatfun._general.iteration import normalise
from jaxmatfun._general.roots import iterated_root
from jaxmatfun._rows.inversion import inverse
from jaxmatfun._rows.row import Row, where

# Near I, a normal matrix's departure is below 3. The inverse and the series lose about its square.
_TRUSTED_DEPARTURE = 30


class Logarithm(NamedTuple):
    y: Row
    trusted: Array
    condition: Array  # of A: the product of the root mean squares of its singular values and their inverses


def logarithm(x: Row) -> Row:
    normal = normalise(x)
    fast = iterated_logarithm(normal.x)
    y = trust.safeguarded(fast.y, fast.trusted, lambda: fallback.logarithm(normal.x))
    return normal.restore(y.shift(normal.log_scale))


def iterated_logarithm(x: Row) -> Logarithm:
    """Of a filled, balanced row of moderate size."""
    # The eigenvalues are centred on one. A power of two leaves a matrix near I as it is.
    base_inverse, log_determinant = invert(x.base)
    condition = kernels.frobenius_norm(x.base) * kernels.frobenius_norm(base_inverse) / x.n
    nonsingular, finite = is_nonsingular(x.base, base_inverse), kernels.everywhere(jnp.isfinite(x.base))
    mean = jnp.where(nonsingular, log_determinant, 0) / (x.n * math.log(2))
    centre = jnp.round(mean).astype(np.int32).clip(jnp.finfo(x.dtype).minexp // 4)
    x = x * (kernels.power_of_two(-centre, x.dtype) * kernels.nan_unless(nonsingular, x.dtype))

    def take_root(state: tuple[Row, Array, Array]) -> tuple[Row, Array, Array]:
        x, far, roots = state
        root, trusted = iterated_root(x, wanted=far)
        x, roots = where(far, root * kernels.nan_unless(trusted, x.dtype), x), roots + far
        return x, far & near_identity.needs_a_root(x.base, roots), roots

    state = x, near_identity.needs_a_root(x.base, 0), jnp.zeros_like(centre)
    x, _, roots = lax.while_loop(lambda state: jnp.any(state[1]), take_root, state)
    y = near_identity.logarithm(x, roots, inverse) * kernels.power_of_two(roots, x.dtype)
    trusted = ~finite | (trust.departure(x.base) <= _TRUSTED_DEPARTURE)
    return Logarithm(y.shift(centre.astype(mean.dtype) * math.log(2)), trusted, condition)
