"""One split of a set of measurement files, which have no ground truth."""

from itertools import islice
from pathlib import Path

import numpy as np

from opcorr.acoustics.files.measurements import read_recording
from opcorr.acoustics.matching import fit_to
from opcorr.acoustics.pair import configured_acoustics
from opcorr.acoustics.scan import understand
from opcorr.config.findings import Simulation
from opcorr.config.options import RecordOptions
from opcorr.errors import InputError
from opcorr.solvers.descent import Descent
from opcorr.stages.problem import Problem
from opcorr.stages.simulate import DIMENSIONS, split_arrays
from opcorr.stages.sources import blocks, split_items
from opcorr.stages.task import Task

REFERENCE_STEPS = 300


def _read(path: Path, problem: Problem) -> np.ndarray:
    """Every frame and wavelength of a file, on the run's time grid."""
    keys, operators = ("variable", "axes", "dt", "t0"), problem.facts.settings
    stated = RecordOptions(**{key: getattr(problem.task.dataset, key) or None for key in keys})
    recording = read_recording(path, stated, geometry=operators.pair == "photoacoustic")
    frames = recording.frames
    try:
        if operators.pair == "photoacoustic":
            ours = configured_acoustics(operators, problem.maps)
            scan = understand(recording, stated, ours, trust_speed=True)
            data = fit_to(ours, scan)(scan.frames.everything())
        elif (data := frames.everything()).shape[1:] != tuple(problem.approximate.data_shape):
            raise InputError(f"data are {data.shape[1:]}, not {problem.approximate.data_shape}")
    except InputError as error:
        raise InputError(f"{path} does not fit the config's geometry: {error}") from error
    peaks = np.abs(data.astype(float)).max(axis=(1, 2), keepdims=True)
    return (data[peaks[:, 0, 0] > 0] / peaks[peaks[:, 0, 0] > 0]).astype(np.float32)


def run(task: Task) -> None:
    problem = Problem(task)
    frames = split_items(task, False, lambda path: _read(path, problem), lambda frame: frame[None])
    # The count is unknown until the files are read, so the first shard takes them all.
    mine = islice(blocks(frames), None if task.wildcards.shard == 0 else 0)
    with task.writing_store(DIMENSIONS, Simulation(truth="accurate reconstruction")) as store:
        for block in mine:
            y = problem.tensor(block)
            y = y / problem.start(y).amax((1, 2), keepdim=True).clamp(min=1e-12)
            image = problem.start(y)
            if task.wildcards.split != "train":
                accurate, weight = problem.accurate_method, task.dataset.reference_lambda
                image = Descent().solve(accurate, y, image, weight, REFERENCE_STEPS).x
            store.append(split_arrays(problem, image, problem.accurate.forward(image), y))
