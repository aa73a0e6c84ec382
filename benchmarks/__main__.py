"""Run the benchmarks on JAX's default device, and print Markdown tables."""

import argparse
import pathlib

import jax
import matplotlib.pyplot as plt

from benchmarks import accuracy, actions, derivatives, exponential, floors, general, grid, hermitian, quantum
from benchmarks.harness import Report

SUITES = {
    "accuracy": (accuracy.accuracy,),
    "grid": (grid.grid,),
    "exponential": (exponential.speed, exponential.in_a_scan),
    "hermitian": (hermitian.clusters, hermitian.network),
    "general": (general.speed,),
    "derivatives": (derivatives.speed, derivatives.taylor),
    "quantum": (quantum.speed, quantum.water, quantum.force_constants),
    "actions": (actions.speed, actions.phi),
    "compile": (exponential.compile_time, general.compile_time),
    "scaling": (hermitian.growth, general.gradient_cost, quantum.recursive, floors.scaling),
    "floors": (floors.floors,),
}


def plot(report: Report, path: pathlib.Path) -> None:
    figure, axes = plt.subplots(figsize=(8, 1.2 + 0.22 * len(report.ratios)), layout="constrained")
    for title in dict.fromkeys(title for title, _, _ in report.ratios):
        places, ratios = zip(*((i, r) for i, (t, _, r) in enumerate(report.ratios) if t == title), strict=True)
        axes.barh(places, [ratio - 1 for ratio in ratios], left=1, label=title)
    axes.set_yticks(range(len(report.ratios)), [case for _, case, _ in report.ratios], fontsize=8)
    axes.set(xscale="log", xlabel="the fastest peer's time over ours", ylim=(len(report.ratios), -1))
    axes.axvline(1, color="black", linewidth=0.8)
    axes.legend(fontsize=8)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)} (default: all)")
    parser.add_argument("--rounds", type=int, default=3, help="interleaved rounds for each case")
    parser.add_argument("--all", action="store_true", help="every cell of the grid, which takes hours")
    parser.add_argument("--plot", type=pathlib.Path, help="draw the ratios into this image")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"unknown suite {', '.join(sorted(unknown))}; choose from {', '.join(SUITES)}")
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    report = Report(arguments.rounds, arguments.all)
    for suite in arguments.suites or SUITES:
        for benchmark in SUITES[suite]:
            benchmark(report)
    if arguments.plot:
        plot(report, arguments.plot)


if __name__ == "__main__":
    main()
