"""Refusals: of work that would not end, and of input that would give a wrong number."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmatfun._core import checks, jaxprs
from jaxmatfun._core.binding import primitive
from jaxmatfun._core.tracing.traced import MatrixFunction


def check_cost(what: str, amount: float, limit: int) -> None:
    if amount > limit:
        raise ValueError(
            f"{what} would be {amount:.0f}, above the limit of {limit}. "
            "Use jaxmatfun.partial_derivative or jaxmatfun.funm, which need no such work."
        )


def check_step(step: Any) -> None:
    value = checks.concrete(step)
    if np.ndim(step) != 0 or np.iscomplexobj(step) or (value is not None and value.dtype.kind not in "iuf"):
        raise TypeError(f"step must be one real number, got {step!r}. For several use jax.vmap.")
    if value is not None and not (np.isfinite(value) and value != 0):
        raise ValueError(f"step must be finite and not zero, got {step}. The formula divides by it.")


def apply_to_general(F: MatrixFunction, x: Array) -> Any:
    """F(X), for an X that is not Hermitian."""
    checks.check_callable(F, "F", "jaxmatfun.expm")
    try:
        jaxpr = jax.make_jaxpr(lambda x: F(x))(x)
    except (TypeError, AttributeError, ValueError, IndexError):
        # A black box. If the trouble is something else, the real call will say so.
        return F(x if (value := checks.concrete(x)) is None else value.copy())
    if _symmetrises(jaxpr.jaxpr, set(jaxpr.jaxpr.invars)):
        raise ValueError(
            "F uses hermitian=True, which symmetrises its argument, but this formula hands it a matrix that is "
            "not Hermitian. Use hermitian=False here, or formulas.daleckii_krein."
        )
    return F(x)


def _symmetrises(jaxpr: Any, reached: set[Any]) -> bool:
    for equation in jaxpr.eqns:
        if any(var is other for var in equation.invars for other in reached):
            if equation.primitive is primitive.hermitian_p:
                return True
            if any(_symmetrises(inner, set(inner.invars)) for inner in jaxprs.bodies(equation.params)):
                return True
            reached.update(equation.outvars)
    return False
