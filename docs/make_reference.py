"""Write api.md from the docstrings."""

import inspect
import pathlib
import re
import textwrap
from collections.abc import Iterator
from typing import Any

import jaxmatfun

PAGE = pathlib.Path(__file__).with_name("api.md")
MODULES = (jaxmatfun, jaxmatfun.formulas, jaxmatfun.quantum)
TASKS = {
    "Exponentials": "expm phim cosm sinm tanm coshm sinhm tanhm",
    "Roots, logarithms, powers and the sign": "sqrtm invsqrtm logm powm signm",
    "Your own function": "funm trace_funm divided_difference",
    "Singular values": "polar singular_funm",
    "Parts of a spectrum": "eigenspace truncated_svd",
    "Matrix equations": "solve_sylvester solve_continuous_lyapunov solve_discrete_lyapunov gramian",
    "Riccati equations": "solve_continuous_are solve_discrete_are",
    "Operators too large to store": "expm_multiply funm_multiply",
    "Derivatives by name": "frechet partial_derivative taylor cond",
}
QUANTUM = """density_matrix chemical_potential free_energy ground_state response
self_consistent_density SelfConsistentResult self_consistent_energy SelfConsistentEnergyResult"""


def public_objects(module: Any) -> Iterator[tuple[str, Any]]:
    for name in module.__all__:
        if not inspect.ismodule(value := getattr(module, name)):
            yield name, value


def render() -> str:
    parts = ["# API reference", "<!-- Written by `make docs` from the docstrings. -->", _markdown(jaxmatfun)]
    for task, names in TASKS.items():
        parts += [f"## {task}", *_entries(jaxmatfun, names.split())]
    for task, module, members in [
        ("Quantum response", jaxmatfun.quantum, QUANTUM.split()),
        ("Textbook formulas", jaxmatfun.formulas, jaxmatfun.formulas.__all__),
    ]:
        parts += [f"## {task}: `{module.__name__}`", _markdown(module), *_entries(module, members)]
    return "\n\n".join(parts) + "\n"


def _entries(module: Any, names: list[str]) -> Iterator[str]:
    for name in names:
        value = getattr(module, name)
        parameters = [p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values()]
        yield f"### `{name}`\n\n`{name}{inspect.Signature(parameters)}`\n\n{_markdown(value)}"


def _markdown(value: Any) -> str:
    text = re.sub(r"^(\w+):\n((?:    .*\n)+)", _section, inspect.getdoc(value) or "", flags=re.MULTILINE)
    return re.sub(r"(>>> .*)", r"```pycon\n\1\n```", text, count=1, flags=re.DOTALL)


def _section(match: re.Match[str]) -> str:
    title, body = match[1], textwrap.dedent(match[2])
    if title in ("Args", "Attributes"):
        return re.sub(r"^(\w[\w, ]*):", r"- `\1`:", body, flags=re.MULTILINE)
    return f"**{title}.** {body}"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
