"""Drawing an image or its data, whatever their axes and their numbers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage


_AXIS_UNITS = {"time": ("µs", 1e6), "detector": ("index", 1.0)}
_AXIS_UNITS |= dict.fromkeys(("plane", "row", "column"), ("pixels", 1.0))
MOST_GAIN, STEEPEST = 30.0, 10.0  # dB over a whole image and over a cm, unless more is asked for


@dataclass(frozen=True)
class Display:
    """How a picture shows the values of images [..., depth, lateral]."""

    decibels: float = 0.0  # the range that is shown; 0 is a linear scale
    depth_gain: float | None = 0.0  # in dB a cm; None fits it to the images

    def _gain(self, images: np.ndarray, below: np.ndarray) -> float:
        """The most that leaves no deeper row brighter than the brightest."""
        if self.depth_gain is not None:
            return self.depth_gain
        peaks = np.abs(images).reshape(-1, *images.shape[-2:]).max(axis=(0, 2)).astype(float)
        levels, top = 20 * np.log10(peaks + 1e-300), int(peaks.argmax())
        deeper = below > below[top] + 0.1  # within 1 mm, a row may hold the same object
        slopes = (levels[top] - levels[deeper]) / (below[deeper] - below[top])
        return round(float(slopes.min(initial=min(STEEPEST, MOST_GAIN / below[-1]))), 1)

    def shown(self, images: np.ndarray, depth: np.ndarray) -> tuple[np.ndarray, str]:
        """Values that start from zero, unless they are signed, and a few words on the gain."""
        below = 100 * np.abs(depth - depth[0])
        if gain := self._gain(images, below):
            images = images * 10 ** np.minimum(gain * below / 20, 30)[:, None]
        if self.decibels:
            shares = np.abs(images) / (np.abs(images).max() or 1.0)
            images = (20 * np.log10(shares + 1e-30) + self.decibels).clip(min=0)
        return images, f", with a gain of {gain:g} dB a cm of depth" if gain else ""


def projected(volume: np.ndarray, axis: int) -> np.ndarray:
    strongest = np.abs(volume).argmax(axis, keepdims=True)
    return np.take_along_axis(volume, strongest, axis).squeeze(axis)


def flat_view(values: np.ndarray) -> np.ndarray:
    """Complex values by their magnitude, and a volume by its strongest values along each axis."""
    values = np.abs(values) if np.iscomplexobj(values) else values
    if values.ndim < 3:
        return values
    planes, rows, columns = values.shape
    view = np.full((rows + 1 + planes, columns + 1 + planes), np.nan)
    view[:rows, :columns] = projected(values, 0)
    view[rows + 1 :, :columns] = projected(values, 1)
    view[:rows, columns + 1 :] = projected(values, 2).T
    return view


def draw(
    panel: "Axes", values: np.ndarray, peak: float, signed: bool, **style: Any
) -> "AxesImage | None":
    """A curve for one axis. For more a picture, which is returned for its colour bar."""
    view, least = flat_view(values), -peak if signed else 0.0
    if view.ndim == 1:
        panel.plot(view, lw=1)
        panel.update_datalim([(0, least), (0, peak)])
        panel.autoscale_view()
        return None
    aspect = "equal" if 0.25 < view.shape[0] / view.shape[1] < 4 else "auto"
    style = {"cmap": "RdBu_r" if signed else "magma", "aspect": aspect} | style
    return panel.imshow(view, vmin=least, vmax=peak, **style)


def draw_speed(
    panel: "Axes", maps: Mapping[str, Any], depth: np.ndarray, lateral: np.ndarray
) -> None:
    """A learned `sound_speed`. A line runs around where that is determined."""
    places, determined = (1e3 * lateral, 1e3 * depth), maps["sound_speed_determined"]
    half = np.ptp(maps["sound_speed"]) / 2
    middle = maps["sound_speed"].min() + half
    limits: dict[str, Any] = {"vmin": middle - max(half, 10), "vmax": middle + max(half, 10)}
    drawn = panel.pcolormesh(*places, maps["sound_speed"], cmap="viridis", **limits)
    if determined.any() and not determined.all():
        panel.contour(*places, determined, [0.5], colors="white", linewidths=0.8)
    where = "inside the line" if determined.any() else "nowhere"
    panel.set(aspect="equal", xlabel="lateral (mm)", title=f"sound speed, determined {where}")
    panel.set_ylim(places[1][-1], places[1][0])
    panel.figure.colorbar(drawn, ax=panel, label="m/s")


def label_values(
    figure: Any, drawn: Any, display: Display, name: str, gain: str, unit: str = "the input's unit"
) -> None:
    """One colour bar for all of a figure's panels."""
    from matplotlib.ticker import FuncFormatter

    label = f"{name} ({'dB below the peak' if display.decibels else unit}){gain}"
    bar = figure.colorbar(drawn, ax=figure.axes, label=label.replace(", with", ",\nwith"))
    if display.decibels:
        bar.set_ticks(list(np.linspace(0, display.decibels, 4)))
        bar.formatter = FuncFormatter(lambda value, _: f"{display.decibels - value:.3g}")


def draw_stack(
    name: str,
    stack: np.ndarray,
    coordinates: Mapping[str, np.ndarray],
    titles: list[str],
    display: Display,
    maps: Mapping[str, Any],
) -> "Figure":
    """One panel an item, all on one scale, and one for any learned sound speed."""
    from matplotlib.figure import Figure

    columns = math.ceil(math.sqrt(len(stack)))
    rows = math.ceil(len(stack) / columns)
    size = (4.4 * columns + 1 + 5 * bool(maps), 3.8 * rows)
    whole = Figure(figsize=size, layout="constrained" if maps else "compressed")
    figure: Any = whole
    if maps:
        halves: Any = whole.subfigures(1, 2, width_ratios=[4.4 * columns + 1, 5])
        figure, beside = halves
        draw_speed(beside.add_subplot(), maps, *coordinates.values())
    edges, labels, gain = [], [], ""
    for axis, centres in coordinates.items():
        unit, factor = _AXIS_UNITS.get(axis, ("mm", 1e3))
        half = (centres[1] - centres[0]) / 2 if len(centres) > 1 else 0.5 / factor
        edges.append(((centres[0] - half) * factor, (centres[-1] + half) * factor))
        labels.append(f"{axis} ({unit})")
    quantity = "magnitude" if np.iscomplexobj(stack) else name
    if display != Display():
        stack, gain = display.shown(stack, coordinates["depth"])
    peak, signed = float(np.abs(stack).max()) or 1.0, np.isrealobj(stack) and stack.min() < 0
    for index, item in enumerate(stack):
        panel = figure.add_subplot(rows, columns, index + 1)
        style: dict[str, Any] = {"aspect": "auto" if "time" in coordinates else "equal"}
        if item.ndim == 2:
            style["extent"] = (*edges[1], *edges[0][::-1])
            panel.set(ylabel=labels[0], xlabel=labels[1])
        elif item.ndim == 3:
            panel.set(xticks=[], yticks=[], xlabel="the strongest values along each axis")
        drawn = draw(panel, item, peak, signed, **style)
        panel.set_title(titles[index] if len(stack) > 1 else "")
    if drawn:
        label_values(figure, drawn, display, quantity, gain)
    return whole


def draw_volumes(
    volumes: np.ndarray,
    coordinates: Mapping[str, np.ndarray],
    titles: Sequence[str],
    display: Display,
    unit: str = "the input's unit",
) -> "Figure":
    """A row for each of `volumes` [item, depth, elevation, lateral], all on one scale."""
    from matplotlib.figure import Figure

    flat, gain = display.shown(volumes.reshape(*volumes.shape[:2], -1), coordinates["depth"])
    peak, is_signed = float(np.abs(flat).max()) or 1.0, bool(flat.min() < 0)
    style = {"cmap": "RdBu_r" if is_signed else "magma", "vmin": -peak * is_signed, "vmax": peak}
    figure = Figure(figsize=(13, 4.6 * len(volumes)), layout="constrained")
    for index, volume in enumerate(flat.reshape(volumes.shape)):
        for axis, along in enumerate(coordinates):
            down, across = (name for name in coordinates if name != along)
            panel = figure.add_subplot(len(volumes), 3, 3 * index + axis + 1, aspect="equal")
            places = 1e3 * coordinates[across], 1e3 * coordinates[down]
            drawn = panel.pcolormesh(*places, projected(volume, axis), **style)  # type: ignore[arg-type]
            panel.set(xlabel=f"{across} (mm)", ylabel=f"{down} (mm)")
            panel.yaxis.set_inverted(bool(places[1][-1] > places[1][0]))
            name = f"{titles[index]}: " if len(volumes) > 1 else ""
            panel.set_title(f"{name}along {along}", parse_math=False)
    label_values(figure, drawn, display, "maximum", gain, unit)
    return figure
