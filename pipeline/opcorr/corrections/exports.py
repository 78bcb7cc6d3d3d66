"""A model from what its file holds, and from the operators that it corrects."""

import logging

import numpy as np
import torch

from opcorr.corrections.assembly import Parts, assemble
from opcorr.corrections.model import Model
from opcorr.evaluation.trust import RESIDUAL_MARGIN
from opcorr.io.schemas import Export
from opcorr.io.tensor_files import Tensors
from opcorr.operators.pairs import Pair
from opcorr.solvers.descent import Descent

log = logging.getLogger(__name__)

TOLERATED = (0.25, 0.85)  # the least and the most, whatever the validation residuals were


def model_from(export: Export, tensors: Tensors, pair: Pair, device: str | torch.device) -> Model:
    chosen, recipe = export.chosen, export.settings.recipe
    for doubt in chosen.doubts:
        log.warning("warning: %s.", doubt)
    parts = Parts(tensors, export.accurate_norm, export.network, export.precision, export.is_linear)
    return Model(
        assemble(recipe, pair.cheap(recipe.base).to(device), parts, chosen.noise_factor),
        pair.approximate.to(device),
        pair.accurate.to(device),
        Descent.configured(export.settings.solver, len(export.operators.shape)),
        weight=chosen.weight,
        steps=chosen.steps,
        start_scale=pair.start_scale if export.is_linear else 0.0,
        familiar=export.familiar,
        data_unit=export.data_unit,
        tolerated=float(np.clip(RESIDUAL_MARGIN * export.familiar["residual"], *TOLERATED)),
        stored=(export, tensors),
    )
