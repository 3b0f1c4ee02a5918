"""Printed tables."""

from collections.abc import Sequence

_LONGEST_LIST = 32


def format_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Aligned text that is also Markdown."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def brief_list(numbers: Sequence[int]) -> str:
    """A long one by its ends and its length."""
    if len(numbers) <= _LONGEST_LIST:
        return str(list(numbers))
    return f"[{numbers[0]}, {numbers[1]}, …, {numbers[-1]}] ({len(numbers)} in all)"
