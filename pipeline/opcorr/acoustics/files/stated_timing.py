"""The sampling interval and the first sample's time, as a file states them."""

import numpy as np

from opcorr.acoustics.files import vocabulary
from opcorr.acoustics.files.statements import Statement, Statements
from opcorr.errors import InputError

CLOCK_TIME = 1e6  # s: a start time beyond this is a date


def _line_through(statements: Statements, times: Statement) -> tuple[float, float]:
    """The step and the start. Text holds rounded times, so no single step can be trusted."""
    index = np.arange(len(times.value))
    step, start = np.polyfit(index, times.value, 1)
    rounding = np.abs(times.value - start - step * index).max()
    if not rounding <= 0.55 * step:
        raise InputError(
            f"{statements.path}: the times in {times.source} do not rise evenly; resample the "
            "data, or give --dt and --t0"
        )
    starts_at_zero = abs(start) <= max(rounding, 1e-3 * step)
    return float(step), 0.0 if starts_at_zero else float(start)


def interval(statements: Statements, times: Statement | None) -> Statement | None:
    stated = list(statements.of(vocabulary.INTERVAL, "s"))
    for rate in statements.of(vocabulary.RATE, "Hz"):
        if not rate.value >= 1e5:
            raise InputError(
                f"{statements.path}: {rate.source} gives a sampling rate of {rate.value:g} Hz; "
                "it looks like MHz. Give the sampling interval with --dt, in s"
            )
        stated.append(Statement(1 / rate.value, rate.source))
    if times:
        step = _line_through(statements, times)[0]
        # Times with no unit, in µs say, add nothing to an interval that is stated in its own right.
        if not stated or times.has_unit or step < 1e-5:
            stated.append(Statement(np.array(step), times.source))
    return statements.settled("dt", stated)


def skipped_steps(statements: Statements, samples: int | None = None) -> Statement | None:
    """Those before k-Wave began to record. Its binaries only say how many steps there were."""
    if first := next(statements.of(("recordstartindex",), "m"), None):
        return Statement(first.value - 1, first.source)
    steps, grid = (next(statements.of((name,), "m"), None) for name in ("nt", "nz"))
    if samples and steps and grid and steps.value > samples and statements.data == "p":
        return Statement(steps.value - samples, "Nt, as the record is taken to be its last steps")
    return None


def start(
    statements: Statements, times: Statement | None, dt: float | None, samples: int
) -> Statement | None:
    stated = [s for s in statements.of(vocabulary.START, "s") if s.value < CLOCK_TIME]
    if dt and not times and (skipped := skipped_steps(statements, samples)) and skipped.value > 0:
        stated.append(Statement(skipped.value * dt, skipped.source))
    if times:
        step, first = _line_through(statements, times)
        if dt and not times.has_unit:
            first *= 1e3 ** round(np.log10(dt / step) / 3)
        if first or not stated:
            stated.append(Statement(np.array(first), times.source))
    return statements.settled("t0", stated)
