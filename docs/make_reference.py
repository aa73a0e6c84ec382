"""Write api.md from the docstrings."""

import inspect
import pathlib
import re
from collections.abc import Iterator
from typing import Any

import jaxmatfun

PAGE = pathlib.Path(__file__).with_name("api.md")
MODULES = (jaxmatfun, jaxmatfun.formulas, jaxmatfun.quantum)


def public_objects(module: Any) -> Iterator[tuple[str, Any]]:
    for name in module.__all__:
        if not inspect.ismodule(value := getattr(module, name)):
            yield name, value


def render() -> str:
    parts = ["# API reference", "<!-- Written by `make docs` from the docstrings. -->"]
    for module in MODULES:
        parts += [f"## `{module.__name__}`", _markdown(module)]
        for name, value in public_objects(module):
            parameters = [p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values()]
            parts += [f"### `{name}{inspect.Signature(parameters)}`", _markdown(value)]
    return "\n\n".join(parts) + "\n"


def _markdown(value: Any) -> str:
    return re.sub(r"(>>> .*)", r"```pycon\n\1\n```", inspect.getdoc(value) or "", count=1, flags=re.DOTALL)


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
