"""The summary table."""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from opcorr.evaluation.results import Result

IDENTITY = ["dataset", "trained_on", "tuned_on", "method", "solver"]
SCORES = ("rel_l2", "psnr", "ssim")
COSTS = ("accurate_calls_per_image", "accurate_calls_training", "training_seconds", "stored_mb")


class Estimate(NamedTuple):
    value: float
    sem: float

    @classmethod
    def of(cls, values: np.ndarray) -> "Estimate":
        """The mean over images."""
        spread = values.std(ddof=1) / math.sqrt(len(values)) if len(values) > 1 else math.nan
        return cls(float(values.mean()), float(spread))


def error_text(error: float) -> str:
    """Three decimals, or two digits of an error too small for those."""
    return f"{error:#.2g}" if 0 < error < 0.01 else f"{error:.3f}"


def _row(result: "Result", accurate: "Result | None") -> dict[str, Any]:
    found, errors = result.found, result.scores.read("rel_l2")
    steps, alignment = result.curve("alignment")
    least_alignment = alignment[steps <= found.chosen.steps].min()
    own = theirs = calls = math.nan
    if accurate and accurate is not result:  # the better one stops once it matches the other
        error = float(np.max([result.mean("rel_l2"), accurate.mean("rel_l2")]))
        own, theirs = result.seconds_to_reach(error), accurate.seconds_to_reach(error)
        calls = 2 * accurate.steps_to_reach(error)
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
        "setup_seconds": result.timed("setup"),
        "seconds_to_match": own,
        "accurate_seconds_to_match": theirs,
        "accurate_calls_to_match": calls,
        "forward_error": result.mean("test_forward_error"),
        "doubts": "; ".join(found.chosen.doubts),
        "no_diagnostics": found.no_diagnostics,
    }


def _of_method(table: pd.DataFrame, method: str, column: str) -> pd.Series:
    """For each row, a baseline's value on the same data set and seed."""
    baseline = table.loc[table["method"] == method, ["dataset", "seed", column]]
    return table[["dataset", "seed"]].merge(baseline, how="left")[column].astype(float)


def summarise(
    results: Iterable["Result"], left_out: Iterable[Mapping[str, Any]] = ()
) -> pd.DataFrame:
    """`left_out` are the records of rows that could not be made."""
    where = {one: (one.found.settings.dataset, one.found.settings.seed) for one in results}
    accurate = {at: one for one, at in where.items() if one.found.settings.method == "accurate"}
    table = pd.DataFrame(_row(result, accurate.get(at)) for result, at in where.items())
    worst, best = (_of_method(table, method, "rel_l2") for method in ("uncorrected", "accurate"))
    gap_closed = (worst - table["rel_l2"]) / (worst - best).where(worst > best)
    table.insert(list(table.columns).index("psnr"), "gap_closed", gap_closed)
    table["speed_up"] = table["accurate_seconds_to_match"] / table["seconds_to_match"]
    saved = table["accurate_seconds_to_match"] - table["seconds_to_match"]
    spared = table["accurate_calls_to_match"] - table["accurate_calls_per_image"]
    paybacks = {"": (saved, "training_seconds"), "_by_calls": (spared, "accurate_calls_training")}
    for suffix, (gain, cost) in paybacks.items():
        pays = (gain > 0) & (table[cost] > 0) & (table["status"] == "ok")
        table[f"break_even_images{suffix}"] = np.ceil(table[cost] / gain.where(pays))
    missing = [
        {key: record["settings"][key] for key in (*IDENTITY[:-1], "seed")}
        | {"status": "left out", "left_out": record["left_out"]}
        for record in left_out
    ]
    return pd.concat([table.assign(left_out=""), pd.DataFrame(missing)], ignore_index=True)


def over_seeds(table: pd.DataFrame) -> pd.DataFrame:
    """Each result's mean and standard deviation over the seeds that did not diverge."""
    groups = table[table["status"] != "left out"].groupby(IDENTITY, sort=False)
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
