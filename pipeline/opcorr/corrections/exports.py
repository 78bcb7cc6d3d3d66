"""A model from what its file holds, and from the operators that it corrects."""

import logging

import numpy as np
import torch

from opcorr.corrections.assembly import Parts, assemble, with_leftover
from opcorr.corrections.following import Level
from opcorr.corrections.model import Model
from opcorr.corrections.prior_stages import Stages
from opcorr.corrections.stored import Stored
from opcorr.corrections.with_prior import WithPrior
from opcorr.errors import InputError
from opcorr.io.schemas import Export, PriorFacts
from opcorr.io.tensor_files import Tensors
from opcorr.operators.measures import signature
from opcorr.operators.pairs import Pair
from opcorr.solvers.bounded import within
from opcorr.solvers.descent import Descent

log = logging.getLogger(__name__)

# The least and the most. Between them it is validation's largest residual. That needs no margin,
# since it includes the noise, and a scan's own noise is taken off before they are compared.
TOLERATED = (0.03, 0.85)
SAME_FOR_A_PRIOR = 0.02  # the share by which two operators' signatures may differ


def _with_prior(plain: Model, facts: PriorFacts, tensors: Tensors) -> Model:
    cheap, known = plain.approximate, np.array(facts.signature)
    if not np.linalg.norm(signature(cheap) - known) <= SAME_FOR_A_PRIOR * np.linalg.norm(known):
        raise InputError(
            "this prior was learned for another operator: the given one answers a test image "
            "differently, as with another geometry or pixel size. Learn a prior for it"
        )
    if doubt := facts.doubt:
        log.warning("warning: %s.", doubt)
    return WithPrior.of(plain, Stages.stored(facts, tensors, cheap.device))


def model_from(export: Export, tensors: Tensors, pair: Pair, device: str | torch.device) -> Model:
    chosen, recipe = export.chosen, export.settings.recipe
    for doubt in chosen.doubts:
        log.warning("warning: %s.", doubt)
    parts = Parts(
        tensors,
        export.accurate_norm,
        export.network,
        export.precision,
        export.is_linear,
        export.domain,
    )
    method = assemble(recipe, pair.cheap(recipe.base).to(device), parts, chosen.noise_factor)
    levels = [
        Level(
            with_leftover(method.unweighted, parts, level.chosen.noise_factor),
            level.chosen.weight,
            level.chosen.steps,
            level.familiar,
        )
        for level in export.other_levels
    ]
    model = Model(
        method,
        pair.approximate.to(device),
        pair.accurate.to(device),
        within(
            Descent.configured(export.settings.solver, len(export.operators.shape)), export.domain
        ),
        weight=chosen.weight,
        steps=chosen.steps,
        start_scale=pair.start_scale if export.is_linear else 0.0,
        familiar=export.familiar,
        data_unit=export.data_unit,
        tolerated=float(np.clip(export.familiar["residual"], *TOLERATED)),
        other_levels=levels,
        stored=Stored(export, tensors),
    )
    return model if export.prior is None else _with_prior(model, export.prior, tensors)
