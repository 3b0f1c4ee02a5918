"""A text table's columns as variables."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from ..base.disk import FileFormatError
from ..decoding.axes import role_of, stem_and_number
from .container import COLUMNS, ROWS, UNNAMED, Container, Variable
from .tables import DATE, MISSING, Table, number, ragged, read_table

_ROWS_AS_WRITTEN = 20


class _Cells:
    """Converts columns on demand, and sees that those which are used agree on the decimal mark."""

    def __init__(self, table: Table) -> None:
        self.path = table.path
        self.table = table
        self.marks: dict[str, str] = {}

    def texts(self, column: int) -> np.ndarray:
        return self.table.frame[column].fillna("").to_numpy().astype(str)

    def as_written(self, columns: Sequence[int]) -> np.ndarray:
        """The first rows, with the digits that the file has."""
        rows = [self.table.cells(line) for line in self.table.lines[:_ROWS_AS_WRITTEN]]
        return np.array([[row[column] if column < len(row) else "" for column in columns] for row in rows])

    def kind(self, column: int) -> str:
        filled = self.table.frame[column].dropna()
        if not len(filled) or filled.dtype.kind in "fi":
            return "numbers" if len(filled) else "blank"
        for cell in filled:
            if number(cell) is not None or DATE.fullmatch(cell):
                return "dates" if number(cell) is None else "numbers"
        return "numbers" if all(map(MISSING.fullmatch, filled)) else "text"

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        values = np.stack([self._numbers(column) for column in columns], axis=1)
        return np.ma.masked_array(values, np.isin(values, list(self.table.markers)))

    def column(self, column: int) -> np.ndarray:
        if self.kind(column) == "blank":
            raise FileFormatError(f"{self.path}: column {column + 1}, {self.table.names[column]}, is empty.")
        return self.numbers([column])[:, 0]

    def dates(self, column: int) -> np.ndarray:
        import pandas

        texts = pandas.Series(self.texts(column))
        if not (fits := texts.str.match(r"\d{4}[-/]|\d+ day")).all():
            row = fits.argmin()
            raise FileFormatError(
                f"{self.path}, line {self.table.lines[row]}, column {column + 1}: {texts[row]!r} should be a "
                "calendar date with the year first, as in 2001-01-31, since day and month cannot be told apart."
            )
        if "day" in texts[0]:
            return pandas.to_timedelta(texts).to_numpy()
        try:
            dates = pandas.to_datetime(texts, format="ISO8601", utc=True)
        except ValueError:
            dates = pandas.to_datetime(texts, format="mixed", yearfirst=True, utc=True)
        # The first date's zone is that of an origin which names none.
        zone = pandas.Timestamp(texts[0]).tzinfo
        return (dates.dt.tz_convert(zone) if zone else dates.dt.tz_localize(None)).to_numpy()

    def _numbers(self, column: int) -> np.ndarray:
        cells = self.table.frame[column]
        if cells.dtype.kind in "fi":
            values = cells.to_numpy(float)
        else:
            texts = self.texts(column)
            values = np.array(list(map(number, texts)), float)
            for mark in ",.":
                for row in np.flatnonzero((np.char.find(texts, mark) >= 0) & np.isfinite(values))[:1]:
                    self.marks.setdefault(mark, f"line {self.table.lines[row]} has {str(texts[row])!r}")
        if not np.isfinite(values).all():
            line = self.table.lines[np.isfinite(values).argmin()]
            if len(own := self.table.cells(line)) <= column:
                raise FileFormatError(ragged(self.path, line, self.table.frame.shape[1], len(own)))
            cause = f"{own[column]!r} is not a finite number" if own[column] else "the cell is empty; fill the gap"
            raise FileFormatError(f"{self.path}, line {line}, column {column + 1}: {cause}.")
        if len(self.marks) == 2:
            raise FileFormatError(
                f"{self.path}: {' and '.join(self.marks.values())}. One of the two marks may separate thousands; "
                "save the file with one decimal mark and no other."
            )
        return values


def read_columns(path: Path) -> Container:
    table = read_table(path)
    cells = _Cells(table)
    rows = len(table.lines)
    container = Container(path, "a text table", [], table.lines)
    kinds = [cells.kind(column) for column in table.frame]
    if not table.names:
        # Without names, dropping a column of text would change what the others mean.
        columns = [column for column, kind in enumerate(kinds) if kind != "blank"]
        if kinds[columns[0]] == "dates" and len(columns) > 1:
            dates = partial(cells.dates, columns.pop(0))
            container.variables.append(Variable("time", (rows,), dates, (ROWS,), kind="dates"))
        axes = (ROWS, COLUMNS) if container.variables else ()
        fetch = partial(cells.numbers, columns)
        written = partial(cells.as_written, columns)
        container.variables.append(Variable(UNNAMED, (rows, len(columns)), fetch, axes, texts=written))
        return container

    # Columns such as f_0, f_1, ... also make one array, in the order of their numbers.
    families: dict[str, list[tuple[int, int]]] = {}
    taken = {name.lower() for name in table.names}
    for column, (name, units, kind) in enumerate(zip(table.names, table.units, kinds, strict=True)):
        if not name and (kind == "blank" or column):
            continue
        stem, index = stem_and_number(name)
        joins = index is not None and not stem.startswith("unnamed") and (stem or UNNAMED) not in taken
        if index is not None and joins:
            families.setdefault(stem or UNNAMED, []).append((index, column))
        fetch = partial({"dates": cells.dates, "text": cells.texts}.get(kind, cells.column), column)
        texts = partial(cells.texts, column)
        container.variables.append(Variable(name, (rows,), fetch, (ROWS,), {"units": units}, kind, (), joins, texts))
    for name, members in families.items():
        numbering, columns = (list(part) for part in zip(*sorted(members), strict=True))
        kind = "text" if all(kinds[column] == "text" for column in columns) else "numbers"
        axes = (ROWS, name if role_of(name) in ("site", "member") else COLUMNS)
        fetch = (
            partial(cells.numbers, columns)
            if len(set(numbering)) == len(numbering)
            else partial(_refuse, container, name)
        )
        container.variables.append(Variable(name, (rows, len(members)), fetch, axes, kind=kind, numbering=numbering))
    return container


def _refuse(container: Container, name: str) -> np.ndarray:
    raise container.error(f"two of the columns {name}… have the same number (letter case is ignored). Rename one.")
