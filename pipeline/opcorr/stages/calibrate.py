"""Check the operator pair, and measure what later stages need to know about it."""

import logging
import math

from opcorr.acoustics.pair import FILE_AXES, read_maps
from opcorr.api.pairs import build_pair
from opcorr.config.findings import Calibration
from opcorr.config.pair import PairSettings
from opcorr.errors import InputError
from opcorr.operators.base import Counted, Operator, dot_test, is_mirror_symmetric, operator_norm
from opcorr.operators.matrix import MatrixOperator, as_matrix, matrix_megabytes
from opcorr.stages.task import Task

log = logging.getLogger(__name__)

DOT_TOLERANCE = 1e-3
MATRIX_ROWS = 256
DIMENSIONS = FILE_AXES | {"matrix": ("datum", "pixel")}


def _check_adjoint(key: str, operator: Operator) -> float:
    mismatch = dot_test(operator)
    if math.isnan(mismatch):
        raise InputError(f"operators.{key} returns only zeros, or values that are not finite")
    if mismatch > DOT_TOLERANCE:
        raise InputError(
            f"operators.{key} fails the dot test: <Ax, y> and <x, A*y> differ by {mismatch:.2g} "
            f"(limit {DOT_TOLERANCE:g}). Its adjoint is wrong, or it is not linear."
        )
    return mismatch


def run(task: Task) -> None:
    settings = PairSettings(**vars(task.config.geometry), **vars(task.config.operators))
    device, maps = task.open_device(), read_maps(settings)
    pair = build_pair(settings, maps)
    accurate = pair.accurate.to(device)
    mismatch = {
        "accurate": _check_adjoint("accurate", accurate),
        "approximate": _check_adjoint("approximate", pair.approximate.to(device)),
    }
    by_reciprocity = matrix_megabytes(accurate) <= settings.matrix_limit_mb
    counted = Counted(as_matrix(accurate) if by_reciprocity else accurate)
    task.accurate_calls = lambda: counted.calls + by_reciprocity * accurate.data_shape[1]
    if not 0 < (norm := operator_norm(counted)) < math.inf:
        raise InputError(f"operators.accurate has a norm of {norm:g}")
    findings = Calibration(
        settings=settings,
        dot_test=mismatch,
        accurate_norm=norm,
        mirror_symmetric=all(map(is_mirror_symmetric, (counted, pair.approximate))),
        data_unit=pair.data_unit,
        data_shape=accurate.data_shape,
    )
    if pair.data_unit != 1:
        log.info(
            "float32 cannot carry these operators' scale, so both are divided by %g", pair.data_unit
        )
    with task.writing_store(DIMENSIONS, findings) as store:
        store.append(maps)
        if by_reciprocity and isinstance(counted.operator, MatrixOperator):
            rows = counted.operator.entries.cpu().split(MATRIX_ROWS)
            store.extend({"matrix": part.numpy()} for part in rows)
