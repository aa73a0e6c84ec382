"""The safe way: Bartels and Stewart's, on the Schur forms of the coefficients."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmatfun._algorithms.equations.factors import Equation
from jaxmatfun._algorithms.general import judge, verdict
from jaxmatfun._algorithms.linalg import pseudospectrum, triangular
from jaxmatfun._algorithms.linalg.schur import SchurForm, schur_form
from jaxmatfun._core import dense
from jaxmatfun._core.binding.algorithm import Plan

# A pivot is the sum or the product of two eigenvalues. Even if those are exact, it errs by this many roundings.
_ROUNDINGS = 2


class Forms(NamedTuple):
    factors: list[tuple[Array, Array]]  # T and Q for each coefficient
    is_nearly_normal: Array  # whether the eigenvalues explain the size of a solution
    condition: Array  # about how much a solve magnifies a residual

    @staticmethod
    def blank(equation: Equation) -> "Forms":
        zeros = [(jnp.zeros_like(dense.to_complex(side.matrix)),) * 2 for side in equation if side is not None]
        return Forms(zeros, jnp.zeros(equation.size().shape, bool), jnp.zeros_like(equation.size()))


def with_forms(equation: Equation, forms: list[tuple[Array, Array]]) -> Equation:
    sides = [side and side._replace(t=t, q=q) for side, (t, q) in zip(equation, (forms[0], forms[-1]), strict=True)]
    return Equation(*sides)  # type: ignore[arg-type]


def plan(equation: Equation) -> Plan:
    """The Schur forms of the coefficients, as decisions. The value is NaN if rounding could make the equation singular,
    and otherwise one.
    """
    u = dense.unit_roundoff(equation.left.matrix.dtype)
    probe = verdict.generic(equation.left.matrix.shape[-1], equation.right.matrix.shape[-1], equation.size().dtype)

    def evaluate(trial: judge.Trial) -> judge.Evaluation:
        matrices = [trial.nudged(side.matrix, absolute=True) for side in equation if side is not None]
        forms = [schur_form(a) for a in matrices]
        found = [(form.t, form.q) for form in forms]
        sample = solve(with_forms(equation, found), probe.astype(matrices[0].dtype))
        gain = dense.largest(jnp.abs(sample))
        doubt = u * equation.size() * gain > verdict.DOUBTFUL
        pivots, is_regular = _pivots(equation, matrices, forms, doubt)
        decisions = Forms(found, gain * dense.smallest(pivots) < verdict.TOLERATED_LOSS, equation.size() * gain)
        return judge.Evaluation(Plan(dense.nan_unless(is_regular, probe.dtype), decisions), sample, doubt)

    return judge.confirmed(evaluate, probe.dtype)


def _pivots(equation: Equation, matrices: list[Array], forms: list[SchurForm], doubt: Array) -> tuple[Array, Array]:
    """The moduli of the map's eigenvalues, and whether rounding cannot have moved any of them from zero."""
    u, values = dense.unit_roundoff(matrices[0].dtype), [dense.diagonal(form.t) for form in forms]
    levels = [pseudospectrum.levels(a, form) for a, form in zip(matrices, forms, strict=True)]
    blurs = [level / 2 + _ROUNDINGS * u * jnp.abs(value) for level, value in zip(levels, values, strict=True)]
    first, second = values[0], (values[1] if equation.own_right else values[0].conj()).mT
    if equation.is_continuous:
        pivots, blur = jnp.abs(first + second), blurs[0] + blurs[-1].mT
    else:
        pivots, blur = jnp.abs(1 - first * second), blurs[0] * jnp.abs(second) + jnp.abs(first) * blurs[-1].mT
    is_regular = dense.everywhere(pivots > blur)
    # An ill-conditioned eigenvalue moves much further than that. So if the solution is large, each eigenvalue is tested
    # for reaching the point at which its smallest pivot vanishes.
    for form, level, own, partners in zip(forms, levels, (pivots, pivots.mT), (second, first.mT), strict=False):
        partners = jnp.broadcast_to(partners, own.shape)
        nearest = jnp.take_along_axis(partners, jnp.argmin(own, axis=-1, keepdims=True), axis=-1, mode="clip")
        points = -nearest if equation.is_continuous else 1 / nearest
        is_regular &= dense.everywhere(
            ~pseudospectrum.could_be_eigenvalue(form.t, points, doubt & jnp.isfinite(points), level)
        )
    return pivots, is_regular


def solve(equation: Equation, c: Array) -> Array:
    left: Any = equation.left
    right: Any = equation.right
    method = triangular.sylvester if equation.is_continuous else triangular.stein
    with jax.default_matmul_precision("highest"):
        y = method(left.t, right.t, dense.sandwich(dense.adjoint(left.q), c, right.q))
        x = dense.sandwich(left.q, y, dense.adjoint(right.q))
    return x if dense.is_complex(c) else x.real
