"""Searches every problem with XLA's default flags, in each dtype at a seeded size, alone or in a batch."""

import argparse
import re
import sys

import jax
import numpy as np

from tests.across.search.problems import PROBLEMS
from tests.across.search.score import search


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.across.search", description=__doc__)
    parser.add_argument("--only", default="", metavar="PATTERN", help="the problems whose names match")
    parser.add_argument("--dtypes", nargs="+", default=["float64", "float32", "complex128", "complex64"])
    parser.add_argument("--size", type=int, help="in the place of a seeded one from 2 to 12")
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--draws", type=int, default=500)
    options, count = parser.parse_args(), 0
    jax.config.update("jax_enable_x64", True)
    for name in filter(re.compile(options.only).search, PROBLEMS):
        for dtype in options.dtypes:
            rng = np.random.default_rng([options.first, *f"{name} {dtype}".encode()])
            n, batched = options.size or int(rng.integers(2, 13)), bool(rng.integers(2))
            seeds = range(options.first, options.first + options.draws)
            findings = search(name, seeds, n, dtype, batched=batched)
            print(f"{name}, {dtype}, size {n}{', batched' * batched}: {findings}", flush=True)
            count += not findings.passes
        jax.clear_caches()
    return count > 0


if __name__ == "__main__":
    sys.exit(main())
