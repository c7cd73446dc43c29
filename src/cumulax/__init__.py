"""Nonlinear filtering of SDEs by Kurisaki's small-noise expansion."""

from importlib.metadata import version as _version

from . import noise, plot
from ._coordinates import Bijection, Log
from ._data import Increments, Samples, Totals, stack
from ._errors import AccuracyWarning, FilterError
from ._expansion.methods import Balanced, SmallNoise, Tracking
from ._filter.api import filter, log_likelihood
from ._filter.posterior import Posterior
from ._filter.state import load_state, save_state
from ._fit.api import fit
from ._fit.load import load_fit
from ._fit.parameters import bounded, positive
from ._forecast import forecast
from ._grid.method import Grid
from ._mixture.method import Mixture
from ._model import Model
from ._paper.augmented import augmented
from ._paper.equations import equations
from ._paper.fields import gaussian_fields
from ._particles import Particles
from ._simulate import simulate
from ._smooth.api import smooth
from ._tables.api import read
from ._tensors.templates import Templates

__version__ = _version("cumulax")

__all__ = [
    "AccuracyWarning",
    "Balanced",
    "Bijection",
    "FilterError",
    "Grid",
    "Increments",
    "Log",
    "Mixture",
    "Model",
    "Particles",
    "Posterior",
    "Samples",
    "SmallNoise",
    "Templates",
    "Totals",
    "Tracking",
    "augmented",
    "bounded",
    "equations",
    "filter",
    "fit",
    "forecast",
    "gaussian_fields",
    "load_fit",
    "load_state",
    "log_likelihood",
    "noise",
    "plot",
    "positive",
    "read",
    "save_state",
    "simulate",
    "smooth",
    "stack",
]
