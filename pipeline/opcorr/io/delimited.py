"""Tables of numbers in text files, as people and spreadsheets write them."""

import csv
import logging
import re
from pathlib import Path

import numpy as np

from opcorr.config.text import read_text
from opcorr.errors import InputError

log = logging.getLogger(__name__)

MAX_BYTES = 2**28
_NUMBER = re.compile(r"[-+]?((\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?|nan|inf|infinity)", re.I)
_STARTS_AS_NUMBER = re.compile(r"[-+(]?[.,]?\d[\d.,' eE+)%-]*")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
# A spreadsheet's #N/A or #DIV/0! is a lost value, not a comment.
_COMMENT = re.compile(r'[ \t"]*(%|//|sep=|#(?!N/A|[A-Z/0]+[!?]|#+[,;\t]))')
_PLAIN = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u200b": None})

Row = tuple[int, list[str]]  # a line number and its cells


def _delimiter(lines: list[str]) -> str | None:
    """Judged by the middle line, which is no title or footer. None means blanks."""
    sample = re.sub(r'"[^"]*"', "0", lines[len(lines) // 2]).strip(" ")
    for mark in ";|":
        if mark in sample:
            return mark
    words = sample.split()
    if "," not in sample or (
        len(words) > 1
        and all(map(_NUMBER.fullmatch, words))
        and not any(word.endswith(",") for word in words)
    ):
        return "\t" if "\t" in sample.strip() else None
    return ","


def _rows(text: str) -> list[Row]:
    lines = {
        number: line
        for number, line in enumerate(text.translate(_PLAIN).split("\n"), 1)
        if line.strip(' \t,;|"') and not _COMMENT.match(line)
    }
    if not lines:
        return []
    delimiter = _delimiter(list(lines.values()))
    rows = []
    for number, line in lines.items():
        cells = (
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if delimiter
            else line.split()
        )
        cells = [cell.strip().strip("\"'").strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        rows.append((number, cells))
    return rows


def _is_heading(cells: list[str]) -> bool:
    """A row with a typing error among its numbers is no heading: it must fail, not vanish."""
    filled = [cell for cell in cells if cell]
    return (
        sum(bool(_STARTS_AS_NUMBER.fullmatch(cell) or _NUMBER.fullmatch(cell)) for cell in filled)
        < len(filled) / 2
    )


def _is_ramp(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return (
        len(values) > 2 and steps[0] > 0 and bool(np.allclose(steps, steps[0], rtol=0.02, atol=0))
    )


def _numbers(path: Path, rows: list[Row]) -> np.ndarray:
    width = len(rows[-1][1]) if len(rows) == 1 else len(rows[len(rows) // 2][1])
    with_comma = []
    for number, cells in rows:
        if len(cells) != width:
            raise InputError(
                f"{path}, line {number}: {len(cells)} values where other lines have {width}; "
                "is the file truncated?"
            )
        for column, cell in enumerate(cells, 1):
            if not _NUMBER.fullmatch(cell):
                raise InputError(
                    f"{path}, line {number}, column {column}: {cell!r} is not a number"
                )
            if "," in cell:
                with_comma.append((number, cell))
    has_points = any("." in cell for _, cells in rows for cell in cells)
    if with_comma and (has_points or all(_MAYBE_THOUSANDS.fullmatch(c) for _, c in with_comma)):
        number, cell = with_comma[0]
        raise InputError(
            f"{path}, line {number}: the comma in {cell!r} may mark decimals or thousands; "
            "save the file with decimal points and no thousands separator"
        )
    return np.array([[float(cell.replace(",", ".")) for cell in cells] for _, cells in rows])


def _check_heading(path: Path, heading: Row, width: int) -> None:
    """Where the columns are numbered, as s1, s2 and so on, the numbers must fit the table."""
    line, cells = heading
    numbers = [int(found[1]) for cell in cells if (found := re.fullmatch(r"\D+(\d+)", cell))]
    if len(numbers) < 3:
        return
    if len(numbers) > width:
        raise InputError(
            f"{path}, line {line}: {len(numbers)} columns are named, {width} have values"
        )
    if set(np.diff(numbers)) != {1}:
        raise InputError(
            f"{path}, line {line}: the numbered columns are out of order or have gaps; "
            "list every sensor, by position"
        )


def read_delimited(path: Path, row_labels: bool = True) -> np.ndarray:
    """The table in a file, without its titles, headings, comments and row or column labels.

    Without `row_labels`, a first column that rises evenly is data, unless it counts the rows.
    """
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path}: text files are limited to {MAX_BYTES >> 20} MB; use .npy")
    rows = _rows(read_text(path))
    heading: Row = (0, [])
    while rows and _is_heading(rows[0][1]):
        heading = rows.pop(0)
    if not rows:
        raise InputError(f"{path}: the file holds no numbers")
    while all(cells[:1] == [""] for _, cells in rows):
        rows = [(number, cells[1:]) for number, cells in rows]
    first = rows[0][1]
    labels = first if _NUMBER.fullmatch(first[0]) else first[1:]
    if (
        len(rows) > 1
        and len(labels) > 2
        and any(labels == [str(start + index) for index in range(len(labels))] for start in (0, 1))
    ):
        log.warning("%s: line %d counts the columns, so it is read as a heading", path, rows[0][0])
        rows.pop(0)
    table = _numbers(path, rows)
    _check_heading(path, heading, table.shape[1])
    labelled = row_labels or (np.diff(table[:, 0]) == 1).all()
    if labelled and table.shape[1] > 2 and _is_ramp(table[:, 0]) and not _is_ramp(table[:, 1]):
        log.warning("%s: column 1 rises evenly, so it is read as row labels and left out", path)
        return table[:, 1:]
    return table
