"""`python -m jaxmatfun`."""

import os
import subprocess
import sys

import pytest

import jaxmatfun as jmf
from jaxmatfun import _self_check


@pytest.mark.slow
def test_it_passes_in_single_precision_with_the_runtime_dependencies_alone():
    hidden = (
        "import runpy, sys; sys.modules.update(mpmath=None, optax=None, pytest=None); runpy.run_module('jaxmatfun')"
    )
    done = subprocess.run([sys.executable, "-c", hidden], capture_output=True, text=True, env=os.environ, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count(" ok\n") == len(_self_check.checks())
    assert "Device: cpu" in done.stdout


@pytest.mark.parametrize("factor", [1, 1 + 1e-11, float("nan")])
def test_it_fails_on_a_wrong_result(factor, monkeypatch, capsys):
    monkeypatch.setattr(jmf, "expm", lambda a, right=jmf.expm: right(a) * factor)
    assert _self_check.main(["expm"]) == (factor != 1)
    assert ("WRONG" in capsys.readouterr().out) == (factor != 1)
