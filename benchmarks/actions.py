"""exp(tA) B on a disordered square lattice, beside SciPy and matfree, and the φ functions beside expm."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental.sparse import BCSR
from matfree import decomp, funm

import jaxmatfun as jmf
from benchmarks.harness import OURS, Contender, Report, compiled, normal, relative_error

SIDE = 256
# With these, matfree reaches rounding level in the diffusion. The table shows the difference.
LANCZOS_STEPS = 90


def stencil(potential: jax.Array, x: jax.Array) -> jax.Array:
    return potential * x + jnp.roll(x, 1, 0) + jnp.roll(x, -1, 0) + jnp.roll(x, 1, 1) + jnp.roll(x, -1, 1)


def lattice(side: int) -> tuple[np.ndarray, np.ndarray]:
    """A potential that makes the stencil a Laplacian with random absorption, and a vector."""
    return -4 - np.random.default_rng(0).random((side, side)), normal(1, (side, side))


def as_matrix(potential: np.ndarray) -> scipy.sparse.csr_array:
    side = len(potential)
    ring = scipy.sparse.diags_array([1.0] * 4, offsets=[1, -1, side - 1, 1 - side], shape=(side, side))
    return (scipy.sparse.kronsum(ring, ring) + scipy.sparse.diags_array(potential.ravel())).tocsr()


def count_products(action: Callable[..., Any], potential: np.ndarray, b: np.ndarray) -> int:
    calls = []

    def counted(x: jax.Array) -> jax.Array:
        jax.debug.callback(lambda: calls.append(1))
        return stencil(potential, x)

    jax.block_until_ready(action(counted, b))
    jax.effects_barrier()
    return len(calls)


def speed(report: Report) -> None:
    report.table(
        f"exp(tA) B on a {SIDE}×{SIDE} lattice",
        "case",
        "products",
        "ours, ms",
        "peer, ms",
        "ratio",
        "difference",
        "gradient over value",
    )
    potential, b = lattice(SIDE)
    matrix = as_matrix(potential)
    by_scipy = Contender(partial(scipy.sparse.linalg.expm_multiply, -20j * matrix, b.ravel()))

    def on_stencil(action: Callable[..., Any]) -> Callable[..., Any]:
        return lambda potential, b: action(partial(stencil, potential), b).ravel()

    def gradient(function: Callable[..., Any]) -> Callable[..., Any]:
        return jax.grad(lambda potential, b: jnp.sum((function(potential, b) * b.ravel()).real))

    def by_matfree(operator: Callable[..., Any], b: jax.Array) -> jax.Array:
        method = funm.funm_lanczos_sym(
            funm.dense_funm_sym_eigh(lambda x: jnp.exp(20 * x)), decomp.tridiag_sym(LANCZOS_STEPS)
        )
        return method(lambda x, p: stencil(p, x.reshape(b.shape)).ravel(), b.ravel(), operator.args[0])

    def row(case: str, products: Any, ours: Contender, peer: Contender, with_gradient: Contender | None = None) -> None:
        seconds = report.time({OURS: ours, "peer": peer} | ({"gradient": with_gradient} if with_gradient else {}))
        difference = f"{relative_error(ours.run(), np.asarray(peer.run())):.0e}"
        cost = seconds["gradient"] / seconds[OURS] if with_gradient else ""
        report.row(
            case,
            products,
            1e3 * seconds[OURS],
            1e3 * seconds["peer"],
            seconds["peer"] / seconds[OURS],
            difference,
            cost,
        )

    for case, t, hermitian in (
        ("t = −20i, Hermitian", -20j, True),
        ("t = −20i, general", -20j, False),
        ("t = 20, Hermitian", 20.0, True),
    ):
        action = partial(jmf.expm_multiply, t=t, hermitian=hermitian)
        value, slope = (
            compiled(function, potential, b) for function in (on_stencil(action), gradient(on_stencil(action)))
        )
        peer = by_scipy if t == -20j else compiled(on_stencil(by_matfree), potential, b)
        row(f"{case}; {'SciPy' if t == -20j else 'matfree'}", count_products(action, potential, b), value, peer, slope)
    row("its gradient; matfree", "", slope, compiled(gradient(on_stencil(by_matfree)), potential, b))
    sparse = compiled(partial(jmf.expm_multiply, t=-20j, hermitian=True), BCSR.from_scipy_sparse(matrix), b.ravel())
    row("t = −20i, Hermitian, BCSR; SciPy", "", sparse, by_scipy)

    report.table("The gradient at t = −20i, Hermitian, by size", "unknowns", "ns for each", "vectors held")
    for side in (256, 1024):
        slope = compiled(gradient(on_stencil(partial(jmf.expm_multiply, t=-20j, hermitian=True))), *lattice(side))
        report.row(side**2, 1e9 * Report(1).seconds(slope) / side**2, slope.working_bytes / (16 * side**2))


def rate_matrix(states: int) -> scipy.sparse.csr_array:
    """Each state jumps to four random others. Columns sum to zero."""
    generator, sources = np.random.default_rng(0), np.repeat(np.arange(states), 4)
    places = generator.integers(states, size=len(sources)), sources
    jumps = scipy.sparse.csr_array((generator.random(len(sources)), places), shape=(states, states))
    return (jumps - scipy.sparse.diags_array(jumps.sum(0))).tocsr()


def markov_chains(report: Report) -> None:
    report.comparison("exp(5Q) p for a sparse rate matrix")
    for states in (10**4, 10**5, 10**6):
        q, p = rate_matrix(states), np.random.default_rng(1).random(states)
        contenders = {
            OURS: compiled(partial(jmf.expm_multiply, t=5.0), BCSR.from_scipy_sparse(q), p),
            "SciPy": Contender(partial(scipy.sparse.linalg.expm_multiply, 5 * q, p)),
        }
        report.compare(f"{states} states", contenders, contenders["SciPy"].run())


def phi(report: Report) -> None:
    report.table("φ₀ to φ₃ together, over expm", "shape", "ratio")
    for shape in ((256, 256), (1024, 4, 4)):
        a = normal(0, shape, 4 / shape[-1])
        seconds = report.time({"phi": compiled(partial(jmf.phim, k=range(4)), a), "expm": compiled(jmf.expm, a)})
        report.row("×".join(map(str, shape)), seconds["phi"] / seconds["expm"])
