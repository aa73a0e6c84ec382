"""Keep a suite's figures in results/, and draw them."""

import importlib.metadata
import os
import pathlib
import platform
import re

import jax
import matplotlib.pyplot as plt

from benchmarks.harness import Report
from jaxmatfun._core.backend import choice

RESULTS = pathlib.Path(__file__).with_name("results")
_VERSIONS = {
    "jaxmatfun": "jaxmatfun",
    "JAX": "jax",
    "PyTorch": "torch",
    "SciPy": "scipy",
    "PySCF": "pyscf",
    "matfree": "matfree",
}


def machine() -> str:
    cpuinfo = pathlib.Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    processor = f"{os.cpu_count()} cores of {model[1] if model else platform.processor()}"
    device = processor if jax.default_backend() == "cpu" else jax.devices()[0].device_kind
    versions = ", ".join(f"{name} {importlib.metadata.version(package)}" for name, package in _VERSIONS.items())
    return f"Measured on {device}, whose back end is {choice.description()},\nwith {versions}."


def write(suite: str, report: Report) -> None:
    sections = [f"### {title}\n\n" + "\n".join(lines) for title, lines in report.tables.items()]
    (RESULTS / f"{suite}.md").write_text("\n\n".join([f"# {suite}", machine(), *sections]) + "\n", "utf-8")


def plot(report: Report, path: pathlib.Path) -> None:
    figure, axes = plt.subplots(figsize=(8, 2.2 + 0.22 * len(report.ratios)), layout="constrained")
    for title in dict.fromkeys(title for title, _, _ in report.ratios):
        places, ratios = zip(*((i, r) for i, (t, _, r) in enumerate(report.ratios) if t == title), strict=True)
        axes.barh(places, [ratio - 1 for ratio in ratios], left=1, label=title)
    axes.set_yticks(range(len(report.ratios)), [case for _, case, _ in report.ratios], fontsize=8)
    axes.set(xscale="log", xlabel="the fastest peer's time over ours", ylim=(len(report.ratios), -1))
    axes.axvline(1, color="black", linewidth=0.8)
    figure.legend(fontsize=8, loc="outside lower center")
    figure.savefig(path, dpi=110)
