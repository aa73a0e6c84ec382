"""What a program would cost a GPU beyond its arithmetic, counted from a profile of one run on the CPU.

The host waits for the device at each conditional, and at each test of a loop whose length the compiler does not know.
"""

import collections
import pathlib
import re
import tempfile
from typing import NamedTuple

import jax

# The CPU would otherwise run a whole small loop as one kernel.
_AS_ON_A_GPU = {"xla_disable_hlo_passes": "small-while-loop-hoisting"}
_NO_KERNEL = ("while", "conditional", "call", "copy")


class Cost(NamedTuple):
    result: object
    waits: int
    kernels: int
    transforms: int  # Fourier transforms, by which a test can count the products of its operator


def measure(function, *arguments):
    program = jax.jit(function).lower(*arguments).compile(_AS_ON_A_GPU)
    result, runs = _profiled(program, arguments)
    bodies, counts = operations(program.as_text()), collections.Counter()
    for name, kind, line in (each for body in bodies.values() for each in body):
        if kind == "conditional":
            counts["waits"] += runs[name]
        elif kind == "while" and "known_trip_count" not in line:
            counts["waits"] += max(runs[inner] for inner, *_ in bodies[re.search(r"condition=%([^\s,]+)", line)[1]])
        elif kind not in _NO_KERNEL:
            counts["kernels"] += runs[name]
            counts["transforms"] += runs[name] * (kind == "fft")
    return Cost(result, counts["waits"], counts["kernels"], counts["transforms"])


def _profiled(program, arguments):
    """The result, and how often each operation ran."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            result = jax.block_until_ready(program(*arguments))
        (path,) = pathlib.Path(folder).rglob("*.xplane.pb")
        lines = [line for plane in jax.profiler.ProfileData.from_file(str(path)).planes for line in plane.lines]
        return result, collections.Counter(event.name for line in lines for event in line.events)


def operations(text):
    """For each computation of a compiled program, its operations' names, kinds and lines."""
    found = {}
    for line in text.splitlines():
        if start := re.match(r"(?:ENTRY )?%(\S+) .*{$", line):
            body = found[start[1]] = []
        elif operation := re.match(r" +(?:ROOT )?%(\S+) = .*? ([a-z-]+)\(", line):
            body.append((*operation.groups(), line))
    return found
