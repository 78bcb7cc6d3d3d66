"""The report: one page with no outside files."""

import base64
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, StrictUndefined

CAPTIONS = {
    "reconstructions": "A shallow and a deep test image, with each method's relative L2 error.",
    "convergence": "Means over the test images. A dot marks the stopping step chosen on the "
    "validation split; a curve ends where an image diverges.",
    "time": "Error against time. A line shows the same method stopped earlier; the legend gives "
    "the size of what it stores.",
    "bound": "The alignment of the whole functional's gradients, and its lower bound from the "
    "forward and adjoint errors (Lunz et al., section 4.2).",
    "data": "Data from the accurate operator A and from its approximation Ã.",
    "start": "Each method's data and data-term gradient at the start image.",
    "training": "Training losses by round.",
}
SCORES = {
    "dataset": "data set",
    "trained_on": "trained on",
    "tuned_on": "tuned on",
    "method": "method",
    "seed": "seed",
    "solver": "solver",
    "steps": "steps",
    "lambda": "λ",
    "rel_l2": "rel. L2",
    "rel_l2_sem": "± s.e.",
    "gap_closed": "gap closed",
    "psnr": "PSNR",
    "ssim": "SSIM",
    "min_alignment": "least alignment",
    "status": "status",
    "diverged_at": "diverges at step",
}
COSTS = {
    "dataset": "data set",
    "trained_on": "trained on",
    "tuned_on": "tuned on",
    "method": "method",
    "seed": "seed",
    "seconds_per_image": "s an image",
    "accurate_calls_per_image": "accurate calls an image",
    "accurate_calls_training": "accurate calls in training",
    "training_seconds": "training s",
    "break_even_images": "pays after images",
    "stored_mb": "stored MB",
}
PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>opcorr: {{ name }}</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; max-width: 78rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; font-size: 13px; display: block; overflow-x: auto }
th, td { padding: .2rem .55rem; border-bottom: 1px solid #ddd; text-align: left }
td { white-space: nowrap; font-variant-numeric: tabular-nums }
pre { overflow-x: auto }
figure { margin: 1.5rem 0 } img { max-width: 100% } figcaption, p { color: #444 }
</style>
<h1>opcorr: {{ name }}</h1>
{% for scan in scans %}
<h2>Scan: {{ scan.name }}</h2>
{% for line in scan.warnings %}<p><strong>{{ line }}</strong></p>{% endfor %}
<figure><img alt="The image of {{ scan.name }}" src="data:image/png;base64,{{ scan.picture }}">
<figcaption>The first frame of {{ scan.file }}, from 0 to each image's 99.9th percentile.
{% if scan.left_out_error is not none %}Detectors that were left out are predicted with a relative
error of {{ "%.2f" % scan.left_out_error }}; by a best-scaled back-projection,
{{ "%.2f" % scan.backprojection_error }}.{% endif %}</figcaption></figure>
<details><summary>What was read and estimated</summary><pre>{{ scan.notes }}</pre></details>
{% endfor %}
{% if scores %}
<h2>Scores</h2>
<p>On the test split. λ and the stopping step were chosen on the validation split. Gap closed is
(uncorrected − method) / (uncorrected − accurate).</p>
{% for dataset in unlabelled %}
<p><strong>{{ dataset }}</strong> has no ground truth: its errors are distances to the accurate
reconstruction.</p>
{% endfor %}
{{ scores | safe }}
{% if seeds %}<h2>Over seeds</h2>{{ seeds | safe }}{% endif %}
<h2>Does it pay?</h2>
<p>Training counts simulation, fitting and tuning. It pays after the number of images whose saved
time, against the accurate operator, adds up to it; a dash means never. Other jobs may have
shared the processor while these times were taken.</p>
{{ costs | safe }}
{% endif %}
{% for heading, figures in sections %}
<h2>{{ heading }}</h2>
{% for caption, image in figures %}
<figure><img alt="{{ caption }}" src="data:image/png;base64,{{ image }}">
<figcaption>{{ caption }}</figcaption></figure>
{% endfor %}
{% endfor %}
<details><summary>Settings</summary><pre>{{ settings }}</pre></details>
</html>
"""
TOY_CAPTION = (
    "A averages and halves a signal; Ã skips every other sample. Their data nearly agree, but Ã* "
    "returns zero on the skipped samples even for perfect data. The adjoint needs correcting too."
)


def _table(table: pd.DataFrame, headings: Mapping[str, str] | None = None) -> str:
    shown = table if headings is None else table[list(headings)].rename(columns=headings)
    return str(
        shown.to_html(
            index=False,
            border=0,
            na_rep="–",
            escape=True,
            float_format=lambda value: f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}",
        )
    )


def _embedded(path: Path) -> str:
    return base64.b64encode(path.read_bytes()).decode()


def study(
    summary: pd.DataFrame, seeds: pd.DataFrame, figure_folders: Mapping[str, Path], toy: Path
) -> dict[str, Any]:
    """The part of the page that compares methods on data sets."""
    sections = []
    for dataset, folder in figure_folders.items():
        paths = {caption: folder / f"{figure}.png" for figure, caption in CAPTIONS.items()}
        figures = [(caption, _embedded(path)) for caption, path in paths.items() if path.exists()]
        sections.append((f"Data set: {dataset}", figures))
    sections.append(("The toy case", [(TOY_CAPTION, _embedded(toy))]))
    return {
        "scores": _table(summary, SCORES),
        "costs": _table(summary, COSTS),
        "seeds": _table(seeds) if summary["seed"].nunique() > 1 else None,
        "unlabelled": summary.loc[summary["truth"] != "phantom", "dataset"].unique(),
        "sections": sections,
    }


def _scan(folder: Path) -> dict[str, Any]:
    findings = json.loads((folder / "findings.json").read_bytes())
    warnings = [line for line in findings["notes"].splitlines() if line.startswith("warning:")]
    picture = _embedded(folder / "picture.png")
    return {**findings, "name": folder.name, "warnings": warnings, "picture": picture}


def render(name: str, parts: Mapping[str, Any], scan_folders: list[Path], settings: str) -> str:
    """`parts` comes from `study`, or is empty for a run with no data sets."""
    page = Environment(autoescape=True, undefined=StrictUndefined).from_string(PAGE)
    scans = list(map(_scan, scan_folders))
    return page.render(
        {"scores": None, "sections": [], **parts}, name=name, scans=scans, settings=settings
    )
