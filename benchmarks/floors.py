"""Each large case beside its floor, small ones beside the machine's peak, and how cost grows with size."""

import gzip
import json
import pathlib
import re
import tempfile

import jax
import jax.numpy as jnp
import scipy.linalg

import jaxmatfun as jmf
from benchmarks import exponential, general, hermitian, tasks
from benchmarks.harness import Contender, Report, compiled, label, normal
from jaxmatfun._algorithms.general.squaring.scaling import measure


def count_products(contender: Contender, n: int) -> int:
    """The n × n products that one run executes, from the CPU profiler's trace. Merged and dead ones do not count."""
    text = contender.executable.as_text()
    dot = rf"= \w+\[([\d,]*){n},{n}\]\S* dot\("
    sizes = {}
    for name, rest in re.findall(r"%(\S+) (= .*)", text):
        called = re.search(r"kind=kCustom, calls=(%[\w.]+)", rest)
        body = text.partition(f"\n{called[1]} ")[2].partition("\n}")[0] if called else rest
        sizes[name] = sum(int(batch.strip(",") or 1) for batch in re.findall(dot, body))
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, create_perfetto_trace=True):
            contender.run()
        with gzip.open(next(pathlib.Path(folder).rglob("perfetto_trace.json.gz"))) as trace:
            events = json.load(trace)["traceEvents"]
    return sum(sizes.get(event["name"], 0) for event in events if "hlo_op" in event.get("args", {}))


def floors(report: Report) -> None:
    n = 512
    report.table(
        "512×512 beside its floor",
        "case",
        "products",
        "their time, ms",
        "ours, ms",
        "also holds",
        note="The floor is the number of products that run, counted by the profiler, times the time of one alone. "
        "XLA merges the products that a value, a gradient and an HVP share, but for those inside a loop.",
    )
    one = compiled(jnp.matmul, *normal(0, (2, n, n)))
    positive = scipy.linalg.expm(general.exponent((n, n))), *exponential.inputs((n, n))[1:]
    cases = [
        ("expm", jmf.expm, exponential.inputs((n, n)), ""),
        ("logm, hermitian", hermitian.logm, hermitian.inputs((n, n)), "one eigh"),
        ("sqrtm", jmf.sqrtm, positive, "inverses"),
        ("logm", jmf.logm, positive, "inverses"),
    ]
    for name, function, arrays, more in cases:
        for task in tasks.TASKS if more != "inverses" else tasks.TASKS[:2]:
            ours = tasks.in_jax(task, function, *arrays)
            seconds, count = report.time({"ours": ours, "one": one}), count_products(ours, n)
            report.row(f"{name} {task}", count, 1e3 * count * seconds["one"], 1e3 * seconds["ours"], more)


def peak(report: Report) -> None:
    report.table(
        "Batches of small matrices beside the machine's peak",
        "case",
        "operations over n³",
        "at the peak, µs",
        "ours, µs",
        "share of the peak",
        note="Times are for one matrix. The peak is the rate of one 1024×1024 product. A product counts 2n³ "
        "operations, and `eigh` the textbook's 9n³. Sums of matrices, tests and scalar functions are not counted.",
    )
    large = compiled(jnp.matmul, *normal(0, (2, 1024, 1024)))
    for shape in ((4096, 4, 4), (1024, 16, 16), (256, 32, 32)):
        general, definite = exponential.inputs(shape), hermitian.inputs(shape)
        products = 5 + float(measure(jnp.asarray(general[0]), 0).scaled.halvings.mean())
        # A gradient takes the value, and then a row of two blocks or two changes of basis.
        cases = [
            ("expm", jmf.expm, general, (2 * products, 8 * products)),
            ("logm, hermitian", hermitian.logm, definite, (9 + 2, 9 + 10)),
        ]
        for name, function, arrays, counts in cases:
            for task, count in zip(tasks.TASKS, counts, strict=False):
                seconds = report.time({"ours": tasks.in_jax(task, function, *arrays), "large": large})
                floor, ours = seconds["large"] * count / 2 * (shape[-1] / 1024) ** 3, seconds["ours"] / shape[0]
                report.row(f"{name} {task}, {label(shape)}", float(count), 1e6 * floor, 1e6 * ours, floor / ours)


def scaling(report: Report) -> None:
    columns = "function", "from", "to", "time", "work", "memory", "data"
    report.table("Factors by which a gradient grows at ten times the size", *columns)
    for name, function, inputs in (
        ("expm", jmf.expm, exponential.inputs),
        ("logm, hermitian", hermitian.logm, hermitian.inputs),
    ):
        for shapes, work, data in (
            (((128, 128), (1280, 1280)), 1000, 100),
            (((1024, 16, 16), (10240, 16, 16)), 10, 10),
        ):
            small, large = (tasks.in_jax("gradient", function, *inputs(shape)) for shape in shapes)
            seconds = report.time({"small": small, "large": large})
            time, memory = seconds["large"] / seconds["small"], large.working_bytes / small.working_bytes
            report.row(name, *map(label, shapes), time, work, memory, data)
