"""How far the operators lie from each other, and the scores on two measured scans."""

import argparse
from pathlib import Path

import h5py
import numpy as np
import torch
from scipy.ndimage import gaussian_filter

import opcorr
from opcorr.phantoms.vessels import vessel_image
from score_hairs import score

SCANS = Path(__file__).parents[2] / "shared" / "data" / "measured"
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


def _left_out(scan: Path, **flags: object) -> None:
    result = opcorr.reconstruct(scan, leave_out=4, **flags)
    errors = result.left_out_error, result.backprojection_error
    print("  left-out detectors: {:.3f}; by back-projection {:.3f}".format(*errors))


def _hairs(folder: Path) -> None:
    scan = folder / "hairs_linear.hdf5"
    for flags in ({}, {"backproject": True, "envelope": True}):
        result = opcorr.reconstruct(scan, frame=0, **flags)
        found, energy, width = score(result.image, 1e3 * result.depth, 1e3 * result.lateral)
        print(f"hairs, {result.method}: {found} found, {energy:.1%} of the energy, {width:.2f} mm")
    _left_out(scan, frame=0)
    result = opcorr.reconstruct(folder / "hairs_750nm.npz")
    lateral = result.lateral - result.lateral.mean()
    found, energy, _ = score(result.image, 1e3 * result.depth, 1e3 * lateral)
    print(f"hairs at 750 nm: {found} found, {energy:.1%} of the energy")


def _mouse(folder: Path) -> None:
    with h5py.File(scan := folder / "mouse_arc.hdf5") as file:
        stored = file["recons/Reference Backprojection/1"][0, :, 0]
    body = stored[0] > np.median(stored[0])
    for flags in ({}, {"backproject": True}):
        result = opcorr.reconstruct(scan, wavelength=700, **flags)
        correlation = np.corrcoef(result.image.ravel(), stored[0].ravel())[0, 1]
        print(f"mouse, {result.method}: correlation {correlation:.3f} with the file's image")
        slopes = np.gradient(shown := result.image.clip(min=0))
        print(f"  sharpness {np.linalg.norm(slopes) / np.linalg.norm(shown):.3f}")
    _left_out(scan, wavelength=700)
    pairs = {
        "the file's images": stored,
        "one run": opcorr.reconstruct(scan, wavelength="all").image[0],
        "two runs": [opcorr.reconstruct(scan, wavelength=n).image.squeeze() for n in (700, 730)],
        "delay-and-sum": opcorr.reconstruct(scan, wavelength="all", backproject=True).image[0],
    }
    for name, (first, second) in pairs.items():
        print(f"  730 over 700 nm, {name}: {second[body].mean() / first[body].mean():.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = "hairs_linear.hdf5, hairs_750nm.npz and mouse_arc.hdf5"
    parser.add_argument("--scans", type=Path, default=SCANS, help=f"the folder with {names}")
    arguments = parser.parse_args()
    folder = arguments.scans
    _operators()
    if not folder.exists():
        raise SystemExit(f"{folder} is absent; docs/development.md says where to get {names}")
    _hairs(folder)
    _mouse(folder)


if __name__ == "__main__":
    main()
