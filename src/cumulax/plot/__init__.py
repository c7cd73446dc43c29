"""Plots of a posterior or a profile. Each function draws on Matplotlib axes, and returns them.

`ax` is a new figure's by default. `path` picks one path of a batch: a number is its position, and
text is its series' name. Data from `cx.read` bring their dates and their columns' names.
`names` are the states' names, or the sensors' for residuals, and are shown as plain text.
`times` replaces the posterior's own times on the axis.
"""

from ._densities import density, density_over_time
from ._means import bands, forecast, terms
from ._paths import paths, population_check, predictive_check
from ._profile import profile
from ._residuals import autocorrelation, normal_quantiles, residual_checks, residuals

__all__ = [
    "autocorrelation",
    "bands",
    "density",
    "density_over_time",
    "forecast",
    "normal_quantiles",
    "paths",
    "population_check",
    "predictive_check",
    "profile",
    "residual_checks",
    "residuals",
    "terms",
]
