"""Learned operator correction for inverse problems. The names in `__all__` are the public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from opcorr.errors import InputError
from opcorr.version import __version__

if TYPE_CHECKING:
    from opcorr.acoustics.waves.forward import Acoustics
    from opcorr.api.calibration import calibrate
    from opcorr.api.configs import init
    from opcorr.api.learning import learn
    from opcorr.api.priors import learn_prior
    from opcorr.api.reconstruction import Reconstruction, reconstruct
    from opcorr.api.simulation import simulate
    from opcorr.corrections.model import Model
    from opcorr.operators.base import Operator
    from opcorr.operators.measures import dot_test
    from opcorr.reconstruction.models import load_model

__all__ = [
    "Acoustics",
    "InputError",
    "Model",
    "Operator",
    "Reconstruction",
    "__version__",
    "calibrate",
    "dot_test",
    "init",
    "learn",
    "learn_prior",
    "load_model",
    "reconstruct",
    "simulate",
]

# Imported on first use, so that the Snakefile and `opcorr --help` do not wait for torch.
_HOMES = {
    "Acoustics": "opcorr.acoustics.waves.forward",
    "Model": "opcorr.corrections.model",
    "Operator": "opcorr.operators.base",
    "Reconstruction": "opcorr.api.reconstruction",
    "calibrate": "opcorr.api.calibration",
    "dot_test": "opcorr.operators.measures",
    "init": "opcorr.api.configs",
    "learn": "opcorr.api.learning",
    "learn_prior": "opcorr.api.priors",
    "load_model": "opcorr.reconstruction.models",
    "reconstruct": "opcorr.api.reconstruction",
    "simulate": "opcorr.api.simulation",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'opcorr' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
