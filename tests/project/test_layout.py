import ast
import pathlib
import re

import jaxmatfun

LAYERS = [
    "_private",
    "_backend",
    "_settings",
    "_checks",
    "_dense",
    "_rows",
    "_binding",
    "_tracing",
    "_taylor",
    "_scalar",
    "_general",
]
LAYERS += [
    "_hermitian",
    "_singular",
    "_subspaces",
    "_equations",
    "_riccati",
    "_products",
    "_actions",
    "_functions",
    "_derivatives",
    "formulas",
    "quantum",
]
ROOT = pathlib.Path(jaxmatfun.__file__).parent
SOURCES = {path: path.read_text("utf-8") for path in ROOT.glob("*/**/*.py")}


def names_in(text):
    """Of the variables, attributes and imports in the code."""
    return {getattr(node, field, None) for node in ast.walk(ast.parse(text)) for field in ("id", "attr", "name")} - {
        None
    }


def test_imports_point_down_the_layers():
    for path, text in SOURCES.items():
        for imported in re.findall(r"^from jaxmatfun(?:\.| import )(\w+)", text, re.MULTILINE):
            assert LAYERS.index(imported) <= LAYERS.index(path.relative_to(ROOT).parts[0]), path


def test_only_the_binding_uses_jax_s_interpreters_and_nothing_its_private_modules():
    assert {path.parent.name for path, text in SOURCES.items() if "jax.interpreters" in text} == {"_binding"}
    assert not any("jax._src" in text for text in SOURCES.values())


def test_one_module_knows_jaxlib_s_version_and_no_algorithm_asks_which_back_end_it_has():
    assert {path.name for path, text in SOURCES.items() if "jaxlib" in names_in(text)} == {"choice.py"}
    readers = {path.parent.name for path, text in SOURCES.items() if {"on_cpu", "is_native"} & names_in(text)}
    assert readers == {"_backend", "_binding"}


def test_no_derivative_rests_on_a_rule_that_jax_can_drop():
    """`known_derivative.py` says why. `custom_rules.py` rebuilds a user's own rules, which run inside a primitive."""
    unsafe = {"custom_jvp", "custom_vjp", "custom_gradient", "custom_root"}
    assert {path.name for path, text in SOURCES.items() if unsafe & names_in(text)} == {"custom_rules.py"}


def test_batching_rules_are_registered_in_one_place_and_not_in_the_table_that_jax_will_delete():
    tables = {(path.name, name) for path, text in SOURCES.items() for name in names_in(text) if "_batchers" in name}
    assert tables == {("mapping.py", "fancy_primitive_batchers")}


def test_every_named_number_has_a_reason():
    """A comment stands on its line, or above it or the numbers that it goes with."""
    for path, text in SOURCES.items():
        for block in re.findall(r"(?:^(?:#|_?[A-Z][A-Z_, ]+ = [-\d{]).*\n)+", text, re.MULTILINE):
            first = block.splitlines()[0]
            assert "#" in first or not re.search(r"= (-?\d|{(64|32):)", first), (path, first)


def test_private_names_of_jax_are_in_one_module():
    assert not any(re.search(r"\b(jax|config|mlir)\._|\._trace\b", text) for text in SOURCES.values())
    assert not any(
        re.search("jvp_jaxpr_fun|manual_axis_type|subfuns|jet_rules\\b[^(]", text) for text in SOURCES.values()
    )
