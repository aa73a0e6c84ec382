"""Batches of small matrices, which the native kernels take."""

from benchmarks import grid, hermitian, tasks
from benchmarks.exponential import inputs as general_inputs
from benchmarks.harness import Report, label

HERMITIAN = (
    ("logm", (4096, 3, 3), "float64"),
    ("softplus", (4096, 3, 3), "float64"),
    ("sqrtm", (2048, 5, 5), "float32"),
    ("softplus", (2048, 5, 5), "float64"),
    ("logm", (1024, 8, 8), "complex128"),
    ("tanhm", (1024, 16, 16), "float64"),
    ("powm 0.3", (256, 24, 24), "complex64"),
)


def speed(report: Report) -> None:
    note = "The fastest peer's time over ours: autodiff through `eigh` or `svd`, and for `expm` JAX and PyTorch."
    report.table("Batches of small matrices", "case", *tasks.TASKS, note=note)
    for name, shape, dtype in HERMITIAN:
        _row(report, f"Hermitian {name}", grid.SPECTRAL[name], hermitian.inputs(shape, dtype))
    _row(report, "polar", grid.POLAR["polar"], general_inputs((4096, 3, 3)))
    _row(report, "expm", grid.EXPM["expm"], general_inputs((2048, 3, 3), "complex128"))


def _row(report: Report, name: str, contenders: grid.Contenders, arrays: list) -> None:
    def ratio(task: str) -> float:
        ours, peer = (tasks.in_jax(task, function, *arrays) for function in contenders[:2])
        others = [tasks.in_torch(task, contenders.in_torch, *arrays)] if contenders.in_torch else []
        return report.ratio(ours, peer, *others)

    report.row(f"{name}, {label(arrays[0].shape, arrays[0].dtype.name)}", *map(ratio, tasks.TASKS))
