import pathlib
import re

import jaxmatfun

LAYERS = ["_core", "_taylor", "_general", "_hermitian", "_functions", "_derivatives", "formulas", "quantum"]
SOURCES = {path: path.read_text("utf-8") for path in pathlib.Path(jaxmatfun.__file__).parent.glob("*/*.py")}


def test_imports_point_down_the_layers():
    for path, text in SOURCES.items():
        for imported in re.findall(r"^from jaxmatfun\.(\w+)", text, re.MULTILINE):
            assert LAYERS.index(imported) <= LAYERS.index(path.parent.name), path


def test_one_file_uses_jax_s_interpreters_and_none_its_private_modules():
    assert [path.name for path, text in SOURCES.items() if "jax.interpreters" in text] == ["primitive.py"]
    assert not any("jax._src" in text for text in SOURCES.values())
