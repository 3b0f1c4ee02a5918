"""A text table's columns as variables."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from ..disk.access import FileFormatError
from ..systems.axes import role_of
from .container import UNNAMED, Container, Variable
from .tables import DATE, MISSING, Table, number, ragged, read_table

ROWS, COLUMNS = "row", "column"


class _Cells:
    """Parses columns on demand, and sees that those which are used agree on the decimal mark."""

    def __init__(self, path: Path, table: Table) -> None:
        self.path, self.table = path, table
        self.marks: dict[str, str] = {}

    def texts(self, column: int) -> list[str]:
        return [cells[column] if column < len(cells) else "" for cells in self.table.rows]

    def kind(self, column: int) -> str:
        filled = [cell for cell in self.texts(column) if cell]
        if any(number(cell) is not None for cell in filled):
            return "numbers"
        if any(DATE.fullmatch(cell) for cell in filled):
            return "dates"
        return "blank" if not filled else "numbers" if all(map(MISSING.fullmatch, filled)) else "text"

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        table = self.table
        values = np.empty((len(table.rows), len(columns)))
        for row, (line, cells) in enumerate(zip(table.lines, table.rows, strict=True)):
            if len(cells) <= max(columns):
                raise FileFormatError(ragged(self.path, line, table.width, len(cells)))
            for place, column in enumerate(columns):
                values[row, place] = self._number(cells[column], line, column)
        return np.ma.masked_array(values, np.isin(values, list(table.markers)))

    def column(self, column: int) -> np.ndarray:
        if self.kind(column) == "blank":
            raise FileFormatError(f"{self.path}: column {column + 1}, {self.table.names[column]}, is empty.")
        return self.numbers([column])[:, 0]

    def dates(self, column: int) -> np.ndarray:
        import pandas

        texts = self.texts(column)
        for line, text in zip(self.table.lines, texts, strict=True):
            if not re.match(r"\d{4}[-/]|\d+ day", text):
                raise FileFormatError(
                    f"{self.path}, line {line}, column {column + 1}: {text!r} should be a calendar date with the "
                    "year first, as in 2001-01-31, since day and month cannot be told apart otherwise."
                )
        if "day" in texts[0]:
            return pandas.to_timedelta(texts).to_numpy()
        return pandas.to_datetime(texts, format="mixed", yearfirst=True, utc=True).tz_localize(None).to_numpy()

    def _number(self, cell: str, line: int, column: int) -> float:
        value = number(cell)
        if value is None or not np.isfinite(value):
            cause = f"{cell!r} is not a finite number" if cell else "the cell is empty; fill the gap"
            raise FileFormatError(f"{self.path}, line {line}, column {column + 1}: {cause}.")
        for mark in ",.":
            if mark in cell and mark not in self.marks:
                self.marks[mark] = f"line {line} has {cell!r}"
        if len(self.marks) == 2:
            raise FileFormatError(
                f"{self.path}: {' and '.join(self.marks.values())}. One of the two marks may separate thousands; "
                "save the file with one decimal mark and no other."
            )
        return value


def read_columns(path: Path) -> Container:
    table = read_table(path)
    cells, rows = _Cells(path, table), len(table.rows)
    container = Container(path, "a text table", [], table.lines)
    kinds = [cells.kind(column) for column in range(table.width)]
    if not table.names:
        # Without names, dropping a column of text would change what the others mean.
        columns = [column for column, kind in enumerate(kinds) if kind != "blank"]
        if kinds[columns[0]] == "dates" and len(columns) > 1:
            dates = partial(cells.dates, columns.pop(0))
            container.variables.append(Variable("time", (rows,), dates, (ROWS,), kind="dates"))
        axes = (ROWS, COLUMNS) if container.variables else ()
        container.variables.append(Variable(UNNAMED, (rows, len(columns)), partial(cells.numbers, columns), axes))
        return container

    # Columns such as f_0, f_1, ... also make one array, in the order of their numbers.
    families: dict[str, dict[int, int]] = {}
    taken = {name.lower() for name in table.names}
    for column, (name, units, kind) in enumerate(zip(table.names, table.units, kinds, strict=True)):
        if not name and (kind in ("blank", "text") or column):
            continue
        match = re.fullmatch(r"(.*?)[_ -]?(\d+)", name.lower())
        joins = bool(match and not name.lower().startswith("unnamed") and (match[1] or UNNAMED) not in taken)
        if match and joins:
            family = families.setdefault(match[1] or UNNAMED, {})
            if family.setdefault(int(match[2]), column) != column:
                raise container.error(f"two entries are called {name!r} (letter case is ignored). Rename one.")
        fetch = partial(cells.dates if kind == "dates" else cells.column, column)
        container.variables.append(Variable(name, (rows,), fetch, (ROWS,), units, kind=kind, is_part=joins))
    for name, members in families.items():
        numbering = sorted(members)
        fetch = partial(cells.numbers, [members[key] for key in numbering])
        kind = "text" if all(kinds[column] == "text" for column in members.values()) else "numbers"
        axes = (ROWS, name if role_of(name) in ("site", "member") else COLUMNS)
        container.variables.append(Variable(name, (rows, len(members)), fetch, axes, kind=kind, numbering=numbering))
    return container
