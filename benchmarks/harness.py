"""Interleaved timing, and the table that reports it."""

import dataclasses
import statistics
import textwrap
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

OURS = "jaxmatfun"
# Idle worker threads of BLAS and PyTorch spin for a while, and would slow whoever is timed next.
_SETTLE_SECONDS = 0.15
_BURST_SECONDS = 0.05
_LINE_WIDTH = 120


@dataclasses.dataclass
class Contender:
    run: Callable[[], Any]
    compile_seconds: float = 0.0
    working_bytes: int = 0
    executable: Any = None

    def on(self, *arguments: Any) -> "Contender":
        """The same compiled program on other input."""
        return Contender(lambda: jax.block_until_ready(self.executable(*arguments)))


@dataclasses.dataclass
class Report:
    """Prints Markdown tables and keeps them by title, with the ratios for a plot."""

    rounds: int
    whole_grid: bool = False
    ratios: list[tuple[str, str, float]] = dataclasses.field(default_factory=list)
    tables: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    title: str = ""

    def table(self, title: str, *columns: str, note: str = "") -> None:
        self.title = title
        self.tables[title] = []
        print(f"\n### {title}\n")
        if note:
            self._line(textwrap.fill(note, _LINE_WIDTH) + "\n")
        self.row(*columns)
        self.row(*["---"] * len(columns))

    def row(self, *cells: object) -> None:
        self._line(
            "| " + " | ".join(f"{float(f'{c:.3g}'):g}" if isinstance(c, float) else str(c) for c in cells) + " |"
        )

    def _line(self, text: str) -> None:
        self.tables[self.title].append(text)
        print(text, flush=True)

    def comparison(self, title: str, note: str = "") -> None:
        self.table(title, "case", "ours, ms", "peers, ms", "ratio", "error: ours, peers", "compile, s", note=note)

    def compare(self, case: str, contenders: Mapping[str, Contender], reference: Any) -> dict[str, float]:
        """One row: the fastest peer's time over ours. `reference` may cover only the first batch members."""
        seconds = self.time(contenders)
        peers = [name for name in contenders if name != OURS]
        ratio = min(seconds[name] for name in peers) / seconds[OURS]
        self.ratios.append((self.title, case, ratio))
        self.row(
            case,
            1e3 * seconds[OURS],
            ", ".join(f"{name} {1e3 * seconds[name]:.4g}" for name in peers),
            ratio,
            ", ".join(f"{relative_error(c.run(), reference):.0e}" for c in contenders.values()),
            ", ".join(f"{c.compile_seconds:.2f}" for c in contenders.values() if c.compile_seconds),
        )
        return seconds

    def ratio(self, ours: Contender, *peers: Contender) -> float:
        """The fastest peer's time over ours."""
        own, *others = self.time({str(i): contender for i, contender in enumerate((ours, *peers))}).values()
        return min(others) / own

    def seconds(self, contender: Contender) -> float:
        return self.time({OURS: contender})[OURS]

    def time(self, contenders: Mapping[str, Contender]) -> dict[str, float]:
        """Seconds per call: the median over rounds, in each of which every contender gets a short burst."""
        samples: dict[str, list[float]] = {name: [] for name in contenders}
        for _ in range(self.rounds):
            for name, contender in contenders.items():
                time.sleep(_SETTLE_SECONDS)
                samples[name].append(_burst(contender.run))
        return {name: statistics.median(times) for name, times in samples.items()}


def compiled(function: Callable[..., Any], *arguments: Any) -> Contender:
    """A JAX function on the default device. Compile time includes tracing and lowering."""
    on_device = jax.device_put(arguments)
    jax.clear_caches()
    start = time.perf_counter()
    executable = jax.jit(function).lower(*on_device).compile()
    seconds = time.perf_counter() - start
    memory: Any = executable.memory_analysis()
    return Contender(
        lambda: jax.block_until_ready(executable(*on_device)), seconds, memory.temp_size_in_bytes, executable
    )


def with_derivatives(function: Callable[[Any], Any], x: Any, orders: int) -> list[Contender]:
    """The value, and then the gradient and a Hessian-vector product of the sum of its entries' cubes."""

    def gradient(x: Any) -> Any:
        return jax.grad(lambda x: jnp.sum(function(x) ** 3).real)(x)

    return [compiled(job, x) for job in (function, gradient, lambda x: jax.jvp(gradient, (x,), (x * x,))[1])[:orders]]


def relative_error(result: Any, reference: Any) -> float:
    result = np.asarray(result.detach().cpu() if hasattr(result, "detach") else result)[: len(reference)]
    return float(np.linalg.norm(result - reference) / np.linalg.norm(reference))


def label(shape: Sequence[int], dtype: str = "float64") -> str:
    return "×".join(map(str, shape)) + ("" if dtype == "float64" else f" {dtype}")


def normal(seed: int, shape: Sequence[int], variance: float = 1.0, dtype: str = "float64") -> np.ndarray:
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *shape)) * np.sqrt(variance)
    return ((real + 1j * imaginary) / np.sqrt(2) if "complex" in dtype else real).astype(dtype)


def _burst(run: Callable[[], Any]) -> float:
    times: list[float] = []
    while sum(times) < _BURST_SECONDS or (len(times) < 3 and sum(times) < 10 * _BURST_SECONDS):
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return statistics.median(times)
