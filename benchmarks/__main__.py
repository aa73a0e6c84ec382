"""Run the benchmarks on JAX's default device, and print Markdown tables."""

import argparse
import pathlib

import jax

from benchmarks import (
    accuracy,
    actions,
    batches,
    derivatives,
    equations,
    exponential,
    first_call,
    floors,
    general,
    grid,
    hermitian,
    pages,
    products,
    quantum,
    response,
    slower,
    small,
    subspaces,
    times,
    training,
)
from benchmarks.harness import Report

SUITES = {
    "accuracy": (accuracy.accuracy,),
    "grid": (grid.grid,),
    "exponential": (exponential.speed,),
    "batches": (batches.speed,),
    "middling": (batches.middling, batches.second_order),
    "hermitian": (hermitian.clusters, hermitian.network),
    "training": (training.whitening, training.relu_features, training.shampoo, training.rotations),
    "small": (small.in_a_scan, small.eager),
    "times": (times.speed,),
    "general": (general.speed,),
    "products": (products.speed,),
    "subspaces": (subspaces.speed,),
    "equations": (equations.speed, equations.riccati),
    "derivatives": (derivatives.speed, derivatives.taylor),
    "quantum": (quantum.speed, quantum.water, quantum.force_constants),
    "response": (
        response.spectra,
        response.time_dependent_hartree_fock,
        response.metals,
        response.smearings,
        response.forces,
    ),
    "actions": (actions.speed, actions.markov_chains, actions.phi),
    "compile": (first_call.first_calls, exponential.compile_time),
    "scaling": (hermitian.growth, general.gradient_cost, quantum.recursive, floors.scaling),
    "floors": (floors.floors, floors.peak),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)} (default: all)")
    parser.add_argument("--rounds", type=int, default=3, help="interleaved rounds for each case")
    parser.add_argument("--all", action="store_true", help="every cell of the grid, which takes hours")
    parser.add_argument("--plot", type=pathlib.Path, help="draw the ratios into this image")
    parser.add_argument("--write", action="store_true", help="keep each suite's figures in benchmarks/results/")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"unknown suite {', '.join(sorted(unknown))}; choose from {', '.join(SUITES)}")
    jax.config.update("jax_enable_x64", True)
    print(pages.machine())
    report = Report(arguments.rounds, arguments.all)
    for suite in arguments.suites or SUITES:
        report.tables.clear()
        for benchmark in SUITES[suite]:
            benchmark(report)
        if arguments.write:
            pages.write(suite, report)
            slower.write()
    if arguments.plot:
        pages.plot(report, arguments.plot)


if __name__ == "__main__":
    main()
