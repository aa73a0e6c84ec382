"""What training loops call: whitening with dead or quiet channels, and a geodesic loss on rotations."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import jaxlie
import numpy as np

import jaxmatfun as jmf
from benchmarks import tasks
from benchmarks.harness import OURS, Report, compiled, normal, with_derivatives

# The scales of a share of the channels, or of one, and the ridge that is added.
_CHANNELS: dict[str, tuple[float, tuple[float, float], float]] = {
    "all loud": (0, (1, 1), 1e-5),
    "one dead, with a ridge": (0, (0, 0), 1e-5),
    "30% dead, with a ridge": (0.3, (0, 0), 1e-5),
    "one at 1e-3": (0, (1e-3, 1e-3), 0),
    "10% at 1e-3": (0.1, (1e-3, 1e-3), 0),
    "one at 1e-14": (0, (1e-14, 1e-14), 0),
    "20% from 1e-6 to 0.1": (0.2, (1e-6, 0.1), 0),
}


def _covariance(n: int, share: float, scales: tuple[float, float], ridge: float) -> np.ndarray:
    """Of 4n samples after a ReLU."""
    h = np.maximum(normal(0, (4 * n, n)) @ normal(1, (n, n), 1 / n), 0)
    chosen = np.random.default_rng(2).permutation(n)[: max(int(share * n), 1)]
    h[:, chosen] *= np.geomspace(*scales, len(chosen)) if scales[0] else 0
    return (np.cov(h.T) + ridge * np.eye(n)).astype("float32")


def whitening(report: Report) -> None:
    note = "The peer differentiates through `eigh`, which leaves the quiet channels without a digit."
    columns = "channels", "n", "value", "gradient", "value with rtol", "gradient with rtol"
    report.table("`invsqrtm` of a covariance in float32: the peer's time over ours", *columns, note=note)
    functions = [
        partial(tasks.through_eigh, lambda x: jax.lax.rsqrt(jnp.abs(x))),
        partial(jmf.invsqrtm, semidefinite=True),
        partial(jmf.invsqrtm, semidefinite=True, rtol=1e-6),
    ]
    for n in (64, 512):
        peers, *ours = (with_derivatives(f, np.eye(n, dtype="float32"), 2) for f in functions)
        for name, kind in _CHANNELS.items():
            a = jnp.asarray(_covariance(n, *kind))
            pairs = [pair for jobs in ours for pair in zip(jobs, peers, strict=True)]
            report.row(name, n, *(report.ratio(job.on(a), peer.on(a)) for job, peer in pairs))


def rotations(report: Report) -> None:
    report.comparison("The gradient of a geodesic loss on 1000 rotations")
    losses = {
        OURS: lambda r: jnp.sum(jmf.logm(r, unitary=True) ** 2) / 2,
        "jaxlie": lambda r: jnp.sum(jax.vmap(lambda one: jaxlie.SO3.from_matrix(one).log())(r) ** 2),
    }

    def skew(w: Any) -> jax.Array:
        return jnp.cross(jnp.eye(3, dtype=w.dtype), w[:, None])

    def gradient(loss: Any, r: jax.Array) -> jax.Array:
        return jax.grad(lambda w: loss(r + jnp.matmul(r, skew(w), precision="highest")))(jnp.zeros_like(r[:, 0]))

    for dtype in ("float32", "float64"):
        w = normal(0, (1000, 3), 0.3, dtype)
        contenders = {name: compiled(partial(gradient, loss), jmf.expm(skew(w))) for name, loss in losses.items()}
        report.compare(dtype, contenders, 2 * w)
