"""The cells of text tables, as people, spreadsheets and Fortran programs write them."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

from ..disk.access import FileFormatError, read_text

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
# A spreadsheet's error, such as #N/A or #DIV/0!, is a bad value and not a comment.
_COMMENT = re.compile(r"""^[\s"]*(%|!|//).*|"?#(?!N/A|[A-Z/0]+[!?]|##+[,;\t]).*""")
# In this order, a comma is taken as the separator only where it cannot be a decimal mark.
_SEPARATORS = (";", "\t", "|", ",", " ")
DATE = re.compile(r"\d{4}[-/]\d\d?([-/]\d\d?([T ]\S+( ?[AP]M)?)?)?|\d\d?[-/.]\w{1,3}[-/.]\d{2,4}( .*)?|\d+ days? .*")
MISSING = re.compile(r"[+-]?(nan|inf|infinity)|n/?a|nat|null|none|missing|--?|\?|\.|#.+|\*+", re.IGNORECASE)
_SPEAKS_OF_MISSING = re.compile(r"missing|fill[ _-]?val|no[ _-]?data|undef|absent|invalid|not available|\bna\b|null")
_UNIT = "\ue000"  # stands in for a unit while a header is split, as a unit may hold the separator
_BRACKETS = re.compile(r"\(([^)]*)\)|\[([^]]*)\]")


@dataclass(frozen=True)
class Table:
    names: list[str]  # empty without a header
    units: list[str]
    rows: list[list[str]]  # without the empty cells at their ends
    lines: list[int]  # each row's line in the file
    width: int
    markers: set[float]  # what the file declares to stand for a missing value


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


def number(cell: str) -> float | None:
    text = cell.lstrip("'").lower().replace("−", "-").replace("d", "e").replace(",", ".")
    # Fortran drops the letter before a three-digit exponent.
    text = re.sub(r"(\.\d+)([+-]\d{3})$", r"\1e\2", text)
    return float(text) if _NUMBER.fullmatch(text) else None


def _is_value(cell: str) -> bool:
    return number(cell) is not None or bool(DATE.fullmatch(cell))


def _count_values(cells: list[str]) -> int:
    """Marks of missing values count too, in a row that has a true one."""
    count = sum(map(_is_value, cells))
    return count and count + sum(bool(MISSING.fullmatch(cell)) for cell in cells)


def _separator(lines: list[str]) -> str:
    """The separator under which the lines come nearest to being rows of several numbers."""
    sample = lines[-50:]

    def fit(separator: str) -> float:
        rows = [_split(line, separator) for line in sample]
        return sum(count / len(row) for row in rows if (count := _count_values(row)) > 1)

    best = max(_SEPARATORS, key=fit)
    return best if fit(best) else next((s for s in _SEPARATORS if s in sample[-1].strip()), ";")


def _numbers_the_columns(cells: list[str]) -> bool:
    """Whether this is a header such as 0, 1, 2, ... or time, 1, 2, 3, ..., as pandas and spreadsheets write."""
    labels = cells if cells and cells[0].isdecimal() else cells[1:]
    counted = any(labels == [str(first + i) for i in range(len(labels))] for first in (0, 1))
    if counted and labels is not cells and cells and number(cells[0]) is None:
        return len(labels) >= 4 or (not cells[0] and labels[:1] == ["0"])
    return counted and len(labels) >= 4 and labels is cells


def _first_data_row(rows: list[list[str]]) -> int | None:
    numeric = [index for index, cells in enumerate(rows) if cells and _count_values(cells) == len(cells)]
    width = max((len(rows[index]) for index in numeric), default=0)
    first = next((i for i in numeric if len(rows[i]) == width and not _numbers_the_columns(rows[i])), len(rows))
    # A damaged row at the top must not pass for a title, or it would be dropped in silence.
    while first and not _numbers_the_columns(above := rows[first - 1]):
        count = _count_values(above)
        if 2 * count < max(1, sum(map(bool, above)) if count > 1 else len(above)):
            break
        first -= 1
    return first if first < len(rows) else None


def read_table(path: Path) -> Table:
    numbered = [
        (index, line)
        for index, line in enumerate(read_text(path).replace("\xa0", " ").split("\n"), 1)
        if line.strip(' \t,;|"')
    ]
    content = [(index, text) for index, line in numbered if (text := _COMMENT.sub("", line)).strip()]
    separator = _separator([line for _, line in content]) if content else ","
    rows = [_split(line, separator) for _, line in content]
    # Columns without a single number are remarks or spacing.
    kept = sorted({column for cells in rows for column, cell in enumerate(cells) if _is_value(cell)})
    first = _first_data_row([[cells[column] for column in kept if column < len(cells)] for cells in rows])
    if first is None:
        raise FileFormatError(f"{path}: no rows of numbers were found.")
    rows, content = rows[first:], content[first:]
    lines, width = [line for line, _ in content], max(len(cells) for cells in rows[:20])
    # Empty columns at the end may have names too.
    widths = range(width, max(width, len(_cells(content[0][1], separator))) + 1)
    header = _header([text for line, text in numbered if line < lines[0]], separator, widths, rows)
    for (line, text), cells in zip(content, rows, strict=True):
        # A cell that was left out would shift those after it.
        if len(cells) > max(width, len(header)) or len(_cells(text, separator)) <= kept[-1]:
            raise FileFormatError(ragged(path, line, width, len(cells)))
    names = [_BRACKETS.sub("", cell).strip() for cell in header]
    units = ["".join(match.groups("")) if (match := _BRACKETS.search(cell)) else "" for cell in header]
    data_lines = set(lines)
    remarks = [text for line, text in numbered if line not in data_lines]
    return Table(names, units, rows, lines, max(width, len(names)), _declared_markers(remarks))


def ragged(path: Path, line: int, width: int, cells: int) -> str:
    return (
        f"{path}, line {line}: the table has {width} columns, but this line has {cells}. "
        "Fill the gap, or start the line with # if it is a remark."
    )


def _header(lines_above: list[str], separator: str, widths: range, rows: list[list[str]]) -> list[str]:
    """The nearest line above the data that has a name for each column. NumPy writes it as a comment."""
    numbered_rows = all(cells[:1] == [str(row)] for row, cells in enumerate(rows, 1))
    for line in reversed(lines_above):
        if _declared_markers([line]):
            continue
        # A unit in brackets stays with its name, and a line of units alone is no header.
        units = iter([match[0] for match in _BRACKETS.finditer(line)])
        cells = _split(re.sub(rf" *(?:{_BRACKETS.pattern})", _UNIT, line.lstrip("#%!/ ")), separator)
        if not (_numbers_the_columns(cells) or re.search(r"[^\W\d_]", "".join(cells))):
            continue
        cells = [re.sub(_UNIT, lambda _: next(units), cell) for cell in cells]  # noqa: B023
        if len(cells) in widths:
            return cells
        if len(cells) + 1 == widths.start and numbered_rows and '"' in line:
            # R gives its row labels no name.
            return ["", *cells]
    return []


def _declared_markers(remarks: list[str]) -> set[float]:
    """Numbers in remarks such as "missing value: -99.99" or "-999 = no data", but not in "3 missing values"."""
    markers = set()
    for remark in map(str.lower, remarks):
        if not _SPEAKS_OF_MISSING.search(remark):
            continue
        for match in re.finditer(r"(?<![\w.])[-−+]?\d+([.,]\d+)?([ed][+-]?\d+)?", remark):
            value, before = number(match[0]) or 0.0, remark[: match.start()]
            assigned = re.search(rf"({_SPEAKS_OF_MISSING.pattern})\w*[ _]?(value|flag|code|data|marker)?\W*$", before)
            defined = re.match(r"\s*(=|means|marks|denotes|indicates|stands|is\b)", remark[match.end() :])
            introduced = re.search(r"\b(as|by|to|with|is|are)\W*$", before)
            if (
                assigned
                or defined
                or introduced
                or value < 0
                or abs(value) >= 1e10
                or re.fullmatch(r"9[9.,]+0*", match[0])
            ):
                markers.add(value)
    return markers
