"""Opening a trained model, with the operators that it corrects."""

import logging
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
from opcorr.corrections.exports import model_from
from opcorr.corrections.model import Model
from opcorr.errors import InputError
from opcorr.io.schemas import Export
from opcorr.io.tensor_files import Tensors, load_tensors, under
from opcorr.operators.external import USUAL_BOUNDS, as_operator, data_unit, in_unit, layout_of
from opcorr.operators.factories import Factory, takes
from opcorr.operators.measures import signature
from opcorr.operators.pairs import Pair, build_pair
from opcorr.operators.spaces import Space
from opcorr.reconstruction.ideal import ACCURATE_WEIGHT

log = logging.getLogger(__name__)

SAME_OPERATOR = 2e-3  # relative; more than rounding makes two signatures differ


def read_export(source: str | Path) -> tuple[Export, Tensors]:
    tensors, record = load_tensors(path := model_file(source))
    if reason := record.get("left_out"):
        raise InputError(f"{path} is empty: its method was left out of the run, as {reason}")
    if record.get("kind") != "export":
        remedy = (
            "give it to reconstruct as --prior, or prior="
            if record.get("kind") == "scanner_prior"
            else "use a file in results/<name>/models/"
        )
        raise InputError(f"{path} is no finished model; {remedy}")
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
    if given.absorption:
        raise InputError("a trained model cannot allow for absorption; use an operator")
    if not (export.media or export.is_portable):
        raise InputError("this model was trained for one medium, so it takes no acoustics")
    if _layout(given, export.is_portable) != _layout(trained, export.is_portable):
        raise InputError("this model was trained for another grid, or for other detectors")
    medium = {key: getattr(given, key) for key in MEDIUM_KEYS}
    return given if export.is_portable else in_medium(trained, medium)


def _users_pair(export: Export, values: Tensors, approximate: Any, accurate: Any) -> Pair:
    """Wrap a user's operators in the model's spaces and unit. A factory gets the fitted values."""
    images = Space(export.operators.shape, export.operators.complex_images)
    name = "this model's {} operator"
    if values and takes(approximate, values):
        layout = layout_of(export.data_shape)
        cheap = Factory(approximate, values, images, name.format("cheap"), layout).operator
    else:
        bounds = None if values else export.operators.bounds or USUAL_BOUNDS
        shape = export.data_shape
        cheap = as_operator(approximate, images, shape, name=name.format("cheap"), bounds=bounds)
    exact = as_operator(
        accurate, images, export.data_shape, name=name.format("accurate"), like=cheap
    )
    unit = export.data_unit if data_unit(cheap) != 1 else 1  # a run's own pair has been divided
    pair = Pair(in_unit(exact, unit), in_unit(cheap, unit))
    known = np.array(export.signature)
    miss = np.linalg.norm(signature(pair.approximate) - known) if len(known) else 0.0
    if not miss <= SAME_OPERATOR * np.linalg.norm(known):
        remedy = " Give the factory itself, which then gets the calibrated values." * bool(values)
        log.warning(
            "warning: the cheap operator or its adjoint is not the one that the model was made "
            f"for ({export.operators.approximate}), so the model does not fit it.{remedy}"
        )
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
    operator, and the `accurate` one if you want to `check` or to refine. A calibrated model
    takes its factory as `approximate`.
    """
    export, tensors = read_export(source)
    settings, factor, surprises = export.operators, 1.0, []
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
            f"{model_file(source)} corrects the custom operator {settings.approximate}. Give a "
            "config that names it with --config (under scans, as the key config), or in Python "
            "pass approximate= to load_model"
        )
    else:
        pair = _users_pair(export, under("values", tensors), approximate, accurate)
    if surprises:
        log.warning(
            "warning: the medium is unlike those that the model learned from. It has %s. Refine "
            "with --accurate-calls, or compare with --operator accurate.",
            "; and ".join(surprises),
        )
    model = model_from(export, tensors, pair, device)
    model.weight, model.is_out_of_range = factor * model.weight, bool(surprises)
    if not (export.is_portable or export.settings.recipe.from_calls):
        model.refining_weight = ACCURATE_WEIGHT * export.accurate_norm**2 / 4
    if accurate is None and isinstance(pair_kind(settings.pair), Custom):
        model.accurate = None
    return model
