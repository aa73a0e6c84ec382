"""The logarithm, by square roots until A is near I, and then the series of 2 atanh((A - I) / (A + I))."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._dense import kernels
from jaxmatfun._dense.inversion import invert, is_nonsingular
from jaxmatfun._general.iteration import normalise
from jaxmatfun._general.roots import principal_root
from jaxmatfun._rows.balancing import unbalance
from jaxmatfun._rows.inversion import inverse
from jaxmatfun._rows.row import Row, where

# Roots are taken until ||(A - I)^8||^(1/8) is below this. The series then gains a factor of 3 a term or more.
_REACH = 0.7
_MOST_ROOTS = 64
_MOST_TERMS = 200


def logarithm(x: Row) -> Row:
    y, null_projector, balancing = partial_logarithm(x)
    return unbalance(y, balancing) * kernels.nan_unless(kernels.everywhere(null_projector.base == 0), x.dtype)


def partial_logarithm(x: Row) -> tuple[Row, Row, Array]:
    """In a balanced basis: a logarithm off the null space, the projector onto that, and the balancing."""
    x, balancing, power = normalise(x)
    # The eigenvalues are centred on one. A power of two leaves a matrix near I as it is.
    base_inverse, log_determinant = invert(x.base)
    mean = jnp.where(is_nonsingular(x.base, base_inverse), log_determinant, 0) / (x.n * math.log(2))
    centre = jnp.round(mean).astype(np.int32).clip(jnp.finfo(x.dtype).minexp // 4)
    x = x * kernels.power_of_two(-centre, x.dtype)

    def take_root(state: tuple[Row, Row, Array, Array]) -> tuple[Row, Row, Array, Array]:
        x, null_projector, far, roots = state
        root = principal_root(x, wanted=far)
        x = where(far, root.y + root.null_projector, x)
        return x, null_projector + root.null_projector, far & _is_far(x.base) & (roots < _MOST_ROOTS), roots + far

    state = x, x.map(jnp.zeros_like), _is_far(x.base), jnp.zeros_like(centre)
    x, null_projector, _, roots = lax.while_loop(lambda state: jnp.any(state[2]), take_root, state)
    x = x * kernels.nan_unless(roots < _MOST_ROOTS, x.dtype)
    y = _atanh(x.shift(-1) @ inverse(x.shift(1))) * kernels.power_of_two(roots + 1, x.dtype)
    return y.shift((centre + 2 * power).astype(mean.dtype) * math.log(2)), null_projector, balancing


def _is_far(a: Array) -> Array:
    power = lax.fori_loop(0, 3, lambda _, m: kernels.matmul(m, m, stored=True), a - kernels.on_diagonal(a.shape[-1]))
    return kernels.everywhere(jnp.isfinite(a)) & ~(kernels.frobenius_norm(power) <= _REACH**8)


def _atanh(z: Row) -> Row:
    """Terms are added until they are below rounding in every block."""
    square = z @ z
    u = kernels.unit_roundoff(z.dtype)

    def add_term(state: tuple[Row, Row, Array, Array]) -> tuple[Row, Row, Array, Array]:
        total, power, degree, _ = state
        power = power.times(square, stored=True)
        total = total + power * (1 / degree)
        matters = power.map(lambda p, t: kernels.largest(jnp.abs(p)) > u * degree * kernels.largest(jnp.abs(t)), total)
        return total, power, degree + 2, jnp.any(jnp.stack([jnp.any(flags) for flags in jax.tree.leaves(matters)]))

    state = z, z, jnp.asarray(3, z.base.real.dtype), jnp.asarray(True)
    most = 2 * (_MOST_TERMS + 2 * z.order)
    return lax.while_loop(lambda s: (s[3] | (s[2] <= z.order)) & (s[2] < most), add_term, state)[0]
