"""Matrix functions for JAX whose derivatives are exact at every order."""

from jaxmatfun._functions.algebraic import invsqrtm, logm, powm, signm, sqrtm
from jaxmatfun._functions.custom import divided_difference, funm
from jaxmatfun._functions.exponential import coshm, cosm, expm, sinhm, sinm, tanhm, tanm
