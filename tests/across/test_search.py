"""Runs of the random search, and the draws at which it has found a fault."""

import numpy as np
import pytest

pytest.importorskip("flint")

from tests.across.search import score
from tests.across.search.problems import PROBLEMS, Problem

DTYPES = np.float64, np.float32, np.complex128, np.complex64
# The problem, the size, the dtype, the highest order to check, and the seeds.
FOUND = {
    "tiny rows that balancing hid": ("powm", 4, np.float64, 2, [1056]),
    "a nearly nilpotent block beside a large eigenvalue": ("powm", 4, np.float64, 1, [1098]),
    "a first derivative with rows of dust": ("powm", 4, np.float64, 1, [1176]),
    "eigenvalues that a nudge takes below zero": ("powm", 4, np.float64, 1, [1584]),
    "a tiny complex pair in a filter or a chain": ("powm", 4, np.float64, 1, [1759, 2050]),
    "a zero eigenvalue beside a tiny one": ("powm", 4, np.float64, 2, [2234, 2470, 2837]),
    "a null eigenvalue coupled to a smaller one": ("powm below one", 4, np.float32, 0, [1283]),
    "a product of a whole power and a fraction": ("powm below two", 4, np.float32, 2, [1158, 1593, 1910]),
    "a null space beside dust": ("powm below two", 4, np.float32, 2, [1970]),
    "squarings between a small and a large eigenvalue": ("powm", 4, np.float64, 2, [2329]),
    "Schur vectors that mix rows of unlike scale": ("invsqrtm", 6, np.complex128, 1, [1040]),
    "Newton steps that wander along the cut": ("sqrtm", 3, np.complex64, 2, [1466]),
    "costs far apart whose directions turn": ("discrete riccati", 8, np.complex128, 2, [1116, 1182, 1204, 1374, 1431]),
    "a closed loop that is not quite the best": ("discrete riccati", 8, np.complex128, 1, [1273, 1368, 1446]),
    "a closed loop that cancels": ("discrete riccati", 6, np.complex64, 2, [1009, 1229, 1382]),
    "Newton steps that pass near a singular matrix": ("sqrtm", 3, np.complex64, 2, [1145]),
}
# One program for each problem, or those that its seeds above need.
PROGRAMS = [
    program
    for i, name in enumerate(PROBLEMS)
    for program in dict.fromkeys(found[:3] for found in FOUND.values() if found[0] == name)
    or [(name, 3, DTYPES[i % 4])]
]


def assert_passes(findings):
    print(findings)
    assert findings.passes, str(findings)


def each_problem(shift):
    return pytest.mark.parametrize(
        ("name", "dtype"), [(name, DTYPES[(i + shift) % 4]) for i, name in enumerate(PROBLEMS)]
    )


@pytest.mark.ci
@pytest.mark.parametrize(("name", "n", "dtype"), PROGRAMS)
def test_a_short_run_and_the_draws_that_were_wrong(name, n, dtype):
    for fault, (*program, order, seeds) in FOUND.items():
        if program == [name, n, dtype]:
            assert score.search(name, seeds, n, dtype, batched=False, highest_order=order).faults == [], fault
    assert_passes(score.search(name, range(30), n, dtype, batched=False))


@pytest.mark.slow
@pytest.mark.usefixtures("accelerator")
@each_problem(1)
def test_many_tiny_matrices_with_an_accelerator_s_code(name, dtype):
    assert_passes(score.search(name, range(100, 200), 4, dtype, batched=True))


@pytest.mark.slow
@each_problem(2)
def test_a_batch_of_middling_matrices(name, dtype):
    assert_passes(score.search(name, range(200, 220), 11, dtype, batched=True))


@pytest.mark.parametrize("factor", [1 + 1e-8, np.nan])
def test_the_search_sees_a_fault(factor, monkeypatch):
    monkeypatch.setitem(PROBLEMS, "square", Problem(lambda a: a @ a * factor, lambda m: m * m))
    assert len(score.search("square", range(10), 3, np.float64, batched=True).faults) >= 8


def test_a_run_that_judges_too_little_fails(monkeypatch):
    monkeypatch.setitem(PROBLEMS, "square", Problem(lambda a: a @ a, lambda m: m * m, prepared=lambda a: 0 * a))
    findings = score.search("square", range(10), 3, np.float64, batched=True)
    assert str(findings) == "0 faults, 0% of 10 draws judged, 10 singular"
    assert not findings.passes
