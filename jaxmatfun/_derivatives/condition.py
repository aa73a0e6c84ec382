"""The condition number, as the largest singular value of the Fréchet derivative."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmatfun import _checks as checks
from jaxmatfun._dense import kernels, krylov
from jaxmatfun._derivatives.traced import MatrixFunction, trace
from jaxmatfun._taylor.program import Program


def cond(F: MatrixFunction, A: ArrayLike) -> Array:
    """The relative condition number ‖L‖ ‖A‖ / ‖F(A)‖ in the Frobenius norm, of shape (...).

    L is the Fréchet derivative. Its norm is found by Lanczos steps, without the n² × n² Kronecker matrix.
    The result is differentiable at any order. Where several directions are equally worst, its
    derivative is that along one of them.

    >>> round(float(jmf.cond(jmf.expm, [[3.0]])), 6)
    3.0
    """
    a = checks.as_matrix(A, "A")
    program, constants = trace(F, checks.widen(a))
    real = jnp.finfo(a.dtype).dtype
    if a.size == 0:
        return jnp.zeros(a.shape[:-2], real)
    return _cond(checks.widen(a), constants, program=program).astype(real)


@functools.partial(jax.jit, static_argnames="program")
def _cond(a: Array, constants: list[Any], *, program: Program) -> Array:
    with checks.own_promotion_rules():
        (y,) = program.run([*constants, a])
        if y.ndim != a.ndim or y.shape[:-2] != a.shape[:-2]:
            raise ValueError(f"F must map matrices to matrices, but maps shape {a.shape} to shape {y.shape}.")
        # On these scales the squares below stay in range.
        a_scale, y_scale = _scale(a), _scale(y)
        gain = _largest_gain(program, a, constants, a_scale / y_scale)
        return (jnp.sqrt(gain) * kernels.frobenius_norm(a / a_scale) / kernels.frobenius_norm(y / y_scale))[..., 0, 0]


def _scale(a: Array) -> Array:
    peak = kernels.largest(jnp.abs(lax.stop_gradient(a)))
    return jnp.where(peak == 0, 1, peak)


def _normal_map(program: Program, a: Array, constants: list[Any], factor: Array) -> Callable[[Array], Array]:
    """The adjoint of factor L, after factor L."""
    _, derivative = jax.linearize(lambda x: program.run([*constants, x])[0] * factor, a)
    transpose = jax.linear_transpose(derivative, a)
    return lambda e: transpose(derivative(e).conj())[0].conj()


def _worst_direction(normal_map: Callable[[Array], Array], like: Array) -> tuple[Array, Array]:
    """The top eigenvector, differentiable as a fixed point of the power method, and its residual."""
    real, imaginary = np.random.default_rng(0).standard_normal((2, *like.shape[-2:]))
    start = jnp.zeros_like(like) + jnp.asarray(real + 1j * imaginary if kernels.is_complex(like) else real, like.dtype)

    def power_step(v: Array) -> Array:
        image = normal_map(v)
        return v - image / kernels.frobenius_norm(image)

    return lax.custom_root(power_step, start, lambda _, v: krylov.top_eigenvector(normal_map, v), krylov.solve, True)


def _gain(program: Program, a: Array, constants: list[Any], factor: Array, v: Array) -> Array:
    _, change = jax.jvp(lambda x: program.run([*constants, x])[0] * factor, (a,), (v,))
    return krylov.inner(change, change).astype(v.real.dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _largest_gain(program: Program, a: Array, constants: list[Any], factor: Array) -> Array:
    v, residual = _worst_direction(_normal_map(program, a, constants, factor), a)
    converged = residual < kernels.unit_roundoff(a.dtype) ** 0.4
    return _gain(program, a, constants, factor, v) * kernels.nan_unless(converged, a.dtype)


@_largest_gain.defjvp
def _largest_gain_jvp(program: Program, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # At a maximum the direction's own change does not count, so a gradient needs no linear solve.
    a = primals[0]
    v, residual = _worst_direction(_normal_map(program, *primals), a)
    value, change = jax.jvp(functools.partial(_gain, program, v=v), primals, tangents)
    u = kernels.unit_roundoff(a.dtype)
    return value * kernels.nan_unless(residual < u**0.4, a.dtype), change * kernels.nan_unless(
        residual < u**0.5, a.dtype
    )
