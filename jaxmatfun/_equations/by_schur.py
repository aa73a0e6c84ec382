"""The safe way: Bartels and Stewart's, on the Schur forms of the coefficients."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmatfun._binding.algorithm import Plan
from jaxmatfun._dense import kernels, pseudospectrum, triangular
from jaxmatfun._dense.schur import schur_form
from jaxmatfun._equations.factors import Equation
from jaxmatfun._general import verdict

# Rounding an eigenvalue that is known exactly, and the sum or product of two, errs by this many roundings.
_ROUNDINGS = 2


class Forms(NamedTuple):
    factors: list[tuple[Array, Array]]  # T and Q for each coefficient
    is_nearly_normal: Array  # whether the eigenvalues explain the size of a solution

    @staticmethod
    def blank(equation: Equation) -> "Forms":
        zeros = [(jnp.zeros_like(kernels.to_complex(side.matrix)),) * 2 for side in equation if side is not None]
        return Forms(zeros, jnp.zeros(equation.size().shape, bool))


def with_forms(equation: Equation, forms: list[tuple[Array, Array]]) -> Equation:
    sides = [side and side._replace(t=t, q=q) for side, (t, q) in zip(equation, (forms[0], forms[-1]), strict=True)]
    return Equation(*sides)  # type: ignore[arg-type]


def plan(equation: Equation) -> Plan:
    """Its decisions are the `Forms`. Its value is one, or NaN if rounding could make the equation singular."""
    u = kernels.unit_roundoff(equation.left.matrix.dtype)
    probe = verdict.generic(equation.left.matrix.shape[-1], equation.right.matrix.shape[-1], equation.size().dtype)

    def evaluate(matrices: list[Array]) -> verdict.Evaluation:
        forms = [schur_form(a) for a in matrices]
        values = [kernels.diagonal(form.t) for form in forms]
        doubts = [
            pseudospectrum.levels(a, form) / 2 + _ROUNDINGS * u * jnp.abs(value)
            for a, form, value in zip(matrices, forms, values, strict=True)
        ]
        first, second = values[0], (values[1] if equation.own_right else values[0].conj()).mT
        if equation.is_continuous:
            pivots, blur = jnp.abs(first + second), doubts[0] + doubts[-1].mT
        else:
            pivots, blur = jnp.abs(1 - first * second), doubts[0] * jnp.abs(second) + jnp.abs(first) * doubts[-1].mT
        # Defective eigenvalues move much further than that. A solution then shows how near to singular it is.
        found = [(form.t, form.q) for form in forms]
        sample = solve(with_forms(equation, found), probe.astype(matrices[0].dtype))
        gain, one_or_nan = (
            kernels.largest(jnp.abs(sample)),
            kernels.nan_unless(kernels.everywhere(pivots > blur), probe.dtype),
        )
        decisions = Forms(found, gain * kernels.smallest(pivots) < verdict.TOLERATED_LOSS)
        return verdict.Evaluation(Plan(one_or_nan, decisions), sample, u * equation.size() * gain > verdict.DOUBTFUL)

    return verdict.confirmed(evaluate, [side.matrix for side in equation if side is not None], absolute=True)


def solve(equation: Equation, c: Array) -> Array:
    left: Any = equation.left
    right: Any = equation.right
    method = triangular.sylvester if equation.is_continuous else triangular.stein
    with jax.default_matmul_precision("highest"):
        y = method(left.t, right.t, kernels.sandwich(kernels.adjoint(left.q), c, right.q))
        x = kernels.sandwich(left.q, y, kernels.adjoint(right.q))
    return x if kernels.is_complex(c) else x.real
