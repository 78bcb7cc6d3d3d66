"""Score an image of the hair phantom that docs/your-data.md describes.

python benchmarks/score_hairs.py IMAGE.npz
"""

import sys

import numpy as np

# In mm, as delay-and-sum places them: four rows of ten, from the shallowest.
LATERAL = [
    [-21.6, -16.8, -12.2, -7.4, -2.8, 2.1, 6.8, 11.5, 16.4, 21.2],
    [-21.5, -16.8, -12.0, -7.3, -2.6, 2.1, 7.0, 11.8, 16.5, 21.4],
    [-21.4, -17.4, -11.9, -7.1, -2.5, 2.4, 7.3, 12.0, 16.8, 21.6],
    [-21.5, -16.6, -11.8, -7.1, -2.3, 2.4, 7.4, 12.1, 17.0, 21.9],
]
DEPTH = [
    [10.05, 10.15, 10.10, 10.10, 10.20, 10.05, 10.05, 9.95, 9.85, 9.85],
    [17.00, 17.00, 16.95, 16.95, 17.10, 17.05, 16.80, 16.75, 16.65, 16.55],
    [24.00, 23.45, 23.95, 23.85, 23.85, 23.70, 23.60, 23.60, 23.35, 23.25],
    [30.75, 30.80, 30.70, 30.65, 30.65, 30.60, 30.35, 30.25, 30.05, 29.95],
]
HAIRS = np.column_stack([np.ravel(LATERAL), np.ravel(DEPTH)])


def score(image, depth, lateral):
    """Hairs found, the share of the energy within 1 mm of them, and the top row's width.

    Lengths are in mm. A hair is found if its peak, within 0.3 mm, tops all that lies 1 to 2.4 mm
    from it.
    """
    across, down = HAIRS.T[..., None, None]
    distances = np.hypot(lateral - across, depth[:, None] - down)
    near = (distances < 1).any(0)
    found = sum(image[d < 0.3].max(initial=0) > image[(d < 2.4) & ~near].max() for d in distances)
    profiles = [np.where(d < 1, image, 0).max(0) for d in distances[:10]]
    width = np.median([(p >= p.max() / 2).sum() for p in profiles]) * abs(lateral[1] - lateral[0])
    return int(found), float(np.sum(image[near] ** 2) / np.sum(image**2)), float(width)


if __name__ == "__main__":
    out = np.load(sys.argv[1])
    first = out["image"].reshape(-1, *out["image"].shape[-2:])[0]
    lateral = out["lateral"] - out["lateral"][[0, -1]].mean()  # the view is centred on the probe
    result = score(first, out["depth"] * 1e3, lateral * 1e3)
    print("{} of 40 hairs, {:.1%} of the energy on them, {:.2f} mm wide".format(*result))
