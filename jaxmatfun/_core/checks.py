"""Turn what people pass into arrays, or say what is wrong with it."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._core import private
from jaxmatfun._core.settings import own_settings


def as_inexact(value: Any, name: str) -> Array:
    """A real or complex array, with integers and booleans promoted as `jax.numpy` does."""
    if is_sparse(value):
        raise TypeError(
            f"{name} must be a dense array, got {type(value).__name__}. Convert it with .todense() or .toarray(). "
            "To apply a function of a sparse matrix to vectors, use expm_multiply or funm_multiply."
        )
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "fc" and value.real.itemsize > 8:
        narrow = "complex128" if value.dtype.kind == "c" else "float64"
        raise TypeError(
            f"{name} has dtype {value.dtype}, which is wider than any in JAX. Convert it with .astype(np.{narrow})."
        )
    try:
        if isinstance(value, np.ndarray) and not value.dtype.isnative:
            value = value.astype(value.dtype.newbyteorder("="))
        if value is None or isinstance(value, str | bytes):
            raise TypeError
        array = value if isinstance(value, Array) else jnp.asarray(value)
    except (TypeError, ValueError) as error:
        hint = "Pass a rectangular array of numbers."
        raise TypeError(f"{name} must be a dense numeric array, got {_describe(value)}. {hint}") from error
    if jnp.issubdtype(array.dtype, jnp.inexact):
        return array
    if not (jnp.issubdtype(array.dtype, jnp.integer) or array.dtype == bool):
        raise TypeError(f"{name} must hold numbers, got dtype {array.dtype}. Pass a real or complex array.")
    return array.astype(jax.dtypes.canonicalize_dtype(np.float64 if array.dtype.itemsize == 8 else np.float32))


def is_sparse(value: Any) -> bool:
    """Whether it is a sparse matrix of JAX's or of SciPy's. SciPy is not imported to find out."""
    return hasattr(value, "todense")


def as_matrix(value: Any, name: str) -> Array:
    array = as_inexact(value, name)
    if array.ndim < 2 or array.shape[-1] != array.shape[-2]:
        hint = "Reshape a number to (1, 1)." if array.ndim == 0 else "Put the matrix in the last two axes."
        raise ValueError(f"{name} must be square, of shape (..., n, n), got shape {array.shape}. {hint}")
    return array


def as_rectangular(value: Any, name: str) -> Array:
    array = as_inexact(value, name)
    if array.ndim < 2:
        raise ValueError(f"{name} must have shape (..., m, n), got shape {array.shape}. Reshape a vector to (m, 1).")
    return array


def widen(array: Array) -> Array:
    """Formats below single precision are computed in float32."""
    return array.astype(np.float32) if jnp.finfo(array.dtype).bits < 32 else array


def as_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(
            f"{name} must be True or False, got {_describe(value)}. "
            "It selects the algorithm, so under jax.jit make it static."
        )
    return bool(value)


def as_whole(value: Any, name: str) -> int:
    try:
        return operator.index(value)
    except TypeError:
        raise TypeError(
            f"{name} must be an integer, got {_describe(value)}. It sets a shape, so under jax.jit make it static."
        ) from None


def as_limit(value: Any, name: str) -> int:
    if not hasattr(value, "__index__") or concrete(value) is None or operator.index(value) < 1:
        raise ValueError(f"{name} must be a positive integer that is not traced, got {value!r}.")
    return operator.index(value)


def as_share(value: Any, name: str, matrices: Array) -> Array:
    """A relative tolerance, for all the matrices or for each, as an array of shape (..., 1, 1) beside them."""
    share, batch = as_inexact(value, name), matrices.shape[:-2]
    known = concrete(value)
    if isinstance(value, bool) or jnp.iscomplexobj(share) or (known is not None and not (known >= 0).all()):
        raise ValueError(f"{name} must be a real number that is not negative, or None, got {value!r}.")
    if common_batch(A=batch, **{name: share.shape}) != batch:
        raise ValueError(
            f"{name} must be one number, or broadcast to A's batch shape {batch}, got shape {share.shape}."
        )
    real = np.float64 if jnp.finfo(matrices.dtype).bits == 64 else np.float32
    return with_rank(share.astype(real), len(batch))[..., None, None]


def concrete(value: Any) -> np.ndarray | None:
    """The numbers in an argument, unless it is traced."""
    if any(isinstance(leaf, private.Tracer) for leaf in jax.tree.leaves(value)):
        return None
    return np.asarray(value)


def check_option(value: Any, name: str, options: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}.")


def check_callable(value: Any, name: str, example: str) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function such as {example}, got {_describe(value)}.")


def common_batch(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The broadcast of the arguments' batch shapes."""
    try:
        return jnp.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} has batch shape {shape}" for name, shape in shapes.items())
        raise ValueError(f"batch shapes must broadcast, but {listed}. Add or match the leading axes.") from None


def common_matrices(matrices: dict[str, Any]) -> list[Array]:
    """Square matrices of one size, promoted to one dtype and broadcast to one shape."""
    arrays = {name: as_matrix(value, name) for name, value in matrices.items()}
    (first, reference), *_ = arrays.items()
    for name, array in arrays.items():
        if array.shape[-1] != reference.shape[-1]:
            raise ValueError(
                f"{name} has shape {array.shape} but {first} has shape {reference.shape}. "
                "The matrices must be of one size."
            )
    alike = promoted({name: (matrices[name], array) for name, array in arrays.items()})
    return [jnp.broadcast_to(array, jnp.broadcast_shapes(*(x.shape for x in alike))) for array in alike]


def promoted(matrices: dict[str, tuple[Any, Array]]) -> list[Array]:
    """The matrices in one dtype, with equally many batch axes. Each is passed both as given and as an array."""
    rank = 2 + len(common_batch(**{name: array.shape[:-2] for name, (_, array) in matrices.items()}))
    given = [value if hasattr(value, "dtype") else array for value, array in matrices.values()]
    with own_settings():
        dtype = as_inexact(np.zeros((), jnp.result_type(*given)), next(iter(matrices))).dtype
    return [with_rank(array.astype(dtype), rank) for _, array in matrices.values()]


def with_rank(array: Array, rank: int) -> Array:
    """Add leading axes of length one."""
    return array if np.ndim(array) == rank else jnp.reshape(array, (1,) * (rank - np.ndim(array)) + np.shape(array))


def _describe(value: Any) -> str:
    if isinstance(value, private.Tracer):
        return "a traced value"
    return type(value).__name__ + (f" of dtype {value.dtype}" if hasattr(value, "dtype") else "")
