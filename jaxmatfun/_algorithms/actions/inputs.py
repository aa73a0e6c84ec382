"""A and B as people have them, turned into a matrix or a traced function, and one array."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._algorithms.actions import sparse
from jaxmatfun._core import checks, dense
from jaxmatfun._core.binding import placement
from jaxmatfun._core.settings import matmul_precision, own_settings
from jaxmatfun._core.tracing.reverse_rules import in_both_modes
from jaxmatfun._core.tracing.traced import Traced, trace


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Matrix:
    """An array, or a sparse matrix in one of JAX's formats."""

    given: Any
    is_reusable = True


class Action(NamedTuple):
    A: Matrix | Traced | Callable[[Array], Any]  # a function is traced once B's type is settled
    b: Array
    dtype: Any  # of A B
    unpack: Callable[[Array], Any] = lambda y: y  # gives an array of b's shape, after any other axes, B's form

    @staticmethod
    def of(A: Any, B: Any) -> "Action":
        if hasattr(A, "mv") or callable(A):
            return _of_function(getattr(A, "mv", A), B)
        A = sparse.in_jax(A) if checks.is_sparse(A) else checks.as_matrix(A, "A")
        b, entries = checks.as_inexact(B, "B"), checks.as_inexact(A.data, "A") if checks.is_sparse(A) else A
        _check_shapes(A, b)
        with own_settings():
            return Action(Matrix(A), b, jnp.result_type(b.dtype, entries.dtype))

    def settled(self, *others: Any, is_complex: bool) -> "Action":
        """The action with b in the working dtype, and varying over a `shard_map` wherever the result will."""
        with own_settings():
            dtype = jnp.result_type(self.dtype, 1j if is_complex else 1.0)
            b = placement.varying_with(checks.widen(self.b.astype(dtype)), others)
        if isinstance(self.A, Matrix):
            return self._replace(b=placement.varying_with(b, self.A), dtype=dtype)
        function = self.A if dense.is_complex(self) or not is_complex else _on_complex(self.A, b)

        def checked(x: Array) -> Array:
            y = jnp.asarray(function(x))
            if y.shape != x.shape:
                raise ValueError(f"A must keep the shape of B, {x.shape}, but returned shape {y.shape}.")
            if dense.is_complex(x) and not dense.is_complex(y):
                raise TypeError(f"A must be linear, but maps {x.dtype} to {y.dtype}. It must keep the imaginary part.")
            return placement.varying_with(y.astype(x.dtype), x)

        return self._replace(A=Traced.of(in_both_modes(_traced(checked, b))), b=b, dtype=dtype)


def _traced(function: Callable[[Array], Any], b: Array) -> Any:
    with jax.default_matmul_precision(matmul_precision()):
        return trace(function, b, "A")


def _of_function(function: Callable[[Any], Any], B: Any) -> Action:
    if jax.tree_util.all_leaves([B]) or B is None:
        return _on_array(function, checks.as_inexact(B, "B"))
    if type(B) not in (list, tuple):
        return _on_tree(function, B)
    # Nested lists are an array if A takes them so.
    try:
        return _on_array(function, checks.as_inexact(B, "B"))
    except (TypeError, ValueError, IndexError, AttributeError) as as_array:
        try:
            return _on_tree(function, B)
        except Exception as as_tree:
            raise (
                as_array if all(isinstance(x, int | float | complex) for x in jax.tree.leaves(B)) else as_tree
            ) from None


def _on_array(function: Callable[[Array], Any], b: Array) -> Action:
    (image,) = _traced(function, b).out_avals
    with own_settings():
        return Action(function, placement.varying_with(b, image), jnp.result_type(b.dtype, image.dtype))


def _on_tree(function: Callable[[Any], Any], B: Any) -> Action:
    leaves, tree = jax.tree.flatten(B)
    shapes = [checks.as_inexact(leaf, "each leaf of B").shape for leaf in leaves]
    ends = [0, *itertools.accumulate(map(math.prod, shapes))]

    def pack(leaves: list[Any]) -> Array:
        with own_settings():
            return jnp.concatenate(
                [checks.as_inexact(leaf, "each leaf of B").ravel() for leaf in leaves] or [jnp.zeros(0)]
            )

    def unpack(y: Array) -> Any:
        parts = zip(ends, ends[1:], shapes, strict=False)
        return jax.tree.unflatten(
            tree, [y[..., start:end].reshape(y.shape[:-1] + shape) for start, end, shape in parts]
        )

    def packed(x: Array) -> Array:
        found, structure = jax.tree.flatten(function(unpack(x)))
        if (structure, [jnp.shape(leaf) for leaf in found]) != (tree, shapes):
            raise ValueError(
                f"A must keep the structure of B, {tree} with shapes {shapes}, "
                f"but returned {structure} with shapes {[jnp.shape(leaf) for leaf in found]}."
            )
        return pack(found)

    return _on_array(packed, pack(leaves))._replace(unpack=unpack)


def _on_complex(function: Callable[[Array], Any], b: Array) -> Callable[[Array], Any]:
    """A real operator may take its own dtype alone, as a JVP does. It then gets each part by itself."""
    try:
        _traced(function, b)
    except (TypeError, ValueError):
        return lambda x: lax.complex(function(x.real), function(x.imag))
    return function


def _check_shapes(a: Any, b: Array) -> None:
    if len(a.shape) != 2 or a.shape[0] != a.shape[1] or getattr(a, "n_batch", 0) or getattr(a, "n_dense", 0):
        raise ValueError(
            f"A must be one square matrix, with no batch or dense axes, got shape {a.shape}. Use jax.vmap."
        )
    if b.ndim not in (1, 2) or b.shape[0] != a.shape[0]:
        raise ValueError(f"B must have shape ({a.shape[0]},) or ({a.shape[0]}, k) for this A, got shape {b.shape}.")
