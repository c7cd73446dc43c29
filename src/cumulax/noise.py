"""Noise laws, for `cx.Model(noise=...)`: one for every sensor, or a list with one for each.

The model's `observation` gives h, and the law says how a value y scatters round it. Each argument
but `period` is a number, or a function of `(t, x, args)`. Sensors with laws are independent given
the state. They support `cx.Samples` and `cx.Totals`.
"""

from ._problem.noise.continuous import Angle, Normal, StudentT
from ._problem.noise.counts import Binomial, NegativeBinomial, Poisson
from ._problem.noise.custom import Custom

__all__ = ["Angle", "Binomial", "Custom", "NegativeBinomial", "Normal", "Poisson", "StudentT"]
