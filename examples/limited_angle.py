"""Limited-angle CT on the scans of the Helsinki Tomography Challenge 2022, with a learned prior.

    python examples/limited_angle.py FILE.mat ... --out FOLDER

Each scan's mask of 512 x 512 pixels becomes FOLDER/<stem>.npy. The first scan with some span of
angles trains a prior for that span, on discs that this file draws, and the prior is kept.
docs/development.md says where the scans come from.
"""

import argparse
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy import io, ndimage, sparse
from scipy.spatial import cKDTree

import opcorr

# In mm: from the source to the axis and to the detector, and a detector's column.
TO_AXIS, TO_DETECTOR, COLUMN, COLUMNS = 410.66, 553.74, 0.2, 560
MASK, SIDE, BINS = 512, 128, 140  # a mask's side, and what is solved for
WIDTH = MASK * COLUMN * TO_AXIS / TO_DETECTOR
VIEWS = 24  # that the angles are averaged into, at most
# The data are AIR + ACRYLIC L - HARDENING L^2 for a path of L mm, as fitted to the scan `ta`.
AIR, ACRYLIC, HARDENING = 0.0164, 0.0431, 1.82e-4
PRIORS = Path(__file__).resolve().parents[1] / "results" / "limited_angle"
DISCS, NOISE = 528, 0.004


class Scan(NamedTuple):
    degrees: np.ndarray
    paths: np.ndarray  # [angle, bin], in mm of acrylic


def _paths(attenuation: np.ndarray) -> np.ndarray:
    root = np.sqrt((ACRYLIC**2 - 4 * HARDENING * attenuation).clip(0))
    return (ACRYLIC - root) / (2 * HARDENING)


def read_scan(path: Path) -> Scan:
    try:
        stored = io.loadmat(path, simplify_cells=True)
        scan = stored["CtDataLimited" if "CtDataLimited" in stored else "CtDataFull"]
        degrees = np.unwrap(np.ravel(scan["parameters"]["angles"]).astype(float), period=360)
        data = np.array(scan["sinogram"], float)
    except Exception as error:  # SciPy raises all kinds for a damaged file
        raise opcorr.InputError(f"{path} is no scan of the challenge: {error!r}") from error
    if data.shape != (len(degrees), COLUMNS) or len(data) < 2 or not np.isfinite(data).all():
        raise opcorr.InputError(f"{path}: expected {COLUMNS} finite values at each of its angles")
    if not np.allclose(np.diff(degrees), 0.5):
        raise opcorr.InputError(f"{path}: expected angles in steps of half a degree")
    return Scan(degrees, _paths(data - AIR).reshape(len(data), BINS, -1).mean(2))


def projector(degrees: np.ndarray, side: int, bins: int) -> sparse.csr_array:
    """Fan-beam path lengths. Each pixel's shadow is shared between the two nearest bins."""
    down, right = (np.indices((side, side)).reshape(2, -1) - (side - 1) / 2) * WIDTH / side
    pitch, pixels, views = COLUMN * COLUMNS / bins, np.arange(side**2), []
    for angle in np.radians(degrees):
        across = right * np.cos(angle) - down * np.sin(angle)
        away = TO_AXIS - right * np.sin(angle) - down * np.cos(angle)
        place = across * TO_DETECTOR / away / pitch + (bins - 1) / 2
        length = (WIDTH / side) ** 2 * TO_DETECTOR / pitch * np.hypot(away, across) / away**2
        near = np.floor(place).astype(int) + np.arange(2)[:, None]
        weights = length * (1 - abs(near - place)) * (near >= 0) * (near < bins)
        entries = weights.ravel(), (near.clip(0, bins - 1).ravel(), np.tile(pixels, 2))
        views.append(sparse.csr_array(entries, (bins, side**2), np.float32))
    return sparse.vstack(views, format="csr")


class Span(opcorr.Operator):
    """So many angles from 0°, averaged into a few views and filtered for quick convergence."""

    def __init__(self, angles: int) -> None:
        groups = np.array_split(np.arange(angles), min(angles, max(VIEWS, angles // 6)))
        super().__init__((SIDE, SIDE), (len(groups), BINS))
        self.degrees = (angles - 1) / 2
        means = np.array([np.isin(np.arange(angles), own) / len(own) for own in groups])
        self.averaging = sparse.kron(means, sparse.eye(BINS), format="csr").astype("f4")
        self.fine = self.averaging @ projector(np.arange(angles) / 2, 2 * SIDE, BINS)
        halving = sparse.kron(sparse.eye(SIDE), np.ones((2, 1)))
        coarse = (self.fine @ sparse.kron(halving, halving)).astype("f4")
        self.there, self.back = (_as_tensor(own.tocsr()) for own in (coarse, coarse.T))
        gains = np.sqrt(np.fft.rfftfreq(2 * BINS) + 1 / BINS)
        ramp = np.fft.irfft(np.fft.rfft(np.eye(BINS), 2 * BINS) * gains)[:, :BINS]
        self.ramp = torch.from_numpy(ramp).float()

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return (self.there @ x.flatten(1).T.contiguous()).T.unflatten(1, (-1, BINS)) @ self.ramp

    def adjoint(self, y: torch.Tensor) -> torch.Tensor:
        rows = (y @ self.ramp.T).flatten(1).T.contiguous()
        return (self.back @ rows).T.reshape(-1, SIDE, SIDE)

    def filtered(self, views: np.ndarray) -> np.ndarray:
        return views.reshape(-1, *self.data_shape).astype("f4") @ self.ramp.numpy()


def _as_tensor(matrix: sparse.csr_array) -> torch.Tensor:
    matrix.sort_indices()
    parts = matrix.indptr.astype("i4"), matrix.indices.astype("i4"), matrix.data
    with warnings.catch_warnings(action="ignore"):  # torch calls its CSR support beta
        return torch.sparse_csr_tensor(*map(torch.from_numpy, parts), matrix.shape)


def _hole(points: np.ndarray, rng: np.random.Generator, size: float, turn: float) -> np.ndarray:
    """Which of some points, as complex numbers in mm, lie in a shape around 0."""
    points, stretch = points * np.exp(1j * turn), np.exp(rng.uniform(0, 0.6))
    points = points.real / stretch + 1j * points.imag * stretch
    angle, kind = np.angle(points), rng.integers(4)
    if kind == 0:  # a polygon
        sides = rng.integers(3, 7)
        normals = np.exp(2j * np.pi * (np.arange(sides) + rng.uniform(-0.2, 0.2, sides)) / sides)
        return (points[..., None] * normals).real.max(-1) < 0.7 * size
    if kind == 1:  # bars that cross or meet, or one that bends
        points = points + 1j * rng.normal(0, 0.4) * points.real**2 / size
        bars = [points * np.exp(1j * rng.uniform(0, 6.3)) for _ in range(rng.integers(1, 4))]
        half = rng.uniform(0.15, 0.4) * size
        return np.any(
            [(abs(b.real - rng.uniform(0, half)) < size) & (abs(b.imag) < half) for b in bars], 0
        )
    waviness = rng.uniform(0, 0.1 if kind == 2 else 0.5)
    waves = (rng.normal() * np.cos(n * angle + rng.uniform(0, 6.3)) / n**0.7 for n in range(2, 7))
    return abs(points) < size * (1 + waviness * sum(waves)).clip(0.2, 1.6)


def disc(rng: np.random.Generator) -> np.ndarray:
    """Acrylic of 70 mm with holes: cells between walls, or shapes that keep apart."""
    axis = (np.arange(2 * SIDE) + 0.5 - SIDE) * WIDTH / (2 * SIDE)
    points = axis - rng.normal(0, 0.8) + 1j * (axis[:, None] - rng.normal(0, 0.8))
    inside, holes = abs(points) < rng.uniform(29, 33), np.zeros(points.shape, bool)
    if rng.random() < 0.2:
        seeds = 30 * rng.random(count := rng.integers(5, 18)) ** 0.5
        seeds = seeds * np.exp(2j * np.pi * rng.random(count))
        bent = points[inside] + rng.uniform(0, 2) * np.exp(
            1j * (points[inside] * rng.normal(0, 0.15)).real
        )
        apart, cell = cKDTree(np.c_[seeds.real, seeds.imag]).query(np.c_[bent.real, bent.imag], 2)
        holes[inside] = (np.diff(apart)[:, 0] > rng.uniform(1.2, 4)) & (rng.random(count) < 0.9)[
            cell[:, 0]
        ]
        holes = ndimage.gaussian_filter(holes * 1.0, rng.uniform(1, 4)) > 0.6
    else:
        wanted, size, turn = rng.integers(5, 20), rng.uniform(4.5, 12), rng.uniform(0, 6.3)
        scatter, taken = rng.choice([0.2, 3, 3]), ~inside
        for shrink in np.linspace(1, 0.5, 8 * wanted):
            own = size * rng.uniform(0.6, 1.3) * shrink
            row, column = rng.integers(SIDE // 4, 7 * SIDE // 4, 2)
            if taken[row, column]:
                continue
            reach = int(8 * own) + 8
            near = np.s_[max(row - reach, 0) : row + reach, max(column - reach, 0) : column + reach]
            hole = _hole(
                points[near] - points[row, column], rng, own, turn + rng.normal(0, scatter)
            )
            if not (hole & taken[near]).any():
                holes[near] |= hole
                taken[near] |= ndimage.maximum_filter(hole, rng.integers(7, 15))
                if not (wanted := wanted - 1):
                    break
    edge = (rng.normal(34.9, 0.1) - abs(points)) / (axis[1] - axis[0])
    return ((edge + 0.5).clip(0, 1) * ~holes).astype("f4")


def examples(span: Span, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Images and their data, which come from a finer grid, with the faults of real ones."""
    rng, images, views = np.random.default_rng(0), [], []
    while len(images) < count:
        drawn = disc(rng)
        for fine in (drawn, drawn.T):
            true = (span.fine @ fine.ravel()).reshape(-1, BINS)
            gains = rng.uniform(0.92, 1.08) + rng.normal(0, 0.001, (len(true), 1))
            paths = _paths(gains * (ACRYLIC - rng.normal(1, 0.04) * HARDENING * true) * true)
            views.append(paths + rng.normal(0, 0.1) * np.gradient(paths, axis=1))  # a shifted axis
            images.append(fine.reshape(SIDE, 2, SIDE, 2).mean((1, 3)) * paths.sum() / true.sum())
    return np.array(images), span.filtered(np.array(views))


def model_for(span: Span, folder: Path, effort: float) -> opcorr.Model:
    """The prior that is kept for this span, after training it if there is none."""
    file = folder / f"{span.degrees:g}-degrees-effort-{effort:g}.safetensors"
    if not file.exists():
        folder.mkdir(parents=True, exist_ok=True)
        images, data = examples(span, max(32, round(DISCS * effort)))
        opcorr.learn_prior(span, images, data=data, noise=NOISE, effort=effort, output=file)
    return opcorr.load_model(file, approximate=span)


def mask_of(scan: Scan, span: Span, model: opcorr.Model) -> np.ndarray:
    """The image is solved as if the first angle were 0°, and then turned."""
    image = model.reconstruct(span.filtered(span.averaging @ scan.paths.ravel())[0], noise=NOISE)
    larger = ndimage.zoom(image, MASK / SIDE, order=3, grid_mode=True, mode="nearest")
    smooth = ndimage.gaussian_filter(larger, 2)
    turned = ndimage.rotate(smooth, scan.degrees[0], reshape=False, order=1)
    return turned > np.quantile(image, 0.8) / 2  # acrylic fills over a third of any image


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE.mat")
    parser.add_argument("--out", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("--priors", type=Path, default=PRIORS, help=f"keep them here ({PRIORS})")
    parser.add_argument("--effort", type=float, default=1.0, help="train so many times as long")
    asked = parser.parse_args()
    if len({file.stem for file in asked.files}) < len(asked.files):
        raise opcorr.InputError("two of the files have the same name, and so would their masks")
    scans = {file: read_scan(file) for file in asked.files}
    asked.out.mkdir(parents=True, exist_ok=True)
    for angles in sorted({len(scan.degrees) for scan in scans.values()}):
        model = model_for(span := Span(angles), asked.priors, asked.effort)
        for file, scan in scans.items():
            if len(scan.degrees) == angles:
                np.save(output := asked.out / f"{file.stem}.npy", mask_of(scan, span, model))
                print(f"wrote {output}")


if __name__ == "__main__":
    try:
        main()
    except (opcorr.InputError, OSError) as error:
        sys.exit(f"limited_angle: {error}")
