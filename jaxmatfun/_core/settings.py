"""The JAX settings under which the library's own code is traced, whatever the user's are."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp

from jaxmatfun._core import private
from jaxmatfun._core.backend import choice

P = ParamSpec("P")
R = TypeVar("R")

# Trial implementations in JAX 0.12. Its new scan ignores `reverse` and has no transpose, and the other two
# hide their code from the Taylor interpreter. Each means the same as the one that it is to replace.
_TRIAL_FLAGS = ("jax_scan3", "jax_custom_jvp3", "jax_remat3")

# The unit roundoff of an input that is narrower than the dtype it is computed in, and otherwise zero.
input_roundoff = jax.make_user_context(0.0)


def rounded_as(array: Any) -> contextlib.AbstractContextManager[Any]:
    info = jnp.finfo(array.dtype)
    return input_roundoff(float(info.eps) / 2 if info.bits < 32 else 0.0)


@contextlib.contextmanager
def established_primitives() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for flag in _TRIAL_FLAGS:
            if private.flag(flag):
                stack.enter_context(private.flag_context(flag, False))
        yield


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """A user's strict promotion modes are about the user's code.

    A public function or a rule starts portable even while another primitive is lowered, as JAX may differentiate it.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        established_primitives(),
        choice.portable(),
    ):
        yield


def x64_for(*arrays: Any) -> contextlib.AbstractContextManager[Any]:
    """Turns 64-bit types on if any of these has one. Derivative rules may run after `jax.enable_x64` has ended."""
    dtypes = [x.dtype for x in jax.tree.leaves(arrays) if hasattr(x, "dtype")]
    wide = any(jnp.issubdtype(dtype, jnp.inexact) and jnp.finfo(dtype).bits == 64 for dtype in dtypes)
    return jax.enable_x64(True) if wide else contextlib.nullcontext()


def under_own_settings(rule: Callable[P, R]) -> Callable[P, R]:
    """Wraps a derivative rule in our settings, as JAX calls it long after the function itself has returned."""

    @functools.wraps(rule)
    def wrapped(*arguments: P.args, **options: P.kwargs) -> R:
        with own_settings(), x64_for(arguments):
            return rule(*arguments, **options)

    return wrapped


@dataclasses.dataclass(frozen=True)
class Settings:
    """Those of the user's settings that count, kept from tracing until lowering."""

    precision: str
    x64: bool
    input_roundoff: float

    @staticmethod
    def current() -> "Settings":
        # A serialised executable for the CPU needs the kernels, also where no program has been lowered for the CPU.
        choice.has_kernels()
        return Settings(matmul_precision(), jax.enable_x64.value, input_roundoff.value)

    @contextlib.contextmanager
    def restored(self) -> Iterator[None]:
        with (
            jax.default_matmul_precision(self.precision),
            jax.enable_x64(self.x64),
            own_settings(),
            input_roundoff(self.input_roundoff),
        ):
            yield


def matmul_precision() -> str:
    """Accelerators round float32 factors by default, which only the user may ask for.

    It is the coarsest of JAX's three levels that keeps the bits asked for. Those, unlike its presets, work on every
    device and in every dtype, keep the range, and leave double precision alone.
    """
    asked = jax.default_matmul_precision.value or "highest"
    if asked in ("default", "fastest", "bfloat16", "BF16_BF16_BF16", "BF16_BF16_F32") or asked.startswith("ANY_F8"):
        return "bfloat16"
    is_coarse = asked in ("high", "bfloat16_3x", "tensorfloat32", "TF32_TF32_F32", "F16_F16_F16", "F16_F16_F32")
    return "tensorfloat32" if is_coarse else "highest"
