"""A scanner's learned prior in a file, with the geometry and the instrument that it is for."""

from pathlib import Path
from typing import Any, NamedTuple, Self

from pydantic import ValidationError
from scipy.spatial import cKDTree

from opcorr.acoustics.files.scan import Scan
from opcorr.config.options import Operators
from opcorr.errors import InputError
from opcorr.io.ownership import writing
from opcorr.io.records import read_record
from opcorr.io.schemas import Findings, PriorFacts
from opcorr.io.tensor_files import Tensors, load_tensors, save_tensors

KIND, SUFFIX = "scanner_prior", ".safetensors"
SAME_PIXEL, SAME_PLACE = 0.02, 0.25  # as shares of a pixel, and of the detectors' pitch


class ScannerRecord(Findings):
    operator: Operators
    negate: bool  # whether ideal detectors need that
    pixel: float
    sets_pixel: bool  # or else it follows from the detectors
    instrument: dict[str, Any] | None  # a `SavedInstrument`, for the operator `scanner`
    keeps_instrument: bool  # one that was stated; or else each scan learns its own, as by default
    prior: PriorFacts


class SavedPrior(NamedTuple):
    record: ScannerRecord
    tensors: Tensors  # the networks', and `detectors`

    @classmethod
    def read(cls, path: Path) -> Self:
        if (kind := read_record(path).get("kind")) != KIND:
            remedy = "; give it as --model" if kind == "export" else ""
            raise InputError(f"{path} is not a prior that learn-prior wrote{remedy}")
        tensors, record = load_tensors(path)
        try:
            return cls(ScannerRecord.model_validate(record), tensors)
        except ValidationError as error:
            raise InputError(f"{path} is damaged: {error.errors()[0]['loc']} is wrong") from error

    def save(self, path: str | Path, force: bool) -> None:
        with writing(path, force) as draft:
            save_tensors(draft, self.tensors, self.record.model_dump(mode="json") | {"kind": KIND})

    def check_pixel(self, pixel: float) -> None:
        if abs(pixel / self.record.pixel - 1) > SAME_PIXEL:
            raise InputError(
                f"the prior was learned for pixels of {self.record.pixel * 1e3:.4g} mm, and not of "
                f"{pixel * 1e3:.4g} mm. Leave out --pixel, or learn a prior for that size"
            )

    def check_detectors(self, scan: Scan) -> None:
        """The array may have been moved as a whole, but not turned."""
        own, known = scan.detectors.positions, self.tensors["detectors"].numpy()
        if own.shape != known.shape:
            problem = "it is for {} detectors in {}D, and this scan has {} in {}D".format(
                *known.shape, *own.shape
            )
        else:
            own, known = own - own.mean(0), known - known.mean(0)
            if (apart := cKDTree(known).query(own)[0].max()) <= SAME_PLACE * scan.detectors.pitch:
                return
            problem = f"this scan's detectors lie up to {apart * 1e3:.3g} mm from its own"
        raise InputError(
            f"the prior was learned for another geometry: {problem}. Learn one for this scanner, "
            "with opcorr learn-prior"
        )
