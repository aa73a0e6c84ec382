"""Matrix functions for JAX whose derivatives are exact at every order.

Examples assume `import jax, jax.numpy as jnp, jaxmatfun as jmf`, float64, and
`jnp.set_printoptions(precision=4, suppress=True)`. Every function follows these rules.

- Matrices have shape (..., n, n), and arguments broadcast. No batch member affects another.
- Input is promoted as in `jax.numpy`. The dtype is kept; half precision is computed in float32.
- Real input gives a real result, or NaN if there is none. Complex input gets the principal branch, with
  argument +π on the negative real axis.
- `hermitian=True` means F((A + Aᴴ) / 2), computed from one eigendecomposition. Gradients are then Hermitian.
  A complex A that is skew-Hermitian, as -iH is, gives NaN.
- A mistake raises while tracing. A result that does not exist, or did not converge, is not finite.
  So is that of input that is not finite. `jax.experimental.checkify` names the cause.
- Every JAX transformation works, in any nesting, up to mixed derivatives of order 9.
"""

from jaxmatfun import formulas, quantum
from jaxmatfun._core.taylor import jet as _jet
from jaxmatfun._functions.actions import expm_multiply, funm_multiply
from jaxmatfun._functions.algebraic import invsqrtm, logm, powm, signm, sqrtm
from jaxmatfun._functions.custom import divided_difference, funm, trace_funm
from jaxmatfun._functions.derivatives.condition import cond
from jaxmatfun._functions.derivatives.named import frechet, partial_derivative, taylor
from jaxmatfun._functions.equations import gramian, solve_continuous_lyapunov, solve_discrete_lyapunov, solve_sylvester
from jaxmatfun._functions.exponential import coshm, cosm, expm, phim, sinhm, sinm, tanhm, tanm
from jaxmatfun._functions.riccati import solve_continuous_are, solve_discrete_are
from jaxmatfun._functions.singular import polar, singular_funm
from jaxmatfun._functions.subspaces import eigenspace, truncated_svd

__version__ = "0.4.0"

__all__ = [
    "cond",
    "coshm",
    "cosm",
    "divided_difference",
    "eigenspace",
    "expm",
    "expm_multiply",
    "formulas",
    "frechet",
    "funm",
    "funm_multiply",
    "gramian",
    "invsqrtm",
    "logm",
    "partial_derivative",
    "phim",
    "polar",
    "powm",
    "quantum",
    "signm",
    "singular_funm",
    "sinhm",
    "sinm",
    "solve_continuous_are",
    "solve_continuous_lyapunov",
    "solve_discrete_are",
    "solve_discrete_lyapunov",
    "solve_sylvester",
    "sqrtm",
    "tanhm",
    "tanm",
    "taylor",
    "trace_funm",
    "truncated_svd",
]

_jet.register()
