"""How far the operators lie from each other, and the scores on two measured scans."""

import argparse
import runpy
from pathlib import Path

import h5py
import numpy as np
import torch
from scipy.ndimage import gaussian_filter

import opcorr
from opcorr.phantoms.vessels import vessel_image

SHARED = Path(__file__).parents[2] / "shared"
IMAGES = 16


def _operators() -> None:
    acoustics, rng = opcorr.Acoustics(), np.random.default_rng(0)
    sharp = np.array([vessel_image(acoustics.shape, rng) for _ in range(IMAGES)])
    vessels = {"sharp": sharp, "smooth": gaussian_filter(sharp, 1, axes=(1, 2))}
    print(f"distance from the block form, on {IMAGES} vessel images")
    for name in ("stepper", "travel_time"):
        operator = getattr(acoustics, name)()
        for kind, images in vessels.items():
            exact = acoustics.accurate()(x := torch.from_numpy(images))
            print(f"{name:13}{kind:8}{(operator(x) - exact).norm() / exact.norm():8.2%}")


def _hairs(shared: Path) -> None:
    scan = shared / "data/measured/hairs_linear.hdf5"
    score = runpy.run_path(str(shared / "score_hairs.py"))["score"]
    for flags in ({}, {"backproject": True, "envelope": True}):
        result = opcorr.reconstruct(scan, frame=0, **flags)
        found, energy, width = score(result.image, 1e3 * result.depth, 1e3 * result.lateral)
        print(f"hairs, {result.method}: {found} found, {energy:.1%} of the energy, {width:.2f} mm")


def _mouse(shared: Path) -> None:
    with h5py.File(scan := shared / "data/measured/mouse_arc.hdf5") as file:
        stored = file["recons/Reference Backprojection/0"][0, 0, 0]
    for flags in ({}, {"backproject": True}):
        result = opcorr.reconstruct(scan, wavelength=700, **flags)
        correlation = np.corrcoef(result.image.ravel(), stored.ravel())[0, 1]
        print(f"mouse, {result.method}: correlation {correlation:.3f} with the file's image")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shared", type=Path, default=SHARED, help="holds the measured scans")
    shared = parser.parse_args().shared
    _operators()
    if not (shared / "data/measured").exists():
        raise SystemExit(f"no scores on measured scans: {shared / 'data/measured'} is absent")
    _hairs(shared)
    _mouse(shared)


if __name__ == "__main__":
    main()
