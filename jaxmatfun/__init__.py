"""Matrix functions for JAX whose derivatives are exact at every order."""

from jaxmatfun import formulas, quantum
from jaxmatfun._derivatives.condition import cond
from jaxmatfun._derivatives.named import frechet, partial_derivative, taylor
from jaxmatfun._functions.algebraic import invsqrtm, logm, powm, signm, sqrtm
from jaxmatfun._functions.custom import divided_difference, funm
from jaxmatfun._functions.exponential import coshm, cosm, expm, sinhm, sinm, tanhm, tanm
from jaxmatfun._taylor import jet as _jet

__all__ = [
    "cond",
    "coshm",
    "cosm",
    "divided_difference",
    "expm",
    "formulas",
    "frechet",
    "funm",
    "invsqrtm",
    "logm",
    "partial_derivative",
    "powm",
    "quantum",
    "signm",
    "sinhm",
    "sinm",
    "sqrtm",
    "tanhm",
    "tanm",
    "taylor",
]

_jet.register()
