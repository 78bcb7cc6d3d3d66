import gc
import logging
from unittest.mock import patch

import pytest

from opcorr.cli import main


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks through torch, numba and Snakemake


@pytest.fixture(autouse=True)
def no_stale_handlers():
    """The command line's handlers write to streams that end with its test."""
    yield
    logging.getLogger("opcorr").handlers.clear()


@pytest.fixture(autouse=True, scope="session")
def timed_once():
    with patch("opcorr.stages.timing.REPEATS", 1):
        yield


@pytest.fixture
def opcorr(capsys, tmp_path, monkeypatch):
    """The command line, in an empty folder: returns what it printed, after checking its status."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments, status=0):
        code = main([str(argument) for argument in arguments])
        printed = "".join(capsys.readouterr())
        assert code == status, printed
        return printed

    return call
