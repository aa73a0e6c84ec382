"""The condition number, as the largest singular value of the Fréchet derivative."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmatfun._algorithms.linalg import krylov
from jaxmatfun._core import checks, dense
from jaxmatfun._core.binding import implicit, placement
from jaxmatfun._core.binding.known_derivative import change_of, constant, with_derivative
from jaxmatfun._core.binding.report import report
from jaxmatfun._core.binding.two_way import warn_of_unused_rule
from jaxmatfun._core.settings import under_own_settings
from jaxmatfun._core.tracing.reverse_rules import without_rules
from jaxmatfun._core.tracing.traced import MatrixFunction, Traced, jit_if_reusable, trace
from jaxmatfun._functions.derivatives.lanczos import top_eigenvector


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
    if placement.varying(jaxpr.out_avals) != placement.varying(a):
        # F closes over what differs between devices, so the worst direction does too.
        a = placement.varying_with(a, jaxpr.out_avals)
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
    result = jnp.sqrt(gain) * dense.frobenius_norm(a / a_scale) / dense.frobenius_norm(y / y_scale)
    return report("cond", a.ndim - 2, result[..., 0, 0], {"A": a})


def _scale(a: Array) -> Array:
    peak = dense.largest(jnp.abs(lax.stop_gradient(a)))
    return jnp.where(peak == 0, 1, peak)


def _normal_map(F: Traced, a: Array, factor: Array) -> Callable[[Array], Array]:
    """The adjoint of factor L, after factor L."""
    _, derivative = jax.linearize(lambda x: F(x) * factor, a)
    _, transpose = jax.vjp(lambda x: F(x) * factor, a)
    return lambda e: transpose(derivative(e).conj())[0].conj()


def _random_direction(like: Array) -> Array:
    real, imaginary = np.random.default_rng(0).standard_normal((2, *like.shape[-2:]))
    return jnp.zeros_like(like) + jnp.asarray(real + 1j * imaginary if dense.is_complex(like) else real, like.dtype)


def _gain(v: Array, F: Traced, a: Array, factor: Array) -> Array:
    _, change = jax.jvp(lambda x: F(x) * factor, (a,), (v,))
    return krylov.inner(change, change).astype(v.real.dtype)


def _largest_gain(F: Traced, a: Array, factor: Array) -> Array:
    fixed = constant((F, a, factor))
    v, residual = top_eigenvector(_normal_map(*fixed), _random_direction(fixed[1]))
    value = _gain(v, *fixed) * dense.nan_unless(residual < dense.unit_roundoff(a.dtype) ** 0.4, a.dtype)
    return with_derivative(_slope_of_gain, value, ((F.with_own_references(), a, factor), v, residual))


def _slope_of_gain(_: Array, given: Any, changes: Any) -> Array:
    # At a maximum the direction's own change does not count, so a gradient needs no linear solve.
    problem, found, residual = given
    v = implicit.solution(_power_step, _by_krylov, found, problem, _free_phase(*constant((found, *problem))))
    (change,) = change_of(lambda problem: _gain(v, *problem), problem, changes[0])
    return change * dense.nan_unless(residual < dense.unit_roundoff(v.dtype) ** 0.5, v.dtype)


def _free_phase(v: Array, F: Traced, a: Array, factor: Array) -> Array:
    """i v where that is a top eigenvector too, as it is for an analytic F. Elsewhere zero."""
    if not dense.is_complex(v):
        return jnp.zeros_like(v)
    own, turned = (_gain(x, F, a, factor) for x in (v, 1j * v))
    return jnp.where(own - turned <= dense.unit_roundoff(v.dtype) ** 0.5 * own, 1j * v, 0)


def _power_step(v: Array, problem: tuple[Traced, Array, Array], free_phase: Array) -> Array:
    """What a step of the power method changes, which is nothing for the top eigenvector. A free phase is held still."""
    image = _normal_map(*problem)(v)
    return v - image / dense.frobenius_norm(image) + free_phase * krylov.inner(free_phase, v)


def _by_krylov(operator: krylov.Linear, right_side: Array, _: Any) -> Array:
    return krylov.solve(operator, right_side, krylov.Space(), krylov.ConjugateResiduals())
