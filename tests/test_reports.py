"""More situations that people report: the right image in silence, or a warning that is true."""

import csv
import re
import shlex

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from helpers import DATA, relative

REPORTS = DATA / "reports"
CASES = list(csv.DictReader((REPORTS / "cases.csv").read_text().splitlines()))


def error(truth_name):
    """Of the last frame in x.npz, at its best scale. A line's lateral origin is free."""
    result, (truth, axis) = np.load("x.npz"), np.load(REPORTS / truth_name).values()
    image, lateral = result["image"].reshape(-1, *result["image"].shape[-2:])[-1], result["lateral"]
    lateral = (lateral - (lateral.mean() - axis.mean()) * ("line" in truth_name)).round(9)
    at = RegularGridInterpolator(
        (result["depth"].round(9), lateral), image, bounds_error=False, fill_value=0
    )
    seen = at(tuple(np.meshgrid(axis.round(9), axis.round(9), indexing="ij")))
    return relative(seen * (seen * truth).sum() / (seen**2).sum(), truth)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_each_report_gives_the_image_or_a_true_warning(opcorr, case):
    command = ("reconstruct", REPORTS / case["file"], "-o", "x.npz", *shlex.split(case["flags"]))
    printed = opcorr(*command)
    warnings = "".join(re.findall("^warning: .*", printed, re.M))
    assert "--axes " not in warnings
    if "image" in case["expected"] or case["expected"] == "order":
        assert error(case["truth"]) < 0.25 and not warnings
        return
    assert case["expected"] in warnings
    if advice := re.search(r"give (--\S+ \S+) ", warnings):
        assert "warning" not in opcorr(*command, *advice[1].split()) and error(case["truth"]) < 0.25


def test_auto_finds_the_speed_under_a_short_line(opcorr):
    printed = opcorr(
        "reconstruct", REPORTS / "wrong_speed.npz", "-o", "x.npz", "--sound-speed", "auto"
    )
    assert float(re.search(r"sound speed (\S+) m/s", printed)[1]) == pytest.approx(1540, rel=0.01)
