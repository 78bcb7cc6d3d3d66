"""The operator pairs, phantom kinds and methods that a config can name.

Entries point to their code as "module:attribute", so reading them imports nothing heavy.
"""

from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any, Literal

Base = Literal["accurate", "matrix", "approximate", "calibrated", "travel_time", "fitted", "local"]
FITTED = ("fitted", "local")
PRIOR_STAGES = 3  # networks of a learned prior, each trained in a round of its own
COMMON_BASES = ("accurate", "matrix", "approximate", *FITTED)  # a pair may offer more


@dataclass(frozen=True)
class Family:
    """Networks that are trained together, and the operator they correct."""

    code: str
    base: Base = "approximate"
    channels: tuple[int, ...] = ()  # for `network.channels: null`, if not the U-Net's own
    unaided: bool = False
    from_calls: bool = False  # fitted to a budget of forward calls, by rules of its own


@dataclass(frozen=True)
class Recipe:
    """How a method is put together."""

    base: Base = "approximate"
    family: str | None = None
    recursive: bool = False
    aem: bool = False
    accurate_finish: bool = False
    refined: bool = False  # by `solver.accurate_calls`
    prior: bool = False  # whether a learned prior takes over from the regulariser

    @property
    def is_accurate(self) -> bool:
        return self.base in ("accurate", "matrix")

    @property
    def is_finished(self) -> bool:
        """Whether accurate calls follow its cheap steps."""
        return self.accurate_finish or self.refined

    @property
    def ends_at_its_stop(self) -> bool:
        """Whether its image is that of its last tuned step, so that its curve leads there."""
        return not (self.is_finished or self.prior)

    @property
    def is_cheap(self) -> bool:
        """Whether it reconstructs without the accurate operator."""
        return not (self.is_accurate or self.is_finished)

    @property
    def has_exact_adjoint(self) -> bool:
        """Whether its gradient is that of a misfit, so that it holds for any image."""
        return not self.is_finished and (self.family in (None, "forward") or self.from_calls)

    @property
    def from_calls(self) -> bool:
        return self.family is not None and FAMILIES[self.family].from_calls

    @property
    def learns(self) -> bool:
        return bool(self.family or self.aem or self.prior or self.base in (*FITTED, "calibrated"))


@dataclass(frozen=True)
class PairEntry:
    code: str  # a function from the settings and their maps to a `Pair`
    kind: str = "opcorr.config.pairs:PairKind"  # its settings, checks and wording


PAIRS = {
    "photoacoustic": PairEntry(
        "opcorr.acoustics.pair.operators:photoacoustic_pair",
        "opcorr.acoustics.pair.kind:Photoacoustic",
    ),
    "downsampling": PairEntry(
        "opcorr.operators.downsampling:downsampling_pair", "opcorr.config.pairs:Downsampling"
    ),
    "custom": PairEntry("opcorr.operators.custom:custom_pair", "opcorr.config.pairs:Custom"),
}

FILE_KINDS = ("images", "arrays", "pairs", "measurements")  # of data sets, besides the generators
GENERATORS = {
    "balls": "opcorr.phantoms.balls:ball",
    "vessels": "opcorr.phantoms.vessels:vessel_image",
    "ellipses": "opcorr.phantoms.balls:ellipses",
}

_SURROGATE = "opcorr.corrections.surrogate:quick_surrogate"
FAMILIES = {
    "forward": Family("opcorr.corrections.forward:Forward"),
    "forward_adjoint": Family("opcorr.corrections.forward_adjoint:forward_adjoint"),
    "unaided": Family("opcorr.corrections.forward_adjoint:forward_adjoint", unaided=True),
    # Their Fourier layer has the reach, so one level does.
    "conditioned": Family("opcorr.corrections.conditioned:Conditioned", channels=(32,)),
    "fitted": Family("opcorr.corrections.conditioned:Conditioned", "fitted", channels=(32,)),
    "medium": Family(
        "opcorr.acoustics.waves.medium_correction:MediumCorrection", "travel_time", (16,)
    ),
    "surrogate": Family(_SURROGATE, from_calls=True),
    "calibrated_surrogate": Family(_SURROGATE, "calibrated", from_calls=True),
    "travel_time_surrogate": Family(_SURROGATE, "travel_time", from_calls=True),
}

METHODS = {
    "accurate": Recipe("accurate"),
    "accurate_matrix": Recipe("matrix"),
    "uncorrected": Recipe(),
    "aem": Recipe(aem=True),
    "forward": Recipe(family="forward"),
    "forward_recursive": Recipe(family="forward", recursive=True),
    "forward_adjoint": Recipe(family="forward_adjoint"),
    "forward_adjoint_recursive": Recipe(family="forward_adjoint", recursive=True),
    "forward_adjoint_aem": Recipe(family="forward_adjoint", recursive=True, aem=True),
    "conditioned_recursive": Recipe(family="conditioned", recursive=True),
    "conditioned_then_accurate": Recipe(family="conditioned", recursive=True, accurate_finish=True),
    "fitted_linear": Recipe("fitted"),
    "fitted_local": Recipe("local"),
    "fitted_aem": Recipe("fitted", aem=True),
    "fitted_recursive": Recipe("fitted", family="fitted", recursive=True),
    "fitted_then_accurate": Recipe("fitted", accurate_finish=True),
    "forward_adjoint_unaided": Recipe(family="unaided", recursive=True),
    "travel_time": Recipe("travel_time"),
    "travel_time_aem": Recipe("travel_time", aem=True),
    "medium_recursive": Recipe("travel_time", family="medium", recursive=True),
    "surrogate": Recipe(family="surrogate", recursive=True),
    "surrogate_aem": Recipe(family="surrogate", recursive=True, aem=True),
    "travel_time_surrogate": Recipe("travel_time", "travel_time_surrogate", recursive=True),
    "calibrated": Recipe("calibrated"),
    "calibrated_surrogate": Recipe("calibrated", "calibrated_surrogate", recursive=True),
}
METHODS |= {
    f"{name}_plus_accurate": replace(recipe, refined=True)
    for name, recipe in METHODS.items()
    if recipe.is_cheap
}
METHODS |= {
    f"{name}_prior": replace(recipe, prior=True)
    for name, recipe in METHODS.items()
    if recipe.has_exact_adjoint
}


def without_prior(method: str) -> str:
    """The method that a prior is learned for, and whose tuning it shares."""
    return method.removesuffix("_prior")


def resolve(reference: str) -> Any:
    """Import the object that a registry entry points to."""
    module, attribute = reference.split(":")
    return getattr(import_module(module), attribute)
