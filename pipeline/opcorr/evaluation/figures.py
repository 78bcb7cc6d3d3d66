"""The figures of the report."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from opcorr.config.registry import METHODS, Recipe
from opcorr.evaluation.results import Result
from opcorr.evaluation.summary import error_text
from opcorr.io.drawing import Display, draw, draw_speed
from opcorr.io.stores import Store

Results = Mapping[str, Result]
PANELS_A_ROW = 6
WIDE_RANGE = 10  # errors that differ by more than this factor get a logarithmic axis
CURVES = {
    "error": ("error", "linear"),
    "alignment": ("gradient alignment", "linear"),
    "data_term": ("true data term ‖Ax − y‖", "log"),
    "forward_error": ("forward error", "log"),
    "adjoint_error": ("adjoint error", "log"),
}
EXACT = ("accurate", "accurate_matrix")


def save(figure: Figure, path: Path) -> None:
    # The layout leaves too little room for long titles above square panels.
    figure.savefig(path, dpi=100, format="png", bbox_inches="tight", pad_inches=0.05)


def _colour(method: str, results: Results) -> tuple[float, ...]:
    """In the run's order, with the strong colours first."""
    if method == "accurate":
        return (0.0, 0.0, 0.0)
    place = [name for name in results if name != "accurate"].index(method)
    return colormaps["tab20"](2 * place % 20 + place // 10 % 2)


def _with_own_steps(results: Results) -> Results:
    """Without the rows that take an earlier row's steps, and would only cover its curves."""
    first: dict[Recipe, str] = {}
    for method in sorted(results, key=lambda name: not METHODS[name].ends_at_its_stop):
        recipe = replace(METHODS[method], refined=False, accurate_finish=False, prior=False)
        first.setdefault(METHODS["accurate"] if recipe.is_accurate else recipe, method)
    return {method: result for method, result in results.items() if method in first.values()}


def _title(result: Result) -> str:
    return re.sub(
        " (?=recursive|unaided|then|plus|aem|prior)", "\n", result.label.replace("_", " ")
    )


def gallery(groups: Sequence[Mapping[str, np.ndarray]], side_by_side: bool = False) -> Figure:
    """Groups of titled images. Each group shares the colour scale of its first image."""
    lengths = [len(group) for group in groups]
    columns = max(lengths) if max(lengths) <= 8 else PANELS_A_ROW
    rows = [-(-length // columns) for length in lengths]
    if side_by_side:
        figure = Figure(figsize=(2.2 * sum(lengths) + 1, 2.4), layout="constrained")
        areas = figure.subfigures(1, len(groups), width_ratios=np.add(lengths, 0.3), squeeze=False)
    else:
        figure = Figure(figsize=(1.6 * columns + 0.8, 2.3 * sum(rows)), layout="constrained")
        areas = figure.subfigures(len(groups), 1, height_ratios=rows, squeeze=False)
    for area, group, height in zip(areas.flat, groups, rows, strict=True):
        peak = float(np.abs(next(iter(group.values()))).max()) or 1.0
        signed = any(np.isrealobj(x) and x.min() < -1e-3 * peak for x in group.values())
        width = len(group) if side_by_side else columns
        panels = [area.add_subplot(height, width, index + 1) for index in range(len(group))]
        for panel, (title, image) in zip(panels, group.items(), strict=True):
            if drawn := draw(panel, image, peak if np.isfinite(peak) else 1.0, signed):
                panel.set_axis_off()
            panel.set_title(title, fontsize=9)
        if drawn:
            area.colorbar(drawn, ax=panels, shrink=0.75, aspect=15 * height, pad=0.01)
    return figure


def scan_images(
    panels: Mapping[str, tuple[np.ndarray, np.ndarray, np.ndarray]],
    display: Display,
    maps: Mapping[str, np.ndarray],
) -> Figure:
    """Titled (image, depth, lateral), each from zero to its own brightest pixels."""
    first, count = next(iter(panels.values())), len(panels) + bool(maps)
    rows, columns = first[0].shape
    height = 5.2 * min(max(rows / columns, 0.4), 1.5)
    figure = Figure(figsize=(5.6 * count, height + 0.7), layout="constrained")
    for index, (title, (image, depth, lateral)) in enumerate(panels.items(), 1):
        panel = figure.add_subplot(1, count, index, xlabel="lateral (mm)", ylabel="depth (mm)")
        image, gain = display.shown(image.clip(min=0), depth)
        top = float(np.percentile(image, 100 if display.decibels else 99.9) or image.max() or 1)
        panel.pcolormesh(1e3 * lateral, 1e3 * depth, image, cmap="magma", vmin=0, vmax=top)
        panel.set(aspect="equal", ylim=panel.get_ylim()[:: -1 if depth[-1] > depth[0] else 1])
        scale = f", over {display.decibels:g} dB" if display.decibels else ""
        panel.set_title(f"{Path(title).stem}{scale}{gain}", parse_math=False)
    if maps:
        draw_speed(figure.add_subplot(1, count, count), maps, *first[1:])
    return figure


def item(store: Store, name: str, index: int) -> np.ndarray:
    return np.asarray(store.read(name, index, index + 1)[0])


def operator_data(data: Store, index: int) -> Figure:
    clean, cheap = item(data, "clean", index), item(data, "approximate", index)
    signals = {"accurate, Ax": clean, "approximate, Ãx": cheap, "Ax − Ãx": clean - cheap}
    if np.iscomplexobj(clean):  # a spectrum's peak would hide the rest
        signals = {f"{name}\n(cube root)": np.cbrt(np.abs(y)) for name, y in signals.items()}
    return gallery([{"image x": item(data, "image", index)}, signals], side_by_side=True)


def contenders(results: Results) -> Results:
    """The best method that never calls the accurate operator, between the two baselines."""
    errors = {
        method: result.mean("rel_l2")
        for method, result in results.items()
        if not (result.found.accurate_calls_per_image or result.diverged)
    }
    names = ("uncorrected", min(errors, key=lambda method: errors[method], default=""), "accurate")
    return {name: results[name] for name in names if name in results} or results


def _phases(group: Mapping[str, np.ndarray]) -> Iterator[dict[str, np.ndarray]]:
    """Of complex images, where the first one is bright enough to have one."""
    if np.iscomplexobj(first := next(iter(group.values()))):
        bright = np.abs(first) > 0.1 * np.abs(first).max()
        yield {
            f"{title.rsplit(maxsplit=1)[0]}\nphase": np.angle(x) * bright
            for title, x in group.items()
        }


def reconstructions(
    data: Store, truth: str | None, results: Results, indices: Sequence[int]
) -> Figure:
    groups: list[dict[str, np.ndarray]] = []
    for index in indices:
        group = {truth.replace(" ", "\n"): item(data, "image", index)} if truth else {}
        for result in results.values():
            error = error_text(float(item(result.scores, "rel_l2", index)))
            group[f"{_title(result)}\n{error}"] = item(result.scores, "reconstruction", index)
        groups += [group, *_phases(group)]
    return gallery(groups)


def at_the_start(results: Results, index: int) -> Figure:
    groups = [
        {f"{_title(row)}\n{label}": item(row.scores, name, index) for row in results.values()}
        for name, label in (("start_prediction", "data"), ("start_gradient", "gradient"))
    ]
    return gallery(groups)


def grid_of(count: int) -> tuple[Figure, list[Axes]]:
    columns = min(3, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(4 * columns, 3.1 * rows), layout="constrained")
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for panel in panels:
        panel.grid(alpha=0.25)
    return figure, panels


def _suit_errors(panel: Axes, results: Results) -> None:
    """An axis on which the methods' final errors can be told apart, whatever their size."""
    errors = [error for result in results.values() if (error := result.mean("rel_l2")) > 0] or [1.0]
    top = min(panel.get_ylim()[1], 3 * max(errors), max(1.2, 1.1 * max(errors)))
    if max(errors) > WIDE_RANGE * min(errors):
        panel.set(yscale="log", ylim=(0.7 * min(errors), top))
    else:
        panel.set_ylim(max(0, 2 * min(errors) - 1.1 * top), top)


def convergence(results: Results) -> Figure:
    is_bare = all(result.found.no_diagnostics for result in results.values())
    curves = list(CURVES.items())[: 1 if is_bare else None]
    figure, panels = grid_of(len(curves) + 1)
    for panel, (name, (label, scale)) in zip(panels, curves, strict=False):
        for method, result in _with_own_steps(results).items():
            if method in EXACT and name.endswith("_error"):
                continue
            steps, curve = result.curve(name)
            stop = [int(np.searchsorted(steps, result.found.chosen.steps))]
            colour = _colour(method, results)
            panel.plot(steps, curve, "o-", markevery=stop, color=colour, label=result.label, ms=4)
        panel.set(xlabel="step", title=label, yscale=scale if panel.lines else "linear")
        panel.set_xscale("symlog", linthresh=10)  # AEM takes ten times the steps of the others
        panel.set_xlim(left=0)
        if panel.lines and name.endswith("_error"):
            low, high = panel.get_ylim()
            panel.set_ylim(max(low, 1e-4 * (top := min(high, max(10, 100 * low)))), top)
    _suit_errors(panels[0], results)
    panels[-1].set_axis_off()
    entries = panels[0].get_legend_handles_labels()
    panels[-1].legend(*entries, loc="center", frameon=False, fontsize=9)
    return figure


def alignment_bound(results: Results) -> Figure:
    distinct = _with_own_steps(results)
    shown = {method: row for method, row in distinct.items() if method not in EXACT} or distinct
    figure, panels = grid_of(len(shown))
    for panel, (method, result) in zip(panels, shown.items(), strict=True):
        colour = _colour(method, results)
        panel.plot(*result.curve("variational_alignment"), color=colour, label="measured")
        panel.plot(*result.curve("alignment_bound"), "--", color="grey", label="lower bound")
        panel.set_yscale("symlog", linthresh=1)
        panel.set(xlabel="step", title=result.label, ylim=(min(-0.1, panel.get_ylim()[0]), 1.5))
    panels[0].legend(frameon=False)
    return figure


def error_against_time(results: Results) -> Figure:
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    panel = figure.add_subplot(xlabel="seconds an image", ylabel="error")
    panel.set_xscale("log")
    for method, result in results.items():
        seconds, colour = result.seconds, _colour(method, results)
        if METHODS[method].ends_at_its_stop and not result.diverged:
            errors = result.error_by_step[1:]
            spared = np.arange(len(errors))[::-1]
            panel.plot(seconds - spared * result.timed("step"), errors, color=colour, lw=1.2)
        size = result.found.stored_mb
        label = f"{result.label} ({size:.3g} MB)" if size > 1e-3 else result.label
        panel.plot(seconds, result.mean("rel_l2"), "o", color=colour, label=label)
    _suit_errors(panel, results)
    panel.xaxis.set_minor_formatter(NullFormatter())
    panel.grid(alpha=0.25)
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    return figure


def training_curves(histories: Mapping[str, np.ndarray]) -> Figure:
    """Each history has rows of (round, forward loss, adjoint loss)."""
    figure, panels = grid_of(len(histories))
    for panel, (family, history) in zip(panels, histories.items(), strict=True):
        for number in np.unique(history[:, 0]):
            steps = np.flatnonzero(history[:, 0] == number)
            bins = np.array_split(steps, min(len(steps), 20))
            for column, label in ((1, "forward loss"), (2, "adjoint loss")):
                means = [history[part, column].mean() for part in bins]
                named = None if number or np.isnan(means[0]) else label
                panel.plot([part.mean() for part in bins], means, f"C{column - 1}", label=named)
            panel.axvline(steps[0], color="grey", lw=0.5)
        panel.set(xlabel="optimiser step; a line starts each round", title=family, yscale="log")
    panels[0].legend(frameon=False)
    return figure
