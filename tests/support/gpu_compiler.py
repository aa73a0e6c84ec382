"""XLA's own GPU compiler, aimed at an H100 that is not there. It needs JAX's CUDA plugin, and runs nothing."""

import functools
import importlib.util
import re
from typing import NamedTuple

import jax
from jax.experimental import topologies

from tests.support.device_cost import operations

HAS_PLUGIN = any(importlib.util.find_spec(f"jax_cuda{major}_plugin") for major in (12, 13))
# NVIDIA's figures for the H100 SXM, under the names of XLA's description of a device.
_H100 = """
platform_name: "CUDA" device_description_str: "H100" dnn_version_info { major: 9 }
gpu_device_info {
  cuda_compute_capability { major: 9 feature_extension: ACCELERATED_FEATURES }
  driver_version: "13.0.0" runtime_version: "13.0.0" compile_time_toolkit_version: "13.0.0"
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  device_memory_size: 84825604096 memory_bandwidth: 3352000000000 l2_cache_size: 52428800
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  thread_dim_limit_x: 1024 thread_dim_limit_y: 1024 thread_dim_limit_z: 64
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448 shared_memory_per_core: 233472
}
"""
_LAUNCHED = ("fusion", "custom-call", "copy", "sort", "cholesky", "triangular-solve")


class Cost(NamedTuple):
    """Of ordinary input: each conditional takes its cheapest branch, and a loop of unknown length one pass."""

    kernels: int
    waits: int
    held: float  # the temporary memory, over that of the input


@functools.cache
def _card():
    jax.devices()  # which loads the plugin
    described = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=" ".join(_H100.split()))
    return jax.sharding.SingleDeviceSharding(described.devices[0])


def compiled(function, shape, dtype):
    return jax.jit(function).lower(jax.ShapeDtypeStruct(shape, dtype, sharding=_card())).compile()


def cost(function, shape, dtype):
    program = compiled(function, shape, dtype)
    steps = list(launches(program.as_text()))
    size = jax.ShapeDtypeStruct(shape, dtype)
    held = program.memory_analysis().temp_size_in_bytes / (size.size * size.dtype.itemsize)
    return Cost(len(steps) - steps.count(None), steps.count(None), held)


def launches(text):
    """The line of each kernel in the order in which they run, and None for each wait."""
    bodies = operations(text)

    @functools.cache
    def of(body):
        found = []
        for _, kind, line in bodies[body]:
            called = dict(re.findall(r"(body|condition|to_apply)=%([^\s,]+)", line))
            if kind in _LAUNCHED:
                found.append(line)
            elif kind == "call":
                found += of(called["to_apply"])
            elif kind == "conditional":
                branches = re.findall(r"%([^\s,}]+)", " ".join(re.findall(r"_computations?=({.*?}|\S+)", line)))
                found += [None, *min(map(of, branches), key=len)]
            elif kind == "while" and (count := re.search(r'known_trip_count":{"n":"(\d+)', line)):
                found += of(called["body"]) * int(count[1])
            elif kind == "while":
                test = [*of(called["condition"]), None]
                found += test + of(called["body"]) + test
        return found

    return of(re.search(r"^ENTRY %(\S+)", text, re.MULTILINE)[1])
