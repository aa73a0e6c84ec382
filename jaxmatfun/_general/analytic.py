"""An analytic function of a general matrix, by the method that the platform allows."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxmatfun._binding.algorithm import Parameters
from jaxmatfun._dense import kernels
from jaxmatfun._dense.schur import schur_form
from jaxmatfun._general.contour import contour_integral
from jaxmatfun._general.parlett import schur_parlett
from jaxmatfun._rows.row import Row
from jaxmatfun._scalar.function import ScalarFunction

METHODS = ("auto", "schur", "contour")


def schur_where_available(a: Array) -> tuple[Array, Array]:
    unused = jnp.zeros_like(kernels.to_complex(a))
    return lax.platform_dependent(a, cpu=schur_form, default=lambda _: (unused, unused))


@dataclasses.dataclass(frozen=True)
class Analytic:
    """`f` takes complex arguments. The frozen arrays are the Schur form, unless the method is "contour"."""

    f: ScalarFunction
    method: str

    def expand(self, x: Row, parameters: Parameters, *factors: Array) -> list[Row]:
        real = not kernels.is_complex(x)

        def finish(rows: list[Row]) -> list[Row]:
            return [(row.map(jnp.real) if real else row).filled() for row in rows]

        def by_schur() -> list[Row]:
            return finish(schur_parlett(self.f, x, parameters, *factors))

        def by_contour() -> list[Row]:
            return finish(contour_integral(self.f, x, parameters))

        if self.method != "auto":
            return by_schur() if self.method == "schur" else by_contour()
        return lax.platform_dependent(cpu=by_schur, default=by_contour)
