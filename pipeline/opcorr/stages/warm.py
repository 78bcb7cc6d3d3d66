"""Starting local jobs as forks of one process that has imported torch, which saves 2 s a job.

A job's own process only hands over its streams and waits. If either of the two dies, so does the
other. Without that process, as on a cluster, a job just runs by itself.
"""

import gc
import json
import os
import select
import shutil
import signal
import socket
import sys
import tempfile
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen
from typing import NoReturn

PRELOADED = (
    "opcorr.acoustics.pair.operators",
    "opcorr.stages.problem",
    "scipy.ndimage",
    "torch._dynamo",  # torch's optimisers import it on first use
)
STREAMS = (0, 1, 2)
_servers: list[Popen[bytes]] = []  # each lives until its standard input closes


@cache
def start(*runner: str) -> str:
    """Start a server that ends with this process. Returns its address, or "" if there is none."""
    if sys.platform != "linux":  # elsewhere, system libraries do not survive a fork
        return ""
    with suppress(OSError), socket.socket(socket.AF_UNIX) as listener:
        address = str(Path(tempfile.mkdtemp(prefix="opcorr-"), "jobs"))  # for this user alone
        listener.bind(address)
        listener.listen()
        command, shared = [*runner, "--serve", str(listener.fileno())], [listener.fileno()]
        _servers.append(Popen(command, stdin=PIPE, stdout=DEVNULL, stderr=DEVNULL, pass_fds=shared))
        return address
    return ""


def hand_over(address: str, arguments: list[str]) -> int | None:
    """A job's exit status, or None if no server took it."""
    with socket.socket(socket.AF_UNIX) as server:
        try:
            server.connect(address)
            socket.send_fds(server, [b"\n"], STREAMS)
            job = json.dumps([arguments, str(Path.cwd()), dict(os.environ)])
            server.sendall(job.encode() + b"\n")
            if not server.recv(1):
                return None
        except OSError:
            return None
        if status := server.recv(1):
            return status[0]
    print("opcorr: the job was killed or crashed; did it run out of memory?", file=sys.stderr)
    return 1


def _work(client: socket.socket, main: Callable[..., int]) -> NoReturn:
    def end_with_the_client() -> None:
        with suppress(OSError):
            client.recv(1)
        os._exit(1)

    status = 1
    try:
        for number in (signal.SIGCHLD, signal.SIGTERM):
            signal.signal(number, signal.SIG_DFL)
        for received, stream in zip(socket.recv_fds(client, 1, 3)[1], STREAMS, strict=True):
            os.dup2(received, stream)
            os.close(received)
        arguments, folder, environment = json.loads(client.makefile("rb").readline())
        os.chdir(folder)
        os.environ.update(environment)
        client.sendall(b"\n")
        threading.Thread(target=end_with_the_client, daemon=True).start()
        status = main(*arguments)
    except BaseException:
        traceback.print_exc()
    finally:
        with suppress(OSError):
            sys.stdout.flush()
            client.sendall(bytes([status]))
        os._exit(status)


def serve(descriptor: int, main: Callable[..., int]) -> None:
    listener = socket.socket(fileno=descriptor)
    for number in (signal.SIGHUP, signal.SIGTERM):  # it ends with its parent, and tidies up then
        signal.signal(number, signal.SIG_IGN)
    try:
        for module in PRELOADED:
            import_module(module)
        gc.freeze()
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that no fork lingers as a zombie
        while 0 not in select.select([0, descriptor], [], [])[0]:
            with listener.accept()[0] as client:
                if os.fork() == 0:
                    listener.close()
                    _work(client, main)
    finally:
        shutil.rmtree(Path(listener.getsockname()).parent, ignore_errors=True)
