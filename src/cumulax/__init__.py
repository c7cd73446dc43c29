"""Nonlinear filtering of SDEs by Kurisaki's small-noise expansion."""

from importlib.metadata import version as _version

from ._coordinates import Bijection, Log
from ._data import Increments, Samples, stack
from ._errors import AccuracyWarning, FilterError
from ._model import Model

__version__ = _version("cumulax")

__all__ = [
    "AccuracyWarning",
    "Bijection",
    "FilterError",
    "Increments",
    "Log",
    "Model",
    "Samples",
    "stack",
]
