"""Text tables of numbers, as people, spreadsheets and Fortran programs write them."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .access import FileFormatError, read_text

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
# A spreadsheet's error, such as #N/A or #DIV/0!, is a bad value and not a comment.
_COMMENT = re.compile(r"""^[\s"]*(%|!|//).*|"?#(?!N/A|[A-Z/0]+[!?]|##+[,;\t]).*""")
# In this order, a comma is taken as the separator only where it cannot be a decimal mark.
_SEPARATORS = (";", "\t", "|", ",", " ")


@dataclass(frozen=True)
class Table:
    names: list[str]  # empty without a header
    values: np.ndarray  # (rows, columns)
    lines: list[int]  # each row's line in the file


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(line.split())
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def _split(line: str, separator: str) -> list[str]:
    """The cells without the empty ones at the end."""
    cells = _cells(line, separator)
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str) -> float | None:
    text = cell.lstrip("'").lower().replace("−", "-").replace("d", "e").replace(",", ".")
    # Fortran drops the letter before a three-digit exponent.
    text = re.sub(r"(\.\d+)([+-]\d{3})$", r"\1e\2", text)
    return float(text) if _NUMBER.fullmatch(text) else None


def _count_numbers(cells: list[str]) -> int:
    return sum(_number(cell) is not None for cell in cells)


def _separator(lines: list[str]) -> str:
    """The separator under which the lines come nearest to being rows of several numbers."""
    sample = lines[-50:]

    def fit(separator: str) -> float:
        rows = [_split(line, separator) for line in sample]
        return sum(count / len(row) for row in rows if (count := _count_numbers(row)) > 1)

    best = max(_SEPARATORS, key=fit)
    return best if fit(best) else next((s for s in _SEPARATORS if s in sample[-1].strip()), ";")


def _numbers_the_columns(cells: list[str]) -> bool:
    """Whether this is a header such as 0, 1, 2, ... or time, 1, 2, 3, ..., as pandas and spreadsheets write."""
    labels = cells if cells and cells[0].isdecimal() else cells[1:]
    counted = any(labels == [str(first + i) for i in range(len(labels))] for first in (0, 1))
    return counted and len(labels) >= 4 and (labels is cells or _number(cells[0]) is None)


def _first_data_row(rows: list[list[str]]) -> int | None:
    numeric = [index for index, cells in enumerate(rows) if cells and _count_numbers(cells) == len(cells)]
    width = max((len(rows[index]) for index in numeric), default=0)
    first = next((i for i in numeric if len(rows[i]) == width and not _numbers_the_columns(rows[i])), len(rows))
    # A damaged row at the top must not pass for a title, or it would be dropped in silence.
    while (
        first and 2 * _count_numbers(above := rows[first - 1]) >= max(1, len(above)) and not _numbers_the_columns(above)
    ):
        first -= 1
    return first if first < len(rows) else None


def read_table(path: Path) -> Table:
    numbered = [
        (number, line)
        for number, line in enumerate(read_text(path).replace("\xa0", " ").split("\n"), 1)
        if line.strip(' \t,;|"')
    ]
    content = [(number, text) for number, line in numbered if (text := _COMMENT.sub("", line)).strip()]
    separator = _separator([line for _, line in content]) if content else ","
    rows = [(number, _split(line, separator)) for number, line in content]
    # Columns without a single number are remarks or spacing.
    kept = sorted({column for _, cells in rows for column, cell in enumerate(cells) if _number(cell) is not None})
    first = _first_data_row([[cells[column] for column in kept if column < len(cells)] for _, cells in rows])
    if first is None:
        raise FileFormatError(f"{path}: no rows of numbers were found.")
    rows = rows[first:]
    width = max(len(cells) for _, cells in rows[:20])
    # Empty columns at the end may have names too.
    widths = range(width, max(width, len(_cells(content[first][1], separator))) + 1)
    names = _header([text for number, text in numbered if number < rows[0][0]], separator, widths)
    # Without names, dropping a column of text, such as dates, would change what the others mean.
    kept = [
        c for c in range(width) if c in kept or not (names or all(not "".join(cells[c : c + 1]) for _, cells in rows))
    ]
    for number, cells in rows:
        if not kept[-1] < len(cells) <= max(width, len(names)):
            raise FileFormatError(
                f"{path}, line {number}: the table has {width} columns, but this line has {len(cells)}. "
                "Fill the gap, or start the line with # if it is a remark."
            )
    rows = [(number, [cells[column] for column in kept]) for number, cells in rows]
    values = np.empty((len(rows), len(kept)))
    for row, (number, cells) in enumerate(rows):
        for column, cell in enumerate(cells):
            value = _number(cell)
            if value is None or not np.isfinite(value):
                cause = f"{cell!r} is not a finite number" if cell else "the cell is empty; fill the gap"
                raise FileFormatError(f"{path}, line {number}, column {kept[column] + 1}: {cause}.")
            values[row, column] = value
    _require_one_decimal_mark(path, rows)
    return Table([names[column] for column in kept] if names else [], values, [number for number, _ in rows])


def _header(lines_above: list[str], separator: str, widths: range) -> list[str]:
    """The nearest line above the data that has a name for each column. NumPy writes it as a comment."""
    for line in reversed(lines_above):
        # A unit in brackets is no part of a name, and a line of units alone is no header.
        line = re.sub(r"\([^)]*\)|\[[^]]*\]", "", line.lstrip("#%!/ "))
        cells = _split(line, separator)
        if len(cells) in widths and (_numbers_the_columns(cells) or re.search(r"[^\W\d_]", "".join(cells))):
            return cells
    return []


def _require_one_decimal_mark(path: Path, rows: list[tuple[int, list[str]]]) -> None:
    comma, point = (next(((n, c) for n, cells in rows for c in cells if mark in c), None) for mark in ",.")
    if comma and point:
        raise FileFormatError(
            f"{path}: line {comma[0]} has {comma[1]!r} and line {point[0]} has {point[1]!r}. One of the two marks "
            "may separate thousands; save the file with one decimal mark and no other."
        )
