"""The summary table."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from opcorr.io.stores import Store

IDENTITY = ["dataset", "trained_on", "tuned_on", "method", "solver"]
SCORES = ("rel_l2", "psnr", "ssim")
COSTS = ("accurate_calls_per_image", "accurate_calls_training", "training_seconds", "stored_mb")


def _row(result: Store) -> dict[str, Any]:
    record, chosen = result.record, result.record["chosen"]
    first_divergence = float(result.read("diverged_at").min())
    diverged = chosen["diverged"] or first_divergence <= chosen["steps"]
    errors = result.read("rel_l2")
    spread = errors.std(ddof=1) / math.sqrt(len(errors)) if len(errors) > 1 else math.nan
    before_stop = np.array(record["curve_steps"]) <= chosen["steps"]
    scores = {
        "rel_l2": errors.mean(),
        "rel_l2_sem": spread,
        "psnr": result.read("psnr").mean(),
        "ssim": result.read("ssim").mean(),
        "min_alignment": result.read("alignment").mean(axis=0)[before_stop].min(),
    }
    return {
        **{key: (record["settings"] | record)[key] for key in IDENTITY},
        "steps": chosen["steps"],
        "lambda": chosen["lambda"],
        **{name: math.nan if diverged else float(value) for name, value in scores.items()},
        "seconds_per_image": result.read("seconds")[0],
        "status": "diverged" if diverged else "ok",
        "diverged_at": first_divergence if math.isfinite(first_divergence) else math.nan,
        **{name: record[name] for name in COSTS},
        "seed": record["settings"]["seed"],
        "truth": record["truth"],
    }


def _of_method(table: pd.DataFrame, method: str, column: str) -> pd.Series:
    """For each row, a baseline's value on the same data set and seed."""
    baseline = table.loc[table["method"] == method, ["dataset", "seed", column]]
    return table[["dataset", "seed"]].merge(baseline, how="left")[column].astype(float)


def summarise(results: Iterable[Store]) -> pd.DataFrame:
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
        path, dtype=dict.fromkeys(IDENTITY, str), keep_default_na=False, na_values=[""]
    )
