"""Every setting, with its default, its limits and the text that documents it."""

import math
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    model_serializer,
    model_validator,
)

from opcorr.config.fields import (
    MAX_SAMPLES,
    MAX_SIDE,
    MAX_STEPS,
    MAX_VOLUME_DETECTORS,
    Arc,
    Count,
    Positive,
    Real,
    Section,
    Sides,
    Weight,
    Whole,
    ascending,
    known_name,
    no_repeats,
    number_if_numeric,
    numbers_or_file,
    safe_name,
    setting,
    text_if_number,
    typed_leaves,
)
from opcorr.config.options import Effort, PriorOptions, ReconstructOptions
from opcorr.config.registry import FILE_KINDS, GENERATORS, METHODS, PAIRS

MAX_IMAGES = 1_000_000
MAX_BUDGET = 8192  # a surrogate is fitted with all of its calls in memory

Side = Annotated[Whole, Field(ge=4, le=MAX_SIDE)]
Seed = Annotated[Whole, Field(ge=0, lt=2**32)]
Name = Annotated[str, BeforeValidator(text_if_number), AfterValidator(safe_name)]
MethodName = Annotated[str, AfterValidator(known_name(METHODS))]
NumberOrFile = Annotated[float | str, BeforeValidator(number_if_numeric)]
Numbers = Annotated[Any, AfterValidator(numbers_or_file)]
Unique = AfterValidator(no_repeats)


class Geometry(Section):
    depth: Side = setting(64, "Image rows. A line of detectors lies on row 0.")
    elevation: Side | None = setting(
        None, "A third axis, between depth and lateral. A plane of detectors replaces the line."
    )
    lateral: Side = setting(64, "Image columns. A line has one sensor on each.")
    samples: Whole = setting(64, "Time samples, the first at t = 0.", ge=2, le=MAX_SAMPLES)
    dx: Positive = setting(1e-4, "Pixel size, and a line's pitch, in m.")
    dt: Positive | None = setting(None, "Sampling interval in s; null is dx / sound speed.")
    sound_speed: NumberOrFile = setting(
        1500.0, "In m/s, or a file with a map. The cheap operator assumes the value or its mean."
    )
    density: NumberOrFile = setting(1000.0, "In kg/m^3, or a file with a map.")
    medium: Literal["given", "tissue", "flat_tissue"] = setting(
        "given", "given: the two values above. tissue, flat_tissue: skin, fat and muscle layers."
    )
    arc: Arc | None = setting(
        None, "In place of the line: detectors around the origin, as [radius, first, last degree]."
    )
    sensors: Whole = setting(
        64,
        "Detectors on the arc; with a file of positions, their number for estimating resources.",
        ge=2,
        le=MAX_VOLUME_DETECTORS,
    )
    detectors: str | None = setting(
        None, "In place of the line: a file of positions [detector, 2 or 3], or a scan with them."
    )
    centre: Annotated[tuple[Real, ...], Field(min_length=2, max_length=3)] = setting(
        (0.0, 0.0), "With arc or detectors: the image's centre, as [lateral, (elevation,) depth]."
    )


class Unknown(Section):
    value: Numbers = setting(..., "What is stated: a number, a list, or a file with an array.")
    spread: Numbers = setting(..., "About how far off that may be, in the same forms.")


class Operators(Section):
    pair: Annotated[str, AfterValidator(known_name(PAIRS))] = setting(
        "photoacoustic", "photoacoustic, downsampling (from the paper) or custom."
    )
    accurate: str = setting(
        "auto", "auto, block or stepper; for a custom pair, module:factory or a matrix file."
    )
    approximate: str | None = setting(
        None, "travel_time, or null for the paper's under a line; for a custom pair, as above."
    )
    max_angle: Real = setting(60.0, "Degrees past which the cheap operator is blind.", gt=0, lt=90)
    image_shape: Sides | None = setting(
        None, "Of a custom pair: one to three axes. null takes the sides in geometry."
    )
    data_shape: Sides | None = setting(
        None, "Of a custom pair, where its data come flat or in another layout: one to three axes."
    )
    bounds: Annotated[tuple[Real, Real], AfterValidator(ascending)] | None = setting(
        None, "Of a custom pair: [least, most] value that its images may have; null is the set's."
    )
    options: Annotated[dict[str, Any], AfterValidator(typed_leaves)] = setting(
        {}, "Keyword arguments for a custom pair's factories."
    )
    unknowns: dict[str, Unknown] = setting(
        {}, "Keywords of the cheap factory for `calibrated` to find: {value, spread} each."
    )
    matrix_limit_mb: Whole = setting(
        600, "Training and tuning use a time stepper's matrix if it fits in this; 0 is never.", ge=0
    )


class Media(Section):
    path: str | None = setting(None, "A folder or a pattern, a file a medium; null draws layers.")
    train: Whole = setting(256, "Training media, at most.", ge=1, le=MAX_IMAGES)
    validation: Whole = setting(8, "Validation media, at most.", ge=1, le=MAX_IMAGES)
    test: Whole = setting(16, "Test media, at most.", ge=1, le=MAX_IMAGES)


class DataSet(Section):
    kind: Annotated[str, AfterValidator(known_name(GENERATORS, FILE_KINDS))] = setting(
        "images",
        "balls, vessels, ellipses; or your images, arrays, pairs or measurements.",
    )
    train: Whole = setting(2760, "Training items, at most, before turning.", ge=2, le=MAX_IMAGES)
    validation: Whole = setting(32, "Items that choose lambda and the stop.", ge=1, le=MAX_IMAGES)
    test: Whole = setting(64, "Items that are only ever scored.", ge=1, le=MAX_IMAGES)
    turn: bool = setting(False, "Double the training images by a 90 degree turn.")
    path: str | None = setting(None, "Your files: a folder, a file or a glob pattern.")
    shrink: Real | None = setting(
        None, "images: shrink by this factor; null brings a stated spacing to dx.", ge=1, le=1000
    )
    min_mean: Real = setting(0.01, "images: drop tiles with a lower mean.", ge=0, lt=1)
    invert: bool | Literal["auto"] = setting("auto", "images: whether they are dark on light.")
    volumes: bool = setting(False, "images: 3D arrays are volumes to project, not stacks.")
    variable: str | None = setting(None, "The array to read, where a file holds several.")
    axes: str | None = setting(None, "measurements: the axis order, such as sensor,time.")
    dt: Positive | None = setting(None, "measurements: their sampling interval in s, if not ours.")
    t0: Real = setting(0.0, "measurements: the time of their first sample, in s.")
    reference_lambda: Weight = setting(
        1e-3, "measurements: lambda of the accurate reconstructions that stand in for the truth."
    )
    media: Media | None = setting(
        None, "Media that the images are spread over: {path, train, validation, test}, or {}."
    )


class Data(Section):
    noise: Real = setting(0.01, "Noise sigma, as a share of the clean data's maximum.", ge=0, le=1)
    finer: Whole = setting(
        1, "Simulate the data on a grid this many times as fine; 1 is the image's.", ge=1, le=8
    )
    sets: dict[Name, DataSet] = setting(
        {
            "balls": DataSet(kind="balls", train=4096),
            "vessels": DataSet(kind="vessels", turn=True),
        },
        "Data sets by name. `datasets` says which of them run.",
    )


class Network(Section):
    architecture: Literal["unrolled", "fast", "paper"] = setting(
        "unrolled",
        "fast, paper, or unrolled: forward_adjoint recovers the image; the others are fast.",
    )
    channels: list[Annotated[Whole, Field(ge=1, le=512)]] | None = setting(
        None,
        "Width of each level; null is [48, 64], [32] if unrolled or conditioned, or the paper's.",
        min_length=1,
        max_length=7,
    )
    patch: Whole = setting(
        4, "Side of the pixel patches folded into channels; not for paper.", ge=1, le=16
    )
    recovery_steps: list[Annotated[Whole, Field(ge=0, le=1000)]] = setting(
        [20],
        "unrolled: steps that recover the image from its cheap data; a U-Net follows each entry.",
        min_length=1,
        max_length=16,
    )
    linear_adjoint: bool = setting(
        True, "unrolled: G has no U-Net. With one it fits better, but drifts unless x is sparse."
    )
    band_limit: bool = setting(
        True, "Keep forward_adjoint's gradient to the cheap operator's band, unless it is unrolled."
    )
    fourier_layer: bool = setting(
        True, "Give the conditioned networks a learned matrix for each lateral frequency."
    )


class Training(Section):
    horizons: list[Count] = setting(
        [60, 200],
        "Solver steps that each recursive round looks ahead; one entry a round.",
        max_length=200,
    )
    accurate_calls: Whole = setting(
        256,
        "All the forward calls that surrogate may make; and the pairs that a prior may learn from.",
        ge=16,
        le=MAX_BUDGET,
    )
    calibration_scans: Count = setting(16, "Training scans that unknowns are found from, at most.")
    prior_effort: Effort = setting(1.0, "A *_prior method trains so many times as long.")
    start_from: str | None = setting(
        None, "A shipped model or a model file, whose weights round 0 starts from."
    )
    initial_steps: Whole = setting(
        250, "Optimiser steps of round 0, the non-recursive model.", ge=0, le=MAX_STEPS
    )
    steps: Count = setting(400, "Optimiser steps of each later round.")
    batch_size: Whole = setting(16, "Iterates in one optimiser step.", ge=1, le=1024)
    optimiser: Literal["muon", "adam"] = setting("muon", "muon or adam.")
    learning_rate: Positive = setting(6e-3, "Peak learning rate of round 0.", le=1)
    decay: Positive = setting(0.9, "Each round's peak, as a share of the one before.", le=1)
    anneal: bool = setting(True, "Warm up and cool down within each round.")
    relative_loss: bool = setting(True, "Divide each sample's loss by the norm of its target.")
    trajectories: Count = setting(32, "Runs of the corrected solver that each round samples.")
    accurate_trajectories: Whole = setting(
        192, "Further runs a round that follow the accurate operator.", ge=0, le=MAX_STEPS
    )
    iterates: Whole = setting(12, "Iterates kept from each run.", ge=1, le=256)
    lambda_range: tuple[Positive, Positive] | None = setting(
        None, "Each run draws its lambda log-uniformly from this range; null scales it to the pair."
    )
    max_drift: Annotated[Real, Field(ge=1)] | None = setting(
        1.15, "Drop an iterate whose true residual is this many times an earlier one's."
    )
    precision: Literal["auto", "float32", "bfloat16"] = setting(
        "auto", "Of the networks. auto is bfloat16 on a CPU that has it."
    )


def usual_lambdas(norm: float) -> tuple[float, float]:
    """`training.lambda_range: null`, for an accurate operator of this norm."""
    scale = 10.0 ** round(math.log10(norm**2 / 4))
    return 1e-3 * scale, 5e-3 * scale


class Solver(Section):
    kind: Literal["accelerated", "gradient_descent"] = setting(
        "accelerated", "accelerated (Nesterov momentum) or gradient_descent, as in the paper."
    )
    regulariser: Literal["huber", "tikhonov", "l1"] = setting(
        "huber", "huber (smooth TV), tikhonov or l1."
    )
    constraint: Literal["nonnegative", "none"] = setting(
        "nonnegative", "nonnegative, or none for images that are signed or complex."
    )
    l1: Weight = setting(0.0, "Add this many times the L1 norm to the regulariser.")
    delta: Positive = setting(0.01, "Where huber turns from quadratic to linear.")
    step_size: Positive | None = setting(None, "null takes it from the operator's norm and lambda.")
    steps: Count = setting(300, "Most steps. Validation picks the stopping step up to this.")
    lambdas: Annotated[list[Weight], Unique] | None = setting(
        None,
        "Regularisation weights for validation to choose from; null scales them to the pair.",
        min_length=1,
        max_length=100,
    )
    finish_steps: Count = setting(5, "Accurate steps that end a *_then_accurate method.")
    accurate_calls: Whole = setting(
        30, "Applications of A or A* that refine a *_plus_accurate method.", ge=3, le=MAX_STEPS
    )


class Aem(Section):
    rank: Whole = setting(2048, "Eigenvectors of the error covariance to keep.", ge=1, le=8192)
    noise_factors: Annotated[list[Positive], Unique] | None = setting(
        None,
        "Multiples of the noise's sigma for validation to choose from; null searches for one.",
        min_length=1,
        max_length=100,
    )


class Fitted(Section):
    columns: Whole = setting(2, "Image columns whose impulse responses are fitted.", ge=2)
    windows: Whole = setting(8, "fitted_local: kernels across the image's width.", ge=2, le=64)


class Evaluation(Section):
    timed_images: Whole = setting(16, "Test images in the batch that is timed.", ge=1, le=256)
    followed_images: Whole = setting(
        16, "Test images whose iterations are followed, for the curves.", ge=1, le=MAX_IMAGES
    )
    curve_points: Whole = setting(
        24, "Up to twice this many steps are followed, at three accurate calls each.", ge=2, le=999
    )


class Override(Section):
    dataset: Name | None = setting(None, "The data set it applies to; null is all.")
    method: MethodName | None = setting(None, "The method it applies to; null is all.")
    network: dict[str, Any] = setting({}, "Keys of `network` to replace.")
    training: dict[str, Any] = setting({}, "Keys of `training` to replace.")
    solver: dict[str, Any] = setting({}, "Keys of `solver` to replace.")


class Transfer(Section):
    trained_on: Name = setting(..., "The data set whose model is used.")
    dataset: Name = setting(..., "The data set it is run on.")
    method: MethodName = setting("forward_adjoint_recursive", "A method that learns from data.")


class _Entry(Section):
    """A path, alone or with the flags of a command."""

    model_config = ConfigDict(defer_build=False)  # pydantic 2.13 cannot dump a deferred model

    path: str = setting(..., "A file, a folder or a glob pattern.")

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str) else value

    @model_serializer(mode="wrap")
    def _only_what_is_set(self, everything: Any) -> Any:
        values = {"path": self.path} | everything(self)
        return {
            key: value for key, value in values.items() if value is not None and value is not False
        }


class ScanFiles(_Entry, ReconstructOptions):
    """An entry of `scans` or of `instruments`."""


class PriorFile(_Entry, PriorOptions):
    """An entry of `priors`."""


class Compute(Section):
    threads: Whole = setting(1, "Threads of a heavy job.", ge=1, le=256)
    shards: Whole = setting(
        1, "Jobs that simulate, iterates and evaluate split into.", ge=1, le=256
    )
    gpu_model: Name | None = setting(None, "GPU type to ask a cluster for.")


class Config(Section):
    name: Name = setting("default", "The run's folder is results/<name>/.")
    seed: Seed = setting(0, "Fixes phantoms, noise and training.")
    extra_seeds: Annotated[list[Seed], Unique] = setting(
        [], "Repeat the run with these seeds too, and summarise them together."
    )
    device: Literal["auto", "cpu", "cuda"] = setting(
        "auto", "auto, cpu or cuda. With cuda the heavy rules ask for gpu=1."
    )
    datasets: Annotated[list[Name], Unique] = setting(
        ["balls", "vessels"], "The entries of data.sets to run."
    )
    scans: list[ScanFiles] = setting(
        [], "Measured files to reconstruct: each a path or pattern, or {path, and any flags}."
    )
    instruments: dict[Name, ScanFiles] = setting(
        {}, "Scanners to learn once, each from one file. A scan's `instrument` names one."
    )
    priors: dict[Name, PriorFile] = setting(
        {}, "Priors to learn once: {path, images, and any flags}. A scan's `prior` names one."
    )
    methods: Annotated[list[MethodName], Unique] = setting(
        [
            "accurate",
            "uncorrected",
            "aem",
            "forward",
            "forward_recursive",
            "forward_adjoint",
            "forward_adjoint_recursive",
            "conditioned_recursive",
            "surrogate",
        ],
        "The methods to compare; see docs/methods.md.",
        min_length=1,
    )
    transfer: Annotated[list[Transfer], Unique] = setting(
        [], "Models to run on another data set: {trained_on, dataset, method} each."
    )
    overrides: list[Override] = setting(
        [], "Exceptions, later ones winning: {dataset, method, network, training, solver} each."
    )
    geometry: Geometry = setting(Geometry(), "The grid and the medium.")
    operators: Operators = setting(Operators(), "The accurate operator and its approximation.")
    data: Data = setting(Data(), "Phantoms and noise.")
    network: Network = setting(Network(), "The U-Nets.")
    training: Training = setting(Training(), "Recursive training.")
    solver: Solver = setting(Solver(), "Variational reconstruction.")
    aem: Aem = setting(Aem(), "The approximation error method.")
    fitted: Fitted = setting(Fitted(), "The operators fitted to impulse responses.")
    evaluation: Evaluation = setting(Evaluation(), "Scoring on the test split.")
    compute: Compute = setting(Compute(), "How jobs run. Changing these reruns nothing.")
