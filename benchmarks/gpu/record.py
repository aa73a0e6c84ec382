"""The report, which is also all that one run passes on to the next."""

import dataclasses
import pathlib
import zlib
from collections.abc import Sequence

import jaxmatfun

_GOOD = "right", "timed"


def _checksum() -> str:
    sources = sorted(pathlib.Path(jaxmatfun.__file__).parent.rglob("*.py"))
    return f"{zlib.crc32(b''.join(path.read_bytes() for path in sources)):08x}"


@dataclasses.dataclass
class Table:
    title: str
    note: str
    columns: Sequence[str]
    cells: Sequence[str]
    rows: dict[str, list[str]] = dataclasses.field(default_factory=dict)  # each ends in its verdict and its source

    def wrong(self) -> list[str]:
        return [cell for cell, row in self.rows.items() if row[-2] not in _GOOD]

    def text(self) -> str:
        lines = [(*self.columns, "source"), ["---"] * (len(self.columns) + 1)]
        lines += [(cell, *self.rows[cell]) for cell in sorted(self.rows)]
        counts = f"{len(self.rows)} of {len(self.cells)} cells were run, and {len(self.wrong())} of those failed."
        return f"### {self.title}\n\n{self.note}\n{counts}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


class Record:
    """Takes over the rows of an earlier report from the same kind of machine, and is written anew after each row."""

    def __init__(self, paths: Sequence[pathlib.Path], machine: str, tables: Sequence[Table]) -> None:
        self.paths, self.tables, self.source = paths, tables, _checksum()
        self.heading = f"# gpu\n\n{machine}\nA row's source is a checksum of the package's code when it was measured.\n"
        earlier = paths[0].read_text("utf-8") if paths[0].exists() else ""
        for line in earlier.splitlines() if earlier.startswith(self.heading) else ():
            cell, *row = line[2:-2].split(" | ")
            for table in tables:
                if cell in table.cells:
                    table.rows[cell] = row

    def left_out(self, table: Table) -> list[str]:
        """The cells to run: first those that failed on other code, then new ones, then the others of other code."""
        old = [cell for cell, row in table.rows.items() if row[-1] != self.source]
        wrong, new = table.wrong(), [cell for cell in table.cells if cell not in table.rows]
        return [cell for cell in old if cell in wrong] + new + [cell for cell in old if cell not in wrong]

    def add(self, table: Table, cell: str, row: Sequence[str]) -> None:
        """A short row is filled up from the left."""
        table.rows[cell] = [
            *["-"] * (len(table.columns) - 1 - len(row)),
            *(x.replace("|", " ") for x in row),
            self.source,
        ]
        print(cell, *row, sep=" | ", flush=True)
        for path in self.paths:
            path.parent.mkdir(parents=True, exist_ok=True)
            # A run that is cut off then leaves a whole report.
            (part := path.with_suffix(".part")).write_text(
                "\n".join([self.heading, *(t.text() for t in self.tables)]), "utf-8"
            )
            part.replace(path)
