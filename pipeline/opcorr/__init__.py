"""Learned operator correction for inverse problems. The names in `__all__` are the public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from opcorr.errors import InputError
from opcorr.version import __version__

if TYPE_CHECKING:
    from opcorr.model import Model, load_model
    from opcorr.operators.base import Operator, dot_test
    from opcorr.operators.photoacoustic import Acoustics

__all__ = ["Acoustics", "InputError", "Model", "Operator", "__version__", "dot_test", "load_model"]

# Imported on first use, so that the Snakefile and `opcorr --help` do not wait for torch.
_HOMES = {
    "Acoustics": "opcorr.operators.photoacoustic",
    "Model": "opcorr.model",
    "Operator": "opcorr.operators.base",
    "dot_test": "opcorr.operators.base",
    "load_model": "opcorr.model",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'opcorr' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
