"""Tables of numbers in text files, as people and spreadsheets write them."""

import csv
import logging
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from opcorr.config.text import read_text
from opcorr.errors import InputError
from opcorr.io.entries import UNNAMED, Entry, complex_refusal, quantity_entries
from opcorr.io.units import FACTORS, TIME_NAMES, plain, split_unit

log = logging.getLogger(__name__)

MAX_BYTES = 2**28
_NUMBER = re.compile(r"[-+]?((\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?|nan|inf|infinity)", re.I)
_STARTS_AS_NUMBER = re.compile(r"[-+(]?[.,]?\d[\d.,' eE+)%-]*")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
# A spreadsheet's #N/A or #DIV/0! is a lost value, not a comment.
_COMMENT = re.compile(r'[ \t"]*(%|//|sep=|#(?!N/A|[A-Z/0]+[!?]|#+[,;\t]))')
_PLAIN = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u200b": None})
_UNPRINTABLE = re.compile("[\0-\x08\x0e-\x19\x7f-\x9f\ue000-\uf8ff\ufffd]")
_COMPLEX = re.compile(r"[\d.] ?[-+] ?[\d.]+(?:[eE][-+]?\d+)?[ij]\b")
_STATEMENT = re.compile(
    r'(?:^|[#%,;|\t"])\s*([^\W\d][\w ()\[\]/]{0,30}?)\s*(?:[=:]\s*|[,;\t](?=[^,;\t]*[,;\t]*$))'
    r"([-+]?[\d.]+(?:,\d+(?![\d,]))?(?:[eE][-+]?\d+)?(?: *[^\W\d][\w/]*(?![\w/]| *[=:]))?)"
)
_UNITS = {"", *FACTORS["s"], *FACTORS["m"]}
ROW_LABELS, COLUMN_LABELS = "column 1", "line 1"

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


def _is_heading(cells: list[str], last: list[str]) -> bool:
    """A row with a typing error among its numbers is no heading: it must fail, not vanish."""
    filled = [cell for cell in cells if cell]
    if len(cells) == len(last):  # a column of notes has no say
        pairs = zip(cells, last, strict=True)
        filled = [cell for cell, below in pairs if cell and _NUMBER.fullmatch(below)] or filled
    return (
        sum(bool(_STARTS_AS_NUMBER.fullmatch(cell) or _NUMBER.fullmatch(cell)) for cell in filled)
        < len(filled) / 2
    )


def _is_statement(rows: list[Row]) -> bool:
    """Whether the first row is a name and a value, such as `fs,40e6`, above a wider table."""
    cells = rows[0][1]
    return len(cells) == 2 < len(rows[-1][1]) and not _STARTS_AS_NUMBER.fullmatch(cells[0])


def _is_ramp(values: np.ndarray) -> bool:
    """Whether values rise evenly. Those of a long column may have been rounded."""
    if len(values) < 3 or not np.isfinite(values).all() or values[-1] <= values[0]:
        return False
    even = np.linspace(values[0], values[-1], len(values))
    slack = 0.02 if len(values) < 16 else 0.6
    return bool(np.abs(values - even).max() <= slack * (even[1] - even[0]))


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


def _check_heading(path: Path, heading: Row, width: int, labelled: bool) -> None:
    """A heading must name no more columns than have values, and count them in order."""
    line, cells = heading
    numbers = [int(found[1]) for cell in cells if (found := re.fullmatch(r"\D+(\d{1,9})", cell))]
    named = max(
        len(numbers) + labelled, 0 if any(" " in cell for cell in cells[1:]) else len(cells)
    )
    if len(cells) >= 3 and named > width:
        raise InputError(f"{path}, line {line}: {named} columns are named, {width} have values")
    if len(numbers) >= 3 and set(np.diff(numbers)) != {1}:
        raise InputError(
            f"{path}, line {line}: the numbered columns are out of order or have gaps; "
            "list every sensor, by position"
        )


def _refuse_binary(path: Path, text: str) -> None:
    head = text[:4096]
    if len(_UNPRINTABLE.findall(head)) > len(head) / 20:
        raise InputError(
            f"{path} holds binary data, not text. Raw bytes state no shape or number type: read "
            "them with numpy.fromfile or MATLAB's fread, and save them as .npy or .mat"
        )
    if len(_COMPLEX.findall(head)) > 3:
        raise complex_refusal(str(path))


def _stated_in_words(path: Path, text: str) -> Iterator[Entry]:
    """Values in the titles and comments, such as `# fs = 40 MHz`."""
    for line in text[:8192].split("\n"):
        for name, value in _STATEMENT.findall(line[:500]):
            yield from quantity_entries(path, name.strip(), value)


def _label(cells: list[str], width: int) -> str:
    """The heading of the first column. Blanks may have split it from its unit."""
    if len(cells) == width + 1 and re.fullmatch(r"[(\[].*[)\]]", cells[1]):
        cells[:2] = [" ".join(cells[:2])]
    return cells[0] if len(cells) >= width else ""


def _joined(above: Row, row: Row) -> Row:
    """The heading so far: `row`, or, if that only gives units, the names above it with them."""
    names, units = above[1], row[1]
    if len(names) < len(units) or plain(units[0]) not in _UNITS:
        return row
    if len({unit for unit in units[1:] if plain(unit) not in _UNITS}) > 1 and len(units) > 3:
        return row
    joined = list(names)
    for column, unit in enumerate(units):
        is_read = column == 0 or plain(unit) in FACTORS["m"]
        if is_read and not plain(names[column]).endswith(plain(unit)):
            joined[column] += f" {unit}"
    return above[0], joined


def _only_wanted(
    heading: Row, rows: list[Row], is_wanted: Callable[[str], bool]
) -> tuple[Row, list[Row]]:
    """The columns with wanted names, if there are two, and else those that hold any number."""
    width = max(len(cells) for _, cells in rows)
    kept = [n for n, name in enumerate(heading[1]) if is_wanted(name)]
    if len(kept) < 2 or len(heading[1]) < min(len(cells) for _, cells in rows):
        cells = [row + [""] * (width - len(row)) for _, row in rows]
        kept = [n for n in range(width) if any(_NUMBER.fullmatch(row[n]) for row in cells)]
    if kept == list(range(width)):
        return heading, rows
    first, *rest = (
        (line, [row[n] for n in kept if n < len(row)]) for line, row in (heading, *rows)
    )
    return first, rest


def text_entries(
    path: Path, row_labels: bool = True, columns: Callable[[str], bool] | None = None
) -> Iterator[Entry]:
    """A file's table, and apart from it any labels of its rows or columns, and stated values.

    Without `row_labels`, a first column that rises evenly is data, unless it counts the rows.
    With `columns`, which picks names, columns of labels and notes are left out.
    """
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path}: text files are limited to {MAX_BYTES >> 20} MB; use .npy")
    try:
        text = read_text(path)
    except InputError:
        _refuse_binary(path, path.read_bytes()[:4096].decode("utf-16", "replace"))
        raise
    _refuse_binary(path, text)
    rows = _rows(text)
    heading: Row = (0, [])
    while rows and (_is_heading(rows[0][1], rows[-1][1]) or _is_statement(rows)):
        heading = _joined(heading, rows.pop(0))
    if not rows:
        raise InputError(f"{path}: the file holds no numbers")
    while all(cells[:1] == [""] for _, cells in rows) and heading[1][:1] in ([], [""]):
        rows = [(number, cells[1:]) for number, cells in rows]
        heading = (heading[0], heading[1][1:])
    if columns:
        if re.fullmatch(r"(grand )?(total|sum|mean|average)s?:?", rows[-1][1][0], re.I):
            raise InputError(f"{path}, line {rows[-1][0]}: remove this row of totals")
        heading, rows = _only_wanted(heading, rows, columns)
    first = rows[0][1]
    labels = first if _NUMBER.fullmatch(first[0]) else first[1:]
    counts = (list(map(str, range(start, start + len(labels)))) for start in (0, 1))
    if len(rows) > 1 and len(labels) > 2 and labels in counts:
        log.info("%s: line %d counts the columns, so it is read as a heading", path, rows[0][0])
        heading = rows.pop(0)
    table = _numbers(path, rows)
    if not heading[1] and re.search(r"\d[,;\t]\s*\Z", text):
        log.info("%s: the last column is blank, so %d are read", path, table.shape[1])
    label = _label(heading[1], table.shape[1])
    labelled = table.shape[1] > 2 and (
        (row_labels and split_unit(label, TIME_NAMES, "s") is not None)
        or (_is_ramp(table[:, 0]) and not _is_ramp(table[:, 1]))
    )
    labelled &= row_labels or bool((np.diff(table[:, 0]) == 1).all())
    _check_heading(
        path, heading, table.shape[1], labelled and bool(label) and not label[-1].isdigit()
    )
    if labelled:
        log.info("%s: column 1 is read as the labels of the rows", path)
        yield Entry.of(path, f"{ROW_LABELS}/{label.replace('/', ' ')}", table[:, 0])
        table = table[:, 1:]
    if (
        row_labels
        and len(table) > 2
        and _is_ramp(table[0])
        and not _is_ramp(table[1])
        and table.shape[1] > 7
    ):
        log.info("%s: line %d is read as the labels of the columns", path, rows[0][0])
        yield Entry.of(path, f"{COLUMN_LABELS}/", table[0])
        table = table[1:]
    yield Entry.of(path, UNNAMED[1], table, attributes={"columns": heading[1][-table.shape[1] :]})
    yield from _stated_in_words(path, text)
