"""The paper's downsampling example: why no correction of the data alone can succeed."""

import numpy as np
import torch

from opcorr.config.pairs import PairSettings
from opcorr.evaluation import figures
from opcorr.operators.downsampling import downsampling_pair
from opcorr.phantoms.balls import ball
from opcorr.stages.task import Task

SIDE = 24


def run(task: Task) -> None:
    pair = downsampling_pair(PairSettings(depth=SIDE, lateral=SIDE))
    x = torch.from_numpy(ball((SIDE, SIDE), np.random.default_rng(1)))[None]
    exact, cheap = pair.accurate.forward(x), pair.approximate.forward(x)
    images = {
        "x": x,
        "Ax": exact,
        "Ãx": cheap,
        "A*Ax": pair.accurate.adjoint(exact),
        "Ã*Ãx": pair.approximate.adjoint(cheap),
        "Ã*Ax": pair.approximate.adjoint(exact),
    }
    with task.writing_file() as path:
        figures.save(figures.gallery([{k: v[0].numpy() for k, v in images.items()}]), path)
