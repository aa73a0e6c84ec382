"""Loading the C++ kernels that `setup.py` builds from `native/`, and calling one."""

import ctypes
import pathlib
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

# The checksum of the tables in `native/interface.h`. A library with another one was built for other Python code. It
# ends each kernel's name too, so that XLA refuses an executable that was compiled for other kernels.
STAMP = "263037c3"
_REMEDY = "until jaxmatfun is installed again"


class Loaded(NamedTuple):
    instructions: str  # the instruction set of the build that is in use
    obstacle: str = ""  # why there is none


def load() -> Loaded:
    """Registers the kernels of the best build that this processor can run."""
    paths = {name: pathlib.Path(__file__).with_name(f"kernels_{name}.so") for name in ("baseline", "avx2")}
    if not paths["baseline"].exists():
        return Loaded("", "the kernels were not built, which takes a C++ compiler when jaxmatfun is installed")
    # In a checkout, a kernel may have been mended since with no change to its interface.
    sources = pathlib.Path(__file__).parents[3] / "native"
    if (sources / "interface.h").exists() and max(map(_changed, sources.rglob("*.[hc]*"))) > _changed(
        paths["baseline"]
    ):
        return Loaded("", f"the kernels are older than their source, {_REMEDY}")
    try:
        name, library = "baseline", ctypes.CDLL(str(paths["baseline"]))
        library.jaxmatfun_has_avx2.restype = ctypes.c_bool
        if library.jaxmatfun_has_avx2() and paths["avx2"].exists():
            name, library = "avx2", ctypes.CDLL(str(paths["avx2"]))
        library.jaxmatfun_interface.restype = ctypes.c_char_p
        interface = library.jaxmatfun_interface()
        if (stamp := f"{zlib.crc32(interface):08x}") != STAMP:
            return Loaded("", f"the kernels have the stamp {stamp} in place of {STAMP}, {_REMEDY}")
        # Until the CPU's client exists, XLA puts off checking a kernel's version, and would then fail to start it.
        jax.devices("cpu")
        for kernel in (line.split()[0] for line in interface.decode().splitlines()[:-1]):
            handler = jax.ffi.pycapsule(getattr(library, f"jaxmatfun_{kernel}"))
            jax.ffi.register_ffi_target(target(kernel), handler, platform="cpu")
    except (AttributeError, OSError, RuntimeError) as error:
        return Loaded("", f"the kernels could not be loaded ({error})")
    return Loaded(name)


def _changed(path: pathlib.Path) -> float:
    return path.stat().st_mtime


def target(kernel: str) -> str:
    return f"jaxmatfun_{kernel}_{STAMP}"


def call(
    kernel: str, operands: Sequence[Array], results: Sequence[tuple[int, int, Any]], **attributes: Any
) -> Sequence[Array]:
    """The operands' batch axes broadcast. Each result is given by its rows, its columns and its dtype.

    An attribute is a bool, an int, a float, or a list of ints or of floats. The kernel checks all of it.
    """
    batch = lax.broadcast_shapes(*(x.shape[:-2] for x in operands))
    types = [jax.ShapeDtypeStruct((*batch, rows, columns), dtype) for rows, columns, dtype in results]
    return jax.ffi.ffi_call(target(kernel), types, vmap_method="expand_dims")(
        *(lax.expand_dims(x, range(len(batch) + 2 - x.ndim)) for x in operands),
        **{name: _in_64_bits(value) for name, value in attributes.items()},
    )


def _in_64_bits(attribute: Any) -> Any:
    """JAX would round a Python float to single precision. An empty list is one of integers."""
    array = np.asarray(attribute)
    kind = array.dtype.kind if array.size else "i"
    return array.astype({"b": np.bool_, "i": np.int64, "f": np.float64}[kind])[()]
