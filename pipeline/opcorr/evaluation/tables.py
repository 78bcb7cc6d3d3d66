"""The report's tables."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from opcorr.evaluation.summary import error_text


def _amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


class Column(NamedTuple):
    heading: str
    text: Callable[[Any], str] = _amount
    needless: Any = None  # a value that goes without saying, where every row has it


COLUMNS = {
    "method": Column("method", str),
    "trained_on": Column("trained on", str),
    "tuned_on": Column("tuned on", str),
    "seed": Column("seed", str),
    "status": Column("status", str, "ok"),
    "rel_l2": Column("error", error_text),
    "rel_l2_sem": Column("± s.e.", error_text),
    "rel_l2_mean": Column("mean error", error_text),
    "rel_l2_std": Column("± s.d.", error_text),
    "gap_closed": Column("gap closed", "{:.0%}".format),
    "gap_closed_mean": Column("mean gap closed", "{:.0%}".format),
    "forward_error": Column("forward error", error_text),
    "psnr": Column("PSNR", "{:.1f}".format),
    "ssim": Column("SSIM", "{:.2f}".format),
    "min_alignment": Column("least alignment", "{:.2f}".format),
    "solver": Column("solver", str),
    "lambda": Column("λ"),
    "steps": Column("steps"),
    "seeds": Column("seeds"),
    "diverged": Column("diverged", needless=0),
    "diverged_at": Column("diverges at step"),
    "seconds_per_image": Column("s an image"),
    "setup_seconds": Column("of which set-up", needless=0),
    "accurate_seconds_to_match": Column("accurate s at equal error"),
    "speed_up": Column("times as fast at equal error"),
    "accurate_calls_per_image": Column("accurate calls an image"),
    "accurate_calls_training": Column("accurate calls in training"),
    "training_seconds": Column("training s"),
    "break_even_images": Column("pays after images, in seconds"),
    "break_even_images_by_calls": Column("in accurate calls"),
    "stored_mb": Column("stored MB"),
}
ALWAYS = ("method", "rel_l2", "rel_l2_mean")


@dataclass(frozen=True)
class Table:
    headings: list[str]
    rows: list[list[str]]
    shared: list[str]  # what all rows have in common, in place of a column


def table_of(rows: pd.DataFrame) -> Table:
    """Of one data set's rows in `summary.csv` or `seeds.csv`."""
    cells, shared = {}, []
    for name, column in COLUMNS.items():
        if name not in rows:
            continue
        texts = ["–" if pd.isna(value) else column.text(value) for value in rows[name]]
        first = rows[name].iloc[0]
        if len(set(texts)) > 1 or name in ALWAYS:
            cells[column.heading] = texts
        elif not pd.isna(first) and first not in (column.needless, rows["dataset"].iloc[0]):
            shared.append(f"{column.heading}: {texts[0]}")
    return Table(list(cells), [list(row) for row in zip(*cells.values(), strict=True)], shared)
