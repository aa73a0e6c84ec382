"""Matrix functions applied to vectors, for operators that are too large to store."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmatfun import _checks as checks
from jaxmatfun._actions import operators, spectrum
from jaxmatfun._actions.exponential import exponential
from jaxmatfun._actions.function import function_times
from jaxmatfun._binding import primitive
from jaxmatfun._dense import kernels
from jaxmatfun._scalar.function import ScalarFunction
from jaxmatfun._settings import under_own_settings
from jaxmatfun._tracing.traced import Traced, jit_if_reusable


def expm_multiply(
    A: Any, B: ArrayLike, t: ArrayLike = 1.0, *, hermitian: bool = False, max_products: int = 20_000
) -> Array:
    """exp(tA) B, from products with A alone. The steps and the degree are chosen to reach rounding level.

    Derivatives of every order flow to B, to t, to A's entries and to whatever A closes over.

    Args:
        A: An (n, n) array, a `BCOO` or `BCSR` matrix, or a linear function on arrays of B's shape.
        B: Shape (n,) or (n, k) for a matrix, and any shape for a function.
        t: A real or complex number, or shape (times,). Times in one direction share the products of the longest.
        hermitian: Use a Chebyshev series, which takes about |t| times half the spectrum's width in products,
            and fewer for real t. Otherwise it is about 9 |t| ‖A‖. Of a matrix, the Hermitian part is taken.
        max_products: The most products that the series may take. A gradient's memory grows as its square root.

    Returns:
        B's shape, after a leading axis if t has one. It is complex if A, B or t is.

    NaN:
        Past `max_products`, on overflow, and for a function that is not linear, or not Hermitian as declared.

    Method:
        Tal-Ezer and Kosloff's Chebyshev propagator (1984), or shifted Taylor steps as in Al-Mohy and Higham (2011).

    A particle that hops on a ring of a thousand sites, and its chance to be where it started:

    >>> hop = lambda psi: jnp.roll(psi, 1) + jnp.roll(psi, -1)
    >>> states = jmf.expm_multiply(hop, jnp.zeros(1000).at[0].set(1), -1j * jnp.array([0.5, 1.0]), hermitian=True)
    >>> print(abs(states[:, 0]) ** 2)
    [0.5855 0.0501]
    """
    hermitian, times = checks.as_flag(hermitian, "hermitian"), checks.as_inexact(t, "t")
    if times.ndim > 1:
        raise ValueError(f"t must be a number or have one axis, got shape {times.shape}. For more use jax.vmap.")
    # As a Python number would, t sets the kind of the result and not its precision.
    A, b, dtype = operators.as_operator(A, B, 1j if kernels.is_complex(times) else 1.0)
    if b.size == 0 or times.size == 0:
        return jnp.zeros(times.shape + b.shape, dtype)
    times = times.astype(b.dtype if kernels.is_complex(times) else b.real.dtype)
    return _expm_multiply(
        A, b, times, hermitian=hermitian, max_products=checks.as_limit(max_products, "max_products")
    ).astype(dtype)


@jit_if_reusable("hermitian", "max_products")
@under_own_settings
def _expm_multiply(A: Any, b: Array, t: Array, *, hermitian: bool, max_products: int) -> Array:
    A = operators.prepared(A, b.dtype, hermitian=hermitian)
    return _reported(
        "expm_multiply", exponential(A, b, t, hermitian=hermitian, max_products=max_products), A, b, hermitian, t
    )


def funm_multiply(
    A: Any,
    B: ArrayLike,
    f: Callable[[Array], Any],
    *,
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    max_products: int = 20_000,
) -> Array:
    """f(A) B for a Hermitian A and a smooth f, from products with A alone.

    Derivatives of every order flow to B, to A's entries and to whatever A or f closes over. The error is at
    rounding level beside the largest |f| between the bounds, times ‖B‖.

    Args:
        A: An (n, n) array, a `BCOO` or `BCSR` matrix, or a linear function on arrays of B's shape. Of a matrix,
            the Hermitian part is taken.
        B: Shape (n,) or (n, k) for a matrix, and any shape for a function.
        f: A function of one real number, written in JAX, that is smooth between the bounds.
        bounds: Numbers (low, high) that enclose the spectrum. By default Lanczos steps find them.
        max_products: The highest degree of the series. A singularity of f at a distance d from a spectrum of
            width w needs about 18 w / d, or 18 √(w / d) if it lies beyond one end.

    Returns:
        B's shape. It is complex if A, B or f is.

    NaN:
        If the series does not converge within `max_products`, as for a kink, or the bounds are wrong, or a
        function is not linear and Hermitian.

    Method:
        The Chebyshev series of f, or its Taylor series if the spectrum is short beside f's own scale.

    A sample with the covariance of a chain, from white noise:

    >>> covariance = lambda x: 3 * x + jnp.roll(x, 1) + jnp.roll(x, -1)
    >>> print(jmf.funm_multiply(covariance, jnp.zeros(1000).at[0].set(1), jnp.sqrt)[:3])
    [ 1.6776  0.3033 -0.0284]
    """
    checks.check_callable(f, "f", "jnp.sqrt")
    real = operators.as_operator(A, B)[1].real.dtype
    scalar, parameters = ScalarFunction.trace(f, real, warn_of_rules=True)
    A, b, dtype = operators.as_operator(A, B, 1j if kernels.is_complex(scalar) else 1.0)
    ends = None if bounds is None else _as_bounds(bounds).astype(real)
    if b.size == 0:
        return b.astype(dtype)
    return _funm_multiply(
        A, b, parameters, ends, f=scalar, max_products=checks.as_limit(max_products, "max_products")
    ).astype(dtype)


@jit_if_reusable("f", "max_products")
@under_own_settings
def _funm_multiply(
    A: Any, b: Array, parameters: list[Any], bounds: Array | None, *, f: ScalarFunction, max_products: int
) -> Array:
    A, parameters = operators.prepared(A, b.dtype, hermitian=True), [jnp.asarray(p) for p in parameters]
    return _reported(
        "funm_multiply", function_times(A, b, f, parameters, bounds, max_products), A, b, True, *parameters
    )


def _reported(name: str, result: Array, A: Any, b: Array, hermitian: bool, *others: Array) -> Array:
    if isinstance(A, Traced):
        result = result * kernels.nan_unless(
            spectrum.passes_for(*lax.stop_gradient((A, b)), hermitian=hermitian), b.dtype
        )
    return primitive.report(name, 0, result, b, *jax.tree.leaves(A), *others)


def _as_bounds(bounds: Any) -> Array:
    ends = checks.as_inexact(bounds, "bounds")
    if ends.shape != (2,) or kernels.is_complex(ends):
        raise ValueError(f"bounds must be two real numbers (low, high), got {ends.dtype} of shape {ends.shape}.")
    if (known := checks.concrete(bounds)) is not None and not (np.isfinite(known).all() and known[0] <= known[1]):
        raise ValueError(f"bounds must be finite, with the lower one first, got {bounds}.")
    return ends
