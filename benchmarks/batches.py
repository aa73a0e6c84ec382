"""Batches of small matrices, which the native kernels take, and the middling sizes at which those end."""

import itertools

import jax
import jax.numpy as jnp

from benchmarks import grid, hermitian, tasks
from benchmarks.exponential import inputs as general_inputs
from benchmarks.harness import Report, compiled, label

HERMITIAN = (
    ("logm", (4096, 3, 3), "float32"),
    ("logm", (4096, 3, 3), "float64"),
    ("softplus", (4096, 3, 3), "float64"),
    ("sqrtm", (2048, 5, 5), "float32"),
    ("softplus", (2048, 5, 5), "float64"),
    ("logm", (1024, 8, 8), "complex128"),
    ("tanhm", (1024, 16, 16), "float64"),
    ("powm 0.3", (256, 24, 24), "complex64"),
)
MIDDLING = (48, 36, 36), (20, 60, 60), (16, 96, 96), (33, 33), (80, 80), (300, 300)


def speed(report: Report) -> None:
    note = "The fastest peer's time over ours: autodiff through `eigh` or `svd`, and for `expm` JAX and PyTorch."
    report.table("Batches of small matrices", "case", *tasks.TASKS, note=note)
    for name, shape, dtype in HERMITIAN:
        _row(report, f"Hermitian {name}", grid.SPECTRAL[name], hermitian.inputs(shape, dtype))
    _row(report, "polar", grid.POLAR["polar"], general_inputs((4096, 3, 3)))
    _row(report, "expm", grid.EXPM["expm"], general_inputs((2048, 3, 3), "complex128"))


def middling(report: Report) -> None:
    report.table("Middling sizes", "case", *tasks.TASKS[:2], note="The fastest peer's time over ours.")
    for shape, dtype in itertools.product(MIDDLING, ("float32", "float64")):
        _row(report, "Hermitian logm", grid.SPECTRAL["logm"], hermitian.inputs(shape, dtype), 2)
        _row(report, "polar", grid.POLAR["polar"], general_inputs(shape, dtype), 2)
        _row(report, "expm", grid.EXPM["expm"], general_inputs(shape, dtype), 2)


def second_order(report: Report) -> None:
    report.table("Second derivatives of the Hermitian logm", "case", "ratio", note="The Hessian is in all entries.")
    functions = grid.SPECTRAL["logm"][:2]
    for dtype in ("float32", "float64"):
        products = (tasks.in_jax("HVP", f, *hermitian.inputs((512, 512), dtype)) for f in functions)
        report.row(f"HVP, {label((512, 512), dtype)}", report.ratio(*products))
        a = hermitian.inputs((80, 80), dtype)[0]
        hessians = (compiled(jax.hessian(lambda a, f=f: jnp.sum(f(a) ** 3)), a) for f in functions)
        report.row(f"Hessian, {label(a.shape, dtype)}", report.ratio(*hessians))


def _row(report: Report, name: str, contenders: grid.Contenders, arrays: list, orders: int = 3) -> None:
    def ratio(task: str) -> float:
        ours, peer = (tasks.in_jax(task, function, *arrays) for function in contenders[:2])
        others = [tasks.in_torch(task, contenders.in_torch, *arrays)] if contenders.in_torch else []
        return report.ratio(ours, peer, *others)

    report.row(f"{name}, {label(arrays[0].shape, arrays[0].dtype.name)}", *map(ratio, tasks.TASKS[:orders]))
