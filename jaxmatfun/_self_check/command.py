"""Checks jaxmatfun on JAX's default device against closed forms, and times it beside JAX's own functions."""

import argparse
import importlib.metadata
import os
import platform
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import jaxlib

import jaxmatfun as jmf
from jaxmatfun._core import private
from jaxmatfun._core.backend import choice
from jaxmatfun._self_check import checks, trial

_VARIABLES = "XLA_FLAGS", "NVIDIA_TF32_OVERRIDE", "JAXMATFUN_BACKEND"
_DEVICE_PACKAGES = "jax-cuda", "jax-rocm", "libtpu", "nvidia-cublas", "nvidia-cusolver"
_LEGEND = """
The errors are relative: of the value and the derivative, or for a Hessian of the first and second derivatives.
Each time is for both. JAX's is for the same by its own expm, eigh or svd, where one of them does the job.
"""
_ADVICE = {
    "float32 products": "This device rounds float32 products that ask for full precision. Is NVIDIA_TF32_OVERRIDE set?",
    **dict.fromkeys(
        ("small eigh", "middling eigh", "small SVD"),
        "A batch that the device's solver factorises wrongly is NaN. Try a later library, or batches of 256.",
    ),
}


def main(arguments: Sequence[str] | None = None) -> int:
    """One if any result is wrong."""
    known = checks.full()
    parser = argparse.ArgumentParser(prog="python -m jaxmatfun", description=__doc__)
    parser.add_argument("names", nargs="*", help="only these checks, by the names that they print")
    parser.add_argument("--full", action="store_true", help="check every function, and print a report to pass on")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.names if name not in known]:
        parser.error(f"unknown check {', '.join(unknown)}; choose from {'; '.join(known)}")
    names = options.names or list(known if options.full else checks.quick())
    if options.full:
        print("Paste all of this into a bug report.\n\n```")
    print(*_surroundings(options.full), _LEGEND, sep="\n")
    width = max(map(len, names)) + 2
    print(f"{'':{width}}{'input':22}{'mode':16}{'errors':>14}{'ours, ms':>10}{'JAX, ms':>10}")
    # A user's own request for coarser products is no fault of the device.
    with jax.default_matmul_precision(None):
        wrong = [name for name in names if not _report(name.ljust(width), known[name])]
    print(f"\nWrong: {'; '.join(wrong)}." if wrong else "\nAll results are right.")
    for advice in dict.fromkeys(_ADVICE[name] for name in wrong if name in _ADVICE):
        print(advice)
    if options.full:
        print("```")
    return int(bool(wrong))


def _surroundings(in_full: bool) -> list[str]:
    device = jnp.zeros(()).devices().pop()
    lines = [
        f"jaxmatfun {jmf.__version__}, JAX {jax.__version__}, jaxlib {jaxlib.__version__}, "
        f"Python {platform.python_version()}",
        f"Device: {device.device_kind} ({device.platform}), one of {jax.device_count()}.",
        f"Back end for small matrices on the CPU: {choice.description()}.",
    ]
    if in_full:
        installed = {f"{each.name} {each.version}".replace("_", "-") for each in importlib.metadata.distributions()}
        lines += [f"System: {platform.platform()}", f"Runtime: {' '.join(private.runtime_of(device).split())}"]
        lines += sorted(package for package in installed if package.startswith(_DEVICE_PACKAGES))
        lines += [f"{name}={os.environ[name]}" for name in _VARIABLES if name in os.environ]
    return lines


def _report(label: str, check: trial.Check) -> bool:
    given = f"{'x'.join(map(str, check.shape))} {check.dtype}"
    print(f"{label}{given:22}{check.mode.value:16}", end="", flush=True)
    try:
        errors, is_right, seconds, peer_seconds = trial.run(check)
    except Exception as error:  # A device's library may fail in any way, and the other checks still tell something.
        print(f"FAILED with {type(error).__name__}: {error}", flush=True)
        return False
    peer = "" if peer_seconds is None else f"{1e3 * peer_seconds:.2f}"
    print(
        f"{errors[0]:7.0e}{errors[1]:7.0e}{1e3 * seconds:10.2f}{peer:>10}  {'ok' if is_right else 'WRONG'}", flush=True
    )
    return is_right
