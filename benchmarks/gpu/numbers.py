"""Every public function against its closed form: the value, a gradient and a Hessian-vector product."""

import itertools

import jax
import numpy as np

from jaxmatfun._self_check import checks, trial

COLUMNS = "case", "value", "gradient", "HVP", "verdict"
NOTE = """Each error is relative, and the worst among the members. Those have equal, close, defective and
complex pairs of eigenvalues, and the last of a batch is NaN. Up to 1e-11 is right, or 1e-3 in single precision."""
_DTYPES = "float32", "complex128", "float64", "complex64"
# The batch and the size: ours takes Jacobi's method to 4, and cuSOLVER a whole batch at once to 32.
_SHAPES = (512, 4), (8, 48), (0, 512), (300, 20)


def cells() -> list[str]:
    """In an order that takes every function once, in changing dtypes and shapes, before it takes any again."""
    names = list(checks.of_every_function())
    found = []
    for turn, step in itertools.product(range(len(_DTYPES)), range(len(_SHAPES))):
        for place, name in enumerate(names):
            shape = _SHAPES[(place + step) % len(_SHAPES)]
            # The formulas are for small matrices, and the steps among them for real ones.
            if not name.startswith("formulas.") or shape == _SHAPES[0]:
                dtype = _DTYPES[(place // len(_SHAPES) + step + turn) % len(_DTYPES)]
                if not (name.endswith("regular_complex_step") and "complex" in dtype):
                    found.append(f"{name}, {dtype}, {'×'.join(str(size) for size in (*shape, shape[1]) if size)}")
    return found


def row(cell: str) -> list[str]:
    name, dtype, shape = cell.split(", ")
    *batch, _, n = map(int, shape.split("×"))
    check, is_single = checks.of_every_function(n)[name], np.finfo(dtype).bits == 32
    size = n if check.size > 1 else 1
    check = check.but(size=size, batch=sum(batch), is_complex="complex" in dtype, has_hard_members=True)
    # The formulas are checked on the square, whose second derivative is finite even at NaN.
    check = check.but(has_failed_member=not name.startswith("formulas."))
    # Single precision is run as most users run it, without 64-bit types.
    with jax.enable_x64(not is_single):
        errors = trial.errors_to_second_order(check)
    jax.clear_caches()
    is_right = all(error <= (1e-3 if is_single else 1e-11) for error in errors)
    return [*(f"{error:.0e}" for error in errors), "right" if is_right else "WRONG"]
