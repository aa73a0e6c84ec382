"""The examples run and print what they say, and the reference is whole."""

import doctest
import pathlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmatfun as jmf
from benchmarks import slower
from docs import make_reference
from jaxmatfun import formulas, quantum

ROOT = pathlib.Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = {name: value for module in make_reference.MODULES for name, value in make_reference.public_objects(module)}


class IgnoringTheSignOfZero(doctest.OutputChecker):
    """A zero that is computed to rounding prints with either sign, and NumPy pads its neighbours to match."""

    def check_output(self, want, got, optionflags):
        want, got = (re.findall(r"[\[\]]|[^\s\[\]]+", re.sub(r"-(0\.)(?!\d)", r"\1", text)) for text in (want, got))
        return want == got


@pytest.mark.ci
@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_has_an_example_that_holds(name):
    names = {"jax": jax, "jnp": jnp, "jmf": jmf, "formulas": formulas, "quantum": quantum}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    with np.printoptions(precision=4, suppress=True):
        failed, attempted = doctest.DocTestRunner(checker=IgnoringTheSignOfZero()).run(example)
    assert attempted
    assert not failed


@pytest.mark.ci
@pytest.mark.parametrize("page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=lambda page: page.name)
def test_the_page_s_examples_print_what_their_comments_say(page, capsys):
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
    exec(code, {})
    expected = re.findall(r"^print\(.*  # (.*)$", code, re.MULTILINE)
    assert expected
    assert capsys.readouterr().out.splitlines() == expected


def test_no_public_name_is_missing_from_the_reference():
    for module in make_reference.MODULES:
        assert {name for name in vars(module) if not name.startswith("_")} == set(module.__all__)
    assert set(re.findall(r"^### `(\w+)`", make_reference.render(), re.MULTILINE)) == set(PUBLIC)
    assert make_reference.PAGE.read_text("utf-8") == make_reference.render(), "run `make docs`"


def test_the_manual_lists_every_cell_in_which_a_peer_is_faster():
    assert slower.table().count("\n") > 2
    assert slower.table() in slower.PAGE.read_text("utf-8"), "run `make performance`"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./-]+\.\w+)(?:#[\w-]+)?\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
