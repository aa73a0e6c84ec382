"""An analytic function of a general matrix, by the method that suits the platform."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._binding.algorithm import Parameters
from jaxmatfun._dense import kernels, pseudospectrum
from jaxmatfun._dense.schur import schur_form
from jaxmatfun._general import trust
from jaxmatfun._general.contour import contour_integral
from jaxmatfun._general.parlett import applies, schur_parlett
from jaxmatfun._general.rescaling import Rescaling
from jaxmatfun._rows.row import Row
from jaxmatfun._scalar.function import ScalarFunction

METHODS = ("auto", "schur", "contour")
Factors = tuple[Array, Array, Array]


def factorise(a: Array) -> Factors:
    """T, Q, and how far rounding may have moved each eigenvalue."""
    form = schur_form(a)
    return form.t, form.q, pseudospectrum.levels(a, form)


def factorise_where_fast(a: Array) -> Factors:
    unused = jnp.zeros_like(kernels.to_complex(a))
    return lax.platform_dependent(a, cpu=factorise, default=lambda _: (unused, unused, unused.real[..., :1]))


@dataclasses.dataclass(frozen=True)
class Analytic:
    """`f` takes complex arguments. The frozen arrays are the factors, unless the method is "contour"."""

    f: ScalarFunction
    method: str

    def expand(self, x: Row, parameters: Parameters, *factors: Array) -> list[Row]:
        size = kernels.exponent(kernels.largest(jnp.abs(x.base)))
        rescaling = Rescaling.of(x, jnp.minimum(size, 0), jnp.maximum(size, 0))
        x = rescaling.apply(x)

        def finish(rows: list[Row]) -> list[Row]:
            return [(row if kernels.is_complex(x) else row.map(jnp.real)).filled() for row in rows]

        def by_schur(known: tuple[Array, ...]) -> list[Row]:
            def evaluate(a: Array, is_repeat: Array) -> tuple[list[Row], Array, Array]:
                found = lax.cond(is_repeat, factorise, lambda _: known, a) if known else factorise(a)
                rows, sample, length = schur_parlett(self.f, x, parameters, *found)
                size = jnp.sqrt(trust.departure(a)) / length
                return finish(rows), sample, trust.is_doubtful(size, sample)

            return trust.confirmed(evaluate, x.base)

        def by_contour_first() -> list[Row]:
            rows, accurate = contour_integral(self.f, x, parameters)
            return trust.safeguarded(finish(rows), accurate, lambda: by_schur(()))

        if self.method == "auto":
            rows = lax.platform_dependent(cpu=lambda: by_schur(factors), default=by_contour_first)
        else:
            rows = by_schur(factors) if self.method == "schur" else finish(contour_integral(self.f, x, parameters)[0])
        return [rescaling.undo(row) for row in rows]

    def trace(self, a: Array, parameters: Parameters, *factors: Array) -> Array:
        def evaluate(a: Array, is_repeat: Array) -> tuple[Array, Array, Array]:
            t, _, levels = lax.cond(is_repeat, factorise, lambda _: factors, a)
            eigenvalues = kernels.diagonal(t)
            snapped = jnp.where(jnp.abs(eigenvalues.imag) <= levels, eigenvalues.real, eigenvalues)
            # An eigenvalue within rounding of the negative real axis gets argument +π, should f have a cut there.
            points = jnp.where(kernels.is_complex(a) & (eigenvalues.real < 0), snapped, eigenvalues)
            values = self.f.taylor(points, points, 1, parameters)[0, 0]
            total = kernels.total(values) * kernels.nan_unless(
                applies(self.f, snapped, parameters, not kernels.is_complex(a)), a.dtype
            )
            departure, mean = trust.departure(a), kernels.total(kernels.squared_modulus(eigenvalues)) / a.shape[-1]
            doubt = (departure > trust.TOLERATED_LOSS * mean) | (
                departure * kernels.unit_roundoff(a.dtype) ** 2 > trust.DOUBTFUL**2
            )
            # The sum may vanish, so it is compared beside the size of its terms.
            return (
                total,
                jnp.concatenate([total, kernels.total(jnp.abs(values))], axis=-1),
                jnp.broadcast_to(doubt, total.shape),
            )

        total = trust.confirmed(evaluate, a)
        return total if kernels.is_complex(a) else total.real
