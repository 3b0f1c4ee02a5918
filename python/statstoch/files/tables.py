"""The cells of text tables, as people, spreadsheets and Fortran programs write them."""

import csv
import io
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import dropwhile, takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..base.disk import FileFormatError, read_text

if TYPE_CHECKING:
    import pandas

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
# A spreadsheet's error, such as #N/A or #DIV/0!, is a bad value and not a comment.
_REMARK = r"#(?!N/A|[A-Z/0]+[!?]|##+[,;\t])"
# A quote counts only where it opens a cell; elsewhere it may be inches or seconds.
_QUOTED = r'(?<![^\s,;|])"[^"]*(?:""[^"]*)*"'
# A spreadsheet quotes a whole line of comment if it holds a separator. Any other quoted text is a cell.
_QUOTED_COMMENT = rf'^[ \t]*"(?:%|!|//|{_REMARK})(?:[^"\n]|"")*"(?:[ \t,;|]|"[^"\n\d]*")*$'
_COMMENT_OR_CELL = re.compile(rf"(?m)^[ \t]*(?:%|!|//).*|{_QUOTED_COMMENT}|(?P<cell>{_QUOTED})|{_REMARK}.*")
_BLANK = ' \t,;|"'
# So many lines are looked at for the layout.
_HEAD = 1000
# In this order, a comma is taken as the separator only where it cannot be a decimal mark.
_SEPARATORS = (";", "\t", "|", ",", " ")
DATE = re.compile(r"\d{4}[-/]\d\d?([-/]\d\d?([T ]\S+( ?[AP]M)?)?)?|\d\d?[-/.]\w{1,3}[-/.]\d{2,4}( .*)?|\d+ days? .*")
MISSING = re.compile(r"[+-]?(nan|inf|infinity)|n/?a|nat|null|none|missing|--?|\?|\.|#.+|\*+", re.IGNORECASE)
_SPEAKS_OF_MISSING = re.compile(r"missing|fill[ _-]?val|no[ _-]?data|undef|absent|invalid|not available|\bna\b|null")
_UNIT = "\ue000"  # stands in for a unit while a header is split, as a unit may hold the separator
_BRACKETS = re.compile(r"\(([^)]*)\)|\[([^]]*)\]")


@dataclass(frozen=True)
class Table:
    path: Path
    names: list[str]  # empty without a header
    units: list[str]
    frame: "pandas.DataFrame"  # a column is numbers if all its cells are plainly so, and otherwise text
    lines: Sequence[int]  # each row's line in the file
    markers: set[float]  # what the file declares to stand for a missing value
    cells: Callable[[int], list[str]]  # of a line, without the empty ones at its end


def _without_comments(text: str) -> str:
    return _COMMENT_OR_CELL.sub(lambda match: match["cell"] or "", text)


def _with_whole_rows(path: Path, text: str) -> str:
    """A quoted cell may hold line breaks. They move to the end of its row, so later lines keep their numbers."""
    pieces = []
    done = 0
    breaks = ""
    for match in _COMMENT_OR_CELL.finditer(text):
        if "\n" not in (match["cell"] or ""):
            continue
        for line in match[0].split("\n")[1:]:
            if any(_count_values(_split(line.replace('"', ""), separator)) > 1 for separator in _SEPARATORS[:-1]):
                raise FileFormatError(
                    f"{path}, line {text.count(chr(10), 0, match.start()) + 1}: a quote opens here, and closes only "
                    "after what looks like a row of numbers. Close it, or take the line break out of that cell."
                )
        between = text[done : match.start()]
        if "\n" in between:
            between = between.replace("\n", "\n" + breaks, 1)
            breaks = ""
        pieces += [between, match[0].replace("\n", " ")]
        breaks += "\n" * match[0].count("\n")
        done = match.end()
    return "".join([*pieces, text[done:].replace("\n", "\n" + breaks, 1)])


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
    if _NUMBER.fullmatch(cell):
        return float(cell)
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
    """The first lines tell the layout, and pandas parses the rest."""
    text = read_text(path).replace("\xa0", " ")
    if '"' in text and any(line.count('"') % 2 for line in text.split("\n")):
        text = _with_whole_rows(path, text)
    head = [(index, line) for index, line in enumerate(text.split("\n", _HEAD)[:_HEAD], 1) if line.strip(_BLANK)]
    content = [(index, bare) for index, line in head if (bare := _without_comments(line)).strip()]
    separator = _separator([line for _, line in content]) if content else ","
    rows = [_split(line, separator) for _, line in content]
    kept, first = _layout(rows)
    if first is None:
        raise FileFormatError(f"{path}: no rows of numbers were found.")
    start = content[first][0]
    width = max(len(cells) for cells in rows[first : first + 20])
    above = [line for index, line in head if index < start]
    # Empty columns at the end may have names too.
    header = _header(
        above, separator, range(width, max(width, len(_cells(content[first][1], separator))) + 1), rows[first:]
    )
    width = max(width, len(header))
    body = text.split("\n", start - 1)[-1]
    remarks = []
    # One character is found many times faster than two.
    if any(mark[0] in body and mark in body for mark in ("#", "%", "!", "//")):
        remarks = [match[0] for match in _COMMENT_OR_CELL.finditer(body) if not match["cell"]]
        body = _without_comments(body)
    frame = _parsed(body, separator, width)
    lines = cache(lambda: body.split("\n"))

    def cells(line: int) -> list[str]:
        return _split(lines()[line - start], separator)

    # A cell that was left out would shift those after it.
    too_long = frame.iloc[:, width:].notna().any(axis=1)
    for row in frame.index[too_long | frame[kept[-1]].isna()]:
        if too_long[row] or len(_cells(lines()[row], separator)) <= kept[-1]:
            raise FileFormatError(ragged(path, start + row, width, len(cells(start + row))))
    names = [_BRACKETS.sub("", cell).strip() for cell in header]
    units = ["".join(match.groups("")) if (match := _BRACKETS.search(cell)) else "" for cell in header]
    markers = _declared_markers(above + remarks)
    # Unlike a list, a view makes no object for each row.
    row_lines = memoryview(frame.index.to_numpy() + start)
    return Table(path, names, units, frame.iloc[:, :width], row_lines, markers, cells)


def _layout(rows: list[list[str]]) -> tuple[list[int], int | None]:
    """The columns that hold values, and the first row of data. The other columns are remarks or spacing."""
    widest = max(map(len, rows[-3:][1:] or rows), default=0)
    # A title may have numbers in it, but it is mostly words, and does not keep to the table's width.
    rows = [[] if len(cells) > widest and 2 * _count_values(cells) <= len(cells) else cells for cells in rows]
    last_run = takewhile(_count_values, dropwhile(lambda cells: not _count_values(cells), reversed(rows)))
    kept = sorted({column for cells in last_run for column, cell in enumerate(cells) if _is_value(cell)})
    return kept, _first_data_row([[cells[column] for column in kept if column < len(cells)] for cells in rows])


def _parsed(body: str, separator: str, width: int) -> "pandas.DataFrame":
    """Without its empty rows. Its index is the line, counted from 0."""
    import pandas

    options: dict[str, Any] = {
        "sep": r"\s+" if separator == " " else separator,
        "skipinitialspace": True,
        "header": None,
    }
    options |= {"skip_blank_lines": False, "keep_default_na": False, "na_values": [""], "low_memory": False}
    # Where a comma may be a decimal mark, the marks are compared cell by cell.
    if "," in body and (separator != "," or '"' in body):
        options["dtype"] = object
    elif tuple(map(int, pandas.__version__.split(".")[:2])) < (3, 1):
        # Before then, the default misses the last digit.
        options["float_precision"] = "round_trip"

    def parse(columns: int) -> "pandas.DataFrame":
        # The first line fixes the width.
        return pandas.read_csv(io.BytesIO((separator.join(['""'] * columns) + "\n" + body).encode()), **options)

    try:
        frame = parse(width)
    except pandas.errors.ParserError:
        frame = parse(max(width, *(len(_cells(line, separator)) for line in body.split("\n"))))
    for column in frame.select_dtypes(exclude="number"):
        frame[column] = frame[column].astype("string").str.strip().replace("", None).astype(object)
    return frame.set_axis(frame.index - 1).dropna(how="all")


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
            value = number(match[0]) or 0.0
            before = remark[: match.start()]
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
