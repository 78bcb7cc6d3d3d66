"""The report: one page with no outside files."""

import base64
import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, StrictUndefined

from opcorr.evaluation import headline
from opcorr.evaluation.tables import table_of
from opcorr.io.ownership import our_files

TEMPLATE = Path(__file__).with_name("report.html.jinja")
CAPTIONS = {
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
    paths = {
        caption.format(examples=study.examples): path
        for figure, caption in CAPTIONS.items()
        for path in drawn
        if path.stem == figure
    }
    return {
        "name": name,
        "table": table_of(rows),
        "notes": headline.notes(rows),
        "seeds": table_of(seeds) if rows["seed"].nunique() > 1 else None,
        "views": VIEWS if study.has_other_views else None,
        "unlabelled": (rows["truth"].dropna() != "phantom").any(),
        "figures": [(caption, _embedded(path)) for caption, path in paths.items()],
    }


def _study(study: Study) -> dict[str, Any]:
    overviews = [
        (f"A test image of {folder.name}, with relative L2 errors.", folder / "overview.png")
        for folder in study.figure_folders
    ]
    return {
        "findings": headline.sentences(study.summary),
        "overviews": [(caption, _embedded(path)) for caption, path in overviews],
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
    picture = _embedded(folder / "picture.png")
    return {
        **found,
        "name": folder.name,
        "warnings": warnings,
        "picture": picture,
        "caption": caption,
    }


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
