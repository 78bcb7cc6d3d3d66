"""Writing images and data in the format that a file name asks for."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from opcorr.errors import InputError
from opcorr.io.atomic import replacing
from opcorr.io.stores import write_store

SUFFIXES = (".npy", ".npz", ".mat", ".zarr", ".tif", ".tiff", ".png", ".h5", ".hdf5", ".csv")
MAX_PANELS = 36
_AXIS_UNITS = {"time": ("µs", 1e6), "row": ("pixels", 1.0), "column": ("pixels", 1.0)}


@dataclass(frozen=True)
class Labelled:
    """One 2D array or a stack of them, with the SI coordinates of its rows and columns."""

    name: str
    values: np.ndarray
    coordinates: Mapping[str, np.ndarray]
    extras: Mapping[str, float | np.ndarray] = field(default_factory=dict)

    @property
    def variables(self) -> dict[str, np.ndarray]:
        every = {self.name: self.values, **self.coordinates, **self.extras}
        return {name: np.asarray(value) for name, value in every.items()}


def check_output(path: Path, inputs: Iterable[Path], frames: int = 1) -> None:
    """Refuse, before any work, an output that cannot be written or would destroy something."""
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(
            f"{path}: unknown output format {suffix!r}; use one of {', '.join(SUFFIXES)}"
        )
    target = path.resolve()
    for source in (source.resolve() for source in inputs if source.exists()):
        same = target.exists() and target.samefile(source)
        if same or source in target.parents or target in source.parents:
            raise InputError(f"{path} would overwrite the input {source}; choose another name")
    if path.is_dir() and not (suffix == ".zarr" and (path / "zarr.json").exists()):
        raise InputError(f"{path} is a folder; choose another name")
    limit = {".png": MAX_PANELS, ".csv": 1}.get(suffix, frames)
    if frames > limit:
        raise InputError(f"{path}: {suffix} holds at most {limit} frame(s), not {frames}")


def _write_zarr(path: Path, result: Labelled) -> None:
    axes = tuple(result.coordinates)
    dimensions = {name: (name,) for name in axes}
    dimensions_of_extras = {
        name: ("depth", "lateral") if np.ndim(value) else ("scalar",)
        for name, value in result.extras.items()
    }
    shape = ("batch", *axes)[-result.values.ndim :]
    everything = {result.name: shape, **dimensions, **dimensions_of_extras}
    settings = {name: float(value) for name, value in result.extras.items() if not np.ndim(value)}
    with write_store(path, everything, {"kind": result.name, "settings": settings}) as store:
        variables = {name: np.atleast_1d(value) for name, value in result.variables.items()}
        if result.values.ndim == 3:
            store.extend({result.name: item[None]} for item in variables.pop(result.name))
        store.append(variables)


def _write_png(path: Path, result: Labelled) -> None:
    from matplotlib.figure import Figure

    stack = result.values.reshape(-1, *result.values.shape[-2:])
    columns = math.ceil(math.sqrt(len(stack)))
    rows = math.ceil(len(stack) / columns)
    figure = Figure(figsize=(4.4 * columns + 1, 3.8 * rows), layout="compressed")
    edges, labels = [], []
    for name, centres in result.coordinates.items():
        unit, factor = _AXIS_UNITS.get(name, ("mm", 1e3))
        half = (centres[1] - centres[0]) / 2 if len(centres) > 1 else 0.5 / factor
        edges.append(((centres[0] - half) * factor, (centres[-1] + half) * factor))
        labels.append(f"{name} ({unit})")
    peak = float(np.abs(stack).max()) or 1.0
    signed = bool(stack.min() < 0)
    for index, item in enumerate(stack):
        panel = figure.add_subplot(rows, columns, index + 1, ylabel=labels[0], xlabel=labels[1])
        drawn = panel.imshow(
            item,
            extent=(*edges[1], *edges[0][::-1]),
            cmap="RdBu_r" if signed else "magma",
            vmin=-peak * signed,
            vmax=peak,
            aspect="auto" if "time" in result.coordinates else "equal",
        )
        panel.set_title(f"frame {index}" if len(stack) > 1 else "")
    figure.colorbar(drawn, ax=figure.axes, label="pressure (the input's unit)")
    figure.savefig(path, dpi=130, format="png")


def write_output(path: Path, result: Labelled) -> None:
    suffix = path.suffix.lower()
    if suffix == ".zarr":
        _write_zarr(path, result)
        return
    with replacing(path) as partial, partial.open("w+b") as file:
        if suffix == ".npy":
            np.save(file, result.values)
        elif suffix == ".npz":
            np.savez(file, allow_pickle=False, **result.variables)
        elif suffix == ".csv":
            np.savetxt(file, result.values.reshape(result.values.shape[-2:]), "%.9g", ",")
        elif suffix == ".mat":
            from scipy.io import savemat

            savemat(file, result.variables)
        elif suffix in (".h5", ".hdf5"):
            import h5py

            with h5py.File(file, "w") as container:
                container.update(result.variables)
        elif suffix == ".png":
            _write_png(partial, result)
        else:
            import tifffile

            tifffile.imwrite(file, result.values, photometric="minisblack")
