"""Finite temperature, from one eigendecomposition.

The occupation is 1 / (1 + exp(z)) with z = beta (x - anchor) - shift, so mu = anchor + shift / beta. The
anchor is constant to derivatives. This keeps the digits of mu when cold, and stays finite when hot.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._binding import primitive
from jaxmatfun._binding.known_derivative import with_derivative
from jaxmatfun._binding.partial_rules import scale_derivatives
from jaxmatfun._dense import flow, kernels, waits
from jaxmatfun._functions.traces import trace_of
from jaxmatfun._hermitian.daleckii_krein import DaleckiiKrein
from jaxmatfun._scalar.function import ScalarFunction
from jaxmatfun.quantum._basis import Basis
from jaxmatfun.quantum._levels import Spectrum
from jaxmatfun.quantum._problem import System


class Ensemble(NamedTuple):
    """What the occupations depend on, but for the shift. `spectrum` is None without a diagonalisation."""

    h: Array
    beta: Array
    anchor: Array
    system: System
    basis: Basis
    spectrum: Spectrum | None

    def exponent(self, shift: Array) -> Array:
        # With a shift for each member, a gradient sums numbers across devices, and not matrices.
        shifts = shift + jnp.zeros_like(kernels.trace(self.h), shift.dtype)
        return self.beta * self.from_anchor - shifts * kernels.on_diagonal(self.h.shape[-1])

    @property
    def from_anchor(self) -> Array:
        return self.h - self.anchor * kernels.on_diagonal(self.h.shape[-1])


class Method(NamedTuple):
    """Each takes an ensemble and a shift."""

    density: Callable[[Ensemble, Array], Array]
    response: Callable[[Ensemble, Array, Array], Array]  # also takes the count: D = P (1 - P), over its total trace
    stiffness: Callable[[Ensemble, Array], Array]  # one over that trace


def respond(method: Method, ensemble: Ensemble, count: Array, root: Array) -> Array:
    """The shift, whose value is `root`, with the derivatives that keep the system's trace at `count`."""
    return with_derivative(_KeepingTheCount(method), root, (ensemble, count))


@dataclasses.dataclass(frozen=True)
class _KeepingTheCount:
    method: Method

    def __call__(self, shift: Array, given: tuple[Ensemble, Array], changes: tuple[Any, Any]) -> Array:
        # The trace changes by -tr(D dz), so the shift moves with the mean of the rest of dz, weighted by D.
        (ensemble, count), (moved, more), method = given, changes, self.method
        total, slopes = ensemble.system.total, [jnp.zeros_like(shift)]
        if moved.h is not None or moved.beta is not None:
            w = method.response(ensemble, shift, count)
            slopes += [] if moved.h is None else [ensemble.beta * total((w * moved.h.mT).real)]
            slopes += [] if moved.beta is None else [moved.beta * total((w * ensemble.from_anchor.mT).real)]
        gains = [] if more is None else [more]
        if moved.system.weights is not None:
            p = ensemble.basis.restricted(method.density(ensemble, shift))
            gains.append(-System(moved.system.weights, ensemble.system.axes).total(kernels.diagonal(p).real))
        slopes += [gain * method.stiffness(ensemble, shift) for gain in gains]
        return sum(slopes[1:], slopes[0])


def anchor_for(spectrum: Spectrum, count: Array) -> Array:
    highest, lowest = spectrum.fermi_level(count)
    return jnp.where(highest == -jnp.inf, lowest, jnp.where(lowest == jnp.inf, highest, highest / 2 + lowest / 2))


def fill(ensemble: Ensemble, count: Array) -> Array:
    """The shift at which the trace is `count`, which lies strictly between none and all."""
    assert ensemble.spectrum is not None
    root = _find_shift(*lax.stop_gradient((ensemble.spectrum, ensemble.beta, ensemble.anchor, count)))
    return respond(BY_EIGH, ensemble, count, root)


def _is_deep_in_a_gap(ensemble: Ensemble, shift: Array) -> Array:
    system, z = ensemble.system, _counted_levels(ensemble, shift)
    two_sided = (system.smallest(z) < 0) & (system.smallest(jnp.where(jnp.isinf(z), z, -z)) < 0)
    return two_sided & (system.smallest(jnp.abs(z)) > _negligible(z.dtype))


def _negligible(dtype: Any) -> float:
    """The z from which an occupation is below rounding."""
    return 4 - math.log(kernels.unit_roundoff(dtype))


def entropy(ensemble: Ensemble, shift: Array) -> Array:
    """Of each member."""
    return _spectral(_level_entropy, ensemble, shift, traced=True).real


def _fermi_dirac(ensemble: Ensemble, shift: Array) -> Array:
    if not ensemble.system.filling_may_vary:
        # Deep in a gap the density does not feel the shift, whose k-th derivative can be of size beta^k.
        shift = jnp.where(_is_deep_in_a_gap(ensemble, shift), lax.stop_gradient(shift), shift)
    return _spectral(_occupation, ensemble, shift)


def _response(ensemble: Ensemble, shift: Array, count: Array) -> Array:
    # In a cold gap the holes below and the particles above weigh exactly the same, and normalising each side
    # alone keeps the rounding of mu out.
    system, z = ensemble.system, _counted_levels(ensemble, shift)
    negligible, deep = _negligible(z.dtype), _is_deep_in_a_gap(ensemble, shift)
    sides = jnp.stack([deep, deep]) * jnp.array([-1, 1], z.dtype).reshape(2, *(1,) * deep.ndim)
    distances = jnp.where(sides * z >= 0, jnp.abs(z), jnp.inf)
    depth = system.smallest(distances)
    # Where one level carries all the weight, that is its projector. D's own derivatives hold powers of beta,
    # which would have to cancel against those of its trace.
    cutoff = jnp.where(system.count(distances < depth + 2 * negligible) == 1, depth + negligible, jnp.inf)
    lifted = jax.tree.map(lambda x: x[None], ensemble)
    d = _spectral(_scaled_variance, lifted, shift[None], depth, sides, cutoff)
    holes, particles = d / lifted.system.total(kernels.diagonal(d).real)
    if not system.filling_may_vary:
        return (holes + particles) / 2
    # A change in the filling tips that balance, in proportion to the stiffness. Past its range there is no answer.
    excess, most = count - system.total((z < 0).astype(z.dtype)), jnp.finfo(z.dtype).maxexp / 3
    in_range = kernels.nan_unless(system.smallest(jnp.abs(z)) <= most, z.dtype)
    tilt = scale_derivatives(excess - lax.stop_gradient(excess), in_range) * _stiffness(ensemble, shift, most)
    return (holes + particles + jnp.where(deep, tilt, 0) * (particles - holes)) / 2


def _stiffness(ensemble: Ensemble, shift: Array, deepest: float = np.inf) -> Array:
    depth = ensemble.system.smallest(jnp.abs(_counted_levels(ensemble, shift)))
    variance = _spectral(_scaled_variance, ensemble, shift, depth, 0 * depth, depth + jnp.inf, traced=True)
    return jnp.exp(jnp.minimum(depth, deepest)) / ensemble.system.total(variance.real)


BY_EIGH = Method(_fermi_dirac, _response, _stiffness)


def _occupation(z: Array) -> Array:
    return jax.nn.sigmoid(-z)


def _level_entropy(z: Array) -> Array:
    distance = jnp.where(z < 0, -z, z)
    return jnp.log1p(jnp.exp(-distance)) + distance * jax.nn.sigmoid(-distance)


def _scaled_variance(depth: Array, side: Array, cutoff: Array, z: Array) -> Array:
    """D times exp(depth), as D underflows in a cold gap, on one side of mu or on both. With a finite cutoff, a step."""
    distance = jnp.where(z < 0, -z, z)
    # A member of no weight may have a level that is nearer than `depth`.
    smooth = jnp.exp(jnp.where(distance < depth - 1, 0, depth - distance)) * jax.nn.sigmoid(distance) ** 2
    return jnp.where((side * z >= 0) & (distance < cutoff), jnp.where(cutoff < jnp.inf, 1, smooth), 0)


def levels(ensemble: Ensemble, shift: Array) -> Array:
    """z for each level."""
    assert ensemble.spectrum is not None
    return lax.stop_gradient(ensemble.beta * (ensemble.spectrum.values - ensemble.anchor) - shift)


def _counted_levels(ensemble: Ensemble, shift: Array) -> Array:
    assert ensemble.spectrum is not None
    z = levels(ensemble, shift)
    return jnp.where(ensemble.spectrum.present & (ensemble.system.weights_like(z) > 0), z, jnp.inf)


def _spectral(f: Callable[..., Array], ensemble: Ensemble, shift: Array, *fixed: Array, traced: bool = False) -> Array:
    """f(*fixed, Z). Z has H's eigenvectors and carries all derivatives, so that f's series has one variable.

    But a change in the filling moves the shift by e^depth in a gap, and the rounding of that would swamp the rest
    of Z. It then goes in as a parameter of f, which takes longer to compile.
    """
    assert ensemble.spectrum is not None
    scalar = f
    if ensemble.system.filling_may_vary:
        held = lax.stop_gradient(shift)
        scalar, fixed, shift = _shifted(f), (shift - held, *fixed), held
    algorithm = DaleckiiKrein(ScalarFunction.of(scalar, *[jnp.zeros((), shift.dtype)] * (len(fixed) + 1)))
    arguments = (
        ensemble.exponent(shift),
        (levels(ensemble, shift), ensemble.spectrum.vectors),
        [x[..., 0, 0] for x in fixed],
    )
    if traced and ensemble.basis.kept is None:
        return trace_of(algorithm, *arguments)
    y = primitive.symmetrise(primitive.apply(algorithm, *arguments))
    y = y if f is _occupation else ensemble.basis.restricted(y)
    return kernels.trace(y) if traced else y


@functools.cache
def _shifted(f: Callable[..., Array]) -> Callable[..., Array]:
    return lambda change, *rest: f(*rest[:-1], rest[-1] - change)


def _find_shift(spectrum: Spectrum, beta: Array, anchor: Array, count: Array) -> Array:
    """Bisect on log(particles) - log(holes), which has a slope even where the trace is flat to rounding."""
    system, energies = spectrum.system, beta * (spectrum.values - anchor)
    # Levels count as low if they fill no more than the count. The rest of it is exact, and zero in a gap.
    is_low = spectrum.values < anchor
    at_anchor = spectrum.held(spectrum.values == anchor)
    is_low |= (spectrum.values == anchor) & (2 * (count - spectrum.held(is_low)) > at_anchor)
    rest = count - spectrum.held(is_low)
    rest = jnp.where((jnp.abs(rest) <= spectrum.slack) & (spectrum.held(is_low) > 0), 0, rest)
    counted = spectrum.present & (system.weights_like(energies) > 0)

    def log_total(z: Array, chosen: Array, extra: Array) -> Array:
        logs = jnp.where(chosen & counted, jax.nn.log_sigmoid(z), -jnp.inf)
        peak = jnp.maximum(system.largest(logs), jnp.finfo(z.dtype).min)
        return jnp.logaddexp(
            peak + jnp.log(system.total(jnp.where(logs > -jnp.inf, jnp.exp(logs - peak), 0))), jnp.log(extra.clip(0))
        )

    # At this distance from the anchor, all levels together cannot make up the smallest share that matters.
    lightest = system.smallest(jnp.where(counted, system.weights_like(energies), jnp.inf))
    bound = 2 + jnp.log(spectrum.capacity / jnp.where(rest == 0, lightest, jnp.minimum(jnp.abs(rest), lightest)))

    def search(bits: int) -> Array:
        sections = (np.arange(1, 2**bits) / 2**bits * 2 - 1).astype(bound.dtype).reshape(-1, *(1,) * energies.ndim)

        def narrow(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            shift, width = state
            trials = shift + width * sections
            too_many = log_total(trials - energies, ~is_low, -rest) > log_total(energies - trials, is_low, rest)
            return shift + width * jnp.sum(
                jnp.where(too_many, -1, 1).astype(width.dtype), axis=0
            ) / 2**bits, width / 2**bits

        # The bound is below 2^10, so this ends within a rounding of the shift or of one.
        rounds = -(-(jnp.finfo(energies.dtype).nmant + 9) // bits)
        return flow.fori_loop(0, rounds, narrow, (0 * system.largest(energies + bound), bound))[0]

    return waits.in_sections(search)
