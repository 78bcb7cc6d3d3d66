"""Learning a prior for the scanner of one scan."""

import logging
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

import torch

from opcorr.acoustics.files.scan import Recording
from opcorr.acoustics.instrument.saved import check_destination
from opcorr.api.reconstruction import reconstruct
from opcorr.config.loading import checked_options
from opcorr.config.options import GeometryOptions, PriorOptions, named_files, set_values
from opcorr.config.references import files_of_scan
from opcorr.corrections.arrays import Array
from opcorr.corrections.prior_stages import Stages
from opcorr.corrections.with_prior import WithPrior
from opcorr.errors import InputError, naming
from opcorr.io.containers import as_source
from opcorr.io.ownership import check_replaceable, expanded
from opcorr.reconstruction.choice import open_recording
from opcorr.reconstruction.setup import Setup
from opcorr.runtime import choose_device
from opcorr.scanner_priors.images import sources_of
from opcorr.scanner_priors.learning import learned_prior
from opcorr.scanner_priors.saved import SUFFIX, SavedPrior

log = logging.getLogger(__name__)

OF_ONE_FILE = {"variable", "axes", "frame", "wavelength", "save_instrument"}


@dataclass(kw_only=True)
class ScannerPrior(WithPrior):
    """Each scan has its own offsets and lambda, so this works through `opcorr.reconstruct`."""

    saved: SavedPrior = field(repr=False)
    flags: dict[str, Any] = field(repr=False)  # that it was learned with
    geometry: dict[str, Any] = field(repr=False)  # that its file stated

    def reconstruct(self, data: Array, **options: Any) -> Array:
        """The image of an array [time, sensor], a stack or a file, with any of the flags."""
        known = self.flags if isinstance(as_source(data), Path) else self.geometry | self.flags
        image: Any = reconstruct(data, **known | options, prior=self).image
        return torch.from_numpy(image).to(data.device) if isinstance(data, torch.Tensor) else image

    def save(self, path: str | Path, force: bool = False) -> None:
        """Write a file for `opcorr reconstruct --prior`."""
        _check_suffix(Path(path))
        self.saved.save(path, force)

    def _refuse(self, *_: Any) -> NoReturn:
        raise InputError("a scanner's prior only reconstructs; for an operator, use Acoustics")

    predict = pull_back = gradient = check = as_scipy = as_deepinv = _refuse  # type: ignore[assignment]


def _check_suffix(path: Path) -> None:
    if path.suffix.lower() != SUFFIX:
        raise InputError(f"{path}: the name of a prior must end in {SUFFIX}")


def _geometry(recording: Recording, setup: Setup) -> dict[str, Any]:
    """The flags that stand for what a file states."""
    found = {
        name: getattr(recording, name, None) for name in ("dy", "t0", *GeometryOptions.model_fields)
    }
    if recording.detectors is not None:
        found |= {
            "detectors": None if setup.options.arc else recording.detectors.positions,
            "dx": None,
        }
    found["view"] = tuple(setup.coarse.view) if setup.coarse else None
    return found


def scanner_prior(
    data: Any, output: str | Path | None, device: str, force: bool, flags: dict[str, Any]
) -> ScannerPrior:
    asked, source = checked_options(PriorOptions, flags), as_source(data)
    options = asked.for_the_scan
    recording = open_recording(expanded(source) if isinstance(source, Path) else source, options)
    log.info("%s", recording.describe())
    with naming("--images"):
        pictures = [own for own in sources_of(asked.images) if isinstance(own, Path)]
    inputs = [*files_of_scan(recording.frames.entry.path), *named_files(options), *pictures]
    if output is not None:
        _check_suffix(output := expanded(output))
        check_replaceable(output, inputs, force)
    if options.save_instrument:
        check_destination(expanded(options.save_instrument), inputs, force)
    saved, setup = learned_prior(recording, asked, where := choose_device(device))
    if options.save_instrument and setup.coarse:
        setup.coarse.instrument.save(expanded(options.save_instrument), force)
    if output is not None:
        saved.save(output, force)
    stages = Stages.stored(saved.record.prior, saved.tensors, where)
    kept = {name: value for name, value in set_values(options).items() if name not in OF_ONE_FILE}
    if not isinstance(source, Path) and options.axes:
        kept["axes"] = options.axes
    return ScannerPrior.of(
        setup.model, stages, saved=saved, flags=kept, geometry=_geometry(recording, setup)
    )
