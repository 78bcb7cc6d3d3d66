"""Drawing an image or its data, whatever their axes and their numbers."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.image import AxesImage


def _projected(volume: np.ndarray, axis: int) -> np.ndarray:
    strongest = np.abs(volume).argmax(axis, keepdims=True)
    return np.take_along_axis(volume, strongest, axis).squeeze(axis)


def flat_view(values: np.ndarray) -> np.ndarray:
    """Complex values by their magnitude, and a volume by its strongest values along each axis."""
    values = np.abs(values) if np.iscomplexobj(values) else values
    if values.ndim < 3:
        return values
    planes, rows, columns = values.shape
    view = np.full((rows + 1 + planes, columns + 1 + planes), np.nan)
    view[:rows, :columns] = _projected(values, 0)
    view[rows + 1 :, :columns] = _projected(values, 1)
    view[:rows, columns + 1 :] = _projected(values, 2).T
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
