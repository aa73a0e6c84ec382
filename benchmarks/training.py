"""What training loops call: whitening with dead or quiet channels, Shampoo, and a geodesic loss on rotations."""

import itertools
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


def _features(n: int, dtype: str) -> np.ndarray:
    """256 samples of 64 positive inputs after a random layer, of whose channels some are dead and many seldom fire."""
    return np.maximum(np.random.default_rng(n).random((256, 64)) @ normal(n, (64, n), 1 / 16), 0).astype(dtype)


def relu_features(report: Report) -> None:
    columns = "dtype", "n", "value", "gradient", "value when fast", "gradient when fast"
    report.table(
        "`invsqrtm` of a covariance of ReLU features with a ridge of 1e-5: the peer's time over ours", *columns
    )
    functions = [partial(jmf.invsqrtm, hermitian=True, method=method) for method in ("auto", "fast")]
    for dtype, n in itertools.product(("float32", "float64"), (48, 128, 256, 512)):
        a = (np.cov(_features(n, dtype).T) + 1e-5 * np.eye(n)).astype(dtype)
        peers, *ours = (with_derivatives(f, a, 2) for f in (partial(tasks.through_eigh, jax.lax.rsqrt), *functions))
        report.row(dtype, n, *(report.ratio(*pair) for jobs in ours for pair in zip(jobs, peers, strict=True)))


def shampoo(report: Report) -> None:
    report.comparison("A Shampoo step in float32, on layers of 64×128 and 128×10 around ReLU features")
    h = _features(128, "float32")
    first = [normal(k, (64, 256), 1 / 256) @ ((h > 0) * normal(k + 20, h.shape, 1 / 256)) for k in range(20)]
    second = [h.T @ normal(k, (256, 10), 256.0**-2) for k in range(20)]
    layers = [(g[0], sum(x @ x.T for x in g), sum(x.T @ x for x in g)) for g in (first, second)]

    def step(root: Any, layers: Any) -> jax.Array:
        def ridged(s: jax.Array) -> jax.Array:
            return root(s + 1e-4 * jnp.eye(len(s), dtype=s.dtype))

        return jnp.concatenate([(ridged(left) @ g @ ridged(right)).ravel() for g, left, right in layers])

    roots = {
        OURS: partial(jmf.powm, p=-0.25, hermitian=True),
        "eigh": partial(tasks.through_eigh, lambda x: x**-0.25),
    }
    exact, layers = step(roots["eigh"], layers), jax.tree.map(np.float32, layers)
    report.compare("step", {name: compiled(partial(step, root), layers) for name, root in roots.items()}, exact)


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
