"""What a run found, in a sentence and in a short table."""

from collections.abc import Iterator

import pandas as pd

from opcorr.evaluation.summary import error_text

CLEARLY_FASTER = 2
NOTES = {
    "aids": "Aided by {}",
    "at_limit": "At the limit of the search, so perhaps not best, in {}",
    "left_out": "Left out, as {}",
    "no_diagnostics": "No alignment or error curves of the operators, as {}",
    "doubts": "warning: {}. Methods",
}


def main_rows(summary: pd.DataFrame) -> pd.DataFrame:
    """Of the first seed, without transfers."""
    at_home = summary["trained_on"] == summary["dataset"]
    return summary[at_home & (summary["seed"] == summary["seed"].iloc[0])]


def _sentence(dataset: str, rows: pd.DataFrame) -> str:
    scored = rows[rows["status"] == "ok"].set_index("method")
    if scored.empty:
        return f"On {dataset}, every method diverged."
    cheap = scored[scored["accurate_calls_per_image"] == 0]
    error = scored["rel_l2"].map(error_text)
    best = (scored if cheap.empty else cheap)["rel_l2"].idxmin()
    if best == "uncorrected" and len(cheap) > 1:
        return f"On {dataset}, no correction beats the uncorrected error of {error[best]}."
    if best == "uncorrected" or "uncorrected" not in cheap.index:
        return f"On {dataset}, {best} reaches an error of {error[best]}."
    gain = f"{best} lowers the error from {error['uncorrected']} to {error[best]}"
    if pd.isna(closed := scored.loc[best, "gap_closed"]):
        return f"On {dataset}, {gain}."
    how_far = f"{closed:.0%} of the way to" if round(closed, 2) <= 1 else "below"
    found = f"On {dataset}, {gain}: {how_far} the accurate operator's {error['accurate']}."
    if (ratio := scored.loc[best, "speed_up"]) >= CLEARLY_FASTER:
        found += f" At equal error it is {ratio:.0f} times as fast."
    return found


def sentences(summary: pd.DataFrame) -> list[str]:
    """For each data set, how far the best method gets without calling the accurate operator."""
    return [_sentence(*group) for group in main_rows(summary).groupby("dataset", sort=False)]


def _cells(rows: pd.DataFrame) -> Iterator[str]:
    for row in rows.itertuples():
        is_baseline = row.method in ("accurate", "uncorrected") or pd.isna(row.gap_closed)
        closed = "" if is_baseline else f"{row.gap_closed:.0%}"
        yield f"{error_text(row.rel_l2)} {closed:>5}" if row.status == "ok" else row.status


def _named(group: pd.DataFrame, rows: pd.DataFrame) -> Iterator[str]:
    """Each method, with its training sets unless all of its rows are meant."""
    for method, own in group.groupby("method", sort=False):
        sets = own["trained_on"].unique()
        is_all = len(sets) == rows.loc[rows["method"] == method, "trained_on"].nunique()
        yield method if is_all else f"{method} ({', '.join(sets)})"


def notes(rows: pd.DataFrame) -> list[str]:
    """Which rows are aided, at the edge of what was tuned, left out or in doubt."""
    return [
        f"{NOTES[column].format(value)}: {', '.join(_named(group, rows))}."
        for column in rows.columns.intersection(list(NOTES))
        for value, group in rows.groupby(column, sort=False)
    ]


def main_table(summary: pd.DataFrame) -> str:
    rows = main_rows(summary)
    cells = rows.assign(cell=list(_cells(rows)))
    table = cells.pivot_table("cell", "method", "dataset", aggfunc="first", sort=False)
    lines = [["error, gap closed", *table.columns], *table.reset_index().to_numpy().tolist()]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("   ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
