"""Long series of frames."""

import logging
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest

import opcorr as api
from opcorr.runtime import Progress
from scanners import RATE, SPEED, arc, record

RING = arc(96, 0, 360)


def test_the_time_left_is_not_judged_by_the_set_up(monkeypatch, caplog):
    clock = iter([0, 100, 102])
    monkeypatch.setattr("opcorr.runtime.time", SimpleNamespace(perf_counter=lambda: next(clock)))
    progress = Progress(10, "solving", every_seconds=5)
    with caplog.at_level(logging.INFO, "opcorr"):
        progress.advance()
        progress.advance()
    assert caplog.messages == ["solving 20%, about 16 s left"]


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".h5", ".tif", ".zarr"])
def test_frames_stream_in_constant_memory(tmp_path, monkeypatch, caplog, suffix):
    monkeypatch.setattr("opcorr.io.frames.VALUES_AT_ONCE", 40_000)
    monkeypatch.setattr("opcorr.api.reconstruction.PROGRESS_SECONDS", 0)
    monkeypatch.setattr("zipfile.ZipExtFile.MAX_SEEK_READ", 2**16)
    options = {"arc": (0.015, 0, 360), "dt": 1 / RATE, "sound_speed": SPEED, "backproject": True}
    peaks = []
    for count in (2, 24, 160):  # the first one imports what the format needs
        np.savez_compressed(tmp_path / "y.npz", p=[record(RING[::4]).astype("f4")] * count)
        tracemalloc.start()
        with caplog.at_level(logging.INFO, "opcorr"):
            api.reconstruct(
                tmp_path / "y.npz", tmp_path / f"x{suffix}", keep_image=False, **options
            )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]
    assert "reconstructing 50%" in caplog.text
