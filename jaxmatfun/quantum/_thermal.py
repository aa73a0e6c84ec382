"""Finite temperature, from one eigendecomposition.

The occupation is a function of z = beta (x - anchor) - shift, so mu = anchor + (shift + the smearing's offset) / beta.
The anchor is constant to derivatives. This keeps the digits of mu when cold, and stays finite when hot.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._algorithms.hermitian.daleckii_krein import DaleckiiKrein
from jaxmatfun._algorithms.scalar.built_in import Fermi
from jaxmatfun._algorithms.scalar.function import ScalarFunction
from jaxmatfun._core import dense
from jaxmatfun._core.binding import primitive
from jaxmatfun._core.binding.known_derivative import with_derivative
from jaxmatfun._core.binding.partial_rules import scale_derivatives
from jaxmatfun._functions.traces import trace_of
from jaxmatfun.quantum._basis import Basis
from jaxmatfun.quantum._levels import Spectrum
from jaxmatfun.quantum._problem import System
from jaxmatfun.quantum._smearing import FermiDirac, Smearing


class Ensemble(NamedTuple):
    """What the occupations depend on, but for the shift. `spectrum` is None without a diagonalisation."""

    h: Array
    beta: Array
    anchor: Array
    system: System
    basis: Basis
    spectrum: Spectrum | None
    smearing: Smearing

    def exponent(self, shift: Array) -> Array:
        # With a shift for each member, a gradient sums numbers across devices, and not matrices.
        shifts = shift + jnp.zeros_like(dense.trace(self.h), shift.dtype)
        return self.beta * self.from_anchor - shifts * dense.on_diagonal(self.h.shape[-1])

    @property
    def from_anchor(self) -> Array:
        return self.h - self.anchor * dense.on_diagonal(self.h.shape[-1])


class Method(NamedTuple):
    """How the density and its response are found. Each of these takes an ensemble and a shift."""

    density: Callable[[Ensemble, Array], Array]
    response: Callable[[Ensemble, Array, Array], Array]  # also takes the count: D = dP / d shift, over its total trace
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
            gains.append(-System(moved.system.weights, ensemble.system.axes).total(dense.diagonal(p).real))
        slopes += [gain * method.stiffness(ensemble, shift) for gain in gains]
        return sum(slopes[1:], slopes[0])


def anchor_for(spectrum: Spectrum, count: Array) -> Array:
    highest, lowest = spectrum.fermi_level(count)
    return jnp.where(highest == -jnp.inf, lowest, jnp.where(lowest == jnp.inf, highest, highest / 2 + lowest / 2))


def depth_of(ensemble: Ensemble, shift: Array) -> Array:
    """|z| for the system's level that is nearest to mu."""
    return ensemble.system.smallest(jnp.abs(_counted_levels(ensemble, shift)))


def _is_deep_in_a_gap(ensemble: Ensemble, shift: Array) -> Array:
    system, smearing, z = ensemble.system, ensemble.smearing, _counted_levels(ensemble, shift)
    two_sided = (system.smallest(z) < 0) & (system.smallest(jnp.where(jnp.isinf(z), z, -z)) < 0)
    return two_sided & (smearing.fall(0, depth_of(ensemble, shift)) > smearing.negligible(z.dtype))


def entropy(ensemble: Ensemble, shift: Array) -> Array:
    """The entropy of each member."""
    return _spectral(_level_entropy, ensemble, shift, traced=True).real


def _density(ensemble: Ensemble, shift: Array) -> Array:
    if not ensemble.system.filling_may_vary:
        # Deep in a gap the density does not feel the shift, whose k-th derivative can be of size beta^k.
        shift = jnp.where(_is_deep_in_a_gap(ensemble, shift), lax.stop_gradient(shift), shift)
    return _spectral(_occupation, ensemble, shift)


def _response(ensemble: Ensemble, shift: Array, count: Array) -> Array:
    # A cold gap has exactly as many holes below it as particles above. So each side is normalised alone, which keeps
    # the rounding of mu out, and then weighs as its rate: the logarithmic derivative of its number in the shift.
    system, smearing, z = ensemble.system, ensemble.smearing, _counted_levels(ensemble, shift)
    deep, is_exponential = _is_deep_in_a_gap(ensemble, shift), isinstance(smearing, FermiDirac)
    sides = jnp.stack([deep, deep]) * jnp.array([-1, 1], z.dtype).reshape(2, *(1,) * deep.ndim)
    distances = jnp.where(sides * z >= 0, jnp.abs(z), jnp.inf)
    depth = system.smallest(distances)
    # Where one level carries all the weight, that is its projector. D's own derivatives hold powers of beta,
    # which would have to cancel against those of its trace.
    is_single = system.count(smearing.fall(depth, distances) < 2 * smearing.negligible(z.dtype)) == 1
    is_single = is_single if is_exponential else jnp.all(is_single, axis=0, keepdims=True)
    beyond = jnp.minimum(system.smallest(jnp.where(distances > depth, distances, jnp.inf)), 2 * depth + 2)
    lifted = jax.tree.map(lambda x: x[None], ensemble)
    d = _spectral(_scaled_slope, lifted, shift[None], depth, sides, jnp.where(is_single, (depth + beyond) / 2, jnp.inf))
    traces = lifted.system.total(dense.diagonal(d).real)
    (holes, particles), rates = d / traces, jnp.ones_like(traces)
    if not is_exponential:
        rates = jnp.where(deep, _rates(lifted, shift, distances, d / traces, traces, is_single), 1)
    weighted = rates[0] * holes + rates[1] * particles
    if system.filling_may_vary:
        # A change in the filling tips that balance, in proportion to the stiffness. Past its range there is no answer.
        excess, most = count - system.total((z < 0).astype(z.dtype)), jnp.finfo(z.dtype).maxexp / 3
        in_range = dense.nan_unless(smearing.fall(0, depth_of(ensemble, shift)) <= most, z.dtype)
        tilt = scale_derivatives(excess - lax.stop_gradient(excess), in_range) * _stiffness(ensemble, shift, most)
        # Rates that follow the traces have been tipped already.
        tilt = tilt if is_exponential else tilt * jnp.where(is_single[0], rates[0] * rates[1], 0)
        weighted += jnp.where(deep, tilt, 0) * (particles - holes)
    return weighted / (rates[0] + rates[1])


def _rates(ensemble: Ensemble, shift: Array, distances: Array, shares: Array, traces: Array, is_single: Array) -> Array:
    """For the two sides of a cold gap: the trace of D over the number of holes or particles.

    For a single level that is a function of its energy alone. Otherwise only the ratio of the two rates is kept right,
    for which the numbers may stand still, as they are equal.
    """
    system, smearing, depth = ensemble.system, ensemble.smearing, ensemble.system.smallest(distances)
    counted = jnp.isfinite(distances)
    scales, far = jnp.exp(-smearing.fall(depth, distances)), jnp.where(counted, distances, depth)
    numbers = system.total(jnp.where(counted, scales, 0) * smearing.scaled_tail(far))
    # Outside a gap the rates are not used, and must only stay finite.
    level = jnp.maximum(jnp.abs(system.total((shares * ensemble.exponent(shift).mT).real)), 2)
    of_one = smearing.scaled_slope(level) / smearing.scaled_tail(level)
    return jnp.where(is_single, of_one, traces / jnp.where(numbers == 0, 1, numbers))


def _stiffness(ensemble: Ensemble, shift: Array, deepest: float = np.inf) -> Array:
    depth = depth_of(ensemble, shift)
    slope = _spectral(_scaled_slope, ensemble, shift, depth, 0 * depth, depth + jnp.inf, traced=True)
    return jnp.exp(jnp.minimum(ensemble.smearing.fall(0, depth), deepest)) / ensemble.system.total(slope.real)


BY_EIGH = Method(_density, _response, _stiffness)


def _occupation(smearing: Smearing, z: Array) -> Array:
    return smearing.occupation(z)


def _level_entropy(smearing: Smearing, z: Array) -> Array:
    return smearing.entropy(z)


def _scaled_slope(smearing: Smearing, depth: Array, side: Array, cutoff: Array, z: Array) -> Array:
    """D on one side of mu or on both, without its fall to `depth`, which may underflow. With a cutoff, a step."""
    distance = jnp.where(z < 0, -z, z)
    fall = smearing.fall(depth, distance)
    # A member of no weight may have a level that is nearer than `depth`.
    smooth = jnp.exp(jnp.where(fall < -1, 0, -fall)) * smearing.scaled_slope(z)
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
    """f(smearing, *fixed, Z). Z has H's eigenvectors and carries all derivatives, so that f's series has one variable.

    But a change in the filling moves the shift by e^depth in a gap, and the rounding of that would swamp the rest
    of Z. It then goes in as a parameter of f, which takes longer to compile.
    """
    assert ensemble.spectrum is not None
    held = lax.stop_gradient(shift) if ensemble.system.filling_may_vary else shift
    numbers, tree = jax.tree.flatten(
        (shift - held if ensemble.system.filling_may_vary else None, ensemble.smearing, fixed)
    )

    def scalar(*arguments: Array) -> Array:
        (change, smearing, fixed), z = jax.tree.unflatten(tree, arguments[:-1]), arguments[-1]
        return f(smearing, *fixed, z if change is None else z - change)

    if f is _occupation and isinstance(ensemble.smearing, FermiDirac) and not numbers:
        algorithm = DaleckiiKrein(ScalarFunction.built_in(Fermi(), shift.dtype))
    else:
        algorithm = DaleckiiKrein(ScalarFunction.of(scalar, *[jnp.zeros((), shift.dtype)] * (len(numbers) + 1)))
    frozen, parameters = (levels(ensemble, held), ensemble.spectrum.vectors), [x[..., 0, 0] for x in numbers]
    if traced and ensemble.basis.kept is None:
        return trace_of(algorithm, ensemble.exponent(held), frozen, parameters)
    y = primitive.apply(algorithm, ensemble.exponent(held), frozen, parameters)
    y = y if ensemble.spectrum.vectors is None else primitive.symmetrise(y)
    y = y if f is _occupation else ensemble.basis.restricted(y)
    return dense.trace(y) if traced else y
