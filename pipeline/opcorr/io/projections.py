"""Drawing volumes by their three maximum projections, to scale."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from opcorr.io.drawing import Display, label_values, projected

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
