"""Nonlinear filtering of SDEs and maps by Kurisaki's small-noise expansion."""

from importlib.metadata import version as _version

from . import noise, plot
from ._common.errors import AccuracyWarning, FilterError
from ._math.coordinates import Bijection, Log
from ._math.tensors.templates import Templates
from ._methods.expansion.methods import Balanced, SmallNoise, Tracking
from ._methods.grid.method import Grid
from ._methods.mixture.method import Mixture
from ._methods.particles.method import Particles
from ._problem.data import Increments, Samples, Totals, stack
from ._problem.model import DiscreteModel, Model
from ._tables.api import read
from ._tasks.driver.state import load_state, save_state
from ._tasks.filter import filter, log_likelihood
from ._tasks.fit.api import fit
from ._tasks.fit.each import fit_each
from ._tasks.fit.effects import random_effect
from ._tasks.fit.load import load_fit
from ._tasks.fit.parameters import bounded, positive
from ._tasks.forecast import forecast
from ._tasks.online import OnlineFilter
from ._tasks.paper.augmented import augmented
from ._tasks.paper.equations import equations
from ._tasks.paper.fields import gaussian_fields
from ._tasks.posterior import Posterior
from ._tasks.sample import sample_posterior
from ._tasks.simulate import simulate
from ._tasks.smooth import smooth
from ._tasks.verify.api import verify

__version__ = _version("cumulax")

__all__ = [
    "AccuracyWarning",
    "Balanced",
    "Bijection",
    "DiscreteModel",
    "FilterError",
    "Grid",
    "Increments",
    "Log",
    "Mixture",
    "Model",
    "OnlineFilter",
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
    "fit_each",
    "forecast",
    "gaussian_fields",
    "load_fit",
    "load_state",
    "log_likelihood",
    "noise",
    "plot",
    "positive",
    "random_effect",
    "read",
    "sample_posterior",
    "save_state",
    "simulate",
    "smooth",
    "stack",
    "verify",
]
