"""Opening a trained model, with the operators that it corrects."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from opcorr.acoustics.geometry.media import traits_outside
from opcorr.acoustics.geometry.medium import MEDIUM_KEYS
from opcorr.acoustics.pair.kind import Photoacoustic
from opcorr.acoustics.pair.operators import acoustic_pair, configured_acoustics, in_medium
from opcorr.acoustics.waves.forward import Acoustics
from opcorr.config.pairs import Custom, pair_kind
from opcorr.config.references import model_file
from opcorr.corrections.assembly import Parts, assemble
from opcorr.corrections.model import Model
from opcorr.errors import InputError
from opcorr.evaluation.trust import RESIDUAL_MARGIN
from opcorr.io.schemas import Export
from opcorr.io.tensor_files import Tensors, load_tensors, under
from opcorr.operators.external import as_operator, blaming, data_unit, in_unit
from opcorr.operators.pairs import Pair, build_pair
from opcorr.operators.spaces import Space
from opcorr.reconstruction.ideal import ACCURATE_WEIGHT
from opcorr.solvers.descent import Descent

log = logging.getLogger(__name__)

TOLERATED = (0.25, 0.85)  # the least and the most, whatever the validation residuals were


@dataclass
class LoadedModel(Model):
    acoustics: Acoustics | None = None  # the problem that a photoacoustic model solves


def read_export(source: str | Path) -> tuple[Export, Tensors]:
    tensors, record = load_tensors(path := model_file(source))
    if record.get("kind") != "export":
        raise InputError(f"{path} is no finished model; use a file in results/<name>/models/")
    return Export.model_validate(record), tensors


def maps_in(tensors: Tensors) -> dict[str, np.ndarray]:
    return {name: values.numpy() for name, values in under("maps", tensors).items()}


def _layout(grid: Acoustics, is_portable: bool) -> tuple[Any, ...]:
    if is_portable:
        return (grid.detectors is None,)
    positions = np.round(grid.grid.indices(grid.array.positions), 2).tolist()
    return tuple(grid.shape), grid.samples, f"{grid.dx:.3g} {grid.interval:.3g}", positions


def is_photoacoustic(export: Export) -> bool:
    return isinstance(pair_kind(export.operators.pair), Photoacoustic)


def _acoustics(export: Export, trained: Acoustics, given: Acoustics | None) -> Acoustics:
    """The problem that a model is to solve."""
    if given is None:
        return trained
    if not (export.media or export.is_portable):
        raise InputError("this model was trained for one medium, so it takes no acoustics")
    if _layout(given, export.is_portable) != _layout(trained, export.is_portable):
        raise InputError("this model was trained for another grid, or for other detectors")
    medium = {key: getattr(given, key) for key in MEDIUM_KEYS}
    return given if export.is_portable else in_medium(trained, medium)


def _users_pair(export: Export, *sources: Any) -> list[Any]:
    """The operators that are not None, in the spaces and the unit that the model had."""
    images = Space(export.operators.shape, export.operators.complex_images)
    with blaming("the operator that was given for this model"):
        pair = [None if s is None else as_operator(s, images, export.data_shape) for s in sources]
    if pair[0] and export.data_unit != 1 and data_unit(pair[0]) != 1:
        return [operator and in_unit(operator, export.data_unit) for operator in pair]
    return pair


def load_model(
    source: str | Path,
    *,
    approximate: Any = None,
    accurate: Any = None,
    device: str | torch.device = "cpu",
    acoustics: Acoustics | None = None,
) -> Model:
    """Load `balls`, `vessels`, `tissue`, or a file from a run's models/ folder.

    A model that was trained over many media takes the one to work in from `acoustics`.

    A model file never makes opcorr import code. So for a custom pair, pass its `approximate`
    operator, and the `accurate` one if you want to `check` or to refine.
    """
    export, tensors = read_export(source)
    settings, chosen, recipe = export.operators, export.chosen, export.settings.recipe
    factor, surprises = 1.0, []
    if is_photoacoustic(export):
        trained = configured_acoustics(settings, maps_in(tensors))
        acoustics = _acoustics(export, trained, acoustics)
        # The data term grows with the sampling rate, and lambda has to keep up.
        pair, factor = acoustic_pair(settings, acoustics), trained.courant / acoustics.courant
        surprises = traits_outside(acoustics.medium, export.media.ranges) if export.media else []
    elif acoustics is not None:
        raise InputError("this model is not photoacoustic, so it takes no acoustics")
    elif not isinstance(pair_kind(settings.pair), Custom):
        pair = build_pair(settings, maps_in(tensors))
    elif approximate is None:
        raise InputError(
            f"{model_file(source)} corrects the custom operator {settings.approximate}. Give the "
            "run's config with --config (under scans, as the key config), or in Python pass "
            "approximate= to load_model"
        )
    else:
        pair = Pair(*_users_pair(export, approximate, accurate)[::-1])
    if surprises:
        log.warning(
            "warning: the medium is unlike those that the model learned from. It has %s. Refine "
            "with --accurate-calls, or compare with --operator accurate.",
            "; and ".join(surprises),
        )
    parts = Parts(tensors, export.accurate_norm, export.network, export.precision)
    return LoadedModel(
        assemble(recipe, pair.cheap(recipe.base).to(device), parts, chosen.noise_factor),
        pair.approximate.to(device),
        pair.accurate and pair.accurate.to(device),
        Descent.configured(export.settings.solver, len(settings.shape)),
        weight=chosen.weight * factor,
        steps=chosen.steps,
        start_scale=pair.start_scale,
        acoustics=acoustics,
        familiar=export.familiar,
        data_unit=export.data_unit,
        refining_weight=None
        if export.is_portable
        else ACCURATE_WEIGHT * export.accurate_norm**2 / 4,
        tolerated=float(np.clip(RESIDUAL_MARGIN * export.familiar["residual"], *TOLERATED)),
        is_out_of_range=bool(surprises),
    )
