"""The formats in which viewers find an image's scale: ImageJ's TIFF, OME-TIFF and NIfTI."""

import gzip
import json
import math
from typing import IO, Any

import numpy as np

from opcorr.io.labelled import Labelled


def _in_mm(result: Labelled) -> tuple[np.ndarray, np.ndarray]:
    """The first pixel's centre, and the step to the next, from the last axis to the first."""
    first, second = (1e3 * np.array([v[n] for v in result.coordinates.values()]) for n in (0, 1))
    return first[::-1], (second - first)[::-1]


def _axes(result: Labelled) -> str:
    """Frames are time points, and wavelengths are channels."""
    return "TC"[: len(result.stack_shape)] + "ZYX"[-len(result.coordinates) :]


def _for_imagej(result: Labelled) -> dict[str, Any]:
    first, steps = _in_mm(result)
    # ImageJ fixes the order TZCYX.
    axes = "".join(sorted(_axes(result), key="TZCYX".index))
    metadata: dict[str, Any] = {"axes": axes, "unit": "mm", "mode": "grayscale"}
    metadata["Info"] = json.dumps(result.settings, indent=1)
    for name, start, step in zip("xyz", first, steps, strict=False):
        if step > 0:  # or else it could only count from the first
            metadata[f"{name}origin"] = 0.5 * (name != "z") - start / step
    if len(steps) == 3:
        metadata["spacing"] = abs(steps[2])
    elif result.stack:
        metadata["Labels"] = result.titles
    return {"imagej": True, "resolution": tuple(1 / abs(steps[:2])), "metadata": metadata}


def _write_pages(file: IO[bytes], result: Labelled, **options: Any) -> None:
    import tifffile

    items, shape = iter(result.frames), result.shape
    if options.get("imagej") and len(shape) == 5:  # its channels lie within each plane
        items = (np.stack(both, 1) for both in zip(*[items] * shape[1], strict=True))
        shape = (shape[0], shape[2], shape[1], *shape[3:])
    pages = (page for item in items for page in item.reshape(-1, *shape[-2:]))
    tifffile.imwrite(
        file, pages, shape=shape, dtype=result.dtype, photometric="minisblack", **options
    )


def _is_large(result: Labelled) -> bool:
    return math.prod(result.shape) > 2**29


def write_tiff(file: IO[bytes], result: Labelled) -> None:
    options = _for_imagej(result) if result.is_in_space else {"bigtiff": _is_large(result)}
    _write_pages(file, result, **options)


def write_ome_tiff(file: IO[bytes], result: Labelled) -> None:
    if not result.is_in_space:
        return _write_pages(file, result, ome=True, bigtiff=_is_large(result))
    metadata: dict[str, Any] = {"axes": _axes(result), "Description": json.dumps(result.settings)}
    for name, step in zip("XYZ", steps := abs(_in_mm(result)[1]), strict=False):
        metadata[f"PhysicalSize{name}"] = round(1e3 * step, 6)  # in µm, which all readers take
    if wavelengths := list(result.wavelengths_nm):  # nm is OME's own unit for them
        names = [f"{wavelength:g} nm" for wavelength in wavelengths]
        metadata["Channel"] = {"Name": names, "ExcitationWavelength": wavelengths}
    scale = {"resolution": tuple(10 / steps[:2]), "resolutionunit": "CENTIMETER"}
    _write_pages(file, result, ome=True, bigtiff=_is_large(result), metadata=metadata, **scale)


def write_nifti(file: IO[bytes] | gzip.GzipFile, result: Labelled) -> None:
    """x is lateral, y elevation and z depth. Frames and wavelengths follow."""
    import nibabel

    values, (first, steps), stack = result.collected(), _in_mm(result), len(result.stack_shape)
    if len(steps) == 2:
        values = values[..., None, :]
        first, steps = np.insert(first, 1, 0), np.insert(steps, 1, steps[0])
    affine = np.diag([*steps, 1.0])
    affine[:3, 3] = first
    image = nibabel.Nifti1Image(values.transpose(-1, -2, -3, *range(stack)), affine)
    image.set_qform(affine, "scanner")
    image.set_sform(affine, "scanner")
    image.header.set_xyzt_units("mm")
    file.write(image.to_bytes())


def write_zipped_nifti(file: IO[bytes], result: Labelled) -> None:
    with gzip.GzipFile("", "wb", 1, file, mtime=0) as zipped:
        write_nifti(zipped, result)
