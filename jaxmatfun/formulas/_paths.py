"""Sums over paths, weighted by divided differences: the formulas of Descloux and of Daleckiĭ and Kreĭn."""

import collections
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmatfun._algorithms.linalg.eigh import decompose
from jaxmatfun._algorithms.linalg.pseudospectrum import levels
from jaxmatfun._algorithms.linalg.schur import schur_form
from jaxmatfun._core import checks, dense
from jaxmatfun._core.binding import primitive
from jaxmatfun._core.binding.known_derivative import with_derivative
from jaxmatfun._core.block_rows.table import Index
from jaxmatfun._core.settings import matmul_precision
from jaxmatfun._core.tracing.traced import MatrixFunction
from jaxmatfun._functions.custom import divided_difference, funm
from jaxmatfun._functions.derivatives.named import partial_derivative
from jaxmatfun._functions.derivatives.paths import Derivatives, as_path
from jaxmatfun.formulas._blocks import nest
from jaxmatfun.formulas._guards import check_cost
from jaxmatfun.formulas._partitions import ordered_partitions

# Past these, a sum over paths takes minutes or gigabytes, and an error points to the fast path.
MOST_PATHS = 2_000_000
MOST_DIFFERENCES = 5_000
LARGEST_TABLE = 2**18

Scalar = Callable[[Array], Any]


def descloux(f: Scalar, U: ArrayLike) -> Array:
    """f(U) for an upper triangular U and an analytic f, by Descloux's formula.

    Entry (i, j) sums, over the rising paths from i to j, U's entries along the path times f's divided
    difference on its nodes' eigenvalues. There are 2ⁿ paths, so n above 12 is refused.

    Args:
        f: A scalar function, written in JAX.
        U: Shape (..., n, n).

    Returns:
        An array of U's shape.

    NaN:
        If a traced U is not upper triangular, and as for `funm`.

    A Jordan block, where the divided difference is a derivative:

    >>> print(formulas.descloux(jnp.sqrt, [[4.0, 1], [0, 4]]))
    [[2.   0.25]
     [0.   2.  ]]
    """
    u = checks.as_matrix(U, "U")
    n = u.shape[-1]
    check_cost("the number of divided differences in Descloux's formula", 2 ** min(n, 100), MOST_DIFFERENCES)
    if (entries := checks.concrete(u)) is not None and np.tril(entries, -1).any():
        raise ValueError("U must be upper triangular, but has entries below its diagonal. Use formulas.schur_descloux.")
    triangular = dense.everywhere(jnp.tril(u, -1) == 0)
    return _first_rows(f, u, np.triu(np.ones((n, n), bool), 1), n) * dense.nan_unless(triangular, u.dtype).astype(
        u.dtype
    )


def schur_descloux(f: Scalar, derivatives: Derivatives, alpha: Sequence[int]) -> Array:
    """The alpha-th derivative of f(A(x)), by Descloux's formula on the block form in A's Schur basis.

    It refuses more than 2 million paths, or (k + 2)ⁿ above 5000 at order k.

    Args:
        f: A scalar function, written in JAX.
        derivatives: A's partial derivatives by multi-index, each of shape (..., n, n). Missing ones are zero.
        alpha: How often to differentiate in each variable.

    Returns:
        An array of shape (..., n, n).

    NaN:
        As for `funm`.

    The second derivative of exp(xJ), a rotation by x, at zero:

    >>> path = {(0,): jnp.zeros((2, 2)), (1,): jnp.array([[0.0, -1], [1, 0]])}
    >>> print(formulas.schur_descloux(jnp.exp, path, (2,)))
    [[-1.  0.]
     [ 0. -1.]]
    """
    path, alpha = as_path(derivatives, alpha)
    return _with_derivatives_of(functools.partial(funm, f=f), _by_schur_form(f, path, alpha), path, alpha)


def _with_derivatives_of(F: MatrixFunction, found: Array, path: Mapping[Index, Array], alpha: Index) -> Array:
    """A formula's result, which JAX differentiates by way of F. Eigenvectors have no derivative at a repeat."""
    if checks.concrete(found) is not None:
        return found
    return with_derivative(
        lambda _value, _same, change: change, found, partial_derivative(F, path, alpha).astype(found.dtype)
    )


def _by_schur_form(f: Scalar, path: Mapping[Index, Array], alpha: Index) -> Array:
    origin, k = (0,) * len(alpha), sum(alpha)
    a = checks.widen(path[origin])
    n = a.shape[-1]
    check_cost("the number of divided differences in Descloux's formula", (k + 2) ** min(n, 100), MOST_DIFFERENCES)
    t, q, *_ = form = primitive.freeze(schur_form, a)
    rotated = {i: dense.sandwich(dense.adjoint(q), block, q) for i, block in path.items()} | {origin: t}
    with jax.ensure_compile_time_eval():
        pattern = {i: jnp.ones((n, n)) if any(i) else jnp.asarray(np.tri(n, k=-1).T) for i in path}
        edges = np.asarray(nest(pattern, alpha, [(1, 0)] * k)) != 0
    corner = _first_rows(f, nest(rotated, alpha, [(1, 0)] * k), edges, n)[..., len(edges) - n :]
    result = dense.sandwich(q, corner, dense.adjoint(q))
    if dense.is_complex(a) or dense.is_complex(jax.eval_shape(f, jnp.zeros((), a.dtype))):
        return result
    # The result is real if f is so at the real eigenvalues.
    eigenvalues = dense.diagonal(t)
    eigenvalues = jnp.where(jnp.abs(eigenvalues.imag) <= levels(a, form), eigenvalues.real, eigenvalues)
    values = jnp.vectorize(f)(eigenvalues)
    is_real = (eigenvalues.imag != 0) | (jnp.abs(values.imag) <= jnp.finfo(a.dtype).eps * 100 * jnp.abs(values))
    return result.real * dense.nan_unless(dense.everywhere(is_real), a.dtype)


def daleckii_krein(f: Scalar, derivatives: Derivatives, alpha: Sequence[int]) -> Array:
    """The alpha-th derivative of f(A(x)) at a Hermitian A, by the generalised Daleckiĭ–Kreĭn sum over T.

    At order k it holds nᵏ⁺¹ divided differences, and refuses more than 2¹⁸.

    Args:
        f: A scalar function, written in JAX.
        derivatives: A's partial derivatives by multi-index, each of shape (..., n, n). Missing ones are zero.
        alpha: How often to differentiate in each variable.

    Returns:
        An array of shape (..., n, n).

    NaN:
        If a traced A is not Hermitian, and as for `divided_difference`. JAX's own derivative of the result in A needs
        distinct eigenvalues.

    The second derivative of exp(xJ), a rotation by x, at zero:

    >>> path = {(0,): jnp.zeros((2, 2)), (1,): jnp.array([[0.0, -1], [1, 0]])}
    >>> print(formulas.daleckii_krein(jnp.exp, path, (2,)))
    [[-1.  0.]
     [ 0. -1.]]
    """
    path, alpha = as_path(derivatives, alpha)
    a = checks.widen(path[(0,) * len(alpha)])
    n, k = a.shape[-1], sum(alpha)
    check_cost("the number of divided differences", n ** (min(k, 30) + 1), LARGEST_TABLE)
    skew = dense.frobenius_norm(a - dense.adjoint(a)) > 100 * jnp.finfo(a.dtype).eps * dense.frobenius_norm(a)
    if (flags := checks.concrete(skew)) is not None and flags.any():
        raise ValueError("the base point of derivatives must be Hermitian. Otherwise use formulas.schur_descloux.")
    terms = [collections.Counter(ordered_partitions(alpha, m)) for m in range(1, k + 1)]
    column, q = primitive.freeze(decompose, primitive.symmetrise(a))
    eigenvalues = column[..., 0]
    u = {i: dense.sandwich(dense.adjoint(q), block, q) for i, block in path.items() if any(i)}

    total = dense.diagonal_matrix(divided_difference(f, eigenvalues[..., None])[..., None]) * float(k == 0)
    for m, members in enumerate(terms, start=1):
        nodes, position = np.unique(
            np.sort(np.indices((n,) * (m + 1)).reshape(m + 1, -1).T), axis=0, return_inverse=True
        )
        table = divided_difference(f, eigenvalues[..., nodes])[..., position.reshape((n,) * (m + 1))]
        for t, count in members.items():
            if u.keys() >= set(t):
                steps = [x for j, i in enumerate(t) for x in (u[i], [..., j, j + 1])]
                total += count * jnp.einsum(
                    *steps, table, [..., *range(m + 1)], [..., 0, m], precision=matmul_precision()
                )
    found = dense.sandwich(q, total, dense.adjoint(q)) * dense.nan_unless(~skew, a.dtype)
    return _with_derivatives_of(functools.partial(funm, f=f, hermitian=True), found, path, alpha)


def _first_rows(f: Scalar, u: Array, edges: np.ndarray, n: int) -> Array:
    """The first n rows of f(U), where U is zero off its diagonal and the edges, and its diagonal has period n."""
    size = len(edges)
    check_cost("the number of paths", np.linalg.inv(np.eye(size) - edges)[:n].sum().round(), MOST_PATHS)
    groups = [np.arange(n)[:, None]]
    while len((onward := np.nonzero(edges[groups[-1][:, -1]]))[0]):
        groups.append(np.column_stack([groups[-1][onward[0]], onward[1]]))

    # All divided differences come from one call: the first row of f of a bidiagonal matrix holds those
    # on each leading run of its diagonal (Opitz's formula). Shorter runs are padded.
    distinct = [np.unique(np.sort(paths % n), axis=0, return_inverse=True) for paths in groups]
    padded = np.concatenate(
        [np.pad(nodes, [(0, 0), (0, len(groups) - nodes.shape[1])], "edge") for nodes, _ in distinct]
    )
    points = dense.diagonal(u)[..., padded, :]
    differences = funm(dense.diagonal_matrix(points) + jnp.eye(len(groups), k=1, dtype=u.dtype), f)[..., 0, :]

    result, offset = jnp.zeros((*u.shape[:-2], n, size), differences.dtype), 0
    for m, (paths, (nodes, position)) in enumerate(zip(groups, distinct, strict=True)):
        weights = jnp.prod(u[..., paths[:, :-1], paths[:, 1:]], axis=-1)
        result = result.at[..., paths[:, 0], paths[:, -1]].add(weights * differences[..., offset + position.ravel(), m])
        offset += len(nodes)
    return result
