"""What stored files record: the findings of stages, for later ones and for `load_model`."""

from typing import Literal, NotRequired, Self

from pydantic import BaseModel, ConfigDict, Field
from typing_extensions import TypedDict

from opcorr.config.fields import MAX_STEPS, Shape
from opcorr.config.pairs import PairSettings
from opcorr.config.registry import Recipe
from opcorr.config.settings import Network, Solver

Precision = Literal["auto", "float32", "bfloat16"]
POOR, NEGLIGIBLE = 0.25, 0.002  # as shares of Ã's error, and of the data
WORTH_IT = 0.97  # a prior's error, as a share of total variation's


class Findings(BaseModel):
    """Part of a record. A field `settings` types, or adds to, the settings that the job records."""

    model_config = ConfigDict(frozen=True, populate_by_name=True, defer_build=True)


class Calibration(Findings):
    settings: PairSettings
    dot_test: dict[str, float]
    accurate_norm: float
    mirror_symmetric: bool
    data_shape: Shape
    complex_data: bool = False
    data_unit: float = 1.0
    signature: list[float] = []  # of the cheap operator
    is_linear: bool = True  # the cheap operator


class Simulation(Findings):
    truth: Literal["phantom", "accurate reconstruction", "left-out samples"]

    @property
    def has_images(self) -> bool:
        """Whether its images are worth comparing with."""
        return self.truth != "left-out samples"


class FoundUnknowns(Findings):
    left_out_errors: dict[str, float]  # with the `stated` values, and the `found` ones
    doubts: tuple[str, ...]
    signature: list[float]  # of the calibrated operator


class Behaviour(Findings):
    """Of the accurate operator."""

    is_linear: bool | None  # None where it cannot be called to find out
    noise: float = 0.0  # by how much of their norm its data vary from one call to the next
    calls: int = 0  # that finding out took

    @property
    def description(self) -> str:
        kind = {True: "linear", False: "nonlinear", None: "of an unknown kind"}[self.is_linear]
        return f"A is {kind}, and varies by {100 * self.noise:.2g}% between calls"


class ForwardErrors(Findings):
    """Relative, on calls that no weight was fitted to."""

    corrected: float
    uncorrected: float
    suffices: bool = False  # whether validation found that a perfect model would hardly do better

    @property
    def doubt(self) -> str | None:
        if self.suffices or self.corrected <= max(POOR * self.uncorrected, NEGLIGIBLE):
            return None
        return (
            f"the surrogate is poor: it misses held-out calls by {self.corrected:.1%}, where Ã "
            f"misses them by {self.uncorrected:.1%}. More calls may help"
        )


class NetworkSettings(Findings):
    network: Network = Network()
    precision: Precision = "auto"


class Aided(Findings):
    aids: tuple[str, ...] = ()  # against drift, beyond the paper's training on its own iterates


class Training(Aided):
    settings: NetworkSettings
    done: int  # optimiser steps


class SurrogateTraining(Training):
    errors: ForwardErrors
    held_out: int  # validation images, which it also is tuned on
    calls: int  # all that it needed, with those


class LeftOut(Findings):
    """In place of an output that needs what the accurate operator lacks."""

    left_out: str  # the reason


class MethodSettings(Findings):
    recipe: Recipe
    solver: Solver
    steps: int  # at most
    finish_steps: int = 0
    accurate_calls: int = 0  # that refine it, at most


class Chosen(Findings):
    weight: float = Field(validation_alias="lambda", serialization_alias="lambda")
    steps: int
    noise_factor: float = 1.0
    finish_lambda: float = 0.0
    diverged: bool = False
    at_limit: tuple[str, ...] = ()  # the values that might be better beyond what was tried
    doubts: tuple[str, ...] = ()


class Usual(TypedDict):
    """Sound scans keep a value within `limit` of `centre`."""

    centre: float
    limit: float


class ValidationNoise(TypedDict):
    """The noise and the residuals of the validation scans, as shares of each one's peak."""

    sigma: float
    floor: float  # the most that the data themselves may pass for
    size: float  # the median root mean square of a residual
    white: float  # the median sigma of its part that looks like noise
    usual: dict[str, Usual]  # for each sign that a model does not suit a scan


class ValidationRanges(TypedDict):
    """The worst checks over the validation reconstructions, and their typical amplitude."""

    residual: float
    alignment: float
    peak: float
    noise: NotRequired[ValidationNoise]


class Domain(Findings):
    """The values among which a nonlinear method seeks images, and the one that it starts from."""

    low: float
    high: float
    background: float


class NoiseLevel(Findings):
    """A method's tuning for one level of noise."""

    chosen: Chosen
    familiar: ValidationRanges


class Tuning(NoiseLevel):
    settings: MethodSettings
    other_levels: tuple[NoiseLevel, ...] = ()
    domain: Domain | None = None
    validation_errors: dict[str, float] = {}  # of the method, and of its rivals
    slope: float | None = None  # the norm of a nonlinear A's derivative, where it is needed
    forward_error: float | None = None  # of a surrogate, on its held-out calls

    def with_errors(self, errors: ForwardErrors) -> Self:
        """Of a surrogate."""
        return self.model_copy(update={"forward_error": errors.corrected}).with_doubts(errors.doubt)

    def with_doubts(self, *doubts: str | None) -> Self:
        found = (*self.chosen.doubts, *filter(None, doubts))
        return self.model_copy(update={"chosen": self.chosen.model_copy(update={"doubts": found})})


class MediaFacts(Findings):
    """Of a split's media."""

    matrix_limit_mb: int = 0
    # The least and the most of each trait that the pair's `MediaSource` names.
    ranges: dict[str, tuple[float, float]] = Field(default_factory=dict)


class PriorFacts(Findings):
    """Of a learned prior."""

    axes: int = Field(ge=1, le=3)
    is_complex: bool
    knows_place: bool  # whether it is for one grid, and may treat its parts differently
    is_one_sided: bool = False  # whether it is for detectors that leave directions unseen
    first_steps: int = Field(ge=0, le=MAX_STEPS)  # with total variation
    steps: int = Field(ge=1, le=MAX_STEPS)  # on the data, after each network
    weights: tuple[float, ...] = ()  # each stage's lambda
    keep_variation: tuple[int, ...] = ()  # the stages that keep total variation beside the belief
    allowed: float = 1.0  # the left-out misfit, as a share of total variation's
    errors: dict[str, float] = {}  # on held-out images: its own, and total variation's
    familiar: ValidationRanges | None = None  # of its own images, where true data were at hand
    signature: list[float] = []  # of the one operator that it is for, if it `knows_place`

    @property
    def has_lost(self) -> bool:
        """Whether it was no better than total variation on held-out images, and is never used."""
        return bool(self.errors) and not self.errors["prior"] < self.errors["total variation"]

    @property
    def doubt(self) -> str | None:
        if not self.errors or self.errors["prior"] <= WORTH_IT * self.errors["total variation"]:
            return None
        ours, usual = self.errors.values()
        return (
            f"on held-out images the prior is {'no' if self.has_lost else 'hardly'} better than "
            f"total variation: their errors are {ours:.3g} and {usual:.3g}. More effort or more "
            "images may help"
        )


class PriorRound(Findings):
    prior: PriorFacts
    pairs: int  # of images and accurate data that it learns from, with those held out


class Export(Tuning, NetworkSettings):
    operators: PairSettings
    accurate_norm: float
    data_shape: Shape
    complex_data: bool = False
    data_unit: float = 1.0
    signature: list[float] = []
    is_linear: bool = True  # the cheap operator
    media: MediaFacts | None = None  # if it was trained over many
    prior: PriorFacts | None = None

    @property
    def is_portable(self) -> bool:
        """Whether nothing that it learned depends on the grid or the medium."""
        return self.settings.recipe.family == "medium"


class Row(Findings):
    dataset: str
    trained_on: str
    tuned_on: str
    method: str
    seed: int


class Evaluation(Aided):
    settings: Row
    chosen: Chosen
    curve_steps: list[int]
    followed_images: int | None = None  # the first so many have curves; None is all
    solver: str
    truth: str
    no_diagnostics: str = ""  # the reason, if there is one
    accurate_calls_per_image: int
    accurate_calls_training: int
    training_seconds: float
    stored_mb: float
