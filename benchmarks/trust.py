"""How often a method is right, and whether it warns when it is wrong, with one call per series.

A result is wrong if at some row its mean is over 0.5 exact standard deviations off, or its standard
deviation is off by a factor of 1.5, or if its log-likelihood is over 1 off. It is right within
0.15, 1.15 and 0.3. A call that raises counts as wrong, with a warning.
"""

import warnings
from collections import Counter
from typing import Any

import families
import jax.numpy as jnp
import numpy as np
from families import Family, Series
from harness import Table
from problems import PAPER_IN_LOGS, Problem, scalar

import cumulax as cx

METHODS = {"`Tracking(3)`": cx.Tracking(3), "`Mixture()`": cx.Mixture()}
WRONG, RIGHT = np.array([0.5, np.log(1.5), 1.0]), np.array([0.15, np.log(1.15), 0.3])
COLUMNS = "series", "right", "of those, warned", "wrong", "of those, in silence"


def counts(family: Family, series: Series, method: Any) -> Counter:
    total: Counter = Counter()
    for ys, settings, mean, sd, log_likelihood in zip(*series[1:], strict=True):
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                post = cx.filter(family.model(settings), cx.Samples(series.ts, ys), method)
            except cx.FilterError:
                total.update(["series", "wrong"])
                continue
            warned = bool(caught)
            ratio = np.log(np.diagonal(post.cov, axis1=1, axis2=2) / sd**2) / 2
        gaps = (post.mean - mean) / sd, ratio, post.log_likelihood - log_likelihood
        errors = np.array([np.abs(gap).max() for gap in gaps])
        right, wrong = (errors < RIGHT).all(), not (errors <= WRONG).all()
        marks = True, right, right and warned, wrong, wrong and not warned
        total.update(column for column, mark in zip(COLUMNS, marks, strict=True) if mark)
    return total


def series() -> Table:
    groups = {
        "Seven reference families": [
            (family, families.stored(name)) for name, family in families.REFERENCE.items()
        ],
        **{
            name: [(family, families.simulated(name))]
            for name, (family, *_) in families.SIMULATED.items()
        },
    }
    yield "", "method", *COLUMNS
    for name, cases in groups.items():
        for label, method in METHODS.items():
            total = sum((counts(*case, method) for case in cases), Counter())
            yield name, label, *(total[column] for column in COLUMNS)


def flags() -> Table:
    linear = scalar(jnp.negative, 1.0, lambda x: x, 0.5, 0.0, 0.5)
    yield "", "paths with a flagged row, of 1,000", "warnings"
    for name, problem in {
        "A linear model": Problem(linear, 0.1 * np.arange(1, 101), "samples"),
        "The paper's, in logs": PAPER_IN_LOGS,
    }.items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            post = cx.filter(problem.model, problem.simulate(1000, seed=5)[1])
        yield name, post.flagged.any(1).sum(), len(caught)
