"""Functions of the singular values of a rectangular matrix."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmatfun._algorithms.linalg import svd
from jaxmatfun._algorithms.products.functions import Isometry
from jaxmatfun._algorithms.products.iteration import roughly_polar
from jaxmatfun._algorithms.scalar.function import ScalarFunction
from jaxmatfun._algorithms.singular import polar as isometry
from jaxmatfun._algorithms.singular.dilation import SingularFunction
from jaxmatfun._core import checks, dense
from jaxmatfun._core.binding import placement, primitive
from jaxmatfun._core.binding.eager import bounded_jit, lazily_compiled
from jaxmatfun._core.binding.partial_rules import scale_derivatives
from jaxmatfun._core.binding.report import report
from jaxmatfun._core.settings import under_own_settings
from jaxmatfun._functions.dispatch import with_batch_axes

_POLAR_SETUPS = {special: functools.partial(isometry.decompose, special=special) for special in (False, True)}


def polar(
    A: ArrayLike, side: str = "right", *, special: bool = False, method: str = "auto", tol: float | None = None
) -> tuple[Array, Array]:
    """The polar decomposition A = U P, or A = P U, with U an isometry and P Hermitian and semidefinite.

    U is the isometry nearest to A. Its derivatives are exact at repeated singular values, as every rotation has.

    Args:
        A: Shape (..., m, n), real or complex.
        side: "right" for A = U P, or "left" for A = P U.
        special: For a real square A, make U the nearest rotation, with determinant one. If det A < 0, then P has
            one negative eigenvalue. U is differentiable also if one singular value is zero, as for planar points.
        method: "auto" takes one SVD. "products" takes no factorisation, and gives NaN for a rank-deficient A.
        tol: With "products", a number between 0 and 1 that fixes the steps in advance, for a matrix of any rank.
            Singular values of at least `tol` times the largest then come within `tol` of one, and the others stay
            between 0 and 1 + `tol`. There is no loop and no branch, and derivatives are those of that polynomial.

    Returns:
        U, of A's shape, and P, of shape (..., n, n) on the right or (..., m, m) on the left.

    NaN:
        In U's derivatives where U is not unique: if A is rank-deficient, or with `special` if the two smallest
        singular values are zero, or equal with det A < 0. U itself is then one of the nearest isometries.
        At lower rank P's derivatives are exact along paths of constant rank.

    Method:
        One SVD, then a Sylvester equation for each derivative (Higham, Functions of Matrices, 2008, chapter 8).
        The products are the polynomials of Amsel, Persson, Musco and Gower (2025).

    The rotation that best maps one set of points to another, and its response to a point:

    >>> points = jnp.array([[1.0, 0, 0], [0, 1, 0], [-1, -1, 0]])
    >>> rotation = lambda target: jmf.polar(target.T @ points, special=True)[0]
    >>> print(rotation(points[:, [1, 0, 2]] * jnp.array([-1, 1, 1])))
    [[ 0. -1.  0.]
     [ 1.  0.  0.]
     [ 0.  0.  1.]]
    >>> print(jax.grad(lambda target: rotation(target)[2, 0])(points)[:, 2])
    [ 0.6667 -0.3333 -0.3333]
    """
    a, special = checks.as_rectangular(A, "A"), checks.as_flag(special, "special")
    checks.check_option(side, "side", ("right", "left"))
    if special and (dense.is_complex(a) or a.shape[-1] != a.shape[-2]):
        raise ValueError(
            f"special=True gives a rotation, and needs a real square A, got {a.dtype} of shape {a.shape}. Leave it out."
        )
    checks.check_option(method, "method", ("auto", "products"))
    if method == "auto":
        if tol is not None:
            raise ValueError(f'tol={tol!r} fixes the steps of method="products". Pass that method, or leave tol out.')
        return _polar(a, side=side, special=special)
    if special:
        raise ValueError('special=True needs the determinant, which method="products" does not find. Use "auto".')
    if tol is not None and (checks.concrete(tol) is None or np.ndim(tol) or not 0 < tol < 1):
        raise ValueError(f"tol must be one number between 0 and 1 that is not traced, got {tol!r}.")
    return _polar_by_products(a, side=side, tolerance=None if tol is None else float(tol))


@lazily_compiled("side", "special")
@under_own_settings
@placement.automatic
def _polar(a: Array, *, side: str, special: bool) -> tuple[Array, Array]:
    x = checks.widen(a)
    whole = partial = x
    if x.size:
        tall, back = _as_tall(x)
        u, _, v, left_out = frozen = primitive.freeze(_POLAR_SETUPS[special], tall)
        whole = primitive.apply(isometry.PartialIsometry(is_completed=True), tall, frozen)
        partial = whole - primitive.freeze(isometry.arbitrary_part, u, v, left_out)
        whole = scale_derivatives(whole, dense.nan_unless(dense.everywhere(~left_out), x.dtype))
        whole, partial = report("polar", x.ndim - 2, back(whole), {"A": x}, is_block_row=True), back(partial)
    return whole.astype(a.dtype), _stretch(x, partial, side).astype(a.dtype)


@bounded_jit("side", "tolerance")
@under_own_settings
@placement.automatic
def _polar_by_products(a: Array, *, side: str, tolerance: float | None) -> tuple[Array, Array]:
    u = x = checks.widen(a)
    if x.size:
        tall, back = _as_tall(x)
        u = back(primitive.apply(Isometry(), tall) if tolerance is None else roughly_polar(tall, tolerance))
        u = report("polar", x.ndim - 2, u, {"A": x}, method="products")
    return u.astype(a.dtype), _stretch(x, u, side).astype(a.dtype)


def _stretch(x: Array, u: Array, side: str) -> Array:
    p = dense.matmul(dense.adjoint(u), x) if side == "right" else dense.matmul(x, dense.adjoint(u))
    return primitive.symmetrise(p) if p.size else p


def singular_funm(A: ArrayLike, f: Callable[[Array], Any]) -> Array:
    """U f(Σ) Vᴴ, where A = U Σ Vᴴ is the thin singular value decomposition.

    If f(0) = 0 its derivatives are exact in every direction, also at low rank, as far as the odd extension of f
    is smooth. Otherwise, or if f'(0) is infinite, singular values within rounding of zero are left out, and
    derivatives are exact along paths of constant rank. Time is O(mn²) for m ≥ n, and memory O(mn).

    Args:
        A: Shape (..., m, n), real or complex.
        f: A function of one real number, written in JAX. It may have kinks, and may close over traced values.

    Returns:
        An array of A's shape, complex if A or f is.

    NaN:
        If f is not finite at a singular value other than zero.

    Method:
        The Daleckiĭ–Kreĭn formula for the odd extension of f at [[0, A], [Aᴴ, 0]], from one SVD.

    Singular value thresholding, and its derivative in the threshold:

    >>> shrink = lambda tau: jmf.singular_funm([[3.0, 0], [0, 3], [0, 0]], lambda s: jax.nn.relu(s - tau))
    >>> print(jax.jacfwd(shrink)(1.0))
    [[-1.  0.]
     [ 0. -1.]
     [ 0.  0.]]
    """
    a = checks.as_rectangular(A, "A")
    checks.check_callable(f, "f", "jnp.tanh")
    real = jnp.finfo(checks.widen(a).dtype).dtype
    parts = [ScalarFunction.trace(f, real)]
    if dense.is_complex(parts[0][0]):
        parts = [ScalarFunction.trace(lambda x, part=part: part(f(x)), real) for part in (jnp.real, jnp.imag)]  # type: ignore[misc]
    algorithms = tuple(SingularFunction(scalar.extended("odd")) for scalar, _ in parts)
    return _singular_funm(
        a, [with_batch_axes(parameters, a.ndim - 2) for _, parameters in parts], algorithms=algorithms
    )


@lazily_compiled("algorithms")
@under_own_settings
def _singular_funm(a: Array, parameters: list[list[Array]], *, algorithms: tuple[SingularFunction, ...]) -> Array:
    """One algorithm for a real f. For a complex one, its real and its imaginary part."""
    x = checks.widen(a)
    if x.size == 0:
        return a if len(algorithms) == 1 else dense.to_complex(x)
    tall, back = _as_tall(x)
    frozen = primitive.freeze(svd.decompose, tall)
    y, *imaginary = (
        back(primitive.apply(each, tall, frozen, own)) for each, own in zip(algorithms, parameters, strict=True)
    )
    y = y + 1j * imaginary[0] if imaginary else y.astype(a.dtype)
    given = {"A": x, "what f closes over": parameters[0]}
    return report("singular_funm", a.ndim - 2, y, given, is_block_row=True, f=algorithms[0].f)


def _as_tall(a: Array) -> tuple[Array, Callable[[Array], Array]]:
    return (a, lambda y: y) if a.shape[-2] >= a.shape[-1] else (a.mT, lambda y: y.mT)
