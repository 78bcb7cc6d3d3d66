"""The summary table."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from opcorr.evaluation.estimates import Estimate

if TYPE_CHECKING:
    from opcorr.evaluation.results import Result

IDENTITY = ["dataset", "trained_on", "tuned_on", "method", "solver"]
SCORES = ("rel_l2", "psnr", "ssim")
COSTS = ("accurate_calls_per_image", "accurate_calls_training", "training_seconds", "stored_mb")


def _row(result: "Result") -> dict[str, Any]:
    found, errors = result.found, result.scores.read("rel_l2")
    steps, alignment = result.curve("alignment")
    least_alignment = alignment[steps <= found.chosen.steps].min()
    return {
        **{key: getattr(found.settings, key) for key in IDENTITY[:-1]},
        "solver": found.solver,
        "steps": found.chosen.steps,
        "lambda": found.chosen.weight,
        "rel_l2": result.mean("rel_l2"),
        "rel_l2_sem": math.nan if result.diverged else Estimate.of(errors).sem,
        "psnr": result.mean("psnr"),
        "ssim": result.mean("ssim"),
        "min_alignment": math.nan if result.diverged else float(least_alignment),
        "seconds_per_image": result.seconds,
        "status": "diverged" if result.diverged else "ok",
        "diverged_at": result.diverged_at if math.isfinite(result.diverged_at) else math.nan,
        **{name: getattr(found, name) for name in COSTS},
        "seed": found.settings.seed,
        "truth": found.truth,
        "aids": ", ".join(found.aids),
        "at_limit": ", ".join(found.chosen.at_limit),
    }


def _of_method(table: pd.DataFrame, method: str, column: str) -> pd.Series:
    """For each row, a baseline's value on the same data set and seed."""
    baseline = table.loc[table["method"] == method, ["dataset", "seed", column]]
    return table[["dataset", "seed"]].merge(baseline, how="left")[column].astype(float)


def summarise(results: Iterable["Result"]) -> pd.DataFrame:
    table = pd.DataFrame(map(_row, results))
    worst, best = (_of_method(table, method, "rel_l2") for method in ("uncorrected", "accurate"))
    gap_closed = (worst - table["rel_l2"]) / (worst - best).where(worst > best)
    table.insert(list(table.columns).index("psnr"), "gap_closed", gap_closed)
    saved = _of_method(table, "accurate", "seconds_per_image") - table["seconds_per_image"]
    pays = (saved > 0) & (table["training_seconds"] > 0) & (table["status"] == "ok")
    table["break_even_images"] = np.ceil(table["training_seconds"] / saved.where(pays))
    return table


def over_seeds(table: pd.DataFrame) -> pd.DataFrame:
    """Each result's mean and standard deviation over the seeds that did not diverge."""
    groups = table.groupby(IDENTITY, sort=False)
    statistics = groups[[*SCORES, "gap_closed"]].agg(["mean", "std"])
    statistics.columns = ["_".join(pair) for pair in statistics.columns]
    return statistics.assign(
        seeds=groups["rel_l2"].count(), diverged=groups.size() - groups["rel_l2"].count()
    ).reset_index()


def read_table(path: Any) -> pd.DataFrame:
    """A summary file. A data set named NA or 007 stays that text."""
    return pd.read_csv(
        path, dtype=dict.fromkeys([*IDENTITY, "paper"], str), keep_default_na=False, na_values=[""]
    )
