"""A function of a matrix, traced, so that a call outside `jit` is compiled once for each program."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxmatfun import _checks as checks
from jaxmatfun._taylor.program import Program

MatrixFunction = Callable[[Any], Any]


def trace(F: MatrixFunction, a: Array) -> tuple[Program, list[Any]]:
    """The program, whose arguments are the arrays that F closes over and then A, and those arrays."""
    checks.check_callable(F, "F", "jaxmatfun.expm")
    try:
        # A new closure at each call: JAX would cache `F` by identity, and miss a global that has changed.
        jaxpr, result = jax.make_jaxpr(lambda x: F(x), return_shape=True)(a)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            "F must be written in JAX, but it converts its argument to NumPy. "
            "For a black box use jaxmatfun.formulas.block_triangular."
        ) from error
    if not hasattr(result, "shape"):
        raise TypeError(f"F must return one array, got {type(result).__name__}.")
    return Program.of(jaxpr, open_constants=True), list(jaxpr.consts)
