"""Fréchet derivatives, partial derivatives and Taylor coefficients."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmatfun._core import checks
from jaxmatfun._core.binding import placement
from jaxmatfun._core.binding.accumulation import batch_maximum
from jaxmatfun._core.binding.eager import bounded_jit
from jaxmatfun._core.binding.linear import transposable
from jaxmatfun._core.block_rows.series import Box, Series
from jaxmatfun._core.block_rows.table import MAX_BLOCKS, Index, check_block_count
from jaxmatfun._core.settings import established_primitives, own_settings, under_own_settings
from jaxmatfun._core.taylor.custom_rules import Keyed, trace_with_closures
from jaxmatfun._core.taylor.interpreter import Interpreter
from jaxmatfun._core.taylor.program import Program
from jaxmatfun._core.taylor.recurrences import takes_roots
from jaxmatfun._core.tracing.reverse_rules import in_both_modes
from jaxmatfun._core.tracing.traced import MatrixFunction, Traced, trace
from jaxmatfun._functions.derivatives.paths import Derivatives, as_path, differentiate, variables


def frechet(F: MatrixFunction, A: ArrayLike, *directions: ArrayLike) -> Array:
    """The Fréchet derivative of order k: the mixed derivative of F(A + x₁E₁ + ... + xₖEₖ) at x = 0.

    Args:
        F: A function of one matrix, written in JAX, such as `jmf.logm`.
        A: Shape (..., n, n).
        directions: The k matrices E₁ to Eₖ, which broadcast with A and with each other.

    Returns:
        The shape of F(A), with the batch axes broadcast.

    NaN:
        Where F or its derivative is.

    Method:
        Nested `jax.jvp`, which for a matrix function takes 3ᵏ products for each product of the value.

    The second derivative of the logarithm at the identity is −E²:

    >>> E = jnp.array([[0.0, 1], [1, 0]])
    >>> print(jmf.frechet(jmf.logm, jnp.eye(2), E, E))
    [[-1.  0.]
     [ 0. -1.]]
    """
    k = len(directions)
    check_block_count(2**k)
    a, *es = checks.common_matrices({"A": A} | {f"directions[{i}]": e for i, e in enumerate(directions)})
    path = {(0,) * k: a} | {tuple(int(i == j) for j in range(k)): e for i, e in enumerate(es)}
    return _by_jvps(F, path, (1,) * k)


def partial_derivative(F: MatrixFunction, derivatives: Derivatives, alpha: Sequence[int]) -> Array:
    """The alpha-th partial derivative of F(A(x)), from those of A(x).

    Args:
        F: A function of one matrix, written in JAX, such as `jmf.logm`.
        derivatives: Maps multi-indices to the partial derivatives of A(x) at the point, each of shape (..., n, n).
            A missing one is zero, and the all-zero one, A itself, is required.
        alpha: The order in each variable.

    Returns:
        The shape of F(A), with the batch axes broadcast.

    NaN:
        Where F or its derivative is.

    Method:
        The first block row of Rubensson's block upper triangular form. The cost is quadratic in each entry of alpha.

    The mixed derivative of exp(2x + 3y + xy) at zero:

    >>> path = {(0, 0): [[0.0]], (1, 0): [[2.0]], (0, 1): [[3.0]], (1, 1): [[1.0]]}
    >>> print(jmf.partial_derivative(jmf.expm, path, (1, 1)))
    [[7.]]
    """
    path, alpha = as_path(derivatives, alpha)
    box = Box(tuple(degree + 1 for degree in alpha))
    check_block_count(box.size)
    if max(alpha, default=0) <= 1:
        return _by_jvps(F, path, alpha)
    terms = {index: matrix * (1 / _factorial(index)) for index, matrix in path.items()}
    return _by_series(F, terms, box)[-1] * _factorial(alpha)


def taylor(F: MatrixFunction, coefficients: Sequence[ArrayLike] | Array) -> Any:
    """The Taylor coefficients of F(A(t)), from those of A(t) = A₀ + A₁t + ... + Aₖtᵏ.

    Args:
        F: A function of one matrix, written in JAX, such as `jmf.logm`.
        coefficients: A list of k + 1 matrices, or shape (k + 1, ..., n, n). Pad with zeros for a higher order.

    Returns:
        As many coefficients as went in: a list for a list, and an array for an array.

    NaN:
        Where F or its derivatives are.

    Method:
        F's program is run on power series, at a cost that grows as k².

    The series of √(1 + 2t):

    >>> print(jmf.taylor(jmf.sqrtm, jnp.array([1.0, 2, 0, 0]).reshape(4, 1, 1)).ravel())
    [ 1.   1.  -0.5  0.5]
    """
    stacked = isinstance(coefficients, Array | np.ndarray)
    if not (
        coefficients.ndim >= 3 if isinstance(coefficients, Array | np.ndarray) else isinstance(coefficients, Sequence)
    ):
        raise TypeError(
            "coefficients must be a list of matrices [A0, A1, ...], or an array of shape (k + 1, ..., n, n)."
        )
    if len(coefficients) == 0:
        raise ValueError("coefficients is empty. It must hold the base point A0 at least.")
    check_block_count(len(coefficients))
    matrices = checks.common_matrices({f"coefficients[{j}]": c for j, c in enumerate(coefficients)})
    terms = _by_series(F, {(j,): c for j, c in enumerate(matrices)}, Box((len(matrices),)))
    return terms if stacked else list(terms)


def _by_jvps(F: MatrixFunction, path: Mapping[Index, Array], alpha: Index) -> Array:
    jaxpr = trace(F, path[(0,) * len(alpha)])
    traced = Traced.of(rewritten := in_both_modes(jaxpr))
    if traced.is_reusable:
        return _compiled_jvps(traced, path, alpha=alpha)
    # Called directly, F means just what it does under `jax.jvp`, and its jitted parts are cached as ever.
    with established_primitives():
        return _nested_jvps(F if rewritten is jaxpr else traced, path, alpha)


def _nested_jvps(F: MatrixFunction, path: Mapping[Index, Array], alpha: Index) -> Array:
    origin = (0,) * len(alpha)

    def derive(path: Mapping[Index, Array], remaining: list[int]) -> Array:
        if not remaining:
            return F(path[origin])
        v = remaining[-1]
        fixed, tangents = {i: matrix for i, matrix in path.items() if not i[v]}, differentiate(path, v)
        moving = {i: fixed.get(i, jnp.zeros_like(tangent)) for i, tangent in tangents.items()}
        return jax.jvp(lambda moving: derive(fixed | moving, remaining[:-1]), (moving,), (tangents,))[1]

    return derive(path, variables(alpha))


_compiled_jvps = bounded_jit("alpha")(under_own_settings(_nested_jvps))


def _by_series(F: MatrixFunction, terms: Mapping[Index, Array], box: Box) -> Array:
    terms = dict(zip(terms, placement.agree(list(terms.values())), strict=True))
    jaxpr = trace(F, terms[box.indices[0]], by=trace_with_closures)
    with own_settings():
        code = Keyed.of(Program.of(jaxpr, open_constants=True))
        # Under `jit` a failed check would not raise.
        expand = _expand if jaxpr.effects else _compiled_expand
        # No term of the result has room for two of these as factors, so it is linear in them but for a constant.
        last = [index for index in terms if 2 * sum(index) > box.degree]

        def of_last(*blocks: Array) -> Array:
            return expand(list(jaxpr.consts), {**terms, **dict(zip(last, blocks, strict=True))}, code=code, box=box)

        return transposable(of_last, *(terms[index] for index in last))


def _expand(constants: list[Any], terms: Mapping[Index, Array], code: Keyed, box: Box) -> Array:
    base = terms[box.indices[0]]

    def within(wider: Box) -> Array:
        series = Series(placement.stack([terms.get(index, jnp.zeros_like(base)) for index in wider.indices]))
        found = wider.terms(Interpreter(wider).run(code.program, [*constants, series if wider.size > 1 else base])[0])
        return found if wider is box else found[np.array([wider.indices.index(index) for index in box.indices])]

    found, longer = within(box), Box(tuple(2 * len(box.shape) * size for size in box.shape))
    if not takes_roots(code.program) or longer.size > MAX_BLOCKS:
        return found
    # If all terms of x vanish, it takes twice as many to show that those of √x do.
    is_short = jnp.any(~jnp.isfinite(found[1:]) & jnp.isfinite(found[0]))
    return lax.cond(batch_maximum(is_short), lambda: within(longer), lambda: found)


_compiled_expand = bounded_jit("code", "box")(_expand)


def _factorial(index: Index) -> float:
    return math.prod(float(math.factorial(degree)) for degree in index)
