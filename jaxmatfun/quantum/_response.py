"""The response of the density to perturbations that oscillate."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmatfun._core import checks, dense, rare
from jaxmatfun._core.binding import placement
from jaxmatfun._core.binding.known_derivative import constant
from jaxmatfun._core.binding.linear import transposable
from jaxmatfun._core.binding.partial_rules import scale_derivatives
from jaxmatfun._core.block_rows.table import MAX_ORDER
from jaxmatfun._core.settings import own_settings, under_own_settings
from jaxmatfun._core.tracing.mixed_products import in_real_arithmetic
from jaxmatfun._core.tracing.reverse_rules import in_both_modes
from jaxmatfun._core.tracing.traced import Traced, jit_if_reusable, trace
from jaxmatfun.quantum._basis import Basis
from jaxmatfun.quantum._coupling import Coupling, Fock
from jaxmatfun.quantum._evolution import Interaction, evolve, sums_of
from jaxmatfun.quantum._filling import Filling
from jaxmatfun.quantum._frame import Frame
from jaxmatfun.quantum._groups import find_groups
from jaxmatfun.quantum._problem import Problem, as_problem, check_filling
from jaxmatfun.quantum._static import static_response


def response(
    H: ArrayLike,
    perturbations: Sequence[ArrayLike],
    frequencies: Sequence[ArrayLike],
    *,
    fock: Callable[[Array], Array] | None = None,
    mu: ArrayLike | None = None,
    n_occupied: ArrayLike | None = None,
    beta: ArrayLike | None = None,
    overlap: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    overlap_cutoff: ArrayLike | None = None,
    smearing: str = "fermi",
    observable: ArrayLike | None = None,
) -> Array:
    """The density's response to H + Σ εⱼ Vⱼ exp(−iωⱼt): its mixed derivative in all εⱼ, without exp(−i Σ ωⱼ t).

    The polarizability of each spin is −tr(V `response(H, [V], [ω], …)`). The result is differentiable at any order in
    every argument, also at degenerate levels. A spectrum shares one eigendecomposition.

    At finite temperature, a frequency leaves the occupations no time to change, however small it is. Where all
    frequencies are zero they do change, and the result is the static derivative of `density_matrix`.

    Args:
        H: Shape (..., n, n). With `fock`, it is the converged Fock matrix.
        perturbations: The k matrices Vⱼ, each of shape (..., n, n). They need not be Hermitian.
        frequencies: The k frequencies ωⱼ. Each is a number, or an array that broadcasts with all batch axes, those of
            `weights` too. A positive imaginary part is a broadening.
        fock: As for `self_consistent_density`, which makes the response self-consistent. It gets complex Hermitian
            densities in the batch shape of H and its filling, and is mapped over any further axes.
        mu, n_occupied, beta, overlap, weights, overlap_cutoff, smearing: As for `density_matrix`.
        observable: A matrix O, for which to return tr(O P) in place of the response P. At first order without `fock`,
            each frequency then costs n² operations instead of n³.

    Returns:
        Shape (..., n, n), with all batch axes broadcast, or (...) with an `observable`. It is real if all input is.

    NaN:
        As for `density_matrix`. At a resonance of a frequency or of a sum of several, or if the iteration with `fock`
        does not converge. While levels are filled in part, also if some frequencies add up to zero but not all are
        zero. At finite temperature the static response has no derivative in the frequencies.

    Method:
        Time-dependent perturbation theory in H's eigenbasis, one linear solve for each order. With `fock`, that solve
        preconditions a Krylov method.

    The polarizability of two levels a distance 2 apart, which is 4 / (4 − ω²):

    >>> H, V = jnp.array([[0.0, -1], [-1, 0]]), jnp.array([[1.0, 0], [0, -1]])
    >>> print(-quantum.response(H, [V], [jnp.array([0, 1, 3])], n_occupied=1, observable=V))
    [ 1.      1.3333 -0.8   ]
    """
    check_filling(mu, n_occupied)
    problem = as_problem(
        H,
        overlap=overlap,
        overlap_cutoff=overlap_cutoff,
        weights=weights,
        mu=mu,
        n_occupied=n_occupied,
        beta=beta,
        smearing=smearing,
    )
    with own_settings():
        problem, drive, dtype = _checked(problem, perturbations, frequencies, observable)
        systems = problem.batch + problem.h.shape[-2:]
        traced = None
        if fock is not None:
            traced, dtype = _traced(fock, problem, systems, dtype)
        batch = jnp.broadcast_shapes(systems, *(x.shape for x in jax.tree.leaves(drive)))[:-2]
        shape = batch + systems[-2:] * (observable is None)
        if 0 in batch + systems:
            return jnp.zeros(shape, dtype)
        problem, drive = jax.tree.map(lambda x: checks.with_rank(x, len(batch) + 2), (problem, drive))
    known = [checks.concrete(omega) for omega in frequencies]
    may_be_static = problem.beta is not None and all(omega is None or (omega == 0).any() for omega in known)
    options = {"may_be_static": may_be_static, "is_real": not jnp.issubdtype(dtype, jnp.complexfloating)}
    found = _alone(problem, drive, **options) if traced is None else _coupled(traced, problem, drive, **options)
    return found.reshape(shape).astype(dtype)


class _Drive(NamedTuple):
    """The numbers have shape (..., 1, 1)."""

    perturbations: list[Array]
    frequencies: list[Array]
    observable: Array | None


def _checked(problem: Problem, perturbations: Any, frequencies: Any, observable: Any) -> tuple[Problem, _Drive, Any]:
    """The input in one precision, and the result's dtype. A real H stays real, as its eigendecomposition then is."""
    for name, given, example in (("perturbations", perturbations, "[V]"), ("frequencies", frequencies, "[omega]")):
        if not isinstance(given, list | tuple):
            raise TypeError(
                f"{name} must be a list with one entry for each order, such as {example}, got {type(given).__name__}."
            )
    if len(perturbations) != len(frequencies) or not 1 <= len(frequencies) <= MAX_ORDER:
        raise ValueError(
            f"give 1 to {MAX_ORDER} perturbations and as many frequencies, "
            f"got {len(perturbations)} and {len(frequencies)}. For a spectrum, make a frequency an array."
        )
    given = {f"perturbations[{j}]": v for j, v in enumerate(perturbations)}
    given |= {} if observable is None else {"observable": observable}
    matrices = {name: checks.as_matrix(x, name) for name, x in given.items()}
    numbers = {
        f"frequencies[{j}]": checks.as_inexact(omega, f"frequencies[{j}]") for j, omega in enumerate(frequencies)
    }
    shapes = {name: x.shape[:-2] for name, x in matrices.items()} | {name: x.shape for name, x in numbers.items()}
    checks.common_batch(H=problem.batch, **shapes)
    dtype = checks.common_matrices({"H": problem.h, **given})[0].dtype
    real = np.float64 if jnp.finfo(dtype).bits == 64 else np.float32

    def alike(x: Array) -> Array:
        return x.astype(np.result_type(real, np.complex64) if dense.is_complex(x) else real)

    problem, (operators, omegas) = jax.tree.map(alike, (problem, (list(matrices.values()), list(numbers.values()))))
    drive = _Drive(
        operators[: len(omegas)], [x[..., None, None] for x in omegas], None if observable is None else operators[-1]
    )
    return problem, drive, jnp.result_type(dtype, *(omega.dtype for omega in omegas if dense.is_complex(omega)))


def _traced(fock: Any, problem: Problem, shape: tuple[int, ...], dtype: Any) -> tuple[Fock, Any]:
    """The traced `fock`, and the result's dtype, which is complex if `fock` makes a real density so."""
    checks.check_callable(fock, "fock", "lambda P: H + U * jnp.diag(jnp.diag(P))")
    density = placement.whole(jnp.broadcast_to(problem.h, shape))
    (matrix,) = trace(lambda p: checks.as_matrix(fock(p), "fock(P)"), density, "fock").out_avals
    if matrix.shape[-1] != shape[-1] or checks.common_batch(H=shape[:-2], fock=matrix.shape[:-2]) != shape[:-2]:
        raise ValueError(f"fock must keep the shape of its argument, but maps shape {shape} to {matrix.shape}.")
    example = placement.varying_with(dense.to_complex(density), (matrix, problem))
    try:
        code = trace(lambda p: placement.whole(jnp.asarray(fock(p))), example, "fock")
    except TypeError as error:
        raise TypeError(
            f"fock must accept a complex Hermitian density, but raised: {error} Take .real of the charges."
        ) from error
    dtype = jnp.result_type(dtype, np.complex64) if dense.is_complex(matrix) else dtype
    return Fock(Traced.of(in_both_modes(in_real_arithmetic(code))), shape), dtype


@functools.partial(jax.jit, static_argnames=("may_be_static", "is_real"))
@under_own_settings
@placement.automatic
def _alone(problem: Problem, drive: _Drive, **options: bool) -> Array:
    return _respond(None, problem, drive, **options)


@jit_if_reusable("may_be_static", "is_real")
@under_own_settings
def _coupled(fock: Fock, problem: Problem, drive: _Drive, **options: bool) -> Array:
    problem, drive = jax.tree.map(placement.whole, (problem, drive))
    return _respond(dataclasses.replace(fock, code=fock.code.with_own_references()), problem, drive, **options)


def _respond(fock: Fock | None, problem: Problem, drive: _Drive, *, may_be_static: bool, is_real: bool) -> Array:
    # Inside `shard_map`, JAX makes all that a linear solve closes over vary alike.
    everything = fock, problem, drive
    problem, drive = jax.tree.map(lambda x: placement.varying_with(x, everything), (problem, drive))

    filling = Filling.of(problem, Basis.of(problem))
    interaction, valid = _interaction(fock, filling, is_real=is_real)

    def linear(*perturbations: Array) -> Array:
        moving = drive._replace(perturbations=list(perturbations))
        if may_be_static:
            found = _static_or_not(filling, moving, interaction, is_real=is_real)
        else:
            found = _at_frequencies(filling, moving, interaction, is_real=is_real)
        return found * dense.nan_unless(valid, found.dtype)

    found = transposable(linear, *drive.perturbations, one_at_a_time=True)
    more = {"a perturbation": drive.perturbations, "a frequency": drive.frequencies, "observable": drive.observable}
    more["_turns_complex"] = None if isinstance(valid, bool) else ~checks.with_rank(valid, found.ndim)
    return problem.report("response", found.ndim - 2, found, more)


def _interaction(fock: Fock | None, filling: Filling, *, is_real: bool) -> tuple[Interaction | None, Array | bool]:
    """The interaction that `fock` gives, and whether the result fits the dtype that it will be given."""
    if fock is None:
        return None, True
    problem, basis = filling.problem, filling.basis
    density = jnp.broadcast_to(basis.density_out(filling.density()), problem.batch + filling.h.shape[-2:])
    coupling = Coupling.of(fock, placement.varying_with(density, fock), is_real=is_real)
    groups = find_groups(constant(fock), lax.stop_gradient(coupling.density), problem.system.axes)
    groups, growth = jax.tree.map(lambda x: placement.varying_with(jnp.asarray(x), density), (groups, basis.growth))
    return Interaction(coupling, groups, growth), coupling.keeps_real() if is_real else True


def _at_frequencies(filling: Filling, drive: _Drive, interaction: Interaction | None, *, is_real: bool) -> Array:
    sums = sums_of(drive.frequencies)
    slowest = functools.reduce(jnp.minimum, (jnp.min(jnp.abs(lax.stop_gradient(omega)), axis=0) for omega in sums))
    frame = Frame.of(filling, slowest)
    perturbations = placement.stack(jnp.broadcast_arrays(*drive.perturbations))
    # A complex Fock matrix can make the response complex where nothing else does.
    perturbations = perturbations if is_real or interaction is None else dense.to_complex(perturbations)
    p = evolve(frame, perturbations, sums, interaction)
    if len(sums) > 1:
        # A sum of k numbers errs by k roundings of them.
        u, sizes = len(sums) * dense.unit_roundoff(slowest.dtype), sums_of(list(map(jnp.abs, drive.frequencies)))
        vanishes = (jnp.any(jnp.abs(omega) <= u * size, axis=0) for omega, size in zip(sums, sizes, strict=True))
        p *= dense.nan_unless(frame.is_cold | ~functools.reduce(operator.or_, vanishes), p.dtype)
    return frame.density_out(p) if drive.observable is None else dense.total(frame.operator_in(drive.observable).mT * p)


def _static_or_not(filling: Filling, drive: _Drive, interaction: Interaction | None, *, is_real: bool) -> Array:
    assert filling.spectrum is not None
    is_static = functools.reduce(operator.and_, (omega == 0 for omega in drive.frequencies))
    # The static members sit out the other route, with no perturbation and a frequency that lies beyond every gap.
    beyond = 4 * filling.problem.system.largest(jnp.abs(filling.spectrum.values))
    frequencies = [jnp.where(is_static, jnp.where(beyond > 0, beyond, 1), omega) for omega in drive.frequencies]
    perturbations = drive.perturbations
    if interaction is not None:
        perturbations = [jnp.where(is_static, 0, v) for v in perturbations]
    found = _at_frequencies(filling, _Drive(perturbations, frequencies, drive.observable), interaction, is_real=is_real)

    def with_static() -> Array:
        p = static_response(filling, drive.perturbations, interaction, is_real=is_real)
        p = p if drive.observable is None else dense.total(drive.observable.mT * p)
        moved = sum((omega - lax.stop_gradient(omega) for omega in drive.frequencies), jnp.zeros((), found.dtype))
        no_slope = scale_derivatives(moved, jnp.where(is_static, jnp.nan, 0).astype(beyond.dtype))
        return jnp.where(is_static, p + no_slope, found)

    return rare.branch(is_static, with_static, found)
