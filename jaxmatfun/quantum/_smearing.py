"""How a level is filled at finite temperature, as a function of z = β (ε − μ) + offset.

Far from μ, a level is empty or full but for a tail. That tail underflows in a cold gap, where it still decides where μ
lies. So each smearing gives its tail and its slope over exp(-fall(0, |z|)), and callers add the exponent themselves.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatfun._core import checks, dense

SMEARINGS = ("fermi", "gaussian", "cold", "methfessel-paxton")

_ROOT_PI = math.sqrt(math.pi)
# exp(z²) erfc(z) is the integral of z exp(-t²) / (π (z² + t²)) over t. With this step the midpoint rule errs by
# exp(-π² / step²) = 7e-18, once the poles that are nearer than π / step are accounted for.
_STEP = 0.5
# The nodes of that rule. A thirteenth would have a weight below its error.
_NODES = (np.arange(12) + 0.5) * _STEP
# A Gaussian tail is negligible once z² is this many times the logarithm of 1 / u. Each derivative gains a factor of 2z,
# and the margin covers three of them.
_GAUSSIAN_MARGIN = 1.4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FermiDirac:
    """The occupation 1 / (1 + exp(z))."""

    @property
    def offset(self) -> int:
        return 0

    def occupation(self, z: Array) -> Array:
        return jax.nn.sigmoid(-z)

    def entropy(self, z: Array) -> Array:
        distance = jnp.where(z < 0, -z, z)
        return jnp.log1p(jnp.exp(-distance)) + distance * jax.nn.sigmoid(-distance)

    def grand_potential(self, z: Array) -> Array:
        """A level's grand potential, times β."""
        return -jax.nn.softplus(-z)

    def fall(self, near: Array | int, far: Array) -> Array:
        """The logarithm of the factor by which a tail falls between these two values of |z|."""
        return far - near

    def scaled_tail(self, z: Array) -> Array:
        """The occupation, less one below zero."""
        return jnp.where(z < 0, -1, 1) * jax.nn.sigmoid(jnp.abs(z))

    def scaled_slope(self, z: Array) -> Array:
        """Minus the occupation's derivative."""
        return jax.nn.sigmoid(jnp.where(z < 0, -z, z)) ** 2

    def negligible(self, dtype: Any) -> float:
        """The fall after which a tail is below rounding."""
        return 4 - math.log(dense.unit_roundoff(dtype))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Gaussian:
    """The occupation erfc(z) / 2 + (offset + tilt z) exp(-z²) / √π, with the methods of `FermiDirac`.

    Marzari and Vanderbilt's cold smearing has an offset of 1 / √2. Methfessel and Paxton's has a tilt of -1/2.
    """

    cold_offset: Array | None = None  # of each system
    tilt: float = dataclasses.field(default=0.0, metadata={"static": True})

    @property
    def offset(self) -> Array | int:
        return 0 if self.cold_offset is None else self.cold_offset

    @property
    def is_monotonic(self) -> bool:
        return self.cold_offset is None and not self.tilt

    def occupation(self, z: Array) -> Array:
        plain = lax.erfc(z) / 2
        return plain if self.is_monotonic else plain + self._correction(z) * jnp.exp(-z * z)

    def entropy(self, z: Array) -> Array:
        return (((1 + self.tilt) / 2 - self.offset**2) / _ROOT_PI + z * self._correction(z)) * jnp.exp(-z * z)

    def grand_potential(self, z: Array) -> Array:
        return (z - self.offset) * ((z < 0) + self.scaled_tail(z) * jnp.exp(-z * z)) - self.entropy(z)

    def fall(self, near: Array | int, far: Array) -> Array:
        return (far - near) * (far + near)

    def scaled_tail(self, z: Array) -> Array:
        # XLA's erfc would underflow, and takes several times as long to compile.
        distance = jnp.maximum(jnp.where(z < 0, -z, z), dense.unit_roundoff(z.dtype) ** 2)
        near, squares = jnp.minimum(distance, math.pi / _STEP), (_NODES**2).astype(z.dtype).reshape(-1, *(1,) * z.ndim)
        poles = jnp.exp(near * near) / (1 + jnp.exp(2 * math.pi / _STEP * near))
        terms = (_STEP / math.pi * np.exp(-squares)) / (distance + squares / distance)
        plain = jnp.sum(terms, axis=0) + jnp.where(distance < math.pi / _STEP, poles, 0)
        return jnp.where(z < 0, -plain, plain) + self._correction(z)

    def scaled_slope(self, z: Array) -> Array:
        return (1 - self.tilt) / _ROOT_PI + 2 * z * self._correction(z)

    def negligible(self, dtype: Any) -> float:
        return _GAUSSIAN_MARGIN * FermiDirac().negligible(dtype)

    def _correction(self, z: Array) -> Array | float:
        return (self.offset + (self.tilt * z if self.tilt else 0)) / _ROOT_PI


Smearing = FermiDirac | Gaussian


def named(name: Any, rank: int, real: Any) -> Smearing:
    """The smearing of this name, for a problem with this many batch axes and this real dtype."""
    checks.check_option(name, "smearing", SMEARINGS)
    if name == "cold":
        return Gaussian(jnp.full((1,) * (rank + 2), math.sqrt(0.5), real))
    return FermiDirac() if name == "fermi" else Gaussian(tilt=0.0 if name == "gaussian" else -0.5)
