"""Running Snakemake with compact progress. Its full output goes to a log."""

import re
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import TextIO

from opcorr.runtime import on_hang_up

BAR_WIDTH = 30
# The failed rule, its log, and any exception that comes with a message.
PROBLEM = re.compile(r"Error in |\s+log: .*check log|[\w.]*(Error|Exception): .")


class Watcher:
    """Reads Snakemake's messages. Until a job starts it holds them, for they may be the answer."""

    def __init__(self, screen: TextIO) -> None:
        self.screen, self.began = screen, time.monotonic()
        self.held: list[str] | None = []
        self.problems: list[str] = []
        self.report: Path | None = None
        self.last_rule, self.tenths, self.interrupted = "", -1, False

    def say(self, line: str) -> None:
        print(f"\r\x1b[K{line}" if self.screen.isatty() else line, file=self.screen, flush=True)

    def _show(self, done: int, total: int) -> None:
        filled, seconds = BAR_WIDTH * done // total, int(time.monotonic() - self.began)
        clock = f"{seconds // 60}:{seconds % 60:02}"
        line = f"[{'#' * filled:.<{BAR_WIDTH}}] {done} of {total} jobs, {clock}"
        if self.screen.isatty() and done < total:
            print(f"\r\x1b[K{line}  {self.last_rule}", end="", file=self.screen, flush=True)
        elif 10 * done // total > self.tenths:
            self.tenths = 10 * done // total
            self.say(line)

    def read(self, line: str) -> None:
        if found := re.fullmatch(r"The report is (.*)", line):
            self.report = Path(found[1])
        elif self.held is not None and line.startswith("Select jobs to execute"):
            before, self.held = "\n".join(self.held), None
            for total in re.findall(r"^total +(\d+)", before, re.M)[:1]:
                self._show(0, int(total))
            for warning in re.findall(r"^.*warning:.*", before, re.M | re.I):
                self.say(warning)
        elif self.held is not None:
            self.held.append(line)
        elif found := re.match(r"(\d+) of (\d+) steps", line):
            self._show(int(found[1]), int(found[2]))
        elif found := re.match(r"(?:local)?rule (\w+):", line):
            self.last_rule = found[1]
        elif re.match(r"(\S+: )?(warning|note):|opcorr: ", line):
            self.say(line)
        elif PROBLEM.match(line):
            self.problems.append(line)


def watched(command: list[str], log: Path) -> tuple[int, Path | None]:
    """Snakemake's status, and the report if it is among the targets and up to date."""
    watcher = Watcher(sys.stderr)
    log.parent.mkdir(parents=True, exist_ok=True)
    with (
        log.open("w", buffering=1, encoding="utf-8") as file,
        subprocess.Popen(
            command, stderr=subprocess.PIPE, encoding="utf-8", errors="replace"
        ) as process,
    ):

        def pass_on(number: int, _: object) -> None:
            """Snakemake tidies up after a signal, so it is waited for."""
            watcher.interrupted = True
            process.send_signal(number)

        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, pass_on)
        on_hang_up(lambda: pass_on(signal.SIGHUP, None))
        for line in process.stderr or ():
            file.write(line)
            watcher.read(line.rstrip("\n"))
    status = process.returncode
    if watcher.held is not None:
        idle = any(line.startswith("Nothing to be done") for line in watcher.held)
        for line in ["Everything is up to date."] if idle else watcher.held:
            watcher.say(line)
        log.unlink()
        return status, watcher.report if idle and not status else None
    for line in dict.fromkeys(watcher.problems) if status and not watcher.interrupted else ():
        watcher.say(line)
    watcher.say(f"{'The run stopped early. ' if status else ''}Snakemake's output is in {log}")
    return status, None if status else watcher.report
