"""The condition number, as the largest singular value of the Fréchet derivative."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxmatfun import _checks as checks
from jaxmatfun._binding import placement, primitive
from jaxmatfun._binding.two_way import restrict, warn_of_unused_rule
from jaxmatfun._dense import kernels, krylov
from jaxmatfun._settings import under_own_settings
from jaxmatfun._tracing.reverse_rules import without_rules
from jaxmatfun._tracing.traced import MatrixFunction, Traced, jit_if_reusable, trace


def cond(F: MatrixFunction, A: ArrayLike) -> Array:
    """The relative condition number ‖L‖ ‖A‖ / ‖F(A)‖ in the Frobenius norm, where L is the Fréchet derivative.

    It is differentiable at any order. Where several directions are equally worst, its derivative is along one.

    Args:
        F: A function of one matrix, written in JAX, such as `jmf.logm`.
        A: Shape (..., n, n).

    Returns:
        Real numbers, of shape (...).

    NaN:
        If F(A) is zero or not finite, or the iteration does not converge.

    Method:
        Lanczos steps on LᴴL, without the n² × n² Kronecker matrix.

    The exponential magnifies a relative error by the size of its argument:

    >>> print(jmf.cond(jmf.expm, [[[3.0]], [[300.0]]]))
    [  3. 300.]
    """
    a = placement.whole(checks.as_matrix(A, "A"))
    jaxpr = trace(F, checks.widen(a))
    real = jnp.finfo(a.dtype).dtype
    if a.size == 0:
        return jnp.zeros(a.shape[:-2], real)
    # The derivative and its adjoint must be of one function, so a reverse rule is of no use.
    if (own_code := without_rules(jaxpr)) is not jaxpr:
        warn_of_unused_rule()
    return _cond(Traced.of(own_code), checks.widen(a)).astype(real)


@jit_if_reusable()
@under_own_settings
def _cond(F: Traced, a: Array) -> Array:
    y = F(a)
    if y.ndim != a.ndim or y.shape[:-2] != a.shape[:-2]:
        raise ValueError(f"F must map matrices to matrices, but maps shape {a.shape} to shape {y.shape}.")
    # On these scales the squares below stay in range.
    a_scale, y_scale = _scale(a), _scale(y)
    gain = _largest_gain(F, a, a_scale / y_scale)
    result = jnp.sqrt(gain) * kernels.frobenius_norm(a / a_scale) / kernels.frobenius_norm(y / y_scale)
    return primitive.report("cond", a.ndim - 2, result[..., 0, 0], a)


def _scale(a: Array) -> Array:
    peak = kernels.largest(jnp.abs(lax.stop_gradient(a)))
    return jnp.where(peak == 0, 1, peak)


def _normal_map(F: Traced, a: Array, factor: Array) -> Callable[[Array], Array]:
    """The adjoint of factor L, after factor L."""
    _, derivative = jax.linearize(lambda x: F(x) * factor, a)
    _, transpose = jax.vjp(lambda x: F(x) * factor, a)
    return lambda e: transpose(derivative(e).conj())[0].conj()


def _random_direction(like: Array) -> Array:
    real, imaginary = np.random.default_rng(0).standard_normal((2, *like.shape[-2:]))
    return jnp.zeros_like(like) + jnp.asarray(real + 1j * imaginary if kernels.is_complex(like) else real, like.dtype)


def _worst_direction(normal_map: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """The top eigenvector, differentiable as a fixed point of the power method, and its residual."""

    def power_step(v: Array) -> Array:
        image = normal_map(v)
        return v - image / kernels.frobenius_norm(image)

    return lax.custom_root(power_step, start, lambda _, v: krylov.top_eigenvector(normal_map, v), krylov.solve, True)


def _gain(v: Array, F: Traced, a: Array, factor: Array) -> Array:
    _, change = jax.jvp(lambda x: F(x) * factor, (a,), (v,))
    return krylov.inner(change, change).astype(v.real.dtype)


@jax.custom_jvp
def _largest_gain(F: Traced, a: Array, factor: Array) -> Array:
    v, residual = krylov.top_eigenvector(_normal_map(F, a, factor), _random_direction(a))
    converged = residual < kernels.unit_roundoff(a.dtype) ** 0.4
    return _gain(v, F, a, factor) * kernels.nan_unless(converged, a.dtype)


@functools.partial(_largest_gain.defjvp, symbolic_zeros=True)
@under_own_settings
def _largest_gain_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # At a maximum the direction's own change does not count, so a gradient needs no linear solve.
    F, a, factor = primals
    v, residual = _worst_direction(_normal_map(F, a, factor), _random_direction(a))
    # Only what moves is differentiated: F may close over integers and references too.
    (leaves, tree), changes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    gain = restrict(lambda *xs: [_gain(v, *jax.tree.unflatten(tree, xs))], leaves, moving)
    (value,), (change,) = jax.jvp(gain, [leaves[i] for i in moving], [changes[i] for i in moving])
    u = kernels.unit_roundoff(a.dtype)
    has_value, has_slope = (kernels.nan_unless(residual < u**power, a.dtype) for power in (0.4, 0.5))
    return value * has_value, change * has_slope
