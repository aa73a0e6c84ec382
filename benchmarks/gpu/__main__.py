"""Checks every function on JAX's default device, and then times the main ones beside JAX and PyTorch.

A run ends on time, and the next takes the cells that it left out. On a CPU it is a rehearsal, reported in build/.
"""

import argparse
import functools
import importlib.metadata
import os
import pathlib
import re
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from typing import Any

# Many processes share the card, and each would otherwise take three quarters of its memory.
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"

import jax

from benchmarks.gpu import numbers, times, workers
from benchmarks.gpu.record import Record, Table

_ROOT = pathlib.Path(__file__).parents[2]
# Of the time that is left when each starts: the share for the numbers, and for compiling what is timed.
_FOR_NUMBERS, _FOR_COMPILING = 0.5, 0.35


def main(arguments: Sequence[str] | None = None) -> int:
    """One if a cell of the report has failed."""
    parser = argparse.ArgumentParser(prog="make gpu OPTIONS=", description=__doc__)
    parser.add_argument("--seconds", type=float, default=520, help="the time for all of it")
    parser.add_argument(
        "--only", default="", metavar="PATTERN", help="the cells that match, whether or not they were run"
    )
    parser.add_argument("--skip", choices=["numbers", "times"], help="give all the time to the other part")
    parser.add_argument("--copy", type=pathlib.Path, metavar="FOLDER", help="keep a copy of the report there")
    options = parser.parse_args(arguments)
    end, cores = time.monotonic() + options.seconds, len(os.sched_getaffinity(0))

    def after(share: float) -> float:
        return end - (1 - share) * (end - time.monotonic())

    checked = Table("Numbers", numbers.NOTE, numbers.COLUMNS, numbers.cells())
    timed = Table("Times", times.NOTE, times.COLUMNS, list(times.cases()))
    record = _record([checked, timed], options.copy)

    def wanted(table: Table) -> list[str]:
        cells = filter(re.compile(options.only).search, table.cells) if options.only else record.left_out(table)
        return [] if options.skip == table.title.lower() else list(cells)

    def fill(table: Table, work: Callable[[str], Any], cells: list[str], count: int, deadline: float) -> list[str]:
        """Returns the cells whose work gave no row, and did not fail."""
        prepared = []
        for cell, outcome in workers.outcomes(work, cells, count, deadline):
            if outcome is None:
                prepared.append(cell)
            else:
                record.add(
                    table, cell, [f"FAILED, {outcome.cause}"] if isinstance(outcome, workers.Failure) else outcome
                )
        return [cell for cell in cells if cell in prepared]

    with tempfile.TemporaryDirectory() as folder:
        threads, os.environ["OPENBLAS_NUM_THREADS"] = os.environ.get("OPENBLAS_NUM_THREADS", str(cores)), "1"
        fill(checked, numbers.row, wanted(checked), cores, after(_FOR_NUMBERS if wanted(timed) else 1))
        compiling, running = (functools.partial(work, pathlib.Path(folder)) for work in (times.compile_into, times.row))
        ready = fill(timed, compiling, wanted(timed), cores, after(_FOR_COMPILING))
        # Every other process has ended by now, so the card is quiet.
        os.environ["OPENBLAS_NUM_THREADS"] = threads
        fill(timed, running, ready, 1, end)
    for table in record.tables:
        failed = "; ".join(table.wrong()) or "none"
        print(f"{table.title}: {len(record.left_out(table))} cells are left. Failed: {failed}.")
    print(f"The report is {record.paths[0].relative_to(_ROOT)}.")
    return int(any(table.wrong() for table in record.tables))


def _record(tables: list[Table], copy: pathlib.Path | None) -> Record:
    device = jax.devices()[0]
    versions = f"JAX {jax.__version__} and PyTorch {importlib.metadata.version('torch')}"
    if device.platform == "cpu":
        path, machine = _ROOT / "build" / "gpu.md", f"A rehearsal on the CPU, with {versions}. No GPU was run."
    else:
        path, machine = (
            _ROOT / "benchmarks" / "results" / "gpu.md",
            f"Measured on {device.device_kind}, with {versions}.",
        )
    return Record([path] if copy is None else [path, copy / path.name], machine, tables)


if __name__ == "__main__":
    sys.exit(main())
