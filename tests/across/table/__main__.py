"""Runs the table with XLA's default flags, in several processes. A run that was cut off goes on where it stopped."""

import argparse
import concurrent.futures
import gc
import hashlib
import json
import os
import pathlib
import re
import subprocess
import sys
import time
import traceback
import warnings

import jax

from tests.across.table import cells, check
from tests.across.table.calls import CALLS

ROOT = pathlib.Path(__file__).parents[3]
FOLDER = ROOT / ".pytest_cache" / "table"
# The cases of one process share compiled operations. Many more would exhaust its memory maps.
_CASES_TOGETHER = 4
# Compiled whole, the longest cases take a tenth of this. A process that runs out has hung.
_SECONDS_FOR_A_PROCESS = 30_000


def parsed():
    parser = argparse.ArgumentParser(prog="python -m tests.across.table", description=__doc__)
    parser.add_argument("--sample", action="store_true", help="one cell of each case, compiled as one program")
    parser.add_argument("--whole", action="store_true", help="compile every cell as one program")
    parser.add_argument("--only", default="", metavar="PATTERN", help="the cells whose names match")
    parser.add_argument("--half", type=int, choices=[0, 1], help="only the even cells, or the odd ones")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--cases", nargs="+", help=argparse.SUPPRESS)
    parser.add_argument("--log", type=pathlib.Path, help=argparse.SUPPRESS)
    return parser.parse_args()


def log_for_this_code():
    """Results count only for the code and the JAX that gave them."""
    paths = sorted([*ROOT.glob("jaxmatfun/**/*.py"), *ROOT.glob("tests/across/table/*.py")])
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:12]
    return FOLDER / f"jax-{jax.__version__}-{digest}.jsonl"


def chosen(options):
    """The cells, each with whether it is compiled as one program. Devices cannot be run piece by piece."""
    found = cells.sample() if options.sample else [cell for case in CALLS for cell in cells.cells_of(case)]
    found = found if options.half is None else found[options.half :: 2]
    whole = options.sample or options.whole
    return {cell: whole or "shard_map" in cell.steps for cell in found if re.search(options.only, str(cell))}


def unfinished(wanted, log):
    records = map(json.loads, log.read_text().splitlines() if log.exists() else [])
    passed = {(record["cell"], record["whole"]) for record in records if record["passed"]}
    return [cell for cell, whole in wanted.items() if passed.isdisjoint({(str(cell), whole), (str(cell), True)})]


def run_cases(options):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_compilation_cache_dir", str(FOLDER / "xla"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    gc.set_threshold(100_000, 20, 100)
    warnings.simplefilter("error")
    warnings.filterwarnings("ignore", "Error reading persistent compilation cache")
    wanted = {cell: whole for cell, whole in chosen(options).items() if cell.case in options.cases}
    for cell in unfinished(wanted, options.log):
        start, error = time.perf_counter(), None
        try:
            error = check.error_of(cell, whole=wanted[cell])
        except Exception:
            traceback.print_exc()
        if not (passed := error is not None and error <= check.TOLERANCES[cell.order]):
            print(f"FAILED {cell}: relative error {error}", flush=True)
        record = {"cell": str(cell), "whole": wanted[cell], "passed": passed, "error": error}
        with options.log.open("a") as log:
            log.write(json.dumps(record | {"seconds": round(time.perf_counter() - start, 2)}) + "\n")


def run_all(options):
    FOLDER.mkdir(parents=True, exist_ok=True)
    wanted, log, start = chosen(options), log_for_this_code(), time.perf_counter()
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}

    def run(cases):
        command = [sys.executable, "-m", "tests.across.table", *sys.argv[1:], "--log", str(log), "--cases", *cases]
        try:
            subprocess.run(command, cwd=ROOT, env=environment, timeout=_SECONDS_FOR_A_PROCESS, check=True)
        except subprocess.SubprocessError as error:
            print(f"FAILED {cases}: {error}")
        done, minutes = len(wanted) - len(unfinished(wanted, log)), (time.perf_counter() - start) / 60
        print(f"{done} of {len(wanted)} cells have passed after {minutes:.1f} minutes", flush=True)

    print(f"JAX {jax.__version__}: {len(wanted)} cells, {sum(wanted.values())} of them as one program", flush=True)
    # The last cases take longest, so they start first.
    cases = list(dict.fromkeys(cell.case for cell in reversed(unfinished(wanted, log))))
    with concurrent.futures.ThreadPoolExecutor(options.workers) as pool:
        list(pool.map(run, [cases[i : i + _CASES_TOGETHER] for i in range(0, len(cases), _CASES_TOGETHER)]))
    failed = len(unfinished(wanted, log))
    print(f"{len(wanted) - failed} passed, {failed} failed")
    return bool(failed or not wanted)


if __name__ == "__main__":
    options = parsed()
    sys.exit(run_cases(options) if options.cases else run_all(options))
