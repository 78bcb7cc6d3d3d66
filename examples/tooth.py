"""Find the rotation axis of a measured CT slice.

    python examples/tooth.py tooth.npz [PICTURE]

docs/development.md says where the scan comes from.
"""

import sys
import tempfile

import numpy as np
import torch
from matplotlib.figure import Figure
from torch.nn.functional import grid_sample

import opcorr

scan = np.load(sys.argv[1])
data = scan["data"][::2].reshape(-1, 128, 5).mean(2)  # every other angle, five columns to a bin
turn = torch.tensor(scan["degrees"][::2]).float().deg2rad()[:, None, None]


def projector(axis):
    ray, along = (torch.arange(2, 640, 5)[:, None] - axis) / 320, torch.linspace(-1, 1, 128)
    rotated = torch.view_as_real((ray + 1j * along) * torch.exp(1j * turn))
    return lambda x: grid_sample(x.expand(91, 1, -1, -1), rotated, align_corners=True).sum((1, 3))


model = opcorr.calibrate(projector, data, {"axis": (319.5, 20)}, image_shape=(128, 128))
axis = model.parameters["axis"]
print(f"the axis is at column {axis:.1f} ± {model.uncertainty['axis']:.1f}")

if len(sys.argv) > 2:
    # The same solver with the stated axis. It warns that this is not the calibrated operator.
    with tempfile.TemporaryDirectory() as folder:
        model.save(f"{folder}/tooth.safetensors")
        stated = opcorr.load_model(f"{folder}/tooth.safetensors", approximate=projector(319.5))
    titles = "stated: column 319.5", f"found: column {axis:.1f}"
    figure, images = Figure((6.4, 3.4), layout="constrained"), [stated, model]
    for panel, title, one in zip(figure.subplots(1, 2), titles, images, strict=True):
        panel.imshow(one.reconstruct(data)[26:102, 26:102], cmap="gray", vmin=0, vmax=0.045)
        panel.set(title=title, xticks=[], yticks=[])
    figure.savefig(sys.argv[2], dpi=110, bbox_inches="tight")
