"""What `make gpu` does when time runs out, a cell fails or a process dies, and that each of its cells is right."""

import os
import time

import pytest

from benchmarks.gpu import numbers, workers
from benchmarks.gpu.record import Record, Table
from jaxmatfun._self_check import checks

NAMES = list(checks.of_every_function())


def work(name):
    if name == "crashes":
        os._exit(1)
    time.sleep(600 * (name == "hangs"))
    return 6 // int(name)


def test_an_error_or_a_crash_costs_one_job():
    found = dict(workers.outcomes(work, ["1", "0", "crashes", "3"], 2, time.monotonic() + 300))
    assert found.pop("0").cause.startswith("ZeroDivisionError")
    assert found == {"1": 6, "crashes": workers.Failure("its process crashed"), "3": 2}


def test_the_deadline_ends_a_job_that_hangs():
    assert list(workers.outcomes(work, ["hangs"], 1, time.monotonic() + 1)) == []


def test_a_later_run_takes_what_was_left_out_and_after_a_change_first_what_was_wrong(tmp_path):
    def opened(machine="One card."):
        table = Table("Numbers", "", ["case", "error", "verdict"], ["a", "b", "c"])
        return Record([tmp_path / "gpu.md"], machine, [table]), table

    record, table = opened()
    record.add(table, "a", ["1e-16", "right"])
    record.add(table, "c", ["FAILED, x | y"])
    record, table = opened()
    assert (record.left_out(table), table.wrong()) == (["b"], ["c"])
    record.source = "changed"
    assert record.left_out(table) == ["c", "b", "a"]
    assert not opened("Another card.")[1].rows


def test_the_first_cells_take_every_function_once():
    names = [cell.split(", ")[0] for cell in numbers.cells()]
    assert set(names) == set(NAMES)
    assert set(names[: len(NAMES)]) >= {name for name in NAMES if not name.startswith("formulas.")}


@pytest.mark.slow
@pytest.mark.usefixtures("accelerator")
@pytest.mark.parametrize("name", NAMES)
def test_a_tiny_batch_with_hard_members_is_right(name):
    dtype = "float32" if name.endswith("regular_complex_step") else "complex64"
    assert (row := numbers.row(f"{name}, {dtype}, 40×4×4"))[-1] == "right", row
