"""What is timed, beside JAX and PyTorch. Programs are compiled in many processes, and then run in one."""

import functools
import itertools
import pathlib
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax.experimental import serialize_executable

import jaxmatfun as jmf
from benchmarks.harness import OURS, Contender, Report, label, normal, relative_error

COLUMNS = "case", "ours, ms", "peers, ms", "ratio", "difference", "verdict"
NOTE = """A ratio is the fastest peer's time over ours. All products are in full precision. The difference is that of
our result from the nearest peer's, relative to it. A gradient is that of the sum of the cubes of the entries."""
_SHAPES = (65536, 3, 3), (1024, 1024), (4096, 16, 16), (256, 64, 64)
_SIZES = 2048, 512, 4096, 1024
_ROUNDS = 3

Function = Callable[..., Any]


class Case(NamedTuple):
    ours: Function
    peers: dict[str, Function]  # PyTorch's takes that module first
    shape: tuple[int, ...]
    kind: str  # of the input: "general", "shifted", "definite" or "gapped"
    job: str | int = "value"  # or "gradient", or the order of a response
    dtype: str = "float32"


def _by_eigh(xp: Any, a: Any, f: Function) -> Any:
    values, vectors = xp.linalg.eigh(a)
    return (vectors * f(xp, values)[..., None, :]) @ vectors.mT


def _by_svd(xp: Any, a: Any) -> Any:
    u, _, v_adjoint = xp.linalg.svd(a, full_matrices=False)
    return u @ v_adjoint


def _shampoo(root: Function, g: Any) -> Any:
    """The preconditioned gradient, with the statistics of one step."""
    with jax.default_matmul_precision("highest"):
        return root(g @ g.mT) @ g @ root(g.mT @ g)


def _in_both(function: Function, **options: Any) -> dict[str, Function]:
    return {"JAX": functools.partial(function, jnp, **options), "PyTorch": functools.partial(function, **options)}


@functools.cache
def cases() -> dict[str, Case]:
    """In an order that takes each family once before it takes any again."""
    hermitian = {
        "logm": (jmf.logm, lambda xp, x: xp.log(x)),
        "invsqrtm": (jmf.invsqrtm, lambda _, x: x**-0.5),
        "softplus": (functools.partial(jmf.funm, f=jax.nn.softplus), lambda xp, x: xp.log1p(xp.exp(x))),
    }
    of_expm = {"JAX": jax.scipy.linalg.expm, "PyTorch": lambda torch, a: torch.linalg.matrix_exp(a)}
    functions = {"expm": (jmf.expm, of_expm, "general")}
    for name, (ours, f) in hermitian.items():
        functions[f"Hermitian {name}"] = functools.partial(ours, hermitian=True), _in_both(_by_eigh, f=f), "definite"
    functions["invsqrtm by products"] = (
        functools.partial(jmf.invsqrtm, hermitian=True, method="products"),
        *functions["Hermitian invsqrtm"][1:],
    )
    for name, method in {"polar": "auto", "polar by products": "products"}.items():
        functions[name] = lambda a, method=method: jmf.polar(a, method=method)[0], _in_both(_by_svd), "shifted"

    fourth_root = functools.partial(_by_eigh, f=lambda _, x: x**-0.25)
    of_shampoo = _in_both(lambda xp, g: _shampoo(functools.partial(fourth_root, xp), g))
    of_density = _in_both(_by_eigh, f=lambda _, x: (x < 0) + 0 * x)
    found = {}
    for shape, n in zip(_SHAPES, _SIZES, strict=True):
        for job, (name, (ours, peers, kind)) in itertools.product(("value", "gradient"), functions.items()):
            found[f"{name}, {label(shape, 'float32')}, {job}"] = Case(ours, peers, shape, kind, job)
        for method in ("auto", "products"):
            root = functools.partial(jmf.powm, p=-0.25, hermitian=True, method=method)
            step = Case(functools.partial(_shampoo, root), of_shampoo, shape, "definite")
            found[f"Shampoo step{' by products' * (method != 'auto')}, {label(shape, 'float32')}"] = step
        for order, method in itertools.product(range(4), ("eigh", "recursive")):
            density = functools.partial(jmf.quantum.density_matrix, n_occupied=n // 2, method=method)
            found[f"density, {method}, {label((n, n))}, order {order}"] = Case(
                density, of_density, (n, n), "gapped", order, "float64"
            )
    return found


def _inputs(case: Case) -> list[np.ndarray]:
    """A matrix and a direction. The noise has a norm of about two."""
    n = case.shape[-1]
    noise, other = (normal(seed, case.shape, 1 / n, case.dtype) for seed in range(2))
    levels = np.where(np.arange(n) % 2, 1, -1) if case.kind == "gapped" else np.linspace(1.5, 3, n)
    shifted = noise / 3 + np.diag(levels).astype(case.dtype)
    return [{"general": noise, "shifted": shifted}.get(case.kind, (shifted + shifted.mT) / 2), other + other.mT]


def _job(job: str | int, function: Function, transforms: Any) -> Function:
    """(A, direction) to the result. `transforms` is jax or torch.func, whose `grad` and `jvp` are alike."""
    if job == "gradient":
        return lambda a, _: transforms.grad(lambda a: (function(a) ** 3).sum())(a)
    if job in ("value", 0):
        return lambda a, _: function(a)
    lower = _job(int(job) - 1, function, transforms)
    return lambda a, e: transforms.jvp(lambda a: lower(a, e), (a,), (e,))[1]


def _file(folder: pathlib.Path, name: str) -> pathlib.Path:
    return folder / str(list(cases()).index(name))


def compile_into(folder: pathlib.Path, name: str) -> None:
    case, programs = cases()[name], {}
    with jax.enable_x64(case.dtype == "float64"), jax.default_matmul_precision("highest"):
        for who, function in {OURS: case.ours, "JAX": case.peers["JAX"]}.items():
            lowered = jax.jit(_job(case.job, function, jax)).lower(*[jax.ShapeDtypeStruct(case.shape, case.dtype)] * 2)
            programs[who] = serialize_executable.serialize(lowered.compile())
    _file(folder, name).write_bytes(pickle.dumps(programs))


def row(folder: pathlib.Path, name: str) -> list[str]:
    # A loaded program finds our kernels and LAPACK's only if something has been traced and lowered that needs them.
    jax.jit(lambda a: jnp.linalg.eigh(jmf.expm(a))).lower(np.eye(2, dtype=np.float32))
    case = cases()[name]
    with jax.enable_x64(case.dtype == "float64"):
        arrays = jax.device_put(inputs := _inputs(case))
        contenders = {
            who: Contender(lambda: None, executable=serialize_executable.deserialize_and_load(*program)).on(*arrays)
            for who, program in pickle.loads(_file(folder, name).read_bytes()).items()
        }
        contenders["PyTorch"] = _in_torch(case, inputs)
        ours, *others = (contender.run() for contender in contenders.values())
        seconds = Report(_ROUNDS).time(contenders)
    own, difference = seconds.pop(OURS), np.nanmin([relative_error(other, np.asarray(ours)) for other in others])
    return [
        f"{1e3 * own:.3g}",
        ", ".join(f"{who} {1e3 * time:.3g}" for who, time in seconds.items()),
        f"{min(seconds.values()) / own:.3g}",
        f"{difference:.0e}",
        "timed" if np.isfinite(ours).all() else "WRONG",
    ]


def _in_torch(case: Case, inputs: list[np.ndarray]) -> Contender:
    import torch  # here, as it takes seconds, which the processes that compile would all spend

    device = "cuda" if jax.default_backend() == "gpu" else "cpu"
    arrays = [torch.tensor(x, device=device) for x in inputs]
    job = _job(case.job, functools.partial(case.peers["PyTorch"], torch), torch.func)

    def run() -> Any:
        result = job(*arrays)
        getattr(torch, device).synchronize()
        return result

    return Contender(run)
