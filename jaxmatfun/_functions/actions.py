"""Matrix functions applied to vectors, for operators that are too large to store."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmatfun._algorithms.actions import by_matrix
from jaxmatfun._algorithms.actions.exponential import Steps, exponential
from jaxmatfun._algorithms.actions.function import function_times
from jaxmatfun._algorithms.actions.inputs import Action, Matrix
from jaxmatfun._algorithms.actions.operators import Operator
from jaxmatfun._algorithms.scalar.function import ScalarFunction
from jaxmatfun._core import checks, dense
from jaxmatfun._core.binding import placement
from jaxmatfun._core.binding.linear import transposable
from jaxmatfun._core.binding.partial_rules import valid_to
from jaxmatfun._core.binding.report import report
from jaxmatfun._core.settings import under_own_settings
from jaxmatfun._core.tracing.traced import jit_if_reusable


def expm_multiply(A: Any, B: Any, t: ArrayLike = 1.0, *, hermitian: bool = False, max_products: int = 20_000) -> Any:
    """exp(tA) B, from products with A alone. The steps and the degree are chosen to reach rounding level.

    Derivatives of every order flow to B, to t, to A's entries and to whatever A closes over.

    Args:
        A: An (n, n) array, a sparse matrix of SciPy's or JAX's, a linear function that keeps B's form, or an object
            whose `mv` is one, such as an operator of Lineax.
        B: Shape (n,) or (n, k) for a matrix. Any array or pytree for a function.
        t: A real or complex number, or shape (times,). Times in one direction share the products of the longest.
        hermitian: Take a matrix's Hermitian part, and trust a function to be Hermitian. With w half the spectrum's
            width, that takes about 14 √(t w) products for real t, and |t| w for imaginary t. A general A takes from
            0.3 |t| w, with its spectrum near a line, to 9 |t| w.
        max_products: The most products that the series may take to a time. A gradient's memory grows as its root.

    Returns:
        B's form, after a leading axis if t has one. It is complex if A, B or t is.

    NaN:
        At a time past `max_products`, on overflow, and for a function that is not linear, or not Hermitian as declared.

    Method:
        Tal-Ezer and Kosloff's Chebyshev propagator (1984), or shifted Taylor steps as in Al-Mohy and Higham (2011).
        A matrix of up to 1024 rows takes `expm` whenever that is cheaper, however stiff it is.

    A particle that hops on a ring of a thousand sites, and its chance to be where it started:

    >>> hop = lambda psi: jnp.roll(psi, 1) + jnp.roll(psi, -1)
    >>> states = jmf.expm_multiply(hop, jnp.zeros(1000).at[0].set(1), -1j * jnp.array([0.5, 1.0]), hermitian=True)
    >>> print(abs(states[:, 0]) ** 2)
    [0.5855 0.0501]
    """
    hermitian, times = checks.as_flag(hermitian, "hermitian"), checks.as_inexact(t, "t")
    if times.ndim > 1:
        raise ValueError(f"t must be a number or have one axis, got shape {times.shape}. For more use jax.vmap.")
    max_products = checks.as_limit(max_products, "max_products")
    # As a Python number would, t sets the kind of the result and not its precision.
    A, b, dtype, unpack = Action.of(A, B).settled(times, is_complex=dense.is_complex(times))
    if b.size == 0 or times.size == 0:
        return unpack(jnp.zeros(times.shape + b.shape, dtype))
    times = times.astype(b.dtype if dense.is_complex(times) else b.real.dtype)
    return unpack(_expm_multiply(A, b, times, hermitian=hermitian, max_products=max_products).astype(dtype))


@jit_if_reusable("hermitian", "max_products")
@under_own_settings
def _expm_multiply(A: Any, b: Array, t: Array, *, hermitian: bool, max_products: int) -> Array:
    operator = Operator.of(A, b, hermitian=hermitian)
    given, facts = {"B": b, "A": A, "t": t, **operator.faults}, _facts(A, hermitian)

    def densely(b: Array) -> Array:
        return by_matrix.exponential(A, operator, b, t)

    if isinstance(A, Matrix) and by_matrix.is_always_cheaper(len(b), t):
        return report("expm_multiply", 0, densely(b), given, **facts)
    like, own_t = placement.local((jnp.zeros_like(b), t), b)
    steps = Steps.of(operator, like, own_t, hermitian=hermitian, max_products=max_products)

    def by_series(b: Array) -> Array:
        return _limited(*exponential(operator, placement.local(b, b), own_t, steps, max_products), (A, t), b)

    is_too_long = jnp.any(steps.products > max_products)
    if isinstance(A, Matrix) and by_matrix.fits_in_memory(b):
        is_dense = operator.most(by_matrix.is_cheaper(A, b, own_t, steps).astype(np.int32)) > 0
        # Without the checkpoint, every gradient by the series would fill the dense route's stored matrices with zeros.
        y = transposable(lambda b: lax.cond(is_dense, jax.checkpoint(densely), by_series, b), b)
        is_too_long &= ~is_dense
    else:
        y = transposable(by_series, b)
    return report("expm_multiply", 0, y, given | {"_is_too_long": is_too_long}, **facts)


def _facts(A: Any, hermitian: bool) -> dict[str, Any]:
    """Of a function or a sparse matrix a message gets only some arrays, which have no Hermitian part."""
    return {"hermitian": ("A",) * (hermitian and isinstance(A, Matrix) and not checks.is_sparse(A.given))}


def funm_multiply(
    A: Any,
    B: Any,
    f: Callable[[Array], Any],
    *,
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    max_products: int = 20_000,
) -> Any:
    """f(A) B for a Hermitian A and a smooth f, from products with A alone.

    Derivatives of every order flow to B, to A's entries and to whatever A or f closes over. The error is at
    rounding level beside the largest |f| between the bounds, times ‖B‖.

    Args:
        A, B: As for `expm_multiply`. Of a matrix, the Hermitian part is taken.
        f: A function of one real number, written in JAX, that is smooth between the bounds.
        bounds: Numbers (low, high) that enclose the spectrum. By default Lanczos steps find them.
        max_products: The highest degree of the series. A singularity of f at a distance d from a spectrum of
            width w needs about 18 w / d, or 18 √(w / d) if it lies beyond one end.

    Returns:
        B's form. It is complex if A, B or f is.

    NaN:
        If the series does not converge within `max_products`, as for a kink, or the bounds are wrong, or a
        function is not linear and Hermitian. In derivatives of an order that would keep under half of its digits,
        beside the largest such derivative of f between the bounds.

    Method:
        The Chebyshev series of f, or its Taylor series if the spectrum is short beside f's own scale.

    A sample with the covariance of a chain, from white noise:

    >>> covariance = lambda x: 3 * x + jnp.roll(x, 1) + jnp.roll(x, -1)
    >>> print(jmf.funm_multiply(covariance, jnp.zeros(1000).at[0].set(1), jnp.sqrt)[:3])
    [ 1.6776  0.3033 -0.0284]
    """
    checks.check_callable(f, "f", "jnp.sqrt")
    problem, max_products = Action.of(A, B), checks.as_limit(max_products, "max_products")
    real = jnp.finfo(checks.widen(jnp.zeros((), problem.dtype)).dtype).dtype
    scalar, parameters = ScalarFunction.trace(f, real)
    ends = None if bounds is None else _as_bounds(bounds).astype(real)
    A, b, dtype, unpack = problem.settled(parameters, ends, is_complex=dense.is_complex(scalar))
    if b.size == 0:
        return unpack(b.astype(dtype))
    return unpack(_funm_multiply(A, b, parameters, ends, f=scalar, max_products=max_products).astype(dtype))


@jit_if_reusable("f", "max_products")
@under_own_settings
def _funm_multiply(
    A: Any, b: Array, parameters: list[Any], bounds: Array | None, *, f: ScalarFunction, max_products: int
) -> Array:
    parameters, operator = [jnp.asarray(p) for p in parameters], Operator.of(A, b, hermitian=True)

    def by_series(b: Array) -> Array:
        own_b, own_parameters, own_bounds = placement.local((b, parameters, bounds), b)
        return _limited(*function_times(operator, own_b, f, own_parameters, own_bounds, max_products), A, b)

    given = {"B": b, "A": A, "what f closes over": parameters, "_bounds": bounds, **operator.faults}
    return report("funm_multiply", 0, transposable(by_series, b), given, **_facts(A, True))


def _limited(result: Array, order: Array, inputs: Any, b: Array) -> Array:
    """The result, with NaN for its derivatives in these inputs above an order, which is for each time or for all.

    A negative order is a failure.
    """
    result, order = (placement.retyped(x, placement.varying(b)) for x in (result, lax.stop_gradient(order)))
    return result * valid_to(lax.expand_dims(order, range(order.ndim, result.ndim)), inputs)


def _as_bounds(bounds: Any) -> Array:
    ends = checks.as_inexact(bounds, "bounds")
    if ends.shape != (2,) or dense.is_complex(ends):
        raise ValueError(f"bounds must be two real numbers (low, high), got {ends.dtype} of shape {ends.shape}.")
    if (known := checks.concrete(bounds)) is not None and not (np.isfinite(known).all() and known[0] <= known[1]):
        raise ValueError(f"bounds must be finite, with the lower one first, got {bounds}.")
    return ends
