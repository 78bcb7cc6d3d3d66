"""The report: one page with no outside files."""

import base64
import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from jinja2 import Environment, StrictUndefined

from opcorr.evaluation import headline
from opcorr.evaluation.summary import error_text
from opcorr.io.ownership import our_files

TEMPLATE = Path(__file__).with_name("report.html.jinja")
CAPTIONS = {
    "unknowns": "The values that were found, with bars of twice their uncertainty.",
    "calibration": "A training scan, solved with the stated values and with those that were found.",
    "reconstructions": "{examples}, with each method's relative L2 error.",
    "convergence": "Means over the first test images. A dot marks the stopping step chosen on the "
    "validation split; a curve ends where an image diverges. Rows that take the same steps share "
    "one curve.",
    "time": "Error against time. A line shows the same method stopped earlier; the legend "
    "gives the size of what it stores.",
    "bound": "The alignment of the whole functional's gradients, and its lower bound from the "
    "forward and adjoint errors (Lunz et al., section 4.2).",
    "data": "Data from the accurate operator A and from its approximation Ã.",
    "start": "Each method's data and data-term gradient at the start image.",
    "training": "Training losses by round.",
}
VIEWS = (
    "Complex arrays are shown by their magnitude. An array with three axes is shown by its "
    "strongest values along the first axis, along the second below, and along the third beside it."
)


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


def table_of(rows: pd.DataFrame) -> dict[str, list[Any]]:
    """Of one data set's rows in `summary.csv` or `seeds.csv`. What all share needs no column."""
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
    return {"headings": [*cells], "rows": [*zip(*cells.values(), strict=True)], "shared": shared}


@dataclass(frozen=True)
class Study:
    """The comparison of methods on data sets."""

    summary: pd.DataFrame
    seeds: pd.DataFrame
    claims: pd.DataFrame
    figure_folders: Sequence[Path]  # each named after its data set
    toy: Path | None
    has_other_views: bool  # whether images or data are complex or have three axes
    examples: str  # the pair's words for the test images that are shown


def _embedded(path: Path) -> str:
    return base64.b64encode(path.read_bytes()).decode()


def _data_set(study: Study, name: str) -> dict[str, Any]:
    rows, seeds = (table[table["dataset"] == name] for table in (study.summary, study.seeds))
    folder = next((folder for folder in study.figure_folders if folder.name == name), None)
    drawn = our_files(folder) if folder else set()  # a user's files may share the folder
    paths = {text: path for stem, text in CAPTIONS.items() for path in drawn if path.stem == stem}
    captions = [text.format(examples=study.examples) for text in paths]
    return {
        "name": name,
        "table": table_of(rows),
        "notes": headline.notes(rows),
        "seeds": table_of(seeds) if rows["seed"].nunique() > 1 else None,
        "views": VIEWS if study.has_other_views else None,
        "truth": next(iter(rows["truth"].dropna()), "phantom"),
        "figures": zip(captions, map(_embedded, paths.values()), strict=True),
    }


def _study(study: Study) -> dict[str, Any]:
    caption = "A test image of {}, with relative L2 errors.".format
    overviews = [(caption(f.name), _embedded(f / "overview.png")) for f in study.figure_folders]
    return {
        "findings": headline.sentences(study.summary),
        "overviews": overviews,
        "sets": [_data_set(study, name) for name in study.summary["dataset"].unique()],
        "claims": [tests.to_dict("records") for _, tests in study.claims.groupby("claim")],
        "toy": study.toy and _embedded(study.toy),
    }


def _scan(folder: Path) -> dict[str, Any]:
    found = json.loads((folder / "findings.json").read_bytes())
    warnings = [line for line in found["notes"].splitlines() if line.startswith("warning:")]
    caption = f"The first frame of {found['file']}, from 0 to each image's 99.9th percentile."
    if found["left_out_error"] is not None:
        caption += (
            f" Detectors that were left out are predicted with a relative error of "
            f"{found['left_out_error']:.2f}; by a best-scaled back-projection, "
            f"{found['backprojection_error']:.2f}."
        )
    shown = {"name": folder.name, "picture": _embedded(folder / "picture.png"), "caption": caption}
    return found | shown | {"warnings": warnings}


def render(name: str, study: Study | None, scan_folders: Iterable[Path], settings: str) -> str:
    parts = _study(study) if study else {"findings": [], "overviews": [], "sets": [], "claims": []}
    if scans := list(map(_scan, scan_folders)):
        doubted = sum(bool(scan["warnings"]) for scan in scans)
        parts["findings"].append(
            f"{len(scans)} scan(s) were reconstructed, {doubted or 'none'} with a warning."
        )
    environment = Environment(autoescape=True, undefined=StrictUndefined)
    page = environment.from_string(TEMPLATE.read_text(encoding="utf-8"))
    return page.render(parts, name=name, scans=scans, settings=settings).lstrip()
