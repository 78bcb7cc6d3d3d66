"""Check the operator pair, and measure what later stages need to know about it."""

import logging
import math

from opcorr.config.pairs import PairSettings, pair_kind
from opcorr.errors import InputError
from opcorr.io.schemas import Calibration
from opcorr.operators.base import Operator
from opcorr.operators.matrix import MatrixOperator, as_matrix, matrix_megabytes
from opcorr.operators.measures import Counted, dot_test, is_mirror_symmetric, operator_norm
from opcorr.operators.pairs import build_pair
from opcorr.stages.task import Task

log = logging.getLogger(__name__)

DOT_TOLERANCE = 1e-3
MATRIX_ROWS = 256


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
    keys = vars(task.config.geometry) | vars(task.config.operators)
    settings = PairSettings(**keys, complex_images=task.spec.complex_images)
    kind = pair_kind(settings.pair)
    device, maps = task.open_device(), kind.read_maps(settings)
    pair = build_pair(settings, maps)
    accurate = pair.accurate.to(device)
    mismatch = {
        "accurate": _check_adjoint("accurate", accurate),
        "approximate": _check_adjoint("approximate", pair.approximate.to(device)),
    }
    by_reciprocity = matrix_megabytes(accurate) <= settings.matrix_limit_mb
    counted = Counted(as_matrix(accurate) if by_reciprocity else accurate)
    task.accurate_calls = lambda: counted.calls + (accurate.data_shape[-1] if by_reciprocity else 0)
    if not 0 < (norm := operator_norm(counted)) < math.inf:
        raise InputError(f"operators.accurate has a norm of {norm:g}")
    findings = Calibration(
        settings=settings,
        dot_test=mismatch,
        accurate_norm=norm,
        mirror_symmetric=all(map(is_mirror_symmetric, (counted, pair.approximate))),
        data_unit=pair.data_unit,
        data_shape=accurate.data_shape,
        complex_data=accurate.data_space.is_complex,
    )
    if pair.data_unit != 1:
        log.info(
            "float32 cannot carry these operators' scale, so both are divided by %g", pair.data_unit
        )
    with task.writing_store({**kind.map_axes, "matrix": ("datum", "pixel")}, findings) as store:
        store.append(maps)
        if by_reciprocity and isinstance(counted.operator, MatrixOperator):
            rows = counted.operator.entries.cpu().split(MATRIX_ROWS)
            store.extend({"matrix": part.numpy()} for part in rows)
