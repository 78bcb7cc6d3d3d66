"""The kinds of value that settings and options are built from."""

from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from opcorr.config.values import listed, no_boolean, sound_arc

MAX_SIDE = 512  # of an image that is trained on or time-stepped
MAX_SCAN_SIDE = 1024  # of one that is reconstructed along travel times
MAX_DETECTORS = 1024
MAX_SAMPLES = 4096
MAX_STEPS = 1_000_000

Whole = Annotated[int, BeforeValidator(no_boolean)]
Real = Annotated[float, BeforeValidator(no_boolean), Field(allow_inf_nan=False)]
Positive = Annotated[Real, Field(gt=0)]
Weight = Annotated[Real, Field(ge=0)]
Count = Annotated[Whole, Field(ge=1, le=MAX_STEPS)]
Arc = Annotated[
    tuple[Real, Real, Real],
    BeforeValidator(listed("RADIUS,FIRST,LAST")),
    AfterValidator(sound_arc),
]


def setting(default: Any, doc: str, **limits: Any) -> Any:
    return Field(default, description=doc, **limits)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)
