"""The eight claims in section 6 of Lunz et al., tested on a run's results."""

import math
from collections.abc import Callable, Iterable, Iterator
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import pandas as pd

from opcorr.evaluation.results import Result
from opcorr.evaluation.summary import Estimate

SIGNIFICANT = 2  # standard errors
LEVEL = 0.1  # two methods are level within this share of the gap
# The paper plots its operators' errors over 300 plain steps. Momentum gets that far in 50.
EARLY_STEP = {"gradient_descent": 300, "accelerated": 50}
F, FR = "forward", "forward_recursive"
FA, FAR, UNAIDED = "forward_adjoint", "forward_adjoint_recursive", "forward_adjoint_unaided"

STATEMENTS = {
    1: "On balls, every correction beats the uncorrected operator.",
    2: "Alignment starts above 0.95 for forward-adjoint, and above 0.8 for forward only.",
    3: "Forward-adjoint's alignment falls below 0 without recursion, and stays above 0.2 with it.",
    4: "Recursion keeps the forward error low, and forward-adjoint has the lower adjoint error.",
    5: "Both recursive methods reach a lower data term than AEM, and forward-adjoint the lowest.",
    6: "On balls, AEM is level with forward only, and forward-adjoint beats both.",
    7: "On vessels, forward-adjoint is ahead of forward only and of AEM.",
    8: "A vessel model helps on balls, but a ball model does not help on vessels.",
}


class Test(NamedTuple):
    quantity: str
    paper: str
    ours: Estimate
    holds: bool


class Rows:
    """A run's results. A KeyError says that it lacks one."""

    def __init__(self, results: Iterable[Result]) -> None:
        identity = attrgetter("method", "dataset", "trained_on", "tuned_on")
        self.results = {identity(result.found.settings): result for result in results}

    def of(self, method: str, dataset: str = "balls", *origin: str) -> Result:
        trained_on, tuned_on = origin or (dataset, dataset)
        return self.results[method, dataset, trained_on, tuned_on]

    def has(self, method: str) -> bool:
        return (method, "balls", "balls", "balls") in self.results


Measure = Callable[[Result], np.ndarray]  # one value an image


def _error(result: Result) -> np.ndarray:
    return result.scores.read("rel_l2") * (math.nan if result.diverged else 1)


def _early(name: str) -> Measure:
    return lambda result: result.at_step(name, EARLY_STEP[result.found.solver])


def _data_term(result: Result) -> np.ndarray:
    return result.at_step("data_term", result.found.chosen.steps)


def _lower(
    name: str, measure: Measure, better: Result, worse: Result, paper: str = "above 0"
) -> Test:
    margin = Estimate.of(measure(worse) - measure(better))
    holds = margin.value > SIGNIFICANT * margin.sem
    return Test(f"{name}: {worse.label} − {better.label}", paper, margin, holds)


def _narrowest(tests: Iterable[Test]) -> Test:
    return min(tests, key=lambda test: (test.holds, test.ours.value))


def _least_alignment(result: Result) -> Estimate:
    """Over all followed steps. A diverged image has none, and ends the curve."""
    steps, means = result.curve("alignment")
    return Estimate.of(result.at_step("alignment", steps[np.nan_to_num(means, nan=2).argmin()]))


def _corrections_help(rows: Rows) -> Iterator[Test]:
    methods = ["aem", F, FR, FA, FAR, *filter(rows.has, [UNAIDED])]
    yield _narrowest(_lower("error", _error, rows.of(m), rows.of("uncorrected")) for m in methods)


def _first_alignment(rows: Rows) -> Iterator[Test]:
    for result, least in ((rows.of(FAR), 0.95), (rows.of(FR), 0.8)):
        ours = Estimate.of(result.at_step("alignment", 0))
        yield Test(f"first alignment: {result.label}", f"above {least}", ours, ours.value > least)


def _later_alignment(rows: Rows) -> Iterator[Test]:
    ours = _least_alignment(once := rows.of(FA))
    yield Test(f"least alignment: {once.label}", "below 0", ours, ours.value < 0)
    ours = _least_alignment(recursive := rows.of(UNAIDED if rows.has(UNAIDED) else FAR))
    holds = ours.value > 0.2 and not recursive.diverged
    yield Test(f"least alignment: {recursive.label}", "above 0.2", ours, holds)


def _operator_errors(rows: Rows) -> Iterator[Test]:
    for recursive, once in ((FR, F), (FAR, FA)):
        yield _lower("forward error", _early("forward_error"), rows.of(recursive), rows.of(once))
    yield _lower("adjoint error", _early("adjoint_error"), rows.of(FAR), rows.of(FR))


def _data_terms(rows: Rows) -> Iterator[Test]:
    for better, worse in ((FR, "aem"), (FAR, FR)):
        yield _lower("data term", _data_term, rows.of(better), rows.of(worse))


def _share_of_the_gap(rows: Rows, better: str, worse: str) -> Estimate:
    """A ratio of means, with the standard error of its linearisation."""
    gap = _error(rows.of("uncorrected")) - _error(rows.of("accurate"))
    gain = _error(rows.of(worse)) - _error(rows.of(better))
    share = gain.mean() / gap.mean()
    return Estimate.of(share + (gain - share * gap) / gap.mean())


def _on_balls(rows: Rows) -> Iterator[Test]:
    ours, name = _share_of_the_gap(rows, "aem", FR), f"share of the gap: {rows.of(FR).label} − aem"
    yield Test(name, f"within ±{LEVEL}", ours, abs(ours.value) <= LEVEL)
    yield _narrowest(_lower("error", _error, rows.of(FAR), rows.of(m)) for m in ("aem", FR))
    ours = _share_of_the_gap(rows, FAR, "uncorrected")
    yield Test(f"gap closed: {rows.of(FAR).label}", "0.91", ours, ours.value >= 0.91)


def _on_vessels(rows: Rows) -> Iterator[Test]:
    for worse in (FR, "aem"):
        yield _lower("error", _error, rows.of(FAR, "vessels"), rows.of(worse, "vessels"))


def _transfer(rows: Rows) -> Iterator[Test]:
    for tuned_on, name, paper in (("vessels", "old λ", "0.15"), ("balls", "retuned", "0.20")):
        model = rows.of(FAR, "balls", "vessels", tuned_on)
        yield _lower(f"error on balls, {name}", _error, model, rows.of("uncorrected"), paper)
    model, baseline = rows.of(FAR, "vessels", "balls", "balls"), rows.of("uncorrected", "vessels")
    helps = _lower("error on vessels, old λ", _error, model, baseline, "not above 0")
    yield helps._replace(holds=not helps.holds)


TESTS = (
    *(_corrections_help, _first_alignment, _later_alignment, _operator_errors),
    *(_data_terms, _on_balls, _on_vessels, _transfer),
)
COLUMNS = ["claim", "statement", "quantity", "paper", "ours", "ours_sem", "holds"]


def claims_table(results: Iterable[Result]) -> pd.DataFrame:
    """One row a test. A claim is left out unless the run has all the results that it needs."""
    rows = Rows(results)
    lines: list[tuple[object, ...]] = []
    for (number, statement), tests in zip(STATEMENTS.items(), TESTS, strict=True):
        try:
            found = list(tests(rows))
        except KeyError:
            continue
        lines += [(number, statement, t.quantity, t.paper, *t.ours, t.holds) for t in found]
    return pd.DataFrame(lines, columns=COLUMNS)
