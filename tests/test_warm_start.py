"""Jobs that are forked from a server behave like processes of their own."""

import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from opcorr.stages import warm

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks its jobs")

SERVER = """
import os, sys
from opcorr.stages import warm

def main(code):
    return eval(code)

warm.PRELOADED = ()
warm.serve(int(sys.argv[-1]), main)
"""
IMPORTS = "import sys; from opcorr.stages import warm"
CLIENT = f"{IMPORTS}; sys.exit(warm.hand_over(sys.argv[1], sys.argv[2:]))"


def job(code, **keywords):
    command = [sys.executable, "-c", CLIENT, warm.start(sys.executable, "-c", SERVER), code]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen(command, text=True, **pipes, **keywords)


def gone(path):
    deadline = time.monotonic() + 30
    while path.exists() and time.monotonic() < deadline:
        time.sleep(0.01)
    return not path.exists()


def test_a_job_has_its_own_streams_folder_environment_and_status(tmp_path):
    code = "print(input(), os.getcwd(), os.environ['MINE']) or 3"
    process = job(code, cwd=tmp_path, env={**os.environ, "MINE": "b"})
    assert process.communicate("a\n") == (f"a {tmp_path} b\n", "")
    assert process.returncode == 3


@pytest.mark.parametrize(
    ("code", "cause"), [("1 / 0", "ZeroDivisionError"), ("os.kill(os.getpid(), 9)", "was killed")]
)
def test_a_job_that_dies_fails_and_says_why(code, cause):
    process = job(code)
    assert cause in process.communicate()[1] and process.returncode == 1


def test_killing_a_job_ends_its_fork():
    with job("print(os.getpid(), flush=True) or __import__('time').sleep(100)") as process:
        fork = Path("/proc", process.stdout.readline().strip())
        assert fork.exists()
        process.kill()
    assert gone(fork)


def test_the_server_ends_with_its_starter_and_then_takes_no_job():
    code = f"{IMPORTS}; print(warm.start(sys.executable, '-c', {SERVER!r}))"
    address = subprocess.check_output([sys.executable, "-c", code], text=True).strip()
    assert gone(Path(address).parent)
    assert warm.hand_over(address, ["0"]) is None
