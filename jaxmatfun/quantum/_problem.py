"""Check a Hamiltonian and its filling."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatfun._core import checks, dense
from jaxmatfun._core.binding.report import report
from jaxmatfun.quantum import _smearing


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class System:
    """The members of a batch that share one chemical potential: those along its last `axes` axes."""

    weights: Array | None = None
    axes: int = dataclasses.field(default=0, metadata={"static": True})
    # Whether a count is given, and it or the weights are traced, and so may be differentiated.
    filling_may_vary: bool = dataclasses.field(default=False, metadata={"static": True})

    def total(self, x: Array) -> Array:
        """The weighted sum over the members and over the last two axes."""
        return jnp.sum(x if self.weights is None else x * self.weights, self._all_axes, keepdims=True)

    def largest(self, x: Array) -> Array:
        return jnp.max(x, self._all_axes, keepdims=True)

    def smallest(self, x: Array) -> Array:
        return jnp.min(x, self._all_axes, keepdims=True)

    def count(self, chosen: Array) -> Array:
        """The sum over the members and over the last two axes, without the weights."""
        return jnp.sum(chosen, self._all_axes, keepdims=True)

    def weights_like(self, x: Array) -> Array:
        return jnp.ones_like(x) * (1 if self.weights is None else self.weights)

    def without_members(self, x: Array) -> Array:
        return x.reshape(x.shape[: x.ndim - 2 - self.axes])

    @property
    def _all_axes(self) -> tuple[int, ...]:
        return tuple(range(-2 - self.axes, 0))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """A Hamiltonian and its filling, with equally many batch axes. The numbers have shape (..., 1, 1)."""

    h: Array
    overlap: Array | None = None
    cutoff: Array | None = None
    mu: Array | None = None
    n_occupied: Array | None = None
    beta: Array | None = None
    system: System = dataclasses.field(default_factory=System)
    smearing: _smearing.Smearing = dataclasses.field(default_factory=_smearing.FermiDirac)

    @property
    def batch(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*(x.shape[:-2] for x in jax.tree.leaves(self)))

    def report(
        self, function: str | None, rank: int, result: Array, more: dict[str, Any] | None = None, **facts: Any
    ) -> Array:
        """`report`, with these inputs and any more."""
        given: dict[str, Any] = {"H": self.h, "overlap": self.overlap, "overlap_cutoff": self.cutoff}
        given |= {"weights": self.system.weights, "mu": self.mu, "n_occupied": self.n_occupied, "beta": self.beta}
        return report(
            function, rank, result, given | (more or {}), hermitian=("H", "overlap", "fock(guess)", "guess"), **facts
        )


def as_problem(
    H: Any,
    *,
    overlap: Any = None,
    overlap_cutoff: Any = None,
    weights: Any = None,
    mu: Any = None,
    n_occupied: Any = None,
    beta: Any = None,
    smearing: Any = "fermi",
) -> Problem:
    operators = {"H": H} if overlap is None else {"H": H, "overlap": overlap}
    matrices = {name: checks.as_matrix(x, name) for name, x in operators.items()}
    dtype, n = checks.common_matrices(operators)[0].dtype, matrices["H"].shape[-1]
    given = {"mu": mu, "n_occupied": n_occupied, "beta": beta, "overlap_cutoff": overlap_cutoff, "weights": weights}
    real = np.float64 if jnp.finfo(dtype).bits == 64 else np.float32
    numbers = {name: checks.as_inexact(x, name) for name, x in given.items() if x is not None}
    known = {name: value for name in numbers if (value := checks.concrete(given[name])) is not None}
    for name, x in numbers.items():
        if dense.is_complex(x):
            raise TypeError(f"{name} must be real, got dtype {x.dtype}.")
        if name in ("beta", "overlap_cutoff", "weights") and name in known and (known[name] < 0).any():
            hint = " None is zero temperature." if name == "beta" else ""
            raise ValueError(f"{name} must not be negative, got {given[name]}.{hint}")
    if overlap is None and overlap_cutoff is not None:
        raise ValueError("overlap_cutoff needs an overlap. Give one, or leave the cutoff out.")
    if "beta" in known and known["beta"].ndim == 0 and np.isposinf(known["beta"]):
        del numbers["beta"]
    if "n_occupied" in known and (weights is None or "weights" in known):
        _check_count(known["n_occupied"], n, known.get("weights"), zero_temperature="beta" not in numbers)

    shapes = {name: x.shape[:-2] for name, x in matrices.items()}
    members = () if weights is None else _members(numbers["weights"], checks.common_batch(**shapes))
    # A number for each system lacks the members' axes.
    numbers = {
        name: x.astype(real).reshape(x.shape + (1,) * len(members) * (name != "weights")) for name, x in numbers.items()
    }
    rank = len(checks.common_batch(**shapes, **{name: x.shape for name, x in numbers.items()}))
    arrays = {name: checks.with_rank(x.astype(dtype), rank + 2) for name, x in matrices.items()}
    arrays |= {name: checks.with_rank(x, rank)[..., None, None] for name, x in numbers.items()}
    may_vary = n_occupied is not None and any(
        name not in known for name in ("n_occupied", "weights") if name in numbers
    )
    arrays["h"], system = arrays.pop("H"), System(arrays.pop("weights", None), len(members), may_vary)
    cutoff = arrays.pop("overlap_cutoff", None)
    return Problem(cutoff=cutoff, system=system, smearing=_smearing.named(smearing, rank, real), **arrays)


def check_filling(mu: Any, n_occupied: Any) -> None:
    if (mu is None) == (n_occupied is None):
        raise ValueError(f"give exactly one of mu and n_occupied, got {'neither' if mu is None else 'both'}.")


def _members(weights: Array, batch: tuple[int, ...]) -> tuple[int, ...]:
    if weights.ndim > len(batch) or weights.shape != batch[len(batch) - weights.ndim :]:
        raise ValueError(
            f"weights must have the shape of H's last batch axes, but has shape {weights.shape} and H's batch "
            f"is {batch}. Give one weight for each k-point or spin."
        )
    return weights.shape


def _check_count(count: np.ndarray, n: int, weights: np.ndarray | None, *, zero_temperature: bool) -> None:
    most = n if weights is None else n * weights.sum()
    if not ((count >= 0) & (count <= most * (1 + 1e-6 * (weights is not None)))).all():
        raise ValueError(
            f"n_occupied must lie in [0, {most:g}], the number of levels, got {count}. It counts orbitals, not spins."
        )
    if zero_temperature and weights is None and (count != np.round(count)).any():
        raise ValueError(
            f"n_occupied must be whole at zero temperature, got {count}. For a fractional count give beta."
        )
