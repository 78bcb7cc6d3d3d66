"""The claims table, on made-up results whose verdicts and standard errors are known."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import bootstrap, ttest_rel

from opcorr.evaluation.claims import FA, FAR, FR, UNAIDED, F, claims_table
from opcorr.evaluation.headline import notes, sentences
from opcorr.evaluation.results import Result
from opcorr.io.schemas import Chosen, Evaluation, Row

IMAGES, STEPS = 64, [0, 40, 60, 100]
# (method, data set, trained on, tuned on): error, alignments, forward and adjoint error, data term
PAPER = {
    ("accurate", "balls"): (0.11, [1, 1, 1, 1], 0, 0, 0.1),
    ("uncorrected", "balls"): (0.55, [0.5, 0.1, 0.1, 0.1], 0.5, 0.9, 1),
    ("aem", "balls"): (0.30, [0.3, 0.2, 0.2, 0.2], 0.5, 0.9, 0.5),
    (F, "balls"): (0.45, [0.85, 0.1, 0.1, 0.1], 0.4, 0.8, 0.8),
    (FR, "balls"): (0.31, [0.85, 0.3, 0.3, 0.3], 0.1, 0.8, 0.3),
    (FA, "balls"): (0.45, [0.97, 0.1, 0.1, -0.1], 0.4, 0.5, 0.8),
    (FAR, "balls"): (0.14, [0.97, 0.5, 0.3, 0.4], 0.1, 0.5, 0.2),
    ("uncorrected", "vessels"): (0.7,),
    ("aem", "vessels"): (0.6,),
    (FR, "vessels"): (0.65,),
    (FAR, "vessels"): (0.58,),
    (FAR, "balls", "vessels", "vessels"): (0.40,),
    (FAR, "balls", "vessels", "balls"): (0.35,),
    (FAR, "vessels", "balls", "balls"): (0.9,),
}
DIFFICULTY = np.random.default_rng(0).normal(1, 0.2, IMAGES)  # shared, so only pairing sees past it


def result(key, error, alignment=(1, 1, 1, 1), forward=0, adjoint=0, data_term=0, diverged=False):
    method, dataset, trained_on, tuned_on = (*key, key[1], key[1])[:4]
    jitter = np.random.default_rng(list("".join(key).encode())).normal(0, 0.005, (IMAGES, 1))
    curves = {"forward_error": forward, "adjoint_error": adjoint, "data_term": data_term}
    arrays = {name: np.zeros(len(STEPS)) + value + jitter for name, value in curves.items()}
    arrays |= {"alignment": alignment + jitter, "rel_l2": error * DIFFICULTY + jitter[:, 0]}
    arrays["diverged_at"] = np.full(IMAGES, 50 if diverged else np.inf)
    found = Evaluation(
        settings=Row(
            method=method, dataset=dataset, trained_on=trained_on, tuned_on=tuned_on, seed=0
        ),
        chosen=Chosen(weight=1e-3, steps=100),
        curve_steps=STEPS,
        solver="accelerated",
        truth="phantom",
        aids=("accurate iterates",) * (method == FAR),
        accurate_calls_per_image=0,
        accurate_calls_training=0,
        training_seconds=0,
        stored_mb=0,
    )
    return Result(SimpleNamespace(record=dict(found), read=lambda name, *_: arrays[name]))


def table_of(rows):
    return claims_table(result(key, *values) for key, values in rows.items())


def failing(rows):
    table = table_of(rows)
    assert set(table["claim"]) == set(range(1, 9))
    return set(table.loc[~table["holds"], "claim"])


@pytest.mark.parametrize(
    ("key", "index", "value", "claims"),
    [
        ((F, "balls"), 0, 0.44, set()),
        ((F, "balls"), 0, 0.55, {1}),
        ((FR, "balls"), 1, [0.79, 0.3, 0.3, 0.3], {2}),
        ((FAR, "balls"), 1, [0.97, 0.5, 0.19, 0.4], {3}),
        ((FA, "balls"), 1, [0.97, 0.1, 0.1, 0.1], {3}),
        ((FAR, "balls"), 2, 0.5, {4}),
        ((FAR, "balls"), 3, 0.8, {4}),
        (("aem", "balls"), 4, 0.25, {5}),
        ((FR, "balls"), 0, 0.4, {6}),
        ((FAR, "balls"), 0, 0.16, {6}),
        ((FAR, "vessels"), 0, 0.6, {7}),
        ((FAR, "balls", "vessels", "vessels"), 0, 0.56, {8}),
        ((FAR, "vessels", "balls", "balls"), 0, 0.65, {8}),
    ],
)
def test_a_claim_fails_by_its_own_cause(key, index, value, claims):
    values = list(PAPER[key])
    values[index] = value
    assert failing(PAPER | {key: values}) == claims


def test_the_unaided_networks_answer_for_the_alignment():
    assert failing(PAPER | {(UNAIDED, "balls"): (0.2, [0.9, 0.1, 0.3, 0.3])}) == {3}
    assert f"first alignment: {FAR} (aided)" in set(table_of(PAPER)["quantity"])


def test_a_diverged_method_wins_nothing():
    assert failing(PAPER | {(FAR, "vessels"): (0.1, [1] * 4, 0, 0, 0, True)}) == {7}


def test_a_claim_without_its_results_is_left_out():
    assert set(table_of({k: v for k, v in PAPER.items() if k[1] == "balls"})["claim"]) == set(
        range(1, 7)
    )
    assert table_of({}).empty


def test_standard_errors_agree_with_a_paired_t_test_and_the_bootstrap():
    table = table_of(PAPER).set_index("quantity")
    error = {key: result(key, *values).scores.read("rel_l2") for key, values in PAPER.items()}
    ahead = table[table["claim"] == 7].loc[f"error: aem − {FAR} (aided)"]
    paired = ttest_rel(error["aem", "vessels"], error[FAR, "vessels"])
    assert ahead["ours"] / ahead["ours_sem"] == pytest.approx(paired.statistic)

    def closed(worst, ours, best, axis=-1):
        return (worst - ours).mean(axis) / (worst - best).mean(axis)

    samples = [error[method, "balls"] for method in ("uncorrected", FAR, "accurate")]
    spread = bootstrap(samples, closed, paired=True, n_resamples=2000, rng=0).standard_error
    gap = table.loc[f"gap closed: {FAR} (aided)"]
    assert gap["ours"] == pytest.approx(closed(*samples))
    assert gap["ours_sem"] == pytest.approx(spread, rel=0.1)


def test_a_note_names_the_data_set_where_it_does_not_hold_for_all():
    rows = pd.DataFrame(
        [(FR, "balls", "a mask", None), (FR, "vessels", "a mask", "λ"), (F, "balls", None, "λ")],
        columns=["method", "trained_on", "aids", "at_limit"],
    )
    aided, at_limit = notes(rows)
    assert aided == f"Aided by a mask: {FR}."
    assert at_limit.endswith(f"in λ: {FR} (vessels), {F}.")


@pytest.mark.parametrize(
    ("error", "speed_up", "ending"),
    [
        (0.5, 0.7, "0.500: 75% of the way to the accurate operator's 0.400."),
        (0.5, np.nan, "0.500: 75% of the way to the accurate operator's 0.400."),
        (0.3999, 0.7, "0.400: 100% of the way to the accurate operator's 0.400."),
        (0.3, 31.4, "below the accurate operator's 0.400. At equal error it is 31 times as fast."),
    ],
)
def test_the_finding_says_how_far_and_how_fast(error, speed_up, ending):
    rows = pd.DataFrame(
        {
            "method": ["accurate", "uncorrected", "aem"],
            "rel_l2": [0.4, 0.8, error],
            "gap_closed": [1, 0, (0.8 - error) / 0.4],
            "speed_up": [np.nan, 900, speed_up],
            "accurate_calls_per_image": [9, 0, 0],
        }
    ).assign(dataset="balls", trained_on="balls", seed=0, status="ok")
    assert sentences(rows)[0].endswith(ending)
