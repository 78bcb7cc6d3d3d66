"""Finding the files and code that a config names, without loading them."""

import sys
from importlib.machinery import PathFinder
from pathlib import Path
from typing import NamedTuple

from opcorr.errors import InputError

SHIPPED = Path(__file__).parents[1] / "models"
MATRIX_SUFFIXES = (".npy", ".npz", ".mat", ".mtx", ".h5", ".hdf5", ".zarr", ".csv", ".txt")
ARRAY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".zarr")
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
NIFTI_SUFFIXES = (".nii", ".nii.gz")
PICTURE_SUFFIXES = (".png", ".tif", ".tiff", ".bmp", ".jpg", ".jpeg")


def is_matrix_file(reference: str) -> bool:
    return reference.lower().endswith(MATRIX_SUFFIXES)


def split_factory(reference: str) -> tuple[str, str]:
    module, _, factory = reference.rpartition(":")
    if not module or not factory.isidentifier():
        raise InputError(f"{reference!r} is neither module:factory nor a matrix file")
    return module, factory


def module_source(module: str) -> tuple[Path, Path]:
    """The file of a module or .py path, and the folder it is imported from."""
    if module.endswith(".py"):
        if not Path(module).is_file():
            raise InputError(f"no file {module}")
        return Path(module).resolve(), Path(module).resolve().parent
    folders, spec = [str(Path.cwd()), *sys.path], None
    for part in module.split("."):
        spec = PathFinder.find_spec(part, folders)
        if spec is None:
            break
        folders = list(spec.submodule_search_locations or [])
    if spec is None or spec.origin is None:
        raise InputError(f"no module {module!r} in the working folder or the Python environment")
    source = Path(spec.origin)
    return source, source.parents[module.count(".") + (source.stem == "__init__")]


def model_file(source: str | Path) -> Path:
    """A shipped model by its name, or any other by its path."""
    shipped = {file.stem: file for file in sorted(SHIPPED.glob("*.safetensors"))}
    path = shipped.get(source, Path(source)) if isinstance(source, str) else source
    if not path.exists():
        raise InputError(
            f"no model {source}; give {', '.join(shipped)} or the path of a model file"
        )
    return path


class ItheraFiles(NamedTuple):
    header: Path
    data: Path
    impulse_response: Path


def ithera_files(path: Path) -> ItheraFiles | None:
    """The parts of the scan that a path names by its header, its data or its folder."""
    if path.is_dir():
        headers = [file for file in path.glob("[!.]*") if file.suffix.lower() == ".msot"]
        if len(headers) > 1:
            raise InputError(f"{path} holds {len(headers)} .msot files; name one of them")
        return ithera_files(headers[0]) if headers and headers[0].is_file() else None
    if path.suffix.lower() == ".bin" and path.with_suffix(".msot").is_file():
        path = path.with_suffix(".msot")
    if path.suffix.lower() != ".msot":
        return None
    return ItheraFiles(path, path.with_suffix(".bin"), path.with_suffix(".irf"))


def files_of_scan(path: Path) -> list[Path]:
    """All that reading it depends on."""
    parts = ithera_files(path)
    return [part for part in parts if part.exists()] if parts else [path]


def set_files(pattern: str, kind: str = "") -> list[Path]:
    """A data set's files, in order: a file, a folder's content or a glob's matches."""
    path = Path(pattern).expanduser()
    others = {"images": PICTURE_SUFFIXES, "arrays": (*TEXT_SUFFIXES, ".tif", ".tiff")}
    suffixes = ARRAY_SUFFIXES + others.get(kind, (*TEXT_SUFFIXES, ".msot"))
    suffixes += NIFTI_SUFFIXES if kind in others else ()
    if path.is_file() or (path.is_dir() and path.suffix == ".zarr"):
        return [path]
    within = Path(path.anchor)
    found = path.rglob("*") if path.is_dir() else within.glob(str(path.relative_to(within)))
    # A job's draft is a hidden folder, and may lie under the data's.
    named = set(path.parts)
    visible = sorted(f for f in found if all(p[0] != "." or p in named for p in f.parts))
    files = [file for file in visible if file.name.lower().endswith(suffixes)]
    if kind == "images" and not files:  # only then, or an animated preview would join the set
        files = [file for file in visible if file.suffix.lower() == ".gif"]
    if not files and path.is_dir():
        raise InputError(f"no {', '.join(suffixes)} file in {pattern}")
    if not files:
        raise InputError(f"no file or folder matches {pattern}")
    return files
