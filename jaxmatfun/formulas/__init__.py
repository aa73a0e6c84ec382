"""The formulas of E. H. Rubensson, "Higher order derivatives of matrix functions", as they are written.

They are for checking and teaching. For speed use `jaxmatfun.partial_derivative`, whose arguments they share.
"""

from jaxmatfun.formulas._blocks import block_form, block_triangular
from jaxmatfun.formulas._partitions import frechet_sum, ordered_partitions, partitions
from jaxmatfun.formulas._paths import daleckii_krein, descloux, schur_descloux
from jaxmatfun.formulas._steps import complex_step, finite_difference, hybrid_step, regular_complex_step

__all__ = [
    "block_form",
    "block_triangular",
    "complex_step",
    "daleckii_krein",
    "descloux",
    "finite_difference",
    "frechet_sum",
    "hybrid_step",
    "ordered_partitions",
    "partitions",
    "regular_complex_step",
    "schur_descloux",
]
