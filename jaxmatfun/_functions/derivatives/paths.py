"""Checks on a path A(x) that is given by its partial derivatives."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxmatfun._core import checks
from jaxmatfun._core.block_rows.table import Index

Derivatives = Mapping[Index, ArrayLike]


def as_multi_index(value: Any, name: str) -> Index:
    try:
        index = tuple(map(operator.index, value))
    except TypeError:
        raise TypeError(f"{name} must be a tuple of integers, such as (2, 1) or (3,), got {value!r}.") from None
    if any(degree < 0 for degree in index):
        raise ValueError(f"{name} must have no negative entries, got {index}.")
    return index


def as_path(derivatives: Derivatives, alpha: Sequence[int]) -> tuple[dict[Index, Array], Index]:
    """Those derivatives that the alpha-th depends on, in one dtype and shape, the base point first."""
    alpha = as_multi_index(alpha, "alpha")
    if not isinstance(derivatives, Mapping):
        raise TypeError(
            f"derivatives must map multi-indices to matrices, as in {{(0,): A, (1,): dA}}, "
            f"got {type(derivatives).__name__}."
        )
    given = {as_multi_index(key, "each key of derivatives"): matrix for key, matrix in derivatives.items()}
    for index in given:
        if len(index) != len(alpha):
            raise ValueError(
                f"multi-indices must be of equal length, but derivatives has {index} and alpha is {alpha}. "
                "Give each one entry per variable."
            )
    if (origin := (0,) * len(alpha)) not in given:
        raise ValueError(f"derivatives must hold the base point A under the key {origin}, got keys {list(given)}.")
    indices = sorted(given)
    matrices = checks.common_matrices({f"derivatives[{index}]": given[index] for index in indices})
    return {i: m for i, m in zip(indices, matrices, strict=True) if all(map(operator.le, i, alpha))}, alpha


def variables(alpha: Index) -> list[int]:
    """The variable of each differentiation: (2, 1) gives [0, 0, 1]."""
    return [v for v, degree in enumerate(alpha) for _ in range(degree)]


def differentiate(path: Mapping[Index, Array], v: int) -> dict[Index, Array]:
    """The derivatives of the path's derivative in variable v."""
    return {(*i[:v], i[v] - 1, *i[v + 1 :]): matrix for i, matrix in path.items() if i[v]}
