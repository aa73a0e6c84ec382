"""`python -m jaxmatfun`."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest
from jax import lax

import jaxmatfun as jmf
from jaxmatfun._self_check import checks
from jaxmatfun._self_check.command import main


@pytest.mark.slow
@pytest.mark.parametrize("options", [[], ["--full"]])
def test_it_passes_in_single_precision_with_the_runtime_dependencies_alone(options):
    hidden = (
        "import runpy, sys; sys.modules.update(mpmath=None, optax=None, pytest=None); runpy.run_module('jaxmatfun')"
    )
    command = [sys.executable, "-c", hidden, *options]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count(" ok\n") == len(checks.full() if options else checks.quick())
    assert f"Device: {jax.default_backend()}" in done.stdout


def test_the_full_run_has_every_function_that_works_on_a_device():
    public = {*jmf.__all__, *jmf.quantum.__all__, *(f"formulas.{name}" for name in jmf.formulas.__all__)}
    others = {"formulas", "quantum", "SelfConsistentResult", "SelfConsistentEnergyResult"}
    assert public - checks.full().keys() == {*others, "formulas.partitions", "formulas.ordered_partitions"}


@pytest.mark.parametrize("factor", [1, 1 + 1e-11, float("nan")])
@pytest.mark.parametrize("name", ["expm, batch", "Hessian of expm"])
def test_it_fails_on_a_wrong_result(name, factor, monkeypatch, capsys):
    monkeypatch.setattr(jmf, "expm", lambda a, right=jmf.expm: right(a) * factor)
    assert main([name]) == (factor != 1)
    assert ("WRONG" in capsys.readouterr().out) == (factor != 1)


def test_it_finds_products_that_round_to_tf32(monkeypatch, capsys):
    monkeypatch.setattr(
        checks, "_times", lambda *factors: jnp.matmul(*(lax.reduce_precision(x, 8, 10) for x in factors))
    )
    assert main(["float32 products"]) == 1
    assert "NVIDIA_TF32_OVERRIDE" in capsys.readouterr().out


def test_the_report_goes_on_after_an_error_and_names_the_settings(monkeypatch, capsys):
    monkeypatch.setattr(jmf, "cosm", lambda a: 1 / 0)
    assert main(["--full", "cosm", "ground_state"]) == 1
    _, report, after = capsys.readouterr().out.split("```")
    assert "FAILED with ZeroDivisionError" in report
    assert " ok\n" in report
    assert f"XLA_FLAGS={os.environ['XLA_FLAGS']}" in report
    assert not after.strip()
