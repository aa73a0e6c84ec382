"""How long a first call takes, each in a new process."""

import subprocess
import sys

from benchmarks.harness import Report

JOBS = {
    "jit value": "jax.jit(f)",
    "jit gradient": "jax.jit(jax.grad(loss))",
    "eager value": "f",
    "eager Hessian": "jax.hessian(loss)",
}
CALLS = (
    "expm(a)",
    "sqrtm(a)",
    "logm(a)",
    'logm(a, method="fast")',
    "logm(a, hermitian=True)",
    "funm(a, jnp.sin)",
    "polar(a)[0]",
    "eigenspace(a, 0, 2)[1]",
    "truncated_svd(a, 2)[0]",
    "solve_continuous_lyapunov(a, a)",
    "gramian(a, a, 1.0)",
)
PROGRAM = """
import time
import jax, jax.numpy as jnp, jax.scipy.linalg, numpy as np, jaxmatfun as jmf
jax.config.update("jax_enable_x64", True)
a = jnp.asarray(np.eye(8) + np.random.default_rng(0).standard_normal((8, 8)) / 14)
jax.jit(lambda a: jnp.linalg.inv(a @ a))(a).block_until_ready()
f, loss = (lambda a: {call}), (lambda a: jnp.sum(f(a) ** 3))
start = time.process_time()
{job}(a).block_until_ready()
print(time.process_time() - start)
"""


def first_calls(report: Report) -> None:
    note = "Processor time to trace, compile and run on an 8×8 matrix, over that of the same job on JAX's `expm`."
    report.table("The first call", "call", *JOBS, note=note)
    units = [_seconds("jax.scipy.linalg.expm(a)", job) for job in JOBS.values()]
    report.row("JAX's `expm`, in seconds", *units)
    for call in CALLS:
        report.row(
            f"`{call}`", *(_seconds(f"jmf.{call}", job) / unit for job, unit in zip(JOBS.values(), units, strict=True))
        )


def _seconds(call: str, job: str) -> float:
    return float(subprocess.check_output([sys.executable, "-c", PROGRAM.format(call=call, job=job)]))
