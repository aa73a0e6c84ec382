"""The polar factor by products alone, beside Muon's five steps and JAX's QDWH."""

import jax
import jax.numpy as jnp

import jaxmatfun as jmf
from benchmarks.harness import Report, compiled, label, normal


def muon(x: jax.Array) -> jax.Array:
    x /= jnp.linalg.norm(x)
    for _ in range(5):
        gram = x.T @ x
        x = 3.4445 * x + x @ (-4.775 * gram + 2.0315 * gram @ gram)
    return x


def speed(report: Report) -> None:
    report.table("polar by products", "shape", "Muon's time over that of tol=0.05", "QDWH's over that of full accuracy")
    for shape in ((2048, 512), (512, 512)):
        a = normal(0, shape, dtype="float32")
        rough, full = (
            compiled(lambda a, tol=tol: jmf.polar(a, method="products", tol=tol)[0], a) for tol in (0.05, None)
        )
        qdwh = compiled(lambda a: jax.scipy.linalg.polar(a)[0], a)
        report.row(label(shape, "float32"), report.ratio(rough, compiled(muon, a)), report.ratio(full, qdwh))
