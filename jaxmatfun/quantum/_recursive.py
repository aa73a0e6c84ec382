"""The Fermi operator by recursion on block rows, with no diagonalisation."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._algorithms.general.iterations.convergence import polish
from jaxmatfun._algorithms.general.squaring.tangent import Tangent
from jaxmatfun._core import dense, loops
from jaxmatfun._core.binding import primitive
from jaxmatfun._core.block_rows.block_row import BlockRow, where
from jaxmatfun.quantum._basis import Basis
from jaxmatfun.quantum._problem import Problem, System
from jaxmatfun.quantum._thermal import Ensemble, Method, respond

# The most steps of a recursion. A gap at rounding level takes about 150, so this only bounds the loops.
_MOST_STEPS = 400
# Once tr(X - X^2) is this small, every level is plainly on its side.
_SEPARATED = 0.1
# If rounding errors have grown to this share of the occupations, they may have opened the gap.
_NOISE_SHARE = 1 / 32
# The two trial counts lie this far on either side of the wanted one.
_COUNT_OFFSET = 0.01
_TANH = Tangent(hyperbolic=True, real_spectrum=True)


@dataclasses.dataclass(frozen=True)
class SpectralProjection:
    """Niklasson's SP2: X^2 or 2X - X^2 at each step, then McWeeny steps. The target is a count, or else mu."""

    by_count: bool
    axes: int  # of the members that share the count

    def __call__(self, h: BlockRow, target: Array, size: Array, weights: Array | None = None) -> BlockRow:
        """`size` is the number of each member's levels that can be filled: the lowest."""
        system = System(weights, self.axes if self.by_count else 0)
        low, high = _gershgorin(h.base, system)
        capacity, lightest = (
            system.total(size),
            system.smallest(jnp.where(system.weights_like(size) > 0, system.weights_like(size), jnp.inf)),
        )
        middle = (low + high) / 2 if self.by_count else target
        half_width = 1.01 * jnp.maximum(high - middle, middle - low) + jnp.zeros_like(target)
        u = dense.product_roundoff(h.dtype)
        half_width = jnp.maximum(half_width, 4 * u * jnp.abs(middle))
        half_width = jnp.where(half_width == 0, 1, half_width)
        x = (h.shift(-middle) * (-0.5 / half_width)).shift(0.5).filled()

        def advance(state: tuple[BlockRow, Array, Array, Array, int]) -> tuple[BlockRow, Array, Array, Array, int]:
            x, fermi_level, noise, running, count = state
            square = x @ x
            trace, spread = system.total(_trace(x.base)), system.count(_trace(x.base) - _trace(square.base))
            lower = trace > target if self.by_count else fermi_level > 0.5
            separated = (spread < _SEPARATED) & (jnp.abs(trace - target) < lightest / 2 if self.by_count else True)
            running &= ~separated & (noise < _NOISE_SHARE)
            if self.by_count:
                # The mean of the levels that are still undecided.
                undecided = system.count((x.base * (x.base - square.base).conj()).real)
                fermi_level = jnp.clip(undecided / jnp.maximum(spread, u), 0, 1)
            noise = jnp.where(running, (noise + u) * 2 * jnp.where(lower, fermi_level, 1 - fermi_level), noise)
            fermi_level = jnp.where(lower, fermi_level**2, fermi_level * (2 - fermi_level))
            return where(running, where(lower, square, 2 * x - square), x), fermi_level, noise, running, count + 1

        noise = u * (1 + jnp.abs(middle) / half_width)
        # With no level or all of them to fill, there is no gap to find.
        is_full = (jnp.abs(target - capacity) <= 16 * u * capacity) & (capacity == system.total(h.n + 0 * size))
        trivial = ((target == 0) | is_full) if self.by_count else (target < low) | (target > high)
        x = where(trivial, x.identity() * (target > (0 if self.by_count else high)), x).filled()
        noise = jnp.where(trivial, 0, noise)
        state = x, jnp.full_like(half_width, 0.5), noise + 0 * half_width, jnp.ones(half_width.shape, bool), 0
        x, _, noise, running, _ = loops.while_loop(lambda s: jnp.any(s[3]) & (s[4] < _MOST_STEPS), advance, state)
        x, _, converged = polish(x, _mcweeny, jnp.isfinite(_trace(x.base)) & ~running & (noise < _NOISE_SHARE))
        if self.by_count:
            filled = jnp.round(_trace(x.base))
            converged &= (jnp.abs(system.total(filled) - target) <= 16 * u * capacity) & (
                system.largest(filled - size) <= 0
            )
        return x * dense.nan_unless(converged & jnp.isfinite(half_width), h.dtype)


def _mcweeny(x: BlockRow) -> tuple[BlockRow, Array]:
    residual = x @ x - x
    return x + residual - 2 * (x @ residual), dense.frobenius_norm(residual.base)


def occupied_projector(h: Array, problem: Problem, basis: Basis) -> Array:
    by_count, system = problem.n_occupied is not None, problem.system
    target: Any = problem.n_occupied if by_count else problem.mu
    frozen = [target, basis.size(h), *([system.weights] if by_count and system.weights is not None else [])]
    return primitive.symmetrise(primitive.apply(SpectralProjection(by_count, system.axes), h, frozen))


def fill(anchored: Callable[[Array], Ensemble], count: Array) -> tuple[Ensemble, Array]:
    """The ensemble and the shift at which the trace is `count`, which lies strictly between none and all."""
    anchor, root = _find_level(*lax.stop_gradient((anchored(0 * count), count)))
    return anchored(anchor), respond(BY_RECURSION, anchored(anchor), count, root)


def _fermi_dirac(ensemble: Ensemble, shift: Array) -> Array:
    """The implicit recursion X <- X^2 / (X^2 + (I - X)^2), which doubles beta. In I - 2X it doubles tanh's angle."""
    tangent = primitive.apply(_TANH, ensemble.exponent(shift) / 2)
    return primitive.symmetrise((dense.on_diagonal(tangent.shape[-1]) - tangent) / 2)


def _variance(ensemble: Ensemble, shift: Array) -> tuple[Array, Array, Array]:
    """D, its total trace or one, and whether that is more than rounding. In a cold gap the density does not feel mu."""
    p = _fermi_dirac(ensemble, shift)
    d = ensemble.basis.restricted(p - dense.matmul(p, p))
    trace = ensemble.system.total(_trace(d))
    felt = trace > _trace_noise(ensemble)
    return d, jnp.where(felt, trace, 1), felt


def _response(ensemble: Ensemble, shift: Array, _count: Array) -> Array:
    d, trace, felt = _variance(ensemble, shift)
    return jnp.where(felt, d / trace, 0)


def _stiffness(ensemble: Ensemble, shift: Array) -> Array:
    """One over the slope of the count in the shift. Zero where that response comes from Gibbs states instead."""
    return jnp.where(is_dilute(ensemble, shift), 0, 1 / _variance(ensemble, shift)[1])


def is_dilute(ensemble: Ensemble, shift: Array) -> Array:
    """Whether particles and holes are so few that Gibbs states describe them better than the recursion does.

    Gibbs states err by the occupations, and the recursion by rounding over the occupations. The two errors meet at half
    of the digits.
    """
    _, trace, felt = _variance(ensemble, shift)
    return ~felt | (trace < dense.product_roundoff(trace.dtype) ** 0.5)


BY_RECURSION = Method(_fermi_dirac, _response, _stiffness)


def _find_level(ensemble: Ensemble, count: Array) -> tuple[Array, Array]:
    # In a cold gap every mu gives the right trace, but only the true one keeps the derivatives right.
    # It lies midway between the mu for a little less and the mu for a little more.
    h, beta, system = ensemble.h, ensemble.beta, ensemble.system
    capacity, (low, high) = system.total(ensemble.basis.size(h)), _gershgorin(h, system)
    weights = system.weights_like(_trace(h))
    offset = jnp.minimum(
        _COUNT_OFFSET * system.smallest(jnp.where(weights > 0, weights, jnp.inf)),
        jnp.minimum(count, capacity - count) / 2,
    )
    width = beta * (high - low) / 2 + jnp.log(capacity / offset)
    centre = (low + high) / 2 + jnp.zeros_like(width)

    def solve(anchor: Array, target: Array, width: Array, tolerance: Array) -> Array:
        def trace_and_slope(shift: Array) -> tuple[Array, Array]:
            t = primitive.apply(_TANH, ensemble._replace(anchor=anchor).exponent(shift) / 2)
            t = ensemble.basis.restricted(t)
            return (capacity - system.total(_trace(t))) / 2 - target, (
                capacity - system.total(dense.squared_modulus(t))
            ) / 4

        return _rising_root(trace_and_slope, width, tolerance)

    under, over = solve(centre, jnp.stack([count - offset, count + offset]), jnp.stack([width, width]), offset / 1000)
    middle = (under + over) / 2
    # Cold, the anchor takes the bulk of mu, which leaves the shift its digits.
    moves = beta * (high - low) > 1
    anchor = jnp.where(moves, centre + middle / jnp.where(moves, beta, 1), centre)
    rest = jnp.where(moves, 0, middle)
    return anchor, solve(anchor, count, (over - under) / 2 + 1 + jnp.abs(rest), _trace_noise(ensemble) / 4)


def _rising_root(function: Callable[[Array], tuple[Array, Array]], width: Array, tolerance: Array | float) -> Array:
    """Newton's method from zero, kept inside ±width by bisection. NaN if it fails."""

    def advance(state: tuple[Array, Array, Array, Array, int]) -> tuple[Array, Array, Array, Array, int]:
        x, low, high, running, count = state
        value, slope = function(x)
        low, high = jnp.where(value < 0, x, low), jnp.where(value > 0, x, high)
        newton = x - value / slope
        # In an exponential tail Newton creeps, so every third step bisects.
        trusted = (low < newton) & (newton < high) & (count % 3 != 2)
        new = jnp.where(trusted, newton, (low + high) / 2)
        resolution = 4 * dense.unit_roundoff(x.dtype) * (1 + jnp.abs(x))
        running &= (jnp.abs(value) > tolerance) & (high - low > resolution)
        return jnp.where(running, new, x + 0 * value), low, high, running, count + 1

    state = jnp.zeros_like(width), -width, width, jnp.ones_like(width, bool), 0
    x, _, _, running, _ = loops.while_loop(lambda s: jnp.any(s[3]) & (s[4] < _MOST_STEPS), advance, state)
    return x * dense.nan_unless(~running, x.dtype)


def _gershgorin(h: Array, system: System) -> tuple[Array, Array]:
    centres = dense.diagonal(h).real
    radii = jnp.sum(jnp.where(dense.on_diagonal(h.shape[-1]), 0, jnp.abs(h)), axis=-1, keepdims=True)
    return system.smallest(centres - radii), system.largest(centres + radii)


def _trace(a: Array) -> Array:
    return dense.trace(a.real)


def _trace_noise(ensemble: Ensemble) -> Array:
    return (
        16
        * dense.product_roundoff(ensemble.h.dtype)
        * lax.stop_gradient(ensemble.system.total(ensemble.basis.size(ensemble.h)))
    )
