"""Writing images and data in the format that a file name asks for."""

import math
import zipfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np

from opcorr.errors import InputError
from opcorr.io.atomic import replacing
from opcorr.io.drawing import draw
from opcorr.io.entries import check_size

MAX_PANELS = 36
_AXIS_UNITS = {"time": ("µs", 1e6), "detector": ("index", 1.0)}
_AXIS_UNITS |= dict.fromkeys(("plane", "row", "column"), ("pixels", 1.0))


@dataclass(frozen=True)
class Labelled:
    """One array or a stack of them, with the SI coordinates along each axis.

    `frames` is read once, as it is written. `count` is None for a single array.
    """

    name: str
    frames: Iterable[np.ndarray]
    count: int | None
    coordinates: Mapping[str, np.ndarray]
    extras: Mapping[str, float | np.ndarray] = field(default_factory=dict)
    extra_axes: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    dtype: str = "<f4"  # or "<c8"

    @property
    def shape(self) -> tuple[int, ...]:
        frame = tuple(map(len, self.coordinates.values()))
        return frame if self.count is None else (self.count, *frame)

    @property
    def labels(self) -> dict[str, np.ndarray]:
        return {name: np.asarray(v) for name, v in {**self.coordinates, **self.extras}.items()}

    def collected(self) -> np.ndarray:
        return np.array(list(self.frames), self.dtype).reshape(self.shape)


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


def check_format(path: Path, result: Labelled) -> None:
    """Refuse a format that cannot hold frames of this kind."""
    axes = {".csv": (1, 2), ".tif": (2, 3), ".tiff": (2, 3)}.get(path.suffix.lower())
    if axes and (len(result.coordinates) not in axes or result.dtype != "<f4"):
        raise InputError(
            f"{path}: this format holds real arrays of {axes[0]} or {axes[1]} axes, but the "
            f"image is {np.dtype(result.dtype)} with {len(result.coordinates)}; use .npy"
        )


def _write_zarr(path: Path, result: Labelled) -> None:
    from opcorr.io.stores import write_store

    axes = tuple(result.coordinates)
    dimensions = {result.name: ("batch", *axes)[-len(result.shape) :]}
    dimensions |= {name: (name,) for name in axes}
    for name, value in result.extras.items():
        dimensions[name] = result.extra_axes.get(name, ()) if np.ndim(value) else ("scalar",)
    settings = {name: float(value) for name, value in result.extras.items() if not np.ndim(value)}
    with write_store(path, dimensions, {"kind": result.name, "settings": settings}) as store:
        stacked = result.count is not None
        store.extend({result.name: item[None] if stacked else item} for item in result.frames)
        store.append({name: np.atleast_1d(value) for name, value in result.labels.items()})


def _write_npy(file: IO[bytes], result: Labelled) -> None:
    header = {"descr": result.dtype, "fortran_order": False, "shape": result.shape}
    np.lib.format.write_array_header_1_0(file, header)
    for frame in result.frames:
        file.write(frame.astype(result.dtype).tobytes())


def _write_npz(file: IO[bytes], result: Labelled) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        with archive.open(f"{result.name}.npy", "w", force_zip64=True) as member:
            _write_npy(member, result)
        for name, values in result.labels.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, values)


def _write_hdf5(file: IO[bytes], result: Labelled) -> None:
    import h5py

    with h5py.File(file, "w") as container:
        stack = container.create_dataset(result.name, result.shape, result.dtype)
        for index, frame in enumerate(result.frames):
            stack[... if result.count is None else index] = frame
        container.update(result.labels)


def _write_tiff(file: IO[bytes], result: Labelled) -> None:
    import tifffile

    tifffile.imwrite(
        file,
        (page for frame in result.frames for page in frame.reshape(-1, *frame.shape[-2:])),
        shape=result.shape,
        dtype=result.dtype,
        photometric="minisblack",
        bigtiff=math.prod(result.shape) > 2**29,
    )


def _write_matlab(file: IO[bytes], result: Labelled) -> None:
    from scipy.io import savemat

    savemat(file, {result.name: result.collected(), **result.labels})


def _write_csv(file: IO[bytes], result: Labelled) -> None:
    np.savetxt(file, result.collected().reshape(-1, result.shape[-1]), "%.9g", ",")


def _write_png(file: IO[bytes], result: Labelled) -> None:
    from matplotlib.figure import Figure

    stack = result.collected().reshape(-1, *result.shape[-len(result.coordinates) :])
    columns = math.ceil(math.sqrt(len(stack)))
    rows = math.ceil(len(stack) / columns)
    figure = Figure(figsize=(4.4 * columns + 1, 3.8 * rows), layout="compressed")
    edges, labels = [], []
    for name, centres in result.coordinates.items():
        unit, factor = _AXIS_UNITS.get(name, ("mm", 1e3))
        half = (centres[1] - centres[0]) / 2 if len(centres) > 1 else 0.5 / factor
        edges.append(((centres[0] - half) * factor, (centres[-1] + half) * factor))
        labels.append(f"{name} ({unit})")
    peak, signed = float(np.abs(stack).max()) or 1.0, np.isrealobj(stack) and stack.min() < 0
    for index, item in enumerate(stack):
        panel = figure.add_subplot(rows, columns, index + 1)
        style: dict[str, Any] = {"aspect": "auto" if "time" in result.coordinates else "equal"}
        if item.ndim == 2:
            style["extent"] = (*edges[1], *edges[0][::-1])
            panel.set(ylabel=labels[0], xlabel=labels[1])
        elif item.ndim == 3:
            panel.set(xticks=[], yticks=[], xlabel="the strongest values along each axis")
        drawn = draw(panel, item, peak, signed, **style)
        panel.set_title(f"frame {index}" if len(stack) > 1 else "")
    if drawn:
        quantity = "magnitude" if np.iscomplexobj(stack) else result.name
        figure.colorbar(drawn, ax=figure.axes, label=f"{quantity} (the input's unit)")
    figure.savefig(file, dpi=130, format="png")


_WRITERS = {
    ".npy": _write_npy,
    ".npz": _write_npz,
    ".mat": _write_matlab,
    ".tif": _write_tiff,
    ".tiff": _write_tiff,
    ".png": _write_png,
    ".h5": _write_hdf5,
    ".hdf5": _write_hdf5,
    ".csv": _write_csv,
}
SUFFIXES = (*_WRITERS, ".zarr")


def write_output(path: Path, result: Labelled) -> None:
    """Frames go to the file as they come, except for MAT, PNG and CSV, which need them all."""
    if path.suffix.lower() == ".zarr":
        _write_zarr(path, result)
        return
    if path.suffix.lower() == ".mat":
        check_size(path, result.shape)
    with replacing(path) as partial, partial.open("w+b") as file:
        _WRITERS[path.suffix.lower()](file, result)
