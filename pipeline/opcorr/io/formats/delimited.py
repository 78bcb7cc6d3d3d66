"""What the rows and columns of a text table mean: headings, units, times and stated values."""

import csv
import logging
import re
from collections.abc import Callable, Iterator
from itertools import zip_longest
from pathlib import Path

import numpy as np

from opcorr.config.text import read_text
from opcorr.errors import InputError
from opcorr.io.entries import UNNAMED, Entry, complex_refusal, quantity_entries
from opcorr.io.units import FACTORS, TIME_NAMES, plain, split_unit

log = logging.getLogger(__name__)

MAX_BYTES = 2**28
ROW_LABELS, COLUMN_LABELS = "column 1", "line 1"
_NUMERIC = re.compile(r"[-+(]?([.,]?\d[\d.,．' e+)%-]*|nan|inf|infinity)", re.I)
_LOST = re.compile(r"#?n/?a|#[a-z/0]+[!?]", re.I)  # a spreadsheet's mark for a missing number
_CHANNEL = re.compile(r"\D+(\d{1,9})")
# A spreadsheet's #N/A or #DIV/0! is a lost value, not a comment.
_COMMENT = re.compile(r'[ \t"]*(%|//|```|sep=|#(?!N/A|[A-Z/0]+[!?]|#+[,;\t]))')
_UNPRINTABLE = re.compile("[\0-\x08\x0e-\x19\x7f-\x9f\ue000-\uf8ff\ufffd]")
_COMPLEX = re.compile(r"[\d.] ?[-+] ?[\d.]+(?:[eE][-+]?\d+)?[ij]\b")
_STATEMENT = re.compile(
    r'(?:^|[#%,;|\t"])\s*([^\W\d][\w ()\[\]/]{0,30}?)\s*(?:[=:]\s*|[,;\t](?=[^,;\t]*[,;\t]*$))'
    r"([-+]?[\d.]+(?:,\d+(?![\d,]))?(?:[eE][-+]?\d+)?(?: *[^\W\d][\w/]*(?![\w/]| *[=:]))?)"
)
_WORDS = re.compile(r""""[^"]*"?|'|(?<=\d[,;|\t ])[^\W\d].*""")  # quotes and notes
_UNITS = {"", *FACTORS["s"], *FACTORS["m"]}

Rows = dict[int, list[str]]  # cells by the number of their line


def _rows(text: str) -> tuple[Rows, str]:
    """The rows that are neither blank nor comments, and their delimiter."""
    lines = ["" if _COMMENT.match(line) else line for line in text.splitlines()]
    # Given titles, or decimal commas, the sniffer would choose wrongly. So it sees one middle row.
    filled, sniffer = [line for line in lines if re.search(r"\d", line)] or ["0"], csv.Sniffer()
    sniffer.preferred = list(";|\t, ")
    sample = _WORDS.sub("0", filled[len(filled) // 2]).strip()
    if " " in sample and all(re.fullmatch(r"[-+]?\d+(,\d[\deE+-]*)?", w) for w in sample.split()):
        sample = sample.replace(",", ".")
    delimiter = sniffer.sniff(f"{sample} ", ";|\t, ").delimiter
    reader, rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), {}
    for row in reader:
        cells = [cell.strip(" \t'").rstrip(",") for cell in row]
        if any(cells):
            rows[reader.line_num] = cells[: max(n for n, cell in enumerate(cells, 1) if cell)]
    return rows, delimiter


def _is_heading(cells: list[str], last: list[str]) -> bool:
    """A row with a typing error among its numbers is no heading: it must fail, not vanish."""
    if len(cells) == 2 < len(last) and cells[0][:1].isalpha():  # such as `fs,40e6`
        return True
    if len(cells) == len(last) == 1 and _LOST.fullmatch(cells[0]):
        return False
    # A column of notes has no say.
    pairs = zip(cells, last, strict=False) if len(cells) <= len(last) else []
    judged = [cell for cell, below in pairs if cell and _NUMERIC.fullmatch(below)] or cells
    return sum(bool(_NUMERIC.fullmatch(cell)) for cell in judged) < len(judged) / 2


def _take_names(rows: Rows) -> list[str]:
    """Remove the titles and headings. Returns the columns' names, with any row of units."""
    names: list[str] = []
    last = rows[max(rows)] if rows else []
    for line, cells in list(rows.items()):
        if not _is_heading(cells, last):
            labels = cells[not cells[0].isdigit() :]
            counts = [[str(n + first) for n in range(len(labels))] for first in (0, 1)]
            if len(rows) > 1 and len(labels) > 2 and labels in counts:
                log.info("line %d counts the columns, so it is read as a heading", line)
                return rows.pop(line)
            break
        others = {cell for cell in rows.pop(line) if plain(cell) not in _UNITS}
        if len(names) >= len(cells) and plain(cells[0]) in _UNITS and len(others) < 2:
            names = [
                f"{name} {unit}" if plain(unit) in _UNITS - {""} and unit not in name[1:] else name
                for name, unit in zip_longest(names, cells, fillvalue="")
            ]
        else:  # blanks may have split a name from its unit
            names = re.split(r"\n(?![(\[])", "\n".join(cells))
    return names


def _used_columns(
    path: Path, names: list[str], rows: Rows, is_wanted: Callable[[str], object] | None
) -> list[int]:
    """All but blank margins and notes, with numbered channels in the order of their numbers."""
    wanted = [n for n, name in enumerate(names) if is_wanted and is_wanted(name)]
    if len(wanted) >= 2:
        return wanted
    channels = {n: int(hit[1]) for n, name in enumerate(names) if (hit := _CHANNEL.fullmatch(name))}
    used: list[int] = []
    for n, (name, *cells) in enumerate(zip_longest(names, *rows.values(), fillvalue="")):
        is_margin = not (name or any(cells) or used)
        is_note = is_wanted or (name and n not in channels and (any(cells) or channels))
        if not (is_margin or is_note) or any(re.match(r"[-+(]?[.,]?\d", cell) for cell in cells):
            used.append(n)
    if len(channels) < 3:
        return used
    if set(np.diff(sorted(channels.values()))) != {1}:
        raise InputError(f"{path}: the numbered columns have gaps or repeats; list every sensor")
    timed = [n for n, name in enumerate(names) if split_unit(name, TIME_NAMES, "s")]
    # Beside numbered channels, a column with another name, such as an energy, is no sensor.
    kept = [n for n in used if n in channels or n in (0, *timed) or n >= len(names)]
    return sorted(kept, key=lambda n: channels.get(n, -1))


def _numbers(path: Path, rows: Rows, used: list[int]) -> np.ndarray:
    """The used columns. A message names the line and the column of a cell that is no number."""
    cells = [row[n] for row in rows.values() for n in used if n < len(row)]
    commas = [cell for cell in cells if "," in cell]
    like_thousands = all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell) for cell in commas)
    if commas and (like_thousands or any("." in cell for cell in cells)):
        raise InputError(
            f"{path}: the comma in {commas[0]!r} may mark decimals or thousands; save the file "
            "with decimal points and no thousands separator"
        )
    table = np.empty((len(rows), len(used)))
    for (line, row), values in zip(rows.items(), table, strict=True):
        try:
            for place, n in enumerate(used):
                values[place] = float(row[n].replace(",", "."))
        except IndexError as error:
            cause = f"{len(row)} values where the heading or other lines have {max(used) + 1}"
            raise InputError(f"{path}, line {line}: {cause}; is the file truncated?") from error
        except ValueError as error:
            cause = f"column {n + 1}: {row[n]!r} is not a number"
            raise InputError(f"{path}, line {line}, {cause}") from error
    return table


def _is_ramp(values: np.ndarray) -> bool:
    """Whether values rise evenly. Those of a long column may have been rounded."""
    if len(values) < 3 or not np.isfinite(values).all() or values[-1] <= values[0]:
        return False
    even = np.linspace(values[0], values[-1], len(values))
    slack = 0.02 if len(values) < 16 else 0.6
    return bool(np.abs(values - even).max() <= slack * (even[1] - even[0]))


def _named_table(
    path: Path, text: str, is_wanted: Callable[[str], object] | None
) -> tuple[list[str], np.ndarray]:
    rows, delimiter = _rows(text.replace("\u2212", "-"))
    names = _take_names(rows)
    if not rows:
        raise InputError(f"{path}: the file holds no numbers")
    if re.fullmatch(r"(grand )?(total|sum|mean|average)s?:?", rows[max(rows)][0], re.I):
        raise InputError(f"{path}, line {max(rows)}: remove this row of totals")
    width = min(map(len, rows.values()))
    is_worded = delimiter == " " or any(" " in name for name in names[width:])
    is_known = is_wanted or any(split_unit(name, TIME_NAMES, "s") for name in names[:1])
    if len(names) < width - 1 or (len(names) > width and is_worded and not is_known):
        names = []  # a title
    names = [""] * (width - len(names)) + names  # R leaves its first column unnamed
    used = _used_columns(path, names, rows, is_wanted)
    return [names[n] if n < len(names) else "" for n in used], _numbers(path, rows, used)


def text_entries(
    path: Path, row_labels: bool = True, columns: Callable[[str], object] | None = None
) -> Iterator[Entry]:
    """A file's table, and apart from it any labels of its rows or columns, and stated values.

    Without `row_labels`, a first column that rises evenly is data, unless it counts the rows.
    With `columns`, which picks names, all other columns are left out.
    """
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path}: text files are limited to {MAX_BYTES >> 20} MB; use .npy")
    head = (text := read_text(path))[:8192]
    if len(_UNPRINTABLE.findall(head)) > len(head) / 20:
        raise InputError(
            f"{path} holds binary data, not text. Raw bytes state no shape or number type: read "
            "them with numpy.fromfile or MATLAB's fread, and save them as .npy or .mat"
        )
    if len(_COMPLEX.findall(head)) > 3:
        raise complex_refusal(str(path))
    names, table = _named_table(path, text, columns)
    if not any(names) and re.search(r"\d[,;\t]\s*\Z", text[-99:]):
        log.info("%s: the last column is blank, so %d are read", path, table.shape[1])
    timed = [n for n, name in enumerate(names) if row_labels and split_unit(name, TIME_NAMES, "s")]
    rises = table.shape[1] > 2 and _is_ramp(table[:, 0]) and not _is_ramp(table[:, 1])
    is_label = rises and (row_labels or set(np.diff(table[:, 0])) == {1})
    if (timed and table.shape[1] > 2) or is_label:
        label = re.sub(r"[/\n]", " ", names.pop(place := timed[0] if timed else 0))
        log.info("%s: the column %s is read as the labels of the rows", path, label or 1)
        yield Entry.of(path, f"{ROW_LABELS}/{label}", table[:, place])
        table = np.delete(table, place, axis=1)
    is_large = len(table) > 2 and table.shape[1] > 7
    if row_labels and is_large and _is_ramp(table[0]) and not _is_ramp(table[1]):
        log.info("%s: the first row of numbers is read as the labels of the columns", path)
        yield Entry.of(path, f"{COLUMN_LABELS}/", table[0])
        table = table[1:]
    yield Entry.of(path, UNNAMED[1], table, attributes={"columns": names})
    for line in head.splitlines():  # such as `# fs = 40 MHz`
        for name, value in _STATEMENT.findall(line[:500]):
            yield from quantity_entries(path, name.strip(), value)
