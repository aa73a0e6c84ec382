"""The list in docs/performance.md of every stored cell in which a peer is faster."""

import pathlib
import re
from collections.abc import Iterator

RESULTS = pathlib.Path(__file__).with_name("results")
PAGE = RESULTS.parents[1] / "docs" / "performance.md"
_HEADING = "| Suite and table | Cells |\n|---|---|\n"
# These suites, and the tables with this in their title, set our own times beside each other or have no peer.
_WITHOUT_PEERS = "accuracy", "compile", "floors", "scaling"
_OWN_TIMES = "over that on"
# The columns that hold a peer's time over ours.
_RATIO = re.compile(r"ratio|(Hermitian )?(value|gradient|HVP)( with rtol| when fast)?|.*'s (time )?over .*")
# Ratios move by about a fifth between runs, so only those below this are clearly slower.
_CLEARLY = 0.8


def _cells(text: str) -> Iterator[tuple[str, str, float]]:
    """Each ratio in a suite's results, after its table's title and its own name."""
    for section in text.split("\n### ")[1:]:
        title, *lines = section.splitlines()
        header, _, *body = (line[2:-2].split(" | ") for line in lines if line.startswith("| "))
        places = [i for i, name in enumerate(header) if _RATIO.fullmatch(name) and "compile" not in name]
        for line in body:
            name = ", ".join(line[:2]) if header[1] in ("n", "inputs") else line[0]
            for i in places:
                if re.fullmatch(r"[\d.e-]+", line[i]):
                    yield title, f"{name} {header[i]}" if len(places) > 1 else name, float(line[i])


def table() -> str:
    found: dict[str, list[str]] = {}
    for path in sorted(RESULTS.glob("*.md")):
        for title, name, ratio in () if path.stem in _WITHOUT_PEERS else _cells(path.read_text("utf-8")):
            if ratio < 1 and _OWN_TIMES not in title:
                found.setdefault(f"`{path.stem}`: {title}", []).append(f"**{name}**" if ratio < _CLEARLY else name)
    return _HEADING + "".join(f"| {place} | {'; '.join(names)} |\n" for place, names in found.items())


def write() -> None:
    page = re.sub(re.escape(_HEADING) + r"(\|.*\n)*", lambda _: table(), PAGE.read_text("utf-8"))
    PAGE.write_text(page, "utf-8")


if __name__ == "__main__":
    write()
