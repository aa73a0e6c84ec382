"""The table of derivatives inside wrappers. Each cell is compiled as one program."""

import itertools

import jax
import jax.numpy as jnp
import pytest
from jax import lax

from tests.across.catalogue import PUBLIC
from tests.across.table import cells, check
from tests.across.table.calls import CALLS
from tests.across.table.wrappers import WRAPPERS


def assert_right(cell):
    if "shard_map" in cell.steps and jax.device_count() < 2:
        pytest.skip("it needs two devices")
    error = check.error_of(cell)
    # The programs of a few hundred cells would exhaust a process's memory maps.
    jax.clear_caches()
    assert error <= check.TOLERANCES[cell.order]


@pytest.mark.slow
@pytest.mark.parametrize("cell", cells.table(), ids=str)
def test_a_cell(cell):
    assert_right(cell)


@pytest.mark.ci
@pytest.mark.usefixtures("accelerator")
@pytest.mark.parametrize("cell", cells.sample(), ids=str)
def test_every_function_with_an_accelerator_s_code(cell):
    assert_right(cell)


@pytest.mark.ci
@pytest.mark.parametrize("case", cells.MECHANISMS.values())
def test_every_mechanism_in_a_hessian_through_a_loop(case):
    assert_right(cells.Cell(case, ("map", "jacrev", "jacfwd")))


def test_it_holds_every_function_and_each_mechanism_in_every_wrapper_and_mix_of_modes():
    assert {cell.case for cell in cells.sample()} == CALLS.keys() >= PUBLIC.keys()
    found = {(cell.case, *sorted(cell.steps, key=cells.MODES.__contains__)) for cell in cells.table()}
    assert found >= set(itertools.product(cells.MECHANISMS.values(), WRAPPERS, cells.MODES, cells.MODES))


def test_it_sees_a_derivative_that_is_lost(monkeypatch):
    cell = cells.Cell("frechet", ("map", "jacrev", "jacfwd"))
    assert check.error_of(cell) < check.TOLERANCES[2]
    monkeypatch.setattr(jnp, "sin", lambda x: lax.sin(fixed := lax.stop_gradient(x)) + lax.cos(fixed) * (x - fixed))
    assert check.error_of(cell) > 0.01
