"""Writing images and data in the format that a file name asks for."""

import json
import logging
import math
import zipfile
from collections.abc import Callable, Iterable
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np

from opcorr.errors import InputError
from opcorr.io.drawing import draw_stack, draw_volumes
from opcorr.io.entries import check_size
from opcorr.io.image_files import write_nifti, write_ome_tiff, write_tiff, write_zipped_nifti
from opcorr.io.labelled import Labelled
from opcorr.io.ownership import check_replaceable, writing

log = logging.getLogger(__name__)

MAX_PANELS = 36
FOR_VIEWERS = (".tif", ".tiff", ".ome.tif", ".ome.tiff", ".nii", ".nii.gz")
Addition = Callable[[Any], None]  # writes more into an open HDF5 file


def _format_of(path: Path) -> str:
    both = "".join(path.suffixes[-2:]).lower()
    return both if both in SUFFIXES else path.suffix.lower()


def check_output(path: Path, inputs: Iterable[Path], frames: int, force: bool) -> None:
    """Refuse, before any work, an output that cannot be written or would destroy something."""
    suffix = _format_of(path)
    if suffix not in SUFFIXES:
        raise InputError(
            f"{path}: unknown output format {suffix!r}; use one of {', '.join(SUFFIXES)}"
        )
    limit = {".png": MAX_PANELS, ".csv": 1}.get(suffix, frames)
    if frames > limit:
        raise InputError(f"{path}: {suffix} holds at most {limit} frame(s), not {frames}")
    check_replaceable(path, inputs, force)


def check_format(path: Path, result: Labelled) -> None:
    """Refuse a format that cannot hold frames of this kind."""
    if _format_of(path).startswith(".nii") and not result.is_in_space:
        raise InputError(f"{path}: this format is for photoacoustic images; use .npy or .tif")
    axes = {".csv": (1, 2), ".tif": (2, 3), ".tiff": (2, 3)}.get(path.suffix.lower())
    if axes and (len(result.coordinates) not in axes or result.dtype != "<f4"):
        raise InputError(
            f"{path}: this format holds real arrays of {axes[0]} or {axes[1]} axes, but the "
            f"image is {np.dtype(result.dtype)} with {len(result.coordinates)}; use .npy"
        )
    if _format_of(path) in (".mat", ".nii", ".nii.gz"):
        check_size(path, result.shape)


def _as_json(result: Labelled) -> str:
    return json.dumps({"units": result.units, **result.settings}, indent=1)


def _write_zarr(path: Path, result: Labelled) -> None:
    from opcorr.io.stores import write_store

    stack = ("batch", "wavelength")[: len(result.stack_shape)]
    dimensions: dict[str, tuple[str, ...]] = {name: (name,) for name in result.labels}
    dimensions |= {"frame": ("batch",), result.name: (*stack, *result.coordinates)}
    for name, value in result.extras.items():
        dimensions[name] = result.extra_axes.get(name, ()) if np.ndim(value) else ("scalar",)
    scalars = {name: float(value) for name, value in result.extras.items() if not np.ndim(value)}
    record = {"kind": result.name, "settings": {**result.settings, **scalars}}
    with write_store(path, dimensions, record) as store:
        frames, row = iter(result.frames), (1, *result.shape[1:]) if stack else result.shape
        while items := list(islice(frames, math.prod(result.stack_shape[1:]))):
            store.append({result.name: np.reshape(items, row)})
        store.append({name: np.atleast_1d(value) for name, value in result.labels.items()})
        for name, unit in result.units.items():
            store.arrays[name].attrs["units"] = unit


def _write_npy(file: IO[bytes], result: Labelled) -> None:
    header = {"descr": result.dtype, "fortran_order": False, "shape": result.shape}
    np.lib.format.write_array_header_1_0(file, header)
    for frame in result.frames:
        file.write(frame.astype(result.dtype).tobytes())


def _write_npz(file: IO[bytes], result: Labelled) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        with archive.open(f"{result.name}.npy", "w", force_zip64=True) as member:
            _write_npy(member, result)
        # Not a member: programs take each member for an array of numbers.
        archive.comment = _as_json(result).encode() if result.settings else b""
        for name, values in result.labels.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, values)


def _write_hdf5(file: IO[bytes], result: Labelled, addition: Addition | None = None) -> None:
    import h5py

    with h5py.File(file, "w") as container:
        stack = container.create_dataset(result.name, result.shape, result.dtype)
        for index, frame in zip(np.ndindex(result.stack_shape), result.frames, strict=True):
            stack[index] = frame
        container.update(result.labels)
        for name, unit in result.units.items():
            container[name].attrs["units"] = unit
        if result.settings:
            stack.attrs["settings"] = _as_json(result)
            names = [*(result.stack or ()), *result.coordinates]
            for axis, name in zip(stack.dims, names, strict=True):
                axis.label = name
        if addition:
            addition(container)


def _write_matlab(file: IO[bytes], result: Labelled) -> None:
    from scipy.io import savemat

    described = {"settings": _as_json(result)} if result.settings else {}
    savemat(file, {result.name: result.collected(), **result.labels, **described})


def _write_csv(file: IO[bytes], result: Labelled) -> None:
    np.savetxt(file, result.collected().reshape(-1, result.shape[-1]), "%.9g", ",")


def _write_png(file: IO[bytes], result: Labelled) -> None:
    stack = result.collected().reshape(-1, *result.shape[len(result.stack_shape) :])
    maps = result.extras if "sound_speed_determined" in result.extras else {}
    drawn = (stack, result.coordinates, result.titles, result.display)
    is_volume = result.is_in_space and stack.ndim == 4
    figure = draw_volumes(*drawn) if is_volume else draw_stack(result.name, *drawn, maps)
    figure.savefig(file, dpi=130, format="png")


_WRITERS: dict[str, Callable[[IO[bytes], Labelled], None]] = {
    ".npy": _write_npy,
    ".npz": _write_npz,
    ".mat": _write_matlab,
    **dict.fromkeys((".tif", ".tiff"), write_tiff),
    **dict.fromkeys((".ome.tif", ".ome.tiff"), write_ome_tiff),
    ".nii": write_nifti,
    ".nii.gz": write_zipped_nifti,
    ".png": _write_png,
    ".h5": _write_hdf5,
    ".hdf5": _write_hdf5,
    ".csv": _write_csv,
}
SUFFIXES = (*_WRITERS, ".zarr")


def _write(path: Path, result: Labelled, addition: Addition | None, force: bool) -> None:
    with writing(path, force) as draft:
        if (suffix := _format_of(path)) == ".zarr":
            return _write_zarr(draft, result)
        with draft.open("w+b") as file:
            if (write := _WRITERS[suffix]) is _write_hdf5:
                return _write_hdf5(file, result, addition)
            write(file, result.evenly() if suffix in (*FOR_VIEWERS, ".png") else result)


def write_output(
    path: Path, result: Labelled, addition: Addition | None = None, force: bool = False
) -> None:
    """Frames go to the file as they come, but MAT, NIfTI, PNG and CSV need them all.

    A viewer's format holds one array, so each learned map gets a file of its own beside it.
    """
    check_format(path, result)
    _write(path, result, addition, force)
    kind = _format_of(path)
    stem, suffix = path.name[: -len(kind)], path.name[-len(kind) :]
    for each in result.maps if kind in FOR_VIEWERS else ():
        _write(beside := path.with_name(f"{stem}_{each.name}{suffix}"), each, None, force)
        log.info("wrote %s", beside)
