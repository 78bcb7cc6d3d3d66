"""The options of the commands. Flags, Python keywords and entries of `scans` all come from here."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, model_validator

from opcorr.config.fields import (
    MAX_DETECTORS,
    MAX_SAMPLES,
    MAX_STEPS,
    Arc,
    Count,
    Positive,
    Real,
    Section,
    Weight,
    Whole,
    checked_band,
    checked_view,
    listed,
    no_boolean,
    number_if_numeric,
    text_if_number,
)


def _number_file_or_array(value: Any) -> Any:
    if hasattr(value, "shape") or isinstance(value, list | tuple):
        return value
    return number_if_numeric(_as_text(value))


def _as_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _as_selection(value: Any) -> Any:
    several = isinstance(value, list | tuple | range) or bool(getattr(value, "ndim", False))
    return (",".join(map(str, value)) or "none") if several else str(value)


def _as_wavelengths(value: Any) -> float | str:
    """One number stays a number. A list, even of one, stays text, and gives the image an axis."""
    if isinstance(value, list | tuple | range) or getattr(value, "ndim", False):
        return ",".join(map(str, value)) if len(value) != 1 else f"{value[0]}-{value[0]}"
    try:
        return float(no_boolean(value))
    except (TypeError, ValueError):
        return str(value)


File = Annotated[str, BeforeValidator(_as_text)]
FileOrArray = Annotated[Any, BeforeValidator(_as_text)]
Quantity = Annotated[Any, BeforeValidator(_number_file_or_array)]
Selection = Annotated[str, BeforeValidator(_as_selection)]
VIEW = "LATERAL_MIN,LATERAL_MAX,DEPTH_MIN,DEPTH_MAX"
VOLUME = "LATERAL_MIN,LATERAL_MAX,ELEVATION_MIN,ELEVATION_MAX,DEPTH_MIN,DEPTH_MAX"
ViewEdges = Annotated[
    tuple[Real, ...], BeforeValidator(listed(VIEW, VOLUME)), AfterValidator(checked_view)
]
BandEdges = Annotated[
    tuple[Real, Real], BeforeValidator(listed("LOW,HIGH")), AfterValidator(checked_band)
]
Slope = Annotated[Real, Field(ge=0, le=1.5)]
Directivity = Annotated[Whole, Field(ge=0, le=15)]
MAX_LATENCY = 1e-5
Latency = Annotated[Real, Field(ge=-MAX_LATENCY, le=MAX_LATENCY)]
Effort = Annotated[Real, Field(gt=0, le=1000)]
Operators = Literal["accurate", "approximate", "travel_time", "scanner"]


def option(placeholder: str | None, doc: str, default: Any = None, **limits: Any) -> Any:
    return Field(default, title=placeholder, description=doc, **limits)


class GeometryOptions(Section):
    """geometry, in SI units; these beat the file's own values"""

    model_config = ConfigDict(populate_by_name=True, defer_build=True)

    variable: Annotated[str, BeforeValidator(text_if_number)] | None = option(
        "NAME", "the array, where a file holds several"
    )
    dx: float | None = option("M", "the pitch of a line or a plane of detectors (1e-4)")
    dt: float | None = option("S", "sampling interval (dx / sound speed)")
    sound_speed: Quantity | None = option(
        "VALUE|FILE|auto|body|map",
        "m/s or a map (1500); or learn one value, one more inside a body, or a map",
    )
    density: Quantity | None = option("VALUE|FILE", "kg/m^3, or a map (1000)")
    absorption: Real | None = option("DB_A_CM", "of sound at 1 MHz, along the whole path (0)")
    absorption_power: Real | None = option("POWER", "of frequency in the absorption, 0.5 to 2 (1)")
    detectors: FileOrArray | None = option("FILE", "positions [detector, 2 or 3]")
    arc: Arc | None = option(
        "RADIUS,FIRST,LAST", "detectors around the origin; degrees from +lateral towards +depth"
    )
    view: ViewEdges | None = option(
        VIEW, "the image's edges; a volume has ELEVATION_MIN,ELEVATION_MAX between"
    )
    pixel: Positive | None = option("M", "pixel size")

    @model_validator(mode="after")
    def _one_array(self) -> Any:
        if self.arc and self.detectors is not None:
            raise ValueError("give --arc or --detectors, not both")
        return self

    @property
    def learned_speed(self) -> str | None:
        """How the sound speed is to be learned from the data, if it is."""
        how = self.sound_speed
        return how if isinstance(how, str) and how in ("auto", "body", "map") else None

    @property
    def body_model(self) -> str | None:
        return None if self.learned_speed == "auto" else self.learned_speed


class RecordOptions(GeometryOptions):
    """the record"""

    dy: float | None = option(
        "M", "between a plane's rows (--dx), or between frames that are slices of a volume"
    )
    water_speed: Real | None = option("M/S", "around the body, for --sound-speed body or map")
    axes: Selection | None = option(
        "NAMES", "the axis order if not [frame,]time,sensor; of a plane, as time,elevation,lateral"
    )
    mask_order: Literal["columns", "rows"] | None = option(
        "columns|rows", "how a k-Wave mask's points are listed (as the data show)"
    )
    t0: Real | None = option("S", "time of sample 0 (0)")
    depth: Real | None = option("M", "how deep the image under a line or a plane reaches")
    frame: Selection | None = option("N", "frames to use, as 3, 0-4 or 1,5 (all)")
    wavelength: Annotated[float | str, BeforeValidator(_as_wavelengths)] | None = option(
        "W|all", "indices or nm, as 700, 700,730 or 0-3"
    )
    ignore_energy: bool = option(
        None, "do not divide by the laser energy that a file states", False
    )

    @model_validator(mode="after")
    def _water_around_a_body(self) -> Any:
        if self.water_speed is not None and not self.body_model:
            raise ValueError("--water-speed goes with --sound-speed body or map")
        return self


class InstrumentOptions(Section):
    """the instrument; what is not given is estimated from the data"""

    model_config = ConfigDict(defer_build=True)

    band: BandEdges | None = option("LOW,HIGH", "in Hz")
    phase: Real | None = option(
        "DEGREES", "45 for an ideal 2D wave, 90 in 3D; inverted polarity adds 180"
    )
    slope: Slope | None = option("POWER", "of frequency in a pulse: 0.5 in 2D, 1 in 3D")
    directivity: Directivity | None = option("POWER", "of the cosine of incidence")
    latency: Latency | None = option("S", "the electronics' delay")
    impulse_response: FileOrArray | None = option("FILE|none", "centred, and sampled like the data")
    instrument: File | None = option("FILE", "a saved one; the flags above beat it")
    save_instrument: File | None = option("FILE", "keep it for other scans, as YAML or JSON")


class ChannelOptions(Section):
    """the channels; what is not given is estimated from the data"""

    model_config = ConfigDict(defer_build=True)

    offsets: Real | None = option("VALUE", "the level of rest of every channel")
    mute: Weight | None = option("S", "leave out the samples before this time", lt=1e-3)
    dead_channels: Selection | None = option("N|none", "leave these out, as 3,17-20")
    negate: bool = option(None, "invert the data's polarity", False)
    keep_clipped: bool = option(None, "take clipped samples as they are", False)


class PictureOptions(Section):
    """how a PNG shows the image; other formats hold its plain values"""

    model_config = ConfigDict(defer_build=True)

    decibels: Real | None = option("DB", "the range shown; 0 is a linear scale", ge=0, le=200)
    depth_gain: Real | None = option("DB_A_CM", "brighten with depth; 0 is none", ge=0, le=200)


class ReconstructOptions(RecordOptions, InstrumentOptions, ChannelOptions, PictureOptions):
    """the method; with none of the first three, opcorr picks an operator"""

    model: File | None = option("balls|vessels|tissue|PATH", "a trained correction")
    operator: Operators | None = option(
        "accurate|approximate|travel_time|scanner", "an operator, with no correction"
    )
    backproject: bool = option(None, "delay-and-sum, and no iterations", False)
    envelope: bool = option(None, "with --backproject: its envelope", False)
    prior: File | None = option("FILE", "one that learn-prior wrote, in place of total variation")
    weight: Weight | None = option(
        "L", "regularisation weight, for an image whose peak is 1", alias="lambda"
    )
    l1: Weight | None = option("SHARE", "add this many times the L1 norm to the regulariser")
    steps: Count | None = option("N", "solver steps")
    accurate_calls: Whole | None = option(
        "N",
        "refine a cheap method with at most N applications of A or A* an image",
        ge=0,
        le=MAX_STEPS,
    )
    margin: Weight | None = option("M", "allow for sources this far beside the image")
    check: bool = option(
        None, "spend one accurate gradient to report the true residual and alignment", False
    )
    leave_out: Whole | None = option(
        "N", "leave every Nth detector out, and report how well it is predicted", ge=2
    )
    config: File | None = option(
        "FILE", "for a model of a custom operator pair: the config that names the pair"
    )

    @model_validator(mode="after")
    def _one_method(self) -> Any:
        if sum(map(bool, (self.model, self.operator, self.backproject))) > 1:
            raise ValueError("give one of --model, --operator and --backproject")
        if self.envelope and not self.backproject:
            raise ValueError("--envelope goes with --backproject")
        if self.absorption and self.model:
            raise ValueError("--absorption goes with an operator: no --model allows for it")
        if self.config and not self.model:
            raise ValueError("--config goes with --model")
        if self.prior and (self.model or self.backproject or self.accurate_calls):
            raise ValueError(
                "--prior goes with none of --model, --backproject and --accurate-calls"
            )
        return self


METHOD_KEYS = set(ReconstructOptions.__annotations__) - {"margin"}


class PriorOptions(RecordOptions, InstrumentOptions, ChannelOptions):
    """the prior"""

    images: FileOrArray = option(
        "vessels|balls|ellipses|PATH",
        "like those to come, on the scan's pixels (vessels)",
        "vessels",
    )
    operator: Operators | None = option(
        "accurate|approximate|travel_time|scanner", "as for reconstruct, which picks one by itself"
    )
    margin: Weight | None = option("M", "allow for sources this far beside the image")
    effort: Effort = option("TIMES", "train so many times as long (1)", 1.0)
    seed: Whole = option("N", "of the images, the noise and the networks (0)", 0, ge=0)

    @property
    def for_the_scan(self) -> ReconstructOptions:
        shared = set_values(self).keys() & ReconstructOptions.model_fields.keys()
        return ReconstructOptions.model_validate({name: getattr(self, name) for name in shared})


class SimulateOptions(GeometryOptions):
    """the simulation"""

    operator: Operators = option(
        "accurate|approximate|travel_time|scanner", "scanner needs --band (accurate)", "accurate"
    )
    band: BandEdges | None = option("LOW,HIGH", "of --operator scanner, in Hz")
    noise: Real = option("F", "sigma, as a share of the data's maximum (0)", 0.0, ge=0, le=1)
    seed: Whole = option("N", "of the noise, and of a built-in phantom (0)", 0, ge=0)
    samples: Whole | None = option(
        "N", "time samples (enough to reach the last row)", ge=2, le=MAX_SAMPLES
    )
    sensors: Whole | None = option("N", "detectors on --arc (one a column)", ge=2, le=MAX_DETECTORS)
    invert: Literal["auto", "yes", "no"] = option(
        "auto|yes|no", "whether a picture is dark on light", "auto"
    )
    volume: bool = option(None, "project a 3D array along its first axis", False)
    dimensions: Whole = option(
        "2|3", "with 3, a 3D array is one volume, not a stack (2)", 2, ge=2, le=3
    )

    @model_validator(mode="after")
    def _projected_or_whole(self) -> Any:
        if self.volume and self.dimensions == 3:
            raise ValueError("--volume projects a volume and --dimensions 3 keeps it; give one")
        if self.view and len(self.view) != 2 * self.dimensions:
            raise ValueError(
                f"--view needs {2 * self.dimensions} values for --dimensions {self.dimensions}"
            )
        return self


def flag(name: str) -> str:
    return "--lambda" if name == "weight" else "--" + name.replace("_", "-")


def set_values(options: Section) -> dict[str, Any]:
    """The options that are neither missing nor switched off."""
    return {name: value for name, value in options if value is not None and value is not False}


def given(options: Section, group: type[Section]) -> list[str]:
    """The flags of a group that are set."""
    return [flag(name) for name in group.model_fields if name in set_values(options)]


def _files(options: GeometryOptions) -> dict[str, Path]:
    names = ["sound_speed", "density", "detectors", "impulse_response", "instrument"]
    names += ["model", "config", "prior"]
    values = {name: getattr(options, name, None) for name in names[bool(options.learned_speed) :]}
    paths = {name: Path(v).expanduser() for name, v in values.items() if isinstance(v, str)}
    return {name: path for name, path in paths.items() if path.exists()}


def named_files(options: GeometryOptions) -> list[Path]:
    """The files that options name, besides the data."""
    return list(_files(options).values())


def with_absolute_files(options: ReconstructOptions) -> ReconstructOptions:
    return options.model_copy(update={k: str(p.resolve()) for k, p in _files(options).items()})
