"""Loading the C++ kernels that `setup.py` builds from `native/`, and calling one."""

import ctypes
import pathlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Loaded(NamedTuple):
    instructions: str  # the instruction set of the build that is in use
    obstacle: str = ""  # why there is none


def load() -> Loaded:
    """Registers the kernels of the best build that this processor can run."""
    paths = {name: pathlib.Path(__file__).with_name(f"kernels_{name}.so") for name in ("baseline", "avx2")}
    if not paths["baseline"].exists():
        return Loaded("", "the kernels were not built, which takes a C++ compiler when jaxmatfun is installed")
    # In a checkout, Python could otherwise hand its arguments to kernels that expect others.
    sources = pathlib.Path(__file__).parents[3] / "native"
    if (sources / "kernels.h").exists() and max(map(_changed, sources.rglob("*.[hc]*"))) > _changed(paths["baseline"]):
        return Loaded("", "the kernels are older than their source, until jaxmatfun is installed again")
    try:
        name, library = "baseline", ctypes.CDLL(str(paths["baseline"]))
        library.jaxmatfun_has_avx2.restype = ctypes.c_bool
        if library.jaxmatfun_has_avx2() and paths["avx2"].exists():
            name, library = "avx2", ctypes.CDLL(str(paths["avx2"]))
        library.jaxmatfun_kernel_names.restype = ctypes.c_char_p
        # Until the CPU's client exists, XLA puts off checking a kernel's version, and would then fail to start it.
        jax.devices("cpu")
        for kernel in library.jaxmatfun_kernel_names().decode().split():
            handler = jax.ffi.pycapsule(getattr(library, f"jaxmatfun_{kernel}"))
            jax.ffi.register_ffi_target(f"jaxmatfun_{kernel}", handler, platform="cpu")
    except (OSError, RuntimeError) as error:
        return Loaded("", f"the kernels could not be loaded ({error})")
    return Loaded(name)


def _changed(path: pathlib.Path) -> float:
    return path.stat().st_mtime


def call(
    kernel: str,
    operands: Sequence[Array],
    results: Sequence[tuple[int, int, Any]],
    integers: Sequence[int] = (),
    numbers: Sequence[float] = (),
) -> Sequence[Array]:
    """The operands' batch axes broadcast. Each result is given by its rows, its columns and its dtype."""
    precisions = {jnp.finfo(x.dtype).bits for x in operands if jnp.issubdtype(x.dtype, jnp.inexact)}
    assert precisions in ({32}, {64}), "a kernel reads all numbers in its first operand's precision"
    batch = lax.broadcast_shapes(*(x.shape[:-2] for x in operands))
    types = [jax.ShapeDtypeStruct((*batch, rows, columns), dtype) for rows, columns, dtype in results]
    return jax.ffi.ffi_call(f"jaxmatfun_{kernel}", types, vmap_method="expand_dims")(
        *(lax.expand_dims(x, range(len(batch) + 2 - x.ndim)) for x in operands),
        integers=np.array(integers, np.int64),
        numbers=np.array(numbers, np.float64),
    )


def flattened(*lists: Sequence[int]) -> list[int]:
    """Lists as a kernel's integers, each after its length."""
    return [number for numbers in lists for number in (len(numbers), *numbers)]
