"""A short run of the random search, and the draws at which it has found a fault."""

import numpy as np
import pytest

from tests.search import score
from tests.search.problems import PROBLEMS, Problem

DTYPES = np.float64, np.float32, np.complex128, np.complex64
# For `powm` above two, at size 4 in double precision.
FOUND = {
    "tiny rows that balancing hid": 1056,
    "a nearly nilpotent block beside a large eigenvalue": 1098,
    "a first derivative with rows of dust": 1176,
    "eigenvalues that a nudge takes below zero": 1584,
    "a tiny complex pair in a filter": 1759,
    "a tiny pair inside a chain": 2050,
    "a zero eigenvalue beside a tiny one": 2234,
}
FOUND_AT_SECOND_ORDER = {
    "an error that only the user's coordinates show": 2470,
    "a null space beside dust": 1056,
    "dust in two decoupled blocks": 2837,
}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "dtype"), [(name, DTYPES[i % 4]) for i, name in enumerate(PROBLEMS)])
def test_no_draw_is_wrong_or_needlessly_nan(name, dtype):
    assert list(score.search(name, range(30), 3, dtype, batched=False)) == []


@pytest.mark.slow
def test_the_draws_that_were_wrong_are_right():
    assert list(score.search("powm", list(FOUND.values()), 4, np.float64, batched=False, highest_order=1)) == []
    assert list(score.search("powm", list(FOUND_AT_SECOND_ORDER.values()), 4, np.float64, batched=False)) == []


@pytest.mark.parametrize("factor", [1 + 1e-8, np.nan])
def test_the_search_sees_a_fault(factor, monkeypatch):
    monkeypatch.setitem(PROBLEMS, "square", Problem(lambda a: a @ a * factor, lambda m: m * m))
    assert len(list(score.search("square", range(10), 3, np.float64, batched=True))) >= 8
