"""Check the operator pair, and measure what later stages need to know about it."""

import logging
import math

from opcorr.calibration.factory import adjustable_of
from opcorr.config.pairs import PairSettings, pair_kind
from opcorr.errors import InputError
from opcorr.io.schemas import Calibration
from opcorr.operators.base import Operator
from opcorr.operators.calling import has_adjoint
from opcorr.operators.matrix import MatrixOperator, as_matrix, matrix_megabytes
from opcorr.operators.measures import (
    Counted,
    check_adjoint,
    is_mirror_symmetric,
    operator_norm,
    signature,
    slope_norm,
)
from opcorr.operators.pairs import build_pair
from opcorr.operators.spaces import probe
from opcorr.operators.torch_function import is_linear, usable_images
from opcorr.plan.fingerprints import digest
from opcorr.solvers.convergence import check_cheap
from opcorr.stages.task import Task

log = logging.getLogger(__name__)

MATRIX_ROWS = 256
CHEAP_KEYS = ("operators.unknowns", "operators.bounds")  # no answer of A depends on these


class _Findings(Calibration):
    calls: str  # the folder of the accurate operator's saved answers


def _calls_folder(task: Task) -> str:
    """Named after the pair's settings and files, and not opcorr's code, so it outlasts upgrades."""
    calls = task.spec.root / "calls"
    settings = {key: v for key, v in task.spec.settings.items() if key not in CHEAP_KEYS}
    own = calls / f"pair-{digest([settings, getattr(task.spec.files, 'hash', '')])}"
    # Stored runs may have a folder for each fingerprint. If there are several, `latest` names one.
    latest = (calls / "latest").read_text() if (calls / "latest").exists() else "[0-9a-f]" * 20
    if not own.exists() and (folder := next(calls.glob(latest), None)):
        folder.rename(own)
    return own.name


def _norm(operator: Operator) -> float:
    """Of its derivative, if it is nonlinear."""
    if is_linear(operator):
        return operator_norm(operator)
    x = usable_images(operator, probe(operator.image_space, operator.device).abs())
    return slope_norm(operator.forward, operator.pull_back, x)


def run(task: Task) -> None:
    keys = vars(task.config.geometry) | vars(task.config.operators)
    settings = PairSettings(**keys, complex_images=task.spec.complex_images)
    kind = pair_kind(settings.pair)
    device, maps = task.open_device(), kind.read_maps(settings)
    pair = build_pair(settings, maps)
    if pair.factory:
        adjustable_of(pair, settings, device)  # it checks them, before any long work
    accurate = pair.accurate.to(device)
    cheap = pair.approximate.to(device)
    # An operator with no adjoint is not called here: it may be slow, and take only true images.
    mismatch = (
        {"accurate": check_adjoint("operators.accurate", accurate)} if has_adjoint(accurate) else {}
    )
    mismatch["approximate"] = check_cheap("operators.approximate", cheap)
    linear = is_linear(cheap)
    by_reciprocity = matrix_megabytes(accurate) <= settings.matrix_limit_mb
    counted = Counted(as_matrix(accurate) if by_reciprocity else accurate)
    task.accurate_calls = lambda: counted.calls + (accurate.data_shape[-1] if by_reciprocity else 0)
    if not 0 < (norm := _norm(counted if has_adjoint(accurate) else cheap)) < math.inf:
        raise InputError(f"operators.accurate has a norm of {norm:g}")
    findings = _Findings(
        calls=_calls_folder(task),
        settings=settings,
        dot_test=mismatch,
        accurate_norm=norm,
        mirror_symmetric=linear
        and has_adjoint(accurate)
        and all(map(is_mirror_symmetric, (counted, cheap))),
        data_unit=pair.data_unit,
        signature=signature(cheap),
        is_linear=linear,
        data_shape=accurate.data_shape,
        complex_data=accurate.data_space.is_complex,
    )
    if pair.data_unit != 1:
        log.info(
            "float32 cannot carry these operators' scale, so both are divided by %g", pair.data_unit
        )
    axes = {**kind.map_axes(settings), "matrix": ("datum", "pixel")}
    with task.writing_store(axes, findings) as store:
        store.append(maps)
        if by_reciprocity and isinstance(counted.operator, MatrixOperator):
            rows = counted.operator.entries.cpu().split(MATRIX_ROWS)
            store.extend({"matrix": part.numpy()} for part in rows)
