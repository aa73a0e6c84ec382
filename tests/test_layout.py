import pathlib
import re

import jaxmatfun

LAYERS = ["_settings", "_checks", "_dense", "_rows", "_binding", "_tracing", "_taylor", "_scalar", "_general"]
LAYERS += [
    "_hermitian",
    "_singular",
    "_subspaces",
    "_equations",
    "_products",
    "_actions",
    "_functions",
    "_derivatives",
    "formulas",
    "quantum",
]
ROOT = pathlib.Path(jaxmatfun.__file__).parent
SOURCES = {path: path.read_text("utf-8") for path in ROOT.glob("*/**/*.py")}


def test_imports_point_down_the_layers():
    for path, text in SOURCES.items():
        for imported in re.findall(r"^from jaxmatfun(?:\.| import )(\w+)", text, re.MULTILINE):
            assert LAYERS.index(imported) <= LAYERS.index(path.relative_to(ROOT).parts[0]), path


def test_only_the_binding_uses_jax_s_interpreters_and_nothing_its_private_modules():
    assert {path.parent.name for path, text in SOURCES.items() if "jax.interpreters" in text} == {"_binding"}
    assert not any("jax._src" in text for text in SOURCES.values())
