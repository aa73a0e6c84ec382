"""The one place that chooses a back end, and that knows jaxlib's versions.

The portable back end is plain JAX code, and the reference. The native one hands small matrices to the C++ kernels, and
has XLA merge the small operations between them. A primitive chooses when it is lowered, for the program at hand.
"""

import contextlib
import functools
import os
from typing import Any

import jax
import jaxlib.version
from jax import lax

from jaxmatfun._core import private
from jaxmatfun._core.backend import library

_JAXLIB = jaxlib.version.__version_info__
# The faults that `_core/binding/lapack_batches.py` and `_core/binding/extremes.py` work around, on both back ends.
LAPACK_WAITS_FOR_THE_POOL = _JAXLIB < (0, 11, 2)
MAXIMA_SKIP_NANS = _JAXLIB < (0, 12)
# Merging rests on an attribute that XLA does not document, so it is only for the releases that the tests run on.
MERGES_KERNELS = (0, 10) <= _JAXLIB[:2] <= (0, 12)

# As contexts of JAX's, these are part of the key of every cached trace.
on_cpu = jax.make_user_context(None)  # None outside a primitive, where the platform is not known yet
is_native = jax.make_user_context(False)
# Whether products are written out entry by entry, in place of any kernel, so that they merge with what surrounds them.
by_entries = jax.make_user_context(False)
# Whether the program runs on one device, so that no array is split.
is_whole = jax.make_user_context(False)


_ASKED = os.environ.get("JAXMATFUN_BACKEND", "")
if _ASKED not in ("", "native", "portable"):
    raise ValueError(f'JAXMATFUN_BACKEND must be "native" or "portable", got "{_ASKED}". Unset it for the default.')


@functools.cache
def _kernels() -> library.Loaded:
    """Loads the kernels on first use. Doing so at import would start JAX's back ends, and so fix their settings."""
    loaded = library.Loaded("", "JAXMATFUN_BACKEND asks for it") if _ASKED == "portable" else library.load()
    if _ASKED == "native" and loaded.obstacle:
        raise RuntimeError(f'JAXMATFUN_BACKEND is "native", but {loaded.obstacle}.')
    return loaded


def has_kernels() -> bool:
    return not _kernels().obstacle


def description() -> str:
    return f"native ({_kernels().instructions})" if has_kernels() else f"portable, since {_kernels().obstacle}"


def suits_kernels(context: Any) -> bool:
    """Whether the program being lowered may use the kernels.

    An export may be run where there are none, and XLA cannot split a kernel across devices. An accelerator's program
    may hold work for its host, but looks for the kernels of that under its own platform.
    """
    is_for_this_cpu = private.platforms_of_program(context) == ("cpu",) and not private.is_export(context)
    return is_cpu() and on_one_device(context) and is_for_this_cpu and has_kernels()


def is_cpu() -> bool:
    """Whether the code being traced is known to be for the CPU."""
    return bool(on_cpu.value) and _takes_the_cpu_s_branches()


def is_accelerator() -> bool:
    """Whether it is known to be for an accelerator. Outside a primitive, neither is known."""
    return on_cpu.value is not None and not is_cpu()


def expects_the_cpu() -> bool:
    """Whether the program will probably run on the CPU. Use it only to choose between two right ways."""
    return jax.default_backend() == "cpu" and _takes_the_cpu_s_branches()


def expects_kernels() -> bool:
    return expects_the_cpu() and has_kernels()


def on_one_device(context: Any) -> bool:
    return private.device_count(context) == 1


def _takes_the_cpu_s_branches() -> bool:
    """A CPU is made to run an accelerator's code by replacing `lax.platform_dependent`, so that must be asked too."""
    taken: list[bool] = []
    jax.eval_shape(functools.partial(lax.platform_dependent, cpu=lambda: taken.append(True), default=lambda: None))
    return bool(taken)


def portable() -> contextlib.AbstractContextManager[Any]:
    """A context without kernels, for code that JAX may go on to differentiate. Kernels have no derivative rules."""
    return is_native(False)
