"""examples/limited_angle.py on the challenge's training scans, cut to fewer angles.

    python benchmarks/helsinki.py [SPAN ...] [--discs tb tc td]

A level's score is the sum over three discs of Matthews' correlation with the true mask. Each disc
is cut at several first angles. The example's constants come from `ta`, so that is left out.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
from PIL import Image
from scipy.io import loadmat

REPOSITORY = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(REPOSITORY / "examples"))
import limited_angle  # noqa: E402

SCANS = REPOSITORY.parent / "shared" / "data" / "others" / "htc2022"
FIRST_ANGLES = (0, 70, 140, 210)


def level(degrees, asked):
    span, began = limited_angle.Span(2 * degrees + 1), time.process_time()
    model = limited_angle.model_for(span, asked.priors, asked.effort)
    print(f"{degrees}°: the prior took {time.process_time() - began:.0f} CPU seconds")
    scores, pictures = [], []
    for name in asked.discs:
        whole = limited_angle.read_scan(SCANS / f"htc2022_{name}_full.mat")
        truth = loadmat(SCANS / f"htc2022_{name}_full_recon_fbp_seg.mat")["reconFullFbpSeg"] > 0
        for first in FIRST_ANGLES:
            scan = limited_angle.Scan(
                *(own[2 * first : 2 * (first + degrees) + 1] for own in whole)
            )
            masks = [limited_angle.mask_of(scan, span, own) for own in (model.plain, model)]
            scores.append([np.corrcoef(mask.ravel(), truth.ravel())[0, 1] for mask in masks])
        pictures.append(np.vstack([truth, *masks]))
    scores = np.reshape(scores, (len(asked.discs), -1, 2))
    for label, own in zip(("total variation", "prior"), scores.T, strict=True):
        levels = 3 * own.mean(1)
        print(
            f"  {label}: {levels.mean():.2f}, from {levels.min():.2f} to {levels.max():.2f} by the "
            f"first angle; by the disc {own.mean(0).round(3)}",
            flush=True,
        )
    Image.fromarray(np.hstack(pictures)).save(asked.priors / f"{degrees}-degrees.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("spans", nargs="*", type=int, default=[90, 60, 30])
    parser.add_argument("--discs", nargs="+", default=["tb", "tc", "td"])
    parser.add_argument("--priors", type=Path, default=limited_angle.PRIORS)
    parser.add_argument("--effort", type=float, default=1.0)
    asked = parser.parse_args()
    for degrees in asked.spans:
        level(degrees, asked)
